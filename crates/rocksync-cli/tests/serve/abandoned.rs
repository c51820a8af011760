//! A client that is waiting for the server to index holds nothing once it has gone.

use crate::observed::Observed;
use crate::process::*;

#[test]
fn a_slot_is_freed_when_its_client_leaves_or_its_time_is_up_while_the_server_indexes() {
    let dir = tempfile::tempdir().unwrap();
    let dir = dir.path();
    create(dir.join("db"), &bulky(0, 20_000_000, 1000));
    for timeout in ["1h", "2s"] {
        let limits = format!("--scan-rate 10kB --max-exchanges 1 --exchange-timeout {timeout}");
        let served = Observed::start(dir, &format!("db {limits}"));
        let active = || served.metric("rocksync_server_active_exchanges", "");
        let export = format!("export {} --output sketch", served.url());
        let mut client = Process::spawn(&mut rocksync(dir, &export));
        if timeout == "2s" {
            // It has the slot too briefly to be sure of seeing that.
            assert_eq!(client.wait().code(), Some(2));
            served.wait_for_log("exchange timeout");
        } else {
            eventually("it has the slot", || active() == Some(1.0));
            assert_eq!(served.status()["ready"], false);
        }
        drop(client);
        eventually("the slot is free", || active() == Some(0.0));
        assert_eq!(served.status()["ready"], false);
        served.stop();
    }
}
