//! Time-outs count silence, and not the size of a message or the time between two.

use std::time::Duration;

use rocksync_grpc::{Client, ClientConfig};
use rocksync_protocol::{Cancel, DiffOptions, Policy, SyncOptions, sync};

use crate::fixture::*;
use crate::relay::Relay;

const BRIEFLY: Duration = Duration::from_secs(4);

#[test]
fn one_row_may_take_longer_than_the_timeouts_of_both_sides() {
    let ours = store(0..0);
    let theirs = store(0..0);
    // One is short enough to go on the stream, and the next two are uploaded and downloaded.
    ours.put(FAMILY, "first", vec![1; 500_000]).unwrap();
    let server = serve(theirs.clone(), writable().idle_timeout(BRIEFLY));
    let relay = Relay::to(server.address(), Duration::ZERO);
    relay.limit_rate(110_000);
    let peer = Client::new(
        &relay.url(),
        ClientConfig::default().response_timeout(BRIEFLY),
    )
    .unwrap();
    let both_ways = SyncOptions::new(Policy::LastWriterWins);
    assert_eq!(sync(&ours, &peer, &both_ways, drop).unwrap().written, 1);

    ours.put(FAMILY, "ours", vec![2; 600_000]).unwrap();
    theirs.put(FAMILY, "theirs", vec![3; 600_000]).unwrap();
    assert_eq!(sync(&ours, &peer, &both_ways, drop).unwrap().written, 2);
    assert!(ours.rows(FAMILY) == theirs.rows(FAMILY));
}

#[test]
fn a_batch_on_its_way_when_the_repair_is_cancelled_is_still_reported() {
    // The client waits only half a second for the reply, which a busy machine can miss.
    assert!((0..3).any(|_| is_the_cancelled_batch_reported()));
}

fn is_the_cancelled_batch_reported() -> bool {
    let theirs = store(0..0);
    let server = serve(theirs.clone(), writable());
    let relay = Relay::to(server.address(), Duration::from_millis(100));
    let watched = theirs.clone();
    let once_written = Cancel::default().or(move || !watched.rows(FAMILY).is_empty());
    let options = SyncOptions::default().rows_per_second(100);
    let options = options.diff(DiffOptions::default().cancel(once_written));
    let mut reported = 0;
    sync(&store(0..100), &client(&relay.url()), &options, |_| {
        reported += 1
    })
    .unwrap_err();
    assert_eq!(theirs.rows(FAMILY).len(), 10);
    assert!(matches!(reported, 0 | 10), "{reported} were reported");
    reported == 10
}

#[test]
fn a_second_look_may_come_after_the_idle_timeout() {
    let ours = store(0..20);
    let theirs = store(0..10);
    let server = serve(theirs.clone(), writable().idle_timeout(BRIEFLY));
    let options =
        SyncOptions::default().diff(DiffOptions::default().confirm_after(BRIEFLY * 3 / 2));
    sync(&ours, &client(&server.url()), &options, drop).unwrap();
    assert_eq!(theirs.rows(FAMILY), ours.rows(FAMILY));
}
