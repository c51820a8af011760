//! The anti-entropy job.

use std::time::{Duration, SystemTime};

use rocksync_grpc::{Client, Job, JobConfig, Peer, Task};
use rocksync_protocol::{ErrorKind, Policy, Store};

use crate::fixture::*;
use crate::relay::Relay;

const NEVER: Duration = Duration::from_secs(3600);

pub(crate) fn often(task: Task) -> JobConfig {
    JobConfig::new(task)
        .interval(Duration::from_millis(20))
        .max_backoff(Duration::from_millis(100))
}

/// One exchange with each new peer, and then only when asked.
pub(crate) fn once(task: Task) -> JobConfig {
    JobConfig::new(task).interval(NEVER).jitter(0.0)
}

#[test]
fn it_follows_the_hosts_list_of_peers() {
    let (ours, first, second) = (store(0..10), store(10..20), store(20..30));
    let servers = [&first, &second].map(|store| serve(store.clone(), writable()));
    let job = Job::start(ours.clone(), often(Task::Pull(Policy::LastWriterWins))).unwrap();

    let before = SystemTime::now();
    job.set_peers([client(&servers[0].url())]).unwrap();
    eventually("they agree", || {
        job.status()[0].last_agreement >= Some(before)
    });
    assert_eq!(job.status()[0].repaired, 20);
    assert_eq!(first.rows(FAMILY), store(0..20).rows(FAMILY));

    job.set_peers([Peer::from(client(&servers[1].url())).named("second")])
        .unwrap();
    ours.delete(FAMILY, format!("{:016}", 0)).unwrap();
    eventually("the new peer agrees", || {
        second.rows(FAMILY) == store(1..30).rows(FAMILY)
    });
    assert_eq!(
        job.status()
            .iter()
            .map(|peer| &*peer.name)
            .collect::<Vec<_>>(),
        ["second"]
    );
    assert!(first.get(FAMILY, format!("{:016}", 29)).is_none());
}

#[test]
fn a_peer_that_is_down_is_retried_and_holds_up_no_other() {
    let (ours, flaky, steady) = (store(0..10), store(0..0), store(0..0));
    let server = serve(flaky.clone(), writable());
    let relay = Relay::new(Duration::ZERO);
    let job = Job::start(ours.clone(), often(Task::Push(Policy::Mirror))).unwrap();
    let peers = [
        Peer::from(client(&relay.url())).named("flaky"),
        Peer::new("steady", steady.clone()),
    ];
    job.set_peers(peers).unwrap();

    eventually("three failures", || job.status()[0].failures >= 3);
    eventually("the other agrees", || {
        steady.rows(FAMILY) == ours.rows(FAMILY)
    });
    let down = &job.status()[0];
    assert_eq!(down.error.as_ref().unwrap().kind(), ErrorKind::Unreachable);
    assert_eq!(down.last_agreement, None);

    relay.set_target(Some(server.address()));
    eventually("it recovers", || job.status()[0].last_agreement.is_some());
    let up = &job.status()[0];
    assert!(up.failures == 0 && up.error.is_none());
    assert_eq!(flaky.rows(FAMILY), ours.rows(FAMILY));
}

#[test]
fn a_comparison_writes_nothing_and_claims_no_agreement_while_rows_differ() {
    let (ours, theirs) = (store(0..10), store(0..9));
    let job = Job::start(ours.clone(), once(Task::Compare)).unwrap();
    job.set_peers([Peer::new("peer", theirs.clone())]).unwrap();
    eventually("one exchange", || job.status()[0].exchanges == 1);
    let status = &job.status()[0];
    assert_eq!(
        (status.differences, status.unresolved, status.last_agreement),
        (1, 1, None)
    );
    assert_eq!(
        (ours.rows(FAMILY).len(), theirs.rows(FAMILY).len()),
        (10, 9)
    );

    ours.delete(FAMILY, format!("{:016}", 9)).unwrap();
    job.set_peers([Peer::new("peer", theirs)]).unwrap();
    job.run_now();
    eventually("they agree", || job.status()[0].last_agreement.is_some());
    assert_eq!(job.status()[0].exchanges, 2);
}

#[test]
fn a_row_that_cannot_be_repaired_is_not_agreement() {
    let (ours, theirs) = (store(0..1), store(0..1));
    theirs.set_clock(rocksync_protocol::Stamp(u64::MAX / 4));
    theirs.put(FAMILY, "from the future", "x").unwrap();
    let job = Job::start(ours, once(Task::Pull(Policy::LastWriterWins))).unwrap();
    job.set_peers([Peer::new("peer", theirs)]).unwrap();
    eventually("one exchange", || job.status()[0].exchanges == 1);
    assert_eq!(job.status()[0].last_agreement, None);
}

