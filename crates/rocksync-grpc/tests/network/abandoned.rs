//! Work that nobody waits for stops, and lets go of what it held.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use rocksync_grpc::Server;
use rocksync_protocol::{
    DiffOptions, Entry, Error, ErrorKind, ExportOptions, FamilyView, Outcome, Replica, RowRepair,
    Stamp, Status, Store, Value, View, ViewRequest, compare, diff, diff_file, export, status,
};
use rocksync_sketch::{Fingerprint, KeyHash, Registry};
use tonic::Code;

use crate::fixture::*;
use crate::proto::ExportRequest;
use crate::proto::replica_client::ReplicaClient;

const BRIEFLY: Duration = Duration::from_secs(1);

/// A store whose ledger is so large that a scan ends only when it is stopped.
struct Endless<T> {
    inner: T,
    scans: Arc<AtomicUsize>,
}

type Visit<'a> = &'a mut dyn FnMut(Entry<'_>) -> ControlFlow<()>;

impl Store for Endless<Arc<Watched>> {
    fn registry(&self) -> &Registry {
        self.inner.registry()
    }

    fn view(&self, request: &ViewRequest) -> Result<Arc<dyn View>, Error> {
        Ok(Arc::new(Endless {
            inner: self.inner.view(request)?,
            scans: self.scans.clone(),
        }))
    }

    fn status(&self) -> Result<Status, Error> {
        self.inner.status()
    }

    fn create_family(&self, name: &str) -> Result<(), Error> {
        self.inner.create_family(name)
    }
}

impl View for Endless<Arc<dyn View>> {
    fn scan(
        &self,
        _: usize,
        from: (KeyHash, &[u8]),
        _: KeyHash,
        visit: Visit<'_>,
    ) -> Result<(), Error> {
        let entry = Entry {
            hash: from.0,
            key: b"key",
            fingerprint: Some(Fingerprint(1)),
            version: Default::default(),
        };
        self.scans.fetch_add(1, SeqCst);
        while visit(entry).is_continue() {
            std::thread::sleep(Duration::from_micros(100));
        }
        self.scans.fetch_sub(1, SeqCst);
        Ok(())
    }

    fn families(&self) -> &[FamilyView] {
        self.inner.families()
    }

    fn left_out(&self) -> &[String] {
        &[]
    }

    fn taken_at(&self) -> Stamp {
        Stamp::now()
    }

    fn hash_key_id(&self) -> u64 {
        self.inner.hash_key_id()
    }

    fn value(&self, family: usize, key: &[u8]) -> Result<Option<Value>, Error> {
        self.inner.value(family, key)
    }

    fn lookup(&self, family: usize, hashes: &[KeyHash], visit: Visit<'_>) -> Result<(), Error> {
        self.inner.lookup(family, hashes, visit)
    }

    fn repair(&self, family: usize, repairs: &[RowRepair]) -> Result<Vec<Outcome>, Error> {
        self.inner.repair(family, repairs)
    }
}

#[track_caller]
fn assert_slot_is_freed(server: &Server) {
    let peer = client(&server.url());
    eventually("the slot is free", || {
        peer.connect().unwrap().call(opening_request()).is_ok()
    });
}

#[test]
fn an_export_stops_scanning_when_its_client_leaves_or_its_time_is_up() {
    for client_leaves in [true, false] {
        let theirs = Watched::new(0..10);
        let scans = Arc::new(AtomicUsize::new(0));
        let endless = Endless {
            inner: theirs.clone(),
            scans: scans.clone(),
        };
        let time = if client_leaves {
            3600 * BRIEFLY
        } else {
            2 * BRIEFLY
        };
        let server = serve(endless, writable().max_exchanges(1).exchange_timeout(time));
        let request = ExportRequest {
            family: FAMILY.into(),
            capacity: 100,
            scheme: "iblt".into(),
            ..ExportRequest::default()
        };
        let runtime = tokio::runtime::Runtime::new().unwrap();
        let call = async {
            ReplicaClient::new(channel(&server).await)
                .export(request)
                .await
        };
        let mut chunks = runtime.block_on(call).unwrap().into_inner();
        if client_leaves {
            eventually("it scans", || scans.load(SeqCst) == 1);
            status(&client(&server.url())).unwrap();
        } else {
            // This scan is too brief to be sure of seeing it.
            let ended = runtime
                .block_on(async { tokio::time::timeout(60 * BRIEFLY, chunks.message()).await });
            assert_eq!(ended.unwrap().unwrap_err().code(), Code::DeadlineExceeded);
        }
        drop(chunks);
        eventually("the scan ends", || scans.load(SeqCst) == 0);
        eventually("the view is released", || theirs.views_held() == 0);
        assert_slot_is_freed(&server);
    }
}

#[test]
fn a_store_that_does_not_return_keeps_no_slot_from_the_next_client() {
    let theirs = Watched::new(0..10);
    let server = serve(
        theirs.clone(),
        writable().max_exchanges(1).exchange_timeout(BRIEFLY),
    );
    let stall = theirs.stall.write();
    let url = server.url();
    let clients = std::thread::spawn(move || [(); 2].map(|()| rows_at(&client(&url)).unwrap_err()));
    eventually("both are told", || clients.is_finished());
    for error in clients.join().unwrap() {
        assert!(error.to_string().contains("exchange timeout"), "{error}");
    }
    drop(stall);
    eventually("the views are released", || theirs.views_held() == 0);
}

#[test]
fn the_time_limit_ends_every_kind_of_comparison_with_a_stuck_peer() {
    let theirs = Watched::new(0..10);
    let server = serve(theirs.clone(), writable());
    let _stall = theirs.stall.write();
    let peer = client(&server.url());
    let comparisons = std::thread::spawn(move || {
        let ours = store(0..10);
        let file = export(&ours, FAMILY, &ExportOptions::default()).unwrap();
        let options = DiffOptions::default().time_limit(BRIEFLY / 5);
        [
            diff(&ours, &peer, &options, drop).unwrap_err(),
            diff_file(&peer, &file, &options, drop).unwrap_err(),
            compare(&[&ours, &peer], &options).unwrap_err(),
        ]
    });
    eventually("they give up", || comparisons.is_finished());
    for error in comparisons.join().unwrap() {
        assert!(matches!(error, Error::TimedOut(_)), "{error}");
        assert_eq!(error.kind(), ErrorKind::Cancelled);
    }
}
