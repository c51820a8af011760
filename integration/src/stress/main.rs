//! One configuration of the stress test.
//!
//! `stress-case check SEED DIRECTORY` logs its steps to stderr, and prints a line for each thing to be counted.
//! It starts `stress-case program SEED DIRECTORY` as the database's own program, which it can kill.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod files;
mod model;
mod peer;
mod program;
mod rows;
mod scenario;
mod setup;
mod workload;

use std::time::Duration;

use setup::Setup;

/// Only keeps a failure from hanging.
const TIME_LIMIT: Duration = Duration::from_secs(300);

/// A panic on any thread is a failure, and unwinding could hang in a destructor.
fn abort_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
}

fn main() {
    abort_on_panic();
    std::thread::spawn(|| {
        std::thread::sleep(TIME_LIMIT);
        panic!("the last step hangs");
    });
    let args: Vec<String> = std::env::args().collect();
    let [_, role, seed, root] = &args[..] else {
        panic!("usage: stress-case check|program SEED DIRECTORY");
    };
    let setup = Setup::draw(seed.parse().unwrap(), root.into());
    match role.as_str() {
        "program" => program::serve(&setup),
        _ => scenario::run(&setup),
    }
}
