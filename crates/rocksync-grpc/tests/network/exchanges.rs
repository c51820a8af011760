//! A client is a replica like any other.

use std::sync::mpsc;
use std::time::Duration;

use rocksync_grpc::{Service, ServiceConfig, nonblocking};
use rocksync_protocol::{
    DiffOptions, DifferenceKind, ErrorKind, ExportOptions, MAX_VALUE_LEN, Policy, Readiness,
    SyncOptions, diff, export, status, sync,
};
use tonic::transport::server::TcpIncoming;
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;

use crate::fixture::*;
use crate::proto::replica_client::ReplicaClient;
use crate::proto::{self, ExportRequest, GetStatusRequest};

#[test]
fn two_servers_are_compared_and_repaired_by_a_third_party() {
    let (left, right) = (store(0..100), store(1..101));
    right.put(FAMILY, format!("{:016}", 50), "other").unwrap();
    let servers = [&left, &right].map(|store| serve(store.clone(), writable()));
    let [from, to] = [0, 1].map(|side| client(&servers[side].url()));

    let mut found = Vec::new();
    diff(&from, &to, &DiffOptions::default(), |row| {
        found.push((row.key.unwrap(), row.kind))
    })
    .unwrap();
    found.sort();
    let kinds = [
        DifferenceKind::OnlyLeft,
        DifferenceKind::Changed,
        DifferenceKind::OnlyRight,
    ];
    let keys = [0, 50, 100].map(|row| format!("{row:016}").into_bytes());
    assert_eq!(found, keys.into_iter().zip(kinds).collect::<Vec<_>>());

    sync(&from, &to, &SyncOptions::default(), drop).unwrap();
    assert_eq!(right.rows(FAMILY), store(0..100).rows(FAMILY));
    assert_eq!(status(&to).unwrap(), status(&right).unwrap());
}

#[test]
fn the_largest_value_crosses_in_both_directions() {
    let (ours, theirs) = (store(0..0), store(0..0));
    ours.put(FAMILY, "ours", vec![1; MAX_VALUE_LEN]).unwrap();
    theirs
        .put(FAMILY, "theirs", vec![2; MAX_VALUE_LEN])
        .unwrap();
    let server = serve(theirs.clone(), writable());
    let options = SyncOptions::new(Policy::LastWriterWins);
    let report = sync(&client(&server.url()), &ours, &options, drop).unwrap();
    assert_eq!(report.written, 2);
    assert!(ours.rows(FAMILY) == theirs.rows(FAMILY));
}

#[test]
fn a_slow_repair_outlives_the_idle_timeout_and_the_connection_age() {
    let (source, target, ours) = (store(0..600), store(0..0), store(0..0));
    let impatient = || writable().idle_timeout(Duration::from_secs(4));
    let servers = [&source, &target].map(|store| serve(store.clone(), impatient()));
    let [from, to] = [0, 1].map(|side| client(&servers[side].url()));
    let slowly = SyncOptions::default().rows_per_second(100);
    std::thread::scope(|scope| {
        scope.spawn(|| sync(&from, &ours, &slowly, drop).unwrap());
        scope.spawn(|| sync(&source, &to, &slowly, drop).unwrap());
    });
    assert_eq!(target.rows(FAMILY), source.rows(FAMILY));
    assert_eq!(ours.rows(FAMILY), source.rows(FAMILY));
}

