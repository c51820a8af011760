//! Safe by default: who is answered, and who may write.

use std::fs;

use rocksync_grpc::{
    Authority, Client, ClientConfig, Identity, Server, Service, ServiceConfig, SetupError, Token,
};
use rocksync_protocol::{ErrorKind, Policy, SyncOptions, sync};
use tonic::codegen::http::Request;
use tonic::transport::server::TcpConnectInfo;
use tonic::{Code, Status};
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_client::HealthClient;

use crate::certificates::Certificates;
use crate::fixture::*;
use crate::proto::replica_client::ReplicaClient;
use crate::proto::{ExchangeRequest, ExportRequest, GetStatusRequest, SteerRequest, UploadRequest};

/// Reserved for documentation. It appears in settings and in made-up requests, never on a socket.
const ELSEWHERE: &str = "192.0.2.1:7000";

fn token(secret: &str) -> Token {
    Token::new(secret).unwrap()
}

fn identity(of: &Certificates) -> Identity {
    Identity::from_files(&of.certificate, &of.key).unwrap()
}

fn trusting(signer: &Certificates) -> ClientConfig {
    ClientConfig::default().authority(Authority::from_file(&signer.authority).unwrap())
}

#[test]
fn a_read_only_server_takes_no_write() {
    let theirs = store(0..10);
    let server = serve(theirs.clone(), ServiceConfig::default());
    let ours = store(5..15);
    ours.put("extra", "key", "value").unwrap();
    for policy in [Policy::Mirror, Policy::AddOnly, Policy::LastWriterWins] {
        let options = SyncOptions::new(policy).create_families(true);
        let error = sync(&ours, &client(&server.url()), &options, drop).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::ReadOnly, "{error}");
    }
    assert_eq!(theirs.rows(FAMILY), store(0..10).rows(FAMILY));
    assert_eq!(
        rocksync_protocol::status(&theirs).unwrap().families.len(),
        1
    );
}

#[tokio::test]
async fn only_the_health_service_answers_without_the_token() {
    let theirs = Watched::new(0..10);
    let server = serve(
        theirs.clone(),
        writable().token(token("old")).token(token("new")),
    );
    let refused = [
        None,
        Some("Bearer"),
        Some("Bearer ol"),
        Some("Bearer olds"),
        Some("Basic  old"),
        Some("old"),
    ];
    let accepted = [Some("Bearer old"), Some("bearer new")];
    for header in refused.into_iter().chain(accepted) {
        let authorize = move |mut request: tonic::Request<()>| {
            if let Some(header) = header {
                request
                    .metadata_mut()
                    .insert("authorization", header.parse().unwrap());
            }
            Ok(request)
        };
        let mut replica = ReplicaClient::with_interceptor(channel(&server).await, authorize);
        let mut health = HealthClient::with_interceptor(channel(&server).await, authorize);
        let opening = ExchangeRequest {
            message: opening_request(),
        };
        let export = ExportRequest {
            family: FAMILY.into(),
            ..ExportRequest::default()
        };
        let errors = [
            replica.get_status(GetStatusRequest {}).await.err(),
            replica.export(export).await.err(),
            replica.exchange(tokio_stream::once(opening)).await.err(),
            replica.upload(UploadRequest::default()).await.err(),
            replica.steer(SteerRequest::default()).await.err(),
        ];
        health.check(HealthCheckRequest::default()).await.unwrap();
        health.watch(HealthCheckRequest::default()).await.unwrap();
        let expected = refused.contains(&header).then_some(Code::Unauthenticated);
        let admitted = [
            None,
            None,
            None,
            Some(Code::NotFound),
            Some(Code::PermissionDenied),
        ];
        assert_eq!(
            errors.map(|error| error.map(|status| status.code())),
            admitted.map(|code| expected.or(code)),
            "{header:?}"
        );
        assert!(expected.is_none() || theirs.views_taken() == 0);
    }
}