#[test]
fn a_family_that_one_side_lacks_is_named_and_is_not_agreement() {
    let ours = store(0..5);
    let theirs = store(0..5);
    ours.put("only ours", "key", "value").unwrap();
    theirs.create_family("only theirs").unwrap();
    let job = Job::start(ours.clone(), once(Task::Pull(Policy::AddOnly))).unwrap();
    job.set_peers([Peer::new("peer", theirs.clone())]).unwrap();
    eventually("one exchange", || job.status()[0].exchanges == 1);
    let status = &job.status()[0];
    assert_eq!(status.last_agreement, None);
    assert_eq!(status.history[0].outcome.name(), "partial");
    let named = |at: usize| {
        format!(
            "{}: {}",
            status.uncompared[at].family, status.uncompared[at].reason
        )
    };
    assert!(named(0).starts_with("only ours: the peer lacks it"));
    assert!(named(1).starts_with("only theirs: this replica lacks it"));

    let both_ways = once(Task::Pull(Policy::LastWriterWins)).create_families(true);
    job.reconfigure(both_ways, [Peer::new("peer", theirs.clone())])
        .unwrap();
    job.run_now();
    eventually("another", || job.status()[0].exchanges == 2);
    assert!(job.status()[0].last_agreement.is_some() && job.status()[0].uncompared.is_empty());
    assert_eq!(theirs.rows("only ours"), ours.rows("only ours"));
}

#[test]
fn the_guards_hold_in_the_background() {
    let ours = store(0..200);
    let job = Job::start(ours.clone(), once(Task::Pull(Policy::Mirror))).unwrap();
    let twice = job.set_peers([Peer::new("a", store(0..0)), Peer::new("b", store(0..0))]);
    assert!(twice.unwrap_err().to_string().contains("single one"));

    job.set_peers([Peer::new("empty", store(0..0))]).unwrap();
    eventually("one exchange", || job.status()[0].exchanges == 1);
    assert_eq!(
        job.status()[0].error.as_ref().unwrap().kind(),
        ErrorKind::Refused
    );
    assert_eq!(ours.rows(FAMILY).len(), 200);
    assert!(Job::start(ours, once(Task::Compare).jitter(f64::NAN)).is_err());
}

#[test]
fn a_panic_in_the_hosts_merge_does_not_end_the_job() {
    let (ours, theirs) = (store(0..0), store(0..0));
    ours.put(FAMILY, "key", "ours").unwrap();
    theirs.put(FAMILY, "key", "theirs").unwrap();
    let policy = Policy::merge(|_, _, _, _| panic!("the host's bug"));
    let job = Job::start(ours, often(Task::Pull(policy))).unwrap();
    job.set_peers([Peer::new("peer", theirs)]).unwrap();
    eventually("it tries again", || job.status()[0].failures >= 2);
}

#[test]
fn stopping_waits_for_neither_a_stuck_peer_nor_the_rate_limit() {
    let (stuck, slow) = (Watched::new(0..0), store(0..0));
    let server = serve(stuck.clone(), writable());
    let _stall = stuck.stall.write();
    let config = once(Task::Push(Policy::Mirror))
        .concurrency(2)
        .rows_per_second(1);
    let job = Job::start(store(0..3600), config).unwrap();
    job.set_peers([
        client(&server.url()).into(),
        Peer::new("slow", slow.clone()),
    ])
    .unwrap();
    eventually("both begin", || {
        stuck.views_taken() == 1 && !slow.rows(FAMILY).is_empty()
    });

    let stopping = std::thread::spawn(|| job.shutdown());
    eventually("the job stops", || stopping.is_finished());
    assert!(slow.rows(FAMILY).len() < 3600);
}

#[tokio::test]
async fn it_starts_and_stops_inside_an_async_runtime() {
    let (ours, server) = (store(0..0), serve(store(0..5), writable()));
    let job = Job::start(ours.clone(), once(Task::Pull(Policy::AddOnly))).unwrap();
    job.set_peers([client(&server.url())]).unwrap();
    eventually("the rows arrive", || ours.rows(FAMILY).len() == 5);
    job.set_peers(Vec::<Client>::new()).unwrap();
    assert!(job.status().is_empty());
}
