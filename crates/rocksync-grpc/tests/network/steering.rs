//! Pausing, resuming and running a job, and keeping it to its windows.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rocksync_grpc::{Job, Peer, ServiceConfig, Steering, Task, Windows};
use rocksync_protocol::{ErrorKind, MemoryStore, Policy};

use crate::fixture::*;
use crate::job::{often, once};
use crate::relay::Relay;

const MIRROR: Task = Task::Pull(Policy::Mirror);

#[test]
fn a_pause_stops_a_repair_and_holds_through_a_restart() {
    let dir = tempfile::tempdir().unwrap();
    let config = often(MIRROR).pause_file(dir.path().join("paused"));
    let ours = store(0..0);
    let theirs = Watched::new(0..3600);
    let start = |config| {
        let job = Job::start(ours.clone(), config).unwrap();
        job.set_peers([Peer::new("peer", theirs.clone())]).unwrap();
        job
    };
    let job = start(config.clone().rows_per_second(20));
    eventually("it begins", || !ours.rows(FAMILY).is_empty());
    job.pause().unwrap();
    let at_pause = ours.rows(FAMILY);
    assert_eq!(theirs.views_held(), 0);
    assert_eq!(job.status()[0].repaired, at_pause.len() as u64);
    drop(job);

    let job = start(config.clone());
    job.run_now();
    // As much time as another job takes for several rounds.
    let other = Job::start(store(0..0), often(MIRROR)).unwrap();
    other.set_peers([Peer::new("peer", store(0..0))]).unwrap();
    eventually("time passes", || other.status()[0].exchanges > 5);
    let status = job.full_status();
    assert!(status.paused_since.is_some() && status.peers[0].next_run.is_none());
    assert_eq!((theirs.views_taken(), ours.rows(FAMILY)), (1, at_pause));

    job.resume().unwrap();
    eventually("it finishes", || job.status()[0].last_agreement.is_some());
    assert_eq!(ours.rows(FAMILY), theirs.store.rows(FAMILY));
    drop(job);
    assert_eq!(start(config).full_status().paused_since, None);
}

#[test]
fn a_pause_that_cannot_be_kept_holds_and_says_so() {
    let dir = tempfile::tempdir().unwrap();
    let config = once(MIRROR).pause_file(dir.path().join("missing/paused"));
    let job = Job::start(store(0..0), config).unwrap();
    assert!(
        job.pause()
            .unwrap_err()
            .to_string()
            .contains("after a restart")
    );
    assert!(job.full_status().paused_since.is_some());
}

/// Runs a slow repair in a window of so many seconds, and gives the job and when the window opened.
/// It gives nothing if the machine was so busy that the job missed the window.
fn repair_in_window(ours: &MemoryStore, seconds: u64) -> Option<(Job, SystemTime)> {
    let peer = Peer::new("peer", store(0..3600));
    let start = UNIX_EPOCH.elapsed().unwrap().as_secs() + 2;
    let clock = |time: u64| format!("{}:{}:{}", time / 3600 % 24, time / 60 % 60, time % 60);
    let window = format!("{}-{}", clock(start), clock(start + seconds));
    let windows = Windows::new([window], "UTC").unwrap();
    let config = often(MIRROR).rows_per_second(20).windows(windows);
    let job = Job::start(ours.clone(), config).unwrap();
    job.set_peers([peer]).unwrap();
    job.run_now();

    let opens = UNIX_EPOCH + Duration::from_secs(start);
    let closes = opens + Duration::from_secs(seconds);
    eventually("the window closes", || {
        SystemTime::now() >= closes && job.status()[0].running_since.is_none()
    });
    let has_run = !job.status()[0].history.is_empty();
    has_run.then_some((job, opens))
}

#[test]
fn a_repair_begins_when_its_window_opens_and_stops_when_it_closes() {
    let ours = store(0..0);
    let (job, opens) = [3, 40]
        .into_iter()
        .find_map(|seconds| repair_in_window(&ours, seconds))
        .expect("the job never ran");
    let status = job.full_status();
    let attempt = &status.peers[0].history[0];
    assert!(attempt.began >= opens);
    assert_eq!(attempt.outcome.name(), "interrupted");
    assert_eq!(attempt.repaired, ours.rows(FAMILY).len() as u64);
    let tomorrow = Some(opens + Duration::from_secs(24 * 3600));
    assert_eq!(
        (status.window_opens, status.peers[0].next_run),
        (tomorrow, tomorrow)
    );
}

#[test]
fn steering_has_a_permission_of_its_own() {
    let job = Job::start(store(0..0), once(Task::Compare)).unwrap();
    let down = Relay::new(Duration::ZERO);
    job.set_peers([client(&down.url())]).unwrap();
    eventually("one exchange", || job.status()[0].exchanges == 1);

    let unsteerable = serve(store(0..0), writable().job(&job));
    let refusal = client(&unsteerable.url())
        .steer(Steering::Pause)
        .unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::ReadOnly, "{refusal}");
    let status = client(&unsteerable.url())
        .server_status()
        .unwrap()
        .job
        .unwrap();
    assert_eq!(status.paused_since, None);
    assert_eq!(
        status.peers[0].error.as_ref().unwrap().kind(),
        ErrorKind::Unreachable
    );

    let read_only = serve(
        store(0..0),
        ServiceConfig::default().job(&job).steerable(true),
    );
    let steer = |action| client(&read_only.url()).steer(action);
    assert!(steer(Steering::Pause).unwrap().paused_since.is_some());
    assert_eq!(
        steer(Steering::RunNow).unwrap_err().kind(),
        ErrorKind::Refused
    );
    assert_eq!(steer(Steering::Resume).unwrap().paused_since, None);
    for exchanges in 2..=12 {
        steer(Steering::RunNow).unwrap();
        eventually("it runs", || job.status()[0].exchanges == exchanges);
    }
    assert_eq!(job.status()[0].history.len(), 10);
}