#[test]
fn tls_checks_both_certificates_and_the_token() {
    let dir = tempfile::tempdir().unwrap();
    let [good, other] = ["good", "other"].map(|name| Certificates::new(dir.path(), name));
    let service = Service::new(store(0..10), writable().token(token("s3cret"))).unwrap();
    let server = Server::builder(service)
        .tls(identity(&good))
        .client_authority(Authority::from_file(&good.authority).unwrap())
        .listen(ANY_PORT)
        .unwrap();
    let rows = |config| rows_at(&Client::new(&server.url(), config).unwrap());
    let full = || {
        trusting(&good)
            .identity(identity(&good))
            .token(token("s3cret"))
    };

    for (config, remedy) in [
        (full().token(token("guess")), "the token is wrong"),
        (trusting(&good).identity(identity(&good)), "needs a token"),
        (
            trusting(&good).token(token("s3cret")),
            "needs a client certificate",
        ),
        (
            full().identity(identity(&other)),
            "give a client certificate",
        ),
        (trusting(&other), "signed the server's certificate"),
        (full().server_name("other.test"), "a name that is in it"),
    ] {
        // A refused handshake races with the first request, so once is not enough.
        for _ in 0..10 {
            let error = rows(config.clone()).unwrap_err();
            assert_eq!(error.kind(), ErrorKind::Unauthenticated, "{error}");
            assert!(error.to_string().contains(remedy), "{error}");
        }
    }
    let plain = rows_at(&client(&format!("http://{}", server.address()))).unwrap_err();
    assert!(plain.to_string().contains("https://"), "{plain}");
    assert_eq!(rows(full()).unwrap(), 10);
    assert_eq!(rows(full().server_name("replica.test")).unwrap(), 10);
}

#[test]
fn a_server_stays_on_loopback_without_tls_and_a_credential() {
    let dir = tempfile::tempdir().unwrap();
    let certificates = Certificates::new(dir.path(), "server");
    let builder = |config| Server::builder(Service::new(store(0..0), config).unwrap());
    let open = ServiceConfig::default;
    let tls = |config| builder(config).tls(identity(&certificates));
    let authority = || Authority::from_file(&certificates.authority).unwrap();
    for address in ["0.0.0.0:0", "[::]:0", ELSEWHERE].map(|text| text.parse().unwrap()) {
        for exposed in [
            builder(open()),
            builder(open().token(token("s3cret"))),
            tls(open()),
        ] {
            assert!(matches!(
                exposed.check(address),
                Err(SetupError::Exposed(_))
            ));
        }
        tls(open().token(token("s3cret"))).check(address).unwrap();
        tls(open())
            .client_authority(authority())
            .check(address)
            .unwrap();
        builder(open().insecure(true)).check(address).unwrap();
    }
    // Listening makes the same checks.
    assert!(builder(open()).max_connections(0).listen(ANY_PORT).is_err());
}

#[tokio::test]
async fn a_mounted_service_turns_away_other_machines() {
    let refuses = async |config, caller: Option<&str>| {
        let mut request = Request::post("/rocksync.v1.Replica/GetStatus")
            .header("authorization", "Bearer s3cret")
            .body(tonic::body::Body::empty())
            .unwrap();
        if let Some(caller) = caller {
            let remote_addr = Some(caller.parse().unwrap());
            request.extensions_mut().insert(TcpConnectInfo {
                local_addr: None,
                remote_addr,
            });
        }
        let mut service = Service::new(store(0..0), config).unwrap();
        let response = tonic::codegen::Service::call(&mut service, request)
            .await
            .unwrap();
        Status::from_header_map(response.headers())
            .is_some_and(|status| status.code() == Code::Unauthenticated)
    };
    let open = ServiceConfig::default;
    assert!(refuses(open(), Some(ELSEWHERE)).await);
    assert!(refuses(open(), None).await);
    assert!(refuses(open().token(token("s3cret")), Some(ELSEWHERE)).await);
    assert!(refuses(open().token(token("other")).insecure(true), Some(ELSEWHERE)).await);
    assert!(!refuses(open().insecure(true), Some(ELSEWHERE)).await);
    assert!(!refuses(open(), Some("[::ffff:127.0.0.1]:1")).await);
}

