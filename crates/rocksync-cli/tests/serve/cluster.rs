//! Three processes that take writes, behind relays that delay and cut their connections.

use std::env;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rocksync::rocksdb::DB;
use rocksync::{Config, Db, FamilyConfig, Policy};
use rocksync_grpc::{Client, ClientConfig, Job, JobConfig, Server, Service, ServiceConfig, Task};

use crate::process::{Process, Rows, eventually, scan, scan_closed};
use crate::relay::Relay;

/// The test starts its own binary again as each node, with these set.
const NODE_DIR: &str = "ROCKSYNC_TEST_NODE_DIR";
const NODE_PEERS: &str = "ROCKSYNC_TEST_NODE_PEERS";
const TEST: &str = "cluster::three_processes_converge_through_a_crash_and_cut_connections";

/// A service with rocksync in it, which takes its writes from standard input.
fn be_a_node(dir: &Path, peers: &str) {
    let config = Config::default().other_families(FamilyConfig::default().stamp_writes());
    let db = Db::attach(DB::open_default(dir).unwrap(), config).unwrap();
    let service = Service::new(db.handle().clone(), ServiceConfig::default().writable(true));
    let server = Server::builder(service.unwrap())
        .listen("127.0.0.1:0".parse().unwrap())
        .unwrap();
    let schedule = JobConfig::new(Task::Pull(Policy::LastWriterWins))
        .interval(Duration::from_millis(50))
        .max_backoff(Duration::from_millis(200))
        .concurrency(2);
    let job = Job::start(db.handle().clone(), schedule).unwrap();
    let client = |url| Client::new(url, ClientConfig::default()).unwrap();
    job.set_peers(peers.split(' ').map(client)).unwrap();

    println!("\nlistening on {}", server.address());
    for line in std::io::stdin().lines().map(Result::unwrap) {
        match line.split(' ').collect::<Vec<_>>()[..] {
            ["put", key, value] => println!("{:?}", db.put(key, value)),
            ["delete", key] => println!("{:?}", db.delete(key)),
            ["scan"] => println!("{:?}", scan(&db)),
            ["repaired"] => println!(
                "{}",
                job.status().iter().map(|peer| peer.repaired).sum::<u64>()
            ),
            _ => panic!("no such command: {line}"),
        }
    }
}

fn start_node(dir: &Path, relays: &[Relay], node: usize) -> Process {
    let peers = [1, 2].map(|step| relays[(node + step) % 3].url());
    let mut process = Process::spawn(
        Command::new(env::current_exe().unwrap())
            .args([TEST, "--exact", "--nocapture"])
            .env(NODE_DIR, dir.join(node.to_string()))
            .env(NODE_PEERS, peers.join(" ")),
    );
    loop {
        if let Some(address) = process.line().strip_prefix("listening on ") {
            relays[node].set_target(address.parse().ok());
            return process;
        }
    }
}

#[test]
fn three_processes_converge_through_a_crash_and_cut_connections() {
    if let (Some(dir), Ok(peers)) = (env::var_os(NODE_DIR), env::var(NODE_PEERS)) {
        return be_a_node(dir.as_ref(), &peers);
    }
    let dir = tempfile::tempdir().unwrap();
    let relays = [2, 10, 20].map(|delay| Relay::new(Duration::from_millis(delay)));
    let mut nodes = [0, 1, 2].map(|node| Some(start_node(dir.path(), &relays, node)));
    let cuts = || relays.iter().map(Relay::cuts).sum::<u64>();
    let mut rng = ChaCha8Rng::seed_from_u64(6);

    // Each write returns before the next begins, so the last in this order must win everywhere.
    let mut model = Rows::new();
    let mut writes = 0;
    for phase in 0..6 {
        if phase == 2 {
            relays[1].set_target(None);
            nodes[1] = None;
        } else if phase == 4 {
            nodes[1] = Some(start_node(dir.path(), &relays, 1));
        }
        let repaired = |node: &mut Option<Process>| node.as_mut().unwrap().ask("repaired");
        let (cuts_before, repaired_before) = (cuts(), repaired(&mut nodes[0]));
        // However slow the machine is, each phase has its cuts and its repairs.
        eventually("connections are cut, and rows repaired", || {
            for relay in &relays {
                relay.cut_after(rng.random_bool(0.4).then(|| rng.random_range(100..4000)));
            }
            for _ in 0..40 {
                let Some(node) = &mut nodes[rng.random_range(0..3)] else {
                    continue;
                };
                writes += 1;
                let key = format!("key-{}", rng.random_range(0..600));
                let command = if rng.random_bool(0.3) {
                    model.remove(key.as_bytes());
                    format!("delete {key}")
                } else {
                    model.insert(key.clone().into(), writes.to_string().into());
                    format!("put {key} {writes}")
                };
                assert_eq!(node.ask(&command), "Ok(())");
            }
            cuts() >= cuts_before + 3 && repaired(&mut nodes[0]) != repaired_before
        });
    }

    relays.iter().for_each(|relay| relay.cut_after(None));
    let mut nodes = nodes.map(Option::unwrap);
    let expected = format!("{model:?}");
    eventually("all agree with the model", || {
        nodes.iter_mut().all(|node| node.ask("scan") == expected)
    });
    relays.iter().for_each(|relay| relay.set_target(None));
    for (position, node) in nodes.iter_mut().enumerate() {
        assert!(node.wait().success());
        assert!(scan_closed(dir.path().join(position.to_string())) == model);
    }
    println!(
        "{writes} writes and deletes, {} cuts, {} rows on each",
        cuts(),
        model.len()
    );
}
