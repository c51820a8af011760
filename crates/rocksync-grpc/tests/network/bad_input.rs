//! Each kind of bad caller gets the right status, releases what it held, and leaves the server
//! serving. Each kind of bad server is a clear error.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::time::Duration;

use rocksync_grpc::{Client, ClientConfig, Server, Service, ServiceConfig, SetupError};
use rocksync_protocol::{ErrorKind, MAX_MESSAGE_LEN, PROTOCOL_VERSION, Replica, SyncOptions, sync};
use tokio_stream::StreamExt;
use tonic::{Code, Status};

use crate::fixture::*;
use crate::proto::replica_client::ReplicaClient;
use crate::proto::{ExchangeRequest, ExportRequest, GetStatusRequest};
use crate::relay::Relay;

const BRIEFLY: Duration = Duration::from_secs(1);

/// A server with one slot, so that a slot which leaks stops it from serving.
fn narrow_server(config: ServiceConfig) -> (Arc<Watched>, Server) {
    let theirs = Watched::new(0..10);
    (theirs.clone(), serve(theirs, config.max_exchanges(1)))
}

#[track_caller]
fn assert_recovers(theirs: &Watched, server: &Server) {
    eventually("the view is released", || theirs.views_held() == 0);
    let rows = Some(theirs.store.rows(FAMILY).len() as u64);
    eventually("it serves again", || {
        rows_at(&client(&server.url())).ok() == rows
    });
}

/// Takes a view, sends `then`, falls silent, and returns the status that ends the call.
async fn status_after(server: &Server, then: Option<Vec<u8>>) -> Status {
    let messages = [opening_request()].into_iter().chain(then);
    let requests = tokio_stream::iter(messages.map(|message| ExchangeRequest { message }));
    let mut raw = ReplicaClient::new(channel(server).await);
    let call = raw.exchange(requests.chain(tokio_stream::pending())).await;
    let mut responses = call.unwrap().into_inner();
    loop {
        match responses.message().await {
            Ok(response) => assert!(response.is_some(), "the call ended well"),
            Err(status) => return status,
        }
    }
}

#[test]
fn stray_bytes_and_silent_sockets_are_dropped() {
    let service = Service::new(store(0..10), writable().idle_timeout(BRIEFLY)).unwrap();
    let server = Server::builder(service)
        .max_connections(1)
        .listen(ANY_PORT)
        .unwrap();
    let preface = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
    let bad_frames = [&preface[..], &[0xff; 100]].concat();
    for stray in [
        b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n",
        &[0xa5; 4096][..],
        &bad_frames,
        b"",
    ] {
        let mut socket = TcpStream::connect(server.address()).unwrap();
        socket
            .set_read_timeout(Some(Duration::from_secs(60)))
            .unwrap();
        socket.write_all(stray).unwrap();
        if let Err(error) = socket.read_to_end(&mut Vec::new()) {
            assert_eq!(error.kind(), std::io::ErrorKind::ConnectionReset);
        }
    }
    eventually("it still serves", || {
        rows_at(&client(&server.url())).ok() == Some(10)
    });
}

#[tokio::test]
async fn a_malformed_message_is_an_invalid_argument() {
    let (theirs, server) = narrow_server(writable());
    let status = status_after(&server, Some(vec![PROTOCOL_VERSION, 0xff, 0xff, 0xff])).await;
    assert_eq!(status.code(), Code::InvalidArgument, "{status}");
    assert_eq!(theirs.views_taken(), 1);
    assert_recovers(&theirs, &server);
}

#[tokio::test]
async fn an_oversized_message_is_out_of_range() {
    let (theirs, server) = narrow_server(writable().max_message_len(4096));
    let status = status_after(&server, Some(vec![0; 5000])).await;
    assert_eq!(status.code(), Code::OutOfRange, "{status}");

    let export = ExportRequest {
        family: "x".repeat(1 << 20),
        ..ExportRequest::default()
    };
    let refused = ReplicaClient::new(channel(&server).await)
        .export(export)
        .await;
    assert_eq!(refused.unwrap_err().code(), Code::OutOfRange);
    assert_recovers(&theirs, &server);
}

#[test]
fn the_client_hears_why_although_it_is_still_sending() {
    let (theirs, server) = narrow_server(writable());
    let peer = client(&server.url());
    let error = peer
        .connect()
        .unwrap()
        .call(vec![0; MAX_MESSAGE_LEN + 100])
        .unwrap_err();
    assert_eq!(error.kind(), ErrorKind::TooLarge, "{error}");
    assert_recovers(&theirs, &server);
}

#[tokio::test]
async fn a_silent_client_loses_its_view() {
    for (config, setting) in [
        (writable().idle_timeout(BRIEFLY), "idle timeout"),
        (writable().exchange_timeout(BRIEFLY), "exchange timeout"),
    ] {
        let (theirs, server) = narrow_server(config);
        let status = status_after(&server, None).await;
        assert_eq!(status.code(), Code::DeadlineExceeded, "{status}");
        assert!(status.message().contains(setting), "{status}");
        eventually("it took a view", || theirs.views_taken() == 1);
        assert_recovers(&theirs, &server);
    }
}