#[test]
fn a_token_does_not_leave_the_machine_in_the_clear() {
    let config = || ClientConfig::default().token(token("s3cret"));
    let url = format!("http://{ELSEWHERE}");
    assert!(matches!(
        Client::new(&url, config()),
        Err(SetupError::ClearToken(_))
    ));
    Client::new(&url, config().insecure(true)).unwrap();
    Client::new("http://localhost:1", config()).unwrap();
    Client::new("http://[::1]:1/", config()).unwrap();
}

#[test]
fn settings_can_be_used_inside_catch_unwind() {
    let settings = (writable(), ClientConfig::default());
    let shown = std::panic::catch_unwind(|| format!("{settings:?}"));
    assert!(shown.unwrap().contains("idle_timeout"));
}

#[test]
fn no_message_shows_a_secret() {
    let dir = tempfile::tempdir().unwrap();
    let certificates = Certificates::new(dir.path(), "server");
    let file = dir.path().join("secret");
    fs::write(&file, "-----BEGIN s3cret\ns3cret and more").unwrap();
    let url = |url| Client::new(url, ClientConfig::default()).unwrap_err();
    let shown = format!(
        "{:?}",
        (
            writable().token(token("s3cret")),
            ClientConfig::default().token(token("s3cret")),
            Token::from_file(&file).unwrap_err(),
            Authority::from_file(&file).unwrap_err(),
            Identity::from_files(&certificates.certificate, &file).unwrap_err(),
            url("https://me:s3cret@localhost:1"),
            url("https://localhost:1/?token=s3cret"),
        )
    );
    assert!(!shown.contains("s3cret"), "{shown}");
    assert_eq!(format!("{:?}", identity(&certificates)), "Identity(..)");
}

#[test]
fn a_token_file_is_read_as_editors_save_it() {
    let dir = tempfile::tempdir().unwrap();
    let file = dir.path().join("token");
    let server = serve(store(0..3), writable().token(token("s3cret")));
    let utf16 =
        |unit: fn(u16) -> [u8; 2]| "\u{feff}s3cret\r\n".encode_utf16().flat_map(unit).collect();
    let saved: [Vec<u8>; 4] = [
        "\u{feff}s3cret \r\n".into(),
        "s3cret\n\nthe-next\n".into(),
        utf16(u16::to_le_bytes),
        utf16(u16::to_be_bytes),
    ];
    for content in saved {
        fs::write(&file, content).unwrap();
        let config = ClientConfig::default().token(Token::from_file(&file).unwrap());
        let rows = rows_at(&Client::new(&server.url(), config).unwrap());
        assert_eq!(rows.unwrap(), 3);
    }

    for (content, problem) in [
        (&b"\n"[..], "is empty"),
        (b"s\x003\0", "saved as UTF-8"),
        (b"\xff\xfes\x003", "saved as UTF-8"),
        (b"s3cret\n#old", "no comment"),
        (b"one\ntwo\nthree", "one line, or two"),
    ] {
        fs::write(&file, content).unwrap();
        let error = Token::from_file(&file).unwrap_err().to_string();
        assert!(
            error.contains(problem) && error.contains("token"),
            "{error}"
        );
    }
}

#[test]
fn a_key_that_is_not_the_certificates_is_refused_at_the_start() {
    let dir = tempfile::tempdir().unwrap();
    let [one, other] = ["one", "other"].map(|name| Certificates::new(dir.path(), name));
    let mixed = Identity::from_files(&one.certificate, &other.key).unwrap();
    let builder = || Server::builder(Service::new(store(0..0), writable()).unwrap());
    let error = builder().tls(mixed).listen(ANY_PORT).unwrap_err();
    assert!(error.to_string().contains("each key belongs"), "{error}");

    let authority = Authority::from_file(&one.authority).unwrap();
    let error = builder()
        .client_authority(authority)
        .listen(ANY_PORT)
        .unwrap_err();
    assert!(matches!(error, SetupError::Tls(_)), "{error}");
}
