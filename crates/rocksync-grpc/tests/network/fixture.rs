//! A store that can be watched and stalled, and short ways to serve and call it.

use std::net::SocketAddr;
use std::ops::Range;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};
use rocksync_grpc::{Client, ClientConfig, Server, Service, ServiceConfig};
use rocksync_protocol::{
    Connection, DiffOptions, Error, MemoryConfig, MemoryStore, Readiness, Replica, Status, Store,
    View, ViewRequest, diff,
};
use rocksync_sketch::Registry;
use tonic::transport::Channel;

pub(crate) const FAMILY: &str = "default";
pub(crate) const ANY_PORT: SocketAddr =
    SocketAddr::new(std::net::IpAddr::V4(std::net::Ipv4Addr::LOCALHOST), 0);

/// A store with stamps, and a row for each number.
pub(crate) fn store(rows: Range<u32>) -> MemoryStore {
    let mut config = MemoryConfig::default();
    (config.stamps, config.shard_bits) = (true, 6);
    let store = MemoryStore::new(config).unwrap();
    store.create_family(FAMILY).unwrap();
    for row in rows {
        store
            .put(FAMILY, format!("{row:016}"), row.to_string())
            .unwrap();
    }
    store
}

pub(crate) struct Watched {
    pub(crate) store: MemoryStore,
    /// Taking a view waits while a test holds this for writing.
    pub(crate) stall: RwLock<()>,
    pub(crate) readiness: Mutex<Readiness>,
    views: Mutex<Vec<Weak<dyn View>>>,
}

impl Watched {
    pub(crate) fn new(rows: Range<u32>) -> Arc<Self> {
        Arc::new(Self {
            store: store(rows),
            stall: RwLock::default(),
            readiness: Mutex::default(),
            views: Mutex::default(),
        })
    }

    pub(crate) fn views_taken(&self) -> usize {
        self.views.lock().len()
    }

    pub(crate) fn views_held(&self) -> usize {
        self.views
            .lock()
            .iter()
            .filter(|view| view.strong_count() > 0)
            .count()
    }
}

impl Store for Watched {
    fn registry(&self) -> &Registry {
        self.store.registry()
    }

    fn view(&self, request: &ViewRequest) -> Result<Arc<dyn View>, Error> {
        let view = self.store.view(request)?;
        self.views.lock().push(Arc::downgrade(&view));
        drop(self.stall.read());
        Ok(view)
    }

    fn status(&self) -> Result<Status, Error> {
        let mut status = self.store.status()?;
        status.families[0].readiness = self.readiness.lock().clone();
        Ok(status)
    }

    fn create_family(&self, name: &str) -> Result<(), Error> {
        self.store.create_family(name)
    }
}

pub(crate) fn writable() -> ServiceConfig {
    ServiceConfig::default().writable(true)
}

pub(crate) fn serve(store: impl Store + 'static, config: ServiceConfig) -> Server {
    Server::builder(Service::new(store, config).unwrap())
        .listen(ANY_PORT)
        .unwrap()
}

pub(crate) fn client(url: &str) -> Client {
    Client::new(url, ClientConfig::default()).unwrap()
}

pub(crate) async fn channel(server: &Server) -> Channel {
    Channel::from_shared(server.url())
        .unwrap()
        .connect()
        .await
        .unwrap()
}

/// How many rows a replica has, as an exchange with an empty one finds.
pub(crate) fn rows_at(replica: &dyn Replica) -> Result<u64, Error> {
    diff(replica, &store(0..0), &DiffOptions::default(), drop).map(|report| report.only_left)
}

/// The request with which an exchange takes its view.
pub(crate) fn opening_request() -> Vec<u8> {
    struct Recorder(Mutex<Vec<u8>>);
    impl Replica for Recorder {
        fn connect(&self) -> Result<Box<dyn Connection + '_>, Error> {
            Ok(Box::new(self))
        }
    }
    impl Connection for &Recorder {
        fn call(&mut self, request: Vec<u8>) -> Result<Vec<u8>, Error> {
            *self.0.lock() = request;
            Err(Error::Cancelled)
        }
    }
    let recorder = Recorder(Mutex::default());
    rows_at(&recorder).unwrap_err();
    recorder.0.into_inner()
}

/// Waits for something that must happen. The limit only turns a hang into a failure.
#[track_caller]
pub(crate) fn eventually(what: &str, mut happened: impl FnMut() -> bool) {
    let started = Instant::now();
    while !happened() {
        assert!(started.elapsed() < Duration::from_secs(60), "never: {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}