/// The test's runtime has one thread, and it runs the server too.
#[tokio::test]
async fn a_mounted_service_and_an_async_client_leave_the_async_thread_free() {
    let theirs = Watched::new(0..50);
    let incoming = TcpIncoming::bind(ANY_PORT)
        .unwrap()
        .with_nodelay(Some(true));
    let peer = client(&format!("http://{}", incoming.local_addr().unwrap()));
    let service = Service::new(theirs.clone(), ServiceConfig::default()).unwrap();
    tokio::spawn(
        tonic::transport::Server::builder()
            .add_service(service)
            .serve_with_incoming(incoming),
    );

    let (release, released) = mpsc::channel::<()>();
    let (stalled, has_stalled) = mpsc::channel();
    let watched = theirs.clone();
    std::thread::spawn(move || {
        let _stall = watched.stall.write();
        stalled.send(()).unwrap();
        let _ = released.recv();
    });
    has_stalled.recv().unwrap();

    let ours = store(0..0);
    let repair = tokio::spawn(nonblocking::sync(
        peer.clone(),
        ours.clone(),
        SyncOptions::default(),
        drop,
    ));
    while theirs.views_taken() == 0 {
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
    let status = nonblocking::status(peer.clone()).await.unwrap();
    assert_eq!(status.families[0].digest.rows, 50);
    assert!(!repair.is_finished());
    drop(release);

    assert_eq!(repair.await.unwrap().unwrap().written, 50);
    let report = nonblocking::diff(ours.clone(), peer.clone(), DiffOptions::default(), drop).await;
    assert_eq!(report.unwrap().differences(), 0);
    let missing = nonblocking::export(peer, "nope", ExportOptions::default()).await;
    assert_eq!(missing.unwrap_err().kind(), ErrorKind::NotFound);
}

#[test]
fn dropping_the_future_ends_the_repair() {
    let (ours, theirs) = (store(0..0), Watched::new(0..50));
    let server = serve(theirs.clone(), ServiceConfig::default());
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let stall = theirs.stall.write();
    let repair = nonblocking::sync(
        client(&server.url()),
        ours.clone(),
        SyncOptions::default(),
        drop,
    );
    let repair = runtime.spawn(repair);
    eventually("the exchange begins", || theirs.views_taken() == 1);
    repair.abort();
    runtime.block_on(repair).unwrap_err();
    drop(stall);
    eventually("the view is released", || theirs.views_held() == 0);
    assert!(ours.rows(FAMILY).is_empty());
}

#[tokio::test]
async fn the_plain_methods_give_the_status_and_a_file_in_chunks() {
    let theirs = Watched::new(0..50);
    *theirs.readiness.lock() = Readiness::Building("first start".into());
    let server = serve(theirs.clone(), ServiceConfig::default());
    let mut raw = ReplicaClient::new(channel(&server).await);

    let answer = raw
        .get_status(GetStatusRequest {})
        .await
        .unwrap()
        .into_inner();
    let (family, digest) = (
        &answer.families[0],
        status(&theirs).unwrap().families[0].digest,
    );
    assert_eq!((family.name.as_str(), family.rows), (FAMILY, 50));
    assert_eq!(family.digest, digest.sum.to_be_bytes());
    assert_eq!(
        (family.readiness(), &*family.reason),
        (proto::Readiness::Building, "first start")
    );
    assert!(!answer.writable);

    let request = |capacity| ExportRequest {
        family: FAMILY.into(),
        capacity,
        scheme: "iblt".into(),
        ..ExportRequest::default()
    };
    let mut chunks = raw.export(request(150_000)).await.unwrap().into_inner();
    let mut file = Vec::new();
    while let Some(piece) = chunks.message().await.unwrap() {
        file.extend(piece.chunk);
    }
    let options = ExportOptions::default().capacity(150_000).scheme("iblt");
    assert!(
        file.len() > 4 << 20,
        "only {} bytes, which fit one message",
        file.len()
    );
    assert!(file == export(&theirs, FAMILY, &options).unwrap().to_bytes());

    let mut absurd = raw.export(request(1_000_001)).await.unwrap().into_inner();
    let code = absurd.message().await.unwrap_err().code();
    assert_eq!(code, tonic::Code::OutOfRange);
}

#[tokio::test]
async fn health_follows_readiness() {
    let theirs = Watched::new(0..1);
    *theirs.readiness.lock() = Readiness::Building("first start".into());
    let server = serve(theirs.clone(), ServiceConfig::default());
    let mut health = HealthClient::new(channel(&server).await);
    let of = |service: &str| HealthCheckRequest {
        service: service.into(),
    };

    let alive = health.check(of("")).await.unwrap().into_inner();
    assert_eq!(alive.status(), ServingStatus::Serving);
    let mut ready = health
        .watch(of("rocksync.v1.Replica"))
        .await
        .unwrap()
        .into_inner();
    assert_eq!(
        ready.message().await.unwrap().unwrap().status(),
        ServingStatus::NotServing
    );
    *theirs.readiness.lock() = Readiness::Ready;
    assert_eq!(
        ready.message().await.unwrap().unwrap().status(),
        ServingStatus::Serving
    );
}