#[test]
fn a_client_that_does_not_read_loses_its_slot() {
    let (theirs, server) = narrow_server(writable().idle_timeout(BRIEFLY));
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let unread = runtime.block_on(async {
        let request = ExportRequest {
            family: FAMILY.into(),
            capacity: 600_000,
            scheme: "iblt".into(),
            ..ExportRequest::default()
        };
        ReplicaClient::new(channel(&server).await)
            .export(request)
            .await
            .unwrap()
    });
    eventually("it has the slot", || theirs.views_taken() == 1);
    assert_recovers(&theirs, &server);

    // The slot was taken from it, and not freed because the whole file fitted in buffers.
    let file: Result<Vec<_>, _> = runtime.block_on(unread.into_inner().collect());
    assert!(file.is_err());
}

#[tokio::test]
async fn a_full_server_says_busy_and_still_gives_its_status() {
    let (theirs, server) = narrow_server(writable());
    let peer = client(&server.url());
    let mut holder = peer.connect().unwrap();
    holder.call(opening_request()).unwrap();

    let error = rows_at(&peer).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Busy);
    assert!(error.to_string().contains("busy"), "{error}");
    let mut raw = ReplicaClient::new(channel(&server).await);
    let refused = raw.export(ExportRequest::default()).await.unwrap_err();
    assert_eq!(refused.code(), Code::ResourceExhausted);
    raw.get_status(GetStatusRequest {}).await.unwrap();

    drop(holder);
    assert_recovers(&theirs, &server);
}

#[test]
fn a_connection_dropped_in_mid_repair_leaves_valid_rows_and_a_rerun_finishes() {
    let (theirs, server) = narrow_server(writable());
    let ours = store(0..10);
    for row in 0..24u8 {
        ours.put(FAMILY, [row], vec![row; 1 << 20]).unwrap();
    }
    let relay = Relay::to(server.address(), Duration::ZERO);
    relay.cut_after(Some(12 << 20));
    let error = sync(&ours, &client(&relay.url()), &SyncOptions::default(), drop).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unreachable, "{error}");
    assert_recovers(&theirs, &server);

    let (model, copied) = (ours.rows(FAMILY), theirs.store.rows(FAMILY));
    assert!(
        (11..model.len()).contains(&copied.len()),
        "{} rows",
        copied.len()
    );
    assert!(copied.iter().all(|(key, value)| model[key] == *value));
    sync(&ours, &client(&server.url()), &SyncOptions::default(), drop).unwrap();
    assert!(theirs.store.rows(FAMILY) == model);
}

#[test]
fn stopping_the_server_cuts_off_an_exchange_and_lets_go_of_the_store() {
    let (theirs, server) = narrow_server(writable());
    let peer = client(&server.url());
    let mut connection = peer.connect().unwrap();
    connection.call(opening_request()).unwrap();
    server.shutdown();
    assert_eq!((theirs.views_held(), Arc::strong_count(&theirs)), (0, 1));
    assert_eq!(
        connection.call(opening_request()).unwrap_err().kind(),
        ErrorKind::Unreachable
    );
}

#[test]
fn an_unreachable_server_is_a_clear_error() {
    let error_at = |url: String, config: ClientConfig| {
        let error = rows_at(&Client::new(&url, config).unwrap()).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Unreachable, "{error}");
        assert!(error.to_string().contains(&url), "{error}");
        error.to_string()
    };
    // Bound but not listening, so the port stays ours and refuses connections.
    let closed = tokio::net::TcpSocket::new_v4().unwrap();
    closed.bind(ANY_PORT).unwrap();
    let url = format!("http://{}", closed.local_addr().unwrap());
    assert!(error_at(url, ClientConfig::default()).contains("refused"));

    let mute = TcpListener::bind(ANY_PORT).unwrap();
    let url = format!("http://{}", mute.local_addr().unwrap());
    let impatient = ClientConfig::default().connect_timeout(BRIEFLY);
    assert!(error_at(url, impatient).contains("no answer within 1s"));

    let (theirs, stuck) = narrow_server(writable());
    let _stall = theirs.stall.write();
    let impatient = ClientConfig::default().response_timeout(BRIEFLY);
    assert!(error_at(stuck.url(), impatient).contains("no response within 1s"));
}

#[test]
fn bad_urls_and_limits_are_refused_before_anything_is_sent() {
    for url in [
        "",
        "localhost:1",
        "ftp://localhost",
        "http://",
        "http://:1",
        "http://localhost:99999",
        "http://localhost:x",
        "http://localhost:1/db",
        "http://local host",
    ] {
        let error = Client::new(url, ClientConfig::default()).unwrap_err();
        assert!(matches!(error, SetupError::Url { .. }), "{url}: {error}");
    }
    for config in [
        writable().max_exchanges(0),
        writable().max_message_len(usize::MAX),
        writable().idle_timeout(Duration::ZERO),
        writable().exchange_timeout(Duration::MAX),
    ] {
        let error = Service::new(store(0..0), config).unwrap_err();
        assert!(matches!(error, SetupError::Setting { .. }), "{error}");
    }
}
