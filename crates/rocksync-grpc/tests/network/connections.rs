//! Which connections a server keeps, and what it answers however full it is.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use rocksync_grpc::{Authority, Identity, Server, Service, ServiceConfig, Token};
use rocksync_protocol::{Replica, SyncOptions, status, sync};
use tonic::Code;
use tonic::transport::Channel;
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;

use crate::certificates::Certificates;
use crate::fixture::*;
use crate::proto::GetStatusRequest;
use crate::proto::replica_client::ReplicaClient;

const PATIENCE: Duration = Duration::from_secs(60);

fn one_connection(store: rocksync_protocol::MemoryStore, config: ServiceConfig) -> Server {
    let server = Server::builder(Service::new(store, config).unwrap());
    server.max_connections(1).listen(ANY_PORT).unwrap()
}

/// Speaks just enough HTTP/2 to stay connected, and says whether it was told to go before the end.
fn idle_until_closed(mut socket: TcpStream) -> bool {
    const PING: u8 = 6;
    const GO_AWAY: u8 = 7;
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket
        .write_all(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0")
        .unwrap();
    let mut was_told = false;
    let mut header = [0; 9];
    while socket.read_exact(&mut header).is_ok() {
        let mut payload = vec![0; usize::from(u16::from_be_bytes([header[1], header[2]]))];
        socket.read_exact(&mut payload).unwrap();
        was_told |= header[3] == GO_AWAY;
        if header[3] == PING {
            header[4] = 1;
            let _ = socket.write_all(&[&header[..], &payload].concat());
        }
    }
    was_told
}

#[test]
fn an_idle_connection_is_told_to_go_after_the_idle_timeout_or_to_make_room() {
    for (idle_timeout, other_comes) in [(Duration::from_secs(1), false), (60 * PATIENCE, true)] {
        let server = one_connection(store(0..10), writable().idle_timeout(idle_timeout));
        let socket = TcpStream::connect(server.address()).unwrap();
        let idle = std::thread::spawn(|| idle_until_closed(socket));
        if other_comes {
            assert_eq!(rows_at(&client(&server.url())).unwrap(), 10);
        }
        eventually("it is closed", || idle.is_finished());
        assert!(idle.join().unwrap());
    }
}

#[test]
fn a_live_exchange_outlasts_a_crowd_whose_status_and_health_are_answered() {
    let ours = store(0..400);
    let theirs = store(0..0);
    let server = one_connection(theirs.clone(), writable().max_exchanges(1));
    let peer = client(&server.url());
    let slowly = SyncOptions::default().rows_per_second(100);
    let runtime = tokio::runtime::Runtime::new().unwrap();
    std::thread::scope(|scope| {
        let repair = scope.spawn(|| sync(&ours, &peer, &slowly, drop).unwrap());
        eventually("it begins", || !theirs.rows(FAMILY).is_empty());
        let mut health = HealthClient::new(runtime.block_on(channel(&server)));
        eventually("it ends", || {
            status(&peer).unwrap();
            repair.is_finished()
        });
        runtime
            .block_on(health.check(HealthCheckRequest::default()))
            .unwrap();
    });
    assert_eq!(theirs.rows(FAMILY), ours.rows(FAMILY));

    let mut holder = peer.connect().unwrap();
    holder.call(opening_request()).unwrap();
    assert_eq!(status(&peer).unwrap().families[0].digest.rows, 400);
}

#[tokio::test]
async fn health_needs_no_credential_and_no_tls_and_nothing_else_is_answered_so() {
    let dir = tempfile::tempdir().unwrap();
    let files = Certificates::new(dir.path(), "server");
    let config = writable().token(Token::new("s3cret").unwrap());
    let server = Server::builder(Service::new(store(0..10), config).unwrap())
        .tls(Identity::from_files(&files.certificate, &files.key).unwrap())
        .client_authority(Authority::from_file(&files.authority).unwrap())
        .listen(ANY_PORT)
        .unwrap();
    let plain = Channel::from_shared(format!("http://{}", server.address())).unwrap();
    let plain = plain.connect().await.unwrap();
    let checked = HealthClient::new(plain.clone())
        .check(HealthCheckRequest::default())
        .await;
    assert_eq!(
        checked.unwrap().into_inner().status(),
        ServingStatus::Serving
    );

    let mut request = tonic::Request::new(GetStatusRequest {});
    request
        .metadata_mut()
        .insert("authorization", "Bearer s3cret".parse().unwrap());
    let refused = ReplicaClient::new(plain).get_status(request).await;
    assert_eq!(refused.unwrap_err().code(), Code::Unauthenticated);
}

#[tokio::test]
async fn a_watch_hears_not_serving_at_shutdown() {
    for service in ["", "rocksync.v1.Replica"] {
        let server = serve(store(0..10), writable());
        let request = HealthCheckRequest {
            service: service.into(),
        };
        let watch = HealthClient::new(channel(&server).await)
            .watch(request)
            .await;
        let mut watch = watch.unwrap().into_inner();
        let mut next = async || watch.message().await.unwrap().map(|it| it.status());
        assert_eq!(next().await, Some(ServingStatus::Serving));
        let stopping = tokio::task::spawn_blocking(|| server.shutdown());
        assert_eq!(next().await, Some(ServingStatus::NotServing));
        assert_eq!(next().await, None);
        stopping.await.unwrap();
    }
}
