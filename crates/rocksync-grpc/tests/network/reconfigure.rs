//! New settings for a running server or job are taken whole, or not at all.

use rocksync_grpc::{
    Authority, Client, ClientConfig, Identity, Job, ListenerConfig, Peer, Server, Service, Task,
    Token,
};
use rocksync_protocol::{ErrorKind, Policy, Replica, SyncOptions, sync};

use crate::certificates::Certificates;
use crate::fixture::*;
use crate::job::once;

#[test]
fn a_running_exchange_ends_once_its_token_or_certificate_is_no_longer_accepted() {
    let dir = tempfile::tempdir().unwrap();
    let [old, new] = ["old", "new"].map(|name| Certificates::new(dir.path(), name));
    let identity = || Identity::from_files(&old.certificate, &old.key).unwrap();
    let trust = |signer: &Certificates| Authority::from_file(&signer.authority).unwrap();
    let listener = |signer| {
        ListenerConfig::default()
            .tls(identity())
            .client_authority(trust(signer))
    };
    let service = |secret| writable().token(Token::new(secret).unwrap());

    for (secret, signer, cause) in [
        ("new", &old, "token is wrong"),
        ("old", &new, "not signed by"),
    ] {
        let theirs = Watched::new(0..10);
        let server = Server::builder(Service::new(theirs.clone(), service("old")).unwrap());
        let server = server.listener(listener(&old)).listen(ANY_PORT).unwrap();
        let config = ClientConfig::default()
            .identity(identity())
            .authority(trust(&old));
        let peer = Client::new(&server.url(), config.token(Token::new("old").unwrap())).unwrap();
        let mut connection = peer.connect().unwrap();
        connection.call(opening_request()).unwrap();

        let mistake = server.reconfigure(service(secret), listener(signer).max_connections(0));
        assert!(mistake.is_err());
        assert!(
            server
                .reconfigure(service(secret), ListenerConfig::default())
                .is_err()
        );
        assert_eq!(rows_at(&peer).unwrap(), 10);

        server
            .reconfigure(service(secret), listener(signer))
            .unwrap();
        eventually("its view is released", || theirs.views_held() == 0);
        let error = connection.call(opening_request()).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Unauthenticated, "{error}");
        assert!(error.to_string().contains(cause), "{error}");
    }
}

#[test]
fn a_service_that_is_made_read_only_takes_no_more_of_a_running_repair() {
    let theirs = store(0..0);
    let service = Service::new(theirs.clone(), writable()).unwrap();
    let server = Server::builder(service.clone()).listen(ANY_PORT).unwrap();
    let slowly = SyncOptions::default().rows_per_second(10);
    let make_read_only = |_| service.reconfigure(writable().writable(false)).unwrap();
    let error = sync(
        &store(0..100),
        &client(&server.url()),
        &slowly,
        make_read_only,
    )
    .unwrap_err();
    assert!(error.to_string().contains("read-only"), "{error}");
    assert!(theirs.rows(FAMILY).len() < 100);
}

#[test]
fn a_running_repair_does_not_outlive_the_policy_that_began_it() {
    let ours = store(0..0);
    let peers = || [Peer::new("peer", store(0..3600))];
    let job = Job::start(
        ours.clone(),
        once(Task::Pull(Policy::Mirror)).rows_per_second(20),
    )
    .unwrap();
    job.set_peers(peers()).unwrap();
    eventually("it begins", || !ours.rows(FAMILY).is_empty());

    assert!(
        job.reconfigure(once(Task::Compare).jitter(2.0), peers())
            .is_err()
    );
    assert!(job.status()[0].history.is_empty());

    job.reconfigure(once(Task::Compare).concurrency(2), peers())
        .unwrap();
    let copied = ours.rows(FAMILY).len() as u64;
    eventually("it compares", || job.status()[0].exchanges == 1);
    let status = &job.status()[0];
    let outcomes: Vec<_> = status.history.iter().map(|it| it.outcome.name()).collect();
    assert_eq!(outcomes, ["interrupted", "differs"]);
    assert_eq!(
        (status.repaired, status.differences),
        (copied, 3600 - copied)
    );
}
