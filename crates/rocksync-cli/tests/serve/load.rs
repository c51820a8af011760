//! Many clients at once. The server's memory is read from `/proc`.
#![cfg(target_os = "linux")]

use std::collections::BTreeSet;
use std::fs;
use std::sync::Barrier;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use rocksync_grpc::{Client, ClientConfig, Token};
use rocksync_protocol::{DiffOptions, ErrorKind, MemoryConfig, MemoryStore, diff};

use crate::process::{Served, create, numbered, trouble};

const CLIENTS: usize = 64;
const WAVES: usize = 12;

fn resident_kib(served: &Served) -> u64 {
    let status = fs::read_to_string(format!("/proc/{}/status", served.process.id())).unwrap();
    let line = status
        .lines()
        .find(|line| line.starts_with("VmRSS:"))
        .unwrap();
    line.split_whitespace().nth(1).unwrap().parse().unwrap()
}

#[test]
fn sixty_four_clients_get_a_right_answer_or_busy_and_memory_stays_flat() {
    let dir = tempfile::tempdir().unwrap();
    create(dir.path().join("db"), &numbered(0..5000));
    fs::write(dir.path().join("token"), "s3cret").unwrap();
    let served = Served::start(dir.path(), "db --token-file token");
    assert!(trouble(dir.path(), &format!("status {}", served.url)).contains("needs a token"));

    let ours = MemoryStore::new(MemoryConfig::default()).unwrap();
    for (key, value) in numbered(50..5050) {
        ours.put("default", key, value).unwrap();
    }
    let expected: BTreeSet<_> = numbered(0..50)
        .into_keys()
        .chain(numbered(5000..5050).into_keys())
        .collect();
    let config = ClientConfig::default()
        .token(Token::new("s3cret").unwrap())
        .connect_timeout(std::time::Duration::from_secs(60));
    let client = Client::new(&served.url, config).unwrap();

    let (right, busy, start) = (AtomicU64::new(0), AtomicU64::new(0), Barrier::new(CLIENTS));
    let one_client = || {
        start.wait();
        let mut found = BTreeSet::new();
        match diff(&ours, &client, &DiffOptions::default(), |row| {
            found.extend(row.key)
        }) {
            Ok(_) => {
                assert!(found == expected);
                right.fetch_add(1, Relaxed);
            }
            Err(error) => {
                assert_eq!(error.kind(), ErrorKind::Busy, "{error}");
                assert!(error.to_string().contains("busy"), "{error}");
                busy.fetch_add(1, Relaxed);
            }
        }
    };
    let wave = |_| {
        std::thread::scope(|scope| (0..CLIENTS).for_each(|_| drop(scope.spawn(one_client))));
        resident_kib(&served)
    };
    let resident: Vec<_> = (0..WAVES).map(wave).collect();

    println!("{right:?} right, {busy:?} busy; resident KiB after each wave: {resident:?}");
    assert!(right.into_inner() >= 16 * WAVES as u64);
    // The first waves start the threads and fill the caches. 16 KiB kept by each later call would show.
    let (settled, last) = (resident[WAVES / 3 - 1], resident[WAVES - 1]);
    assert!(last < settled + 8 * 1024);
}
