//! A TCP relay on loopback that counts, delays, slows and cuts what passes through it.
//! The command line's tests use it too, and each crate needs only part of it.
#![allow(dead_code)]

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, mpsc};
use std::thread;
use std::time::{Duration, Instant};

pub(crate) struct Relay {
    address: SocketAddr,
    state: Arc<State>,
}

#[derive(Default)]
struct State {
    target: Mutex<Option<SocketAddr>>,
    /// Connections break once this many bytes have passed through them.
    budget: Mutex<Option<u64>>,
    one_way: Duration,
    /// Bytes a second each way, on each connection. Zero means no limit.
    rate: AtomicU64,
    bytes: AtomicU64,
    cuts: AtomicU64,
    longest_chain: AtomicU64,
    closed: AtomicBool,
}

/// One end of a connection.
struct End {
    stream: TcpStream,
    /// The longest chain of one-way trips that has reached it. What it sends next extends that.
    heard: AtomicU64,
}

impl Relay {
    /// A relay that drops connections until it is given a target.
    pub(crate) fn new(round_trip: Duration) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let relay = Self {
            address: listener.local_addr().unwrap(),
            state: Arc::new(State {
                one_way: round_trip / 2,
                ..State::default()
            }),
        };
        let state = relay.state.clone();
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                if state.closed.load(SeqCst) {
                    return;
                }
                let target = *state.target.lock().unwrap();
                if let Some(Ok(server)) = target.map(TcpStream::connect) {
                    let (client, server) = (End::new(client), End::new(server));
                    let passed = Arc::new(AtomicU64::new(0));
                    forward(
                        client.clone(),
                        server.clone(),
                        passed.clone(),
                        state.clone(),
                    );
                    forward(server, client, passed, state.clone());
                }
            }
        });
        relay
    }

    pub(crate) fn to(target: SocketAddr, round_trip: Duration) -> Self {
        let relay = Self::new(round_trip);
        relay.set_target(Some(target));
        relay
    }

    pub(crate) fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    pub(crate) fn set_target(&self, target: Option<SocketAddr>) {
        *self.state.target.lock().unwrap() = target;
    }

    pub(crate) fn cut_after(&self, bytes: Option<u64>) {
        *self.state.budget.lock().unwrap() = bytes;
    }

    pub(crate) fn limit_rate(&self, bytes_per_second: u64) {
        self.state.rate.store(bytes_per_second, SeqCst);
    }

    pub(crate) fn cuts(&self) -> u64 {
        self.state.cuts.load(SeqCst)
    }

    /// TCP payload, both ways.
    pub(crate) fn bytes(&self) -> u64 {
        self.state.bytes.load(SeqCst)
    }

    /// The longest chain of sends, each made after the last arrived, plus TCP's own handshake.
    /// It counts every wait, for flow-control credit too, and does not depend on the CPU's speed.
    pub(crate) fn round_trips(&self) -> u64 {
        1 + self.state.longest_chain.load(SeqCst).div_ceil(2)
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.state.closed.store(true, SeqCst);
        let _ = TcpStream::connect(self.address);
    }
}

impl End {
    fn new(stream: TcpStream) -> Arc<Self> {
        let _ = stream.set_nodelay(true);
        let heard = AtomicU64::new(0);
        Arc::new(Self { stream, heard })
    }
}

fn forward(from: Arc<End>, to: Arc<End>, passed: Arc<AtomicU64>, state: Arc<State>) {
    let (wire, arrivals) = mpsc::channel::<(Instant, u64, Vec<u8>)>();
    let receiver = to.clone();
    thread::spawn(move || {
        for (due, chain, bytes) in arrivals {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            receiver.heard.fetch_max(chain, SeqCst);
            let _ = (&receiver.stream).write_all(&bytes);
        }
        let _ = receiver.stream.shutdown(Shutdown::Write);
    });
    thread::spawn(move || {
        let rate = state.rate.load(SeqCst) as usize;
        let mut buffer = vec![0; if rate == 0 { 64 << 10 } else { rate / 10 }];
        while let Ok(len @ 1..) = (&from.stream).read(&mut buffer) {
            let total = passed.fetch_add(len as u64, SeqCst) + len as u64;
            if state
                .budget
                .lock()
                .unwrap()
                .is_some_and(|budget| total > budget)
            {
                state.cuts.fetch_add(1, SeqCst);
                let _ = from.stream.shutdown(Shutdown::Both);
                let _ = to.stream.shutdown(Shutdown::Both);
                return;
            }
            if rate > 0 {
                thread::sleep(Duration::from_secs_f64(len as f64 / rate as f64));
            }
            let chain = from.heard.load(SeqCst) + 1;
            state.bytes.fetch_add(len as u64, SeqCst);
            state.longest_chain.fetch_max(chain, SeqCst);
            let _ = wire.send((
                Instant::now() + state.one_way,
                chain,
                buffer[..len].to_vec(),
            ));
        }
    });
}
