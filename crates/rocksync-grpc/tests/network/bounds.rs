//! A server that is bound to a range keeps to it in every method.

use rocksync_grpc::{Server, Service};
use rocksync_protocol::{
    DiffOptions, ErrorKind, ExportOptions, Selection, SyncOptions, export, status, sync,
};

use crate::fixture::*;
use crate::proto::replica_client::ReplicaClient;
use crate::proto::{ExportRequest, GetStatusRequest};

fn before(row: u32) -> Selection {
    let rows = Selection::builder().end_key(format!("{row:016}"));
    rows.exclude_family("secret").build().unwrap()
}

#[tokio::test]
async fn the_status_and_an_export_tell_nothing_of_other_rows() {
    let theirs = store(0..500);
    theirs.put("secret", "key", "value").unwrap();
    let server = serve(theirs, writable().bounds(before(100)));
    let mut raw = ReplicaClient::new(channel(&server).await);

    let answer = raw.get_status(GetStatusRequest::default()).await.unwrap();
    let [family] = &answer.get_ref().families[..] else {
        panic!("{answer:?}");
    };
    assert_eq!((family.rows, &family.digest[..]), (0, &[0; 16][..]));

    let request = |family: &str| ExportRequest {
        family: family.into(),
        ..ExportRequest::default()
    };
    let mut chunks = raw.export(request(FAMILY)).await.unwrap().into_inner();
    let mut file = Vec::new();
    while let Some(piece) = chunks.message().await.unwrap() {
        file.extend(piece.chunk);
    }
    let options = ExportOptions::default().select(before(100));
    assert!(file == export(&store(0..100), FAMILY, &options).unwrap().to_bytes());

    let mut hidden = raw.export(request("secret")).await.unwrap().into_inner();
    let code = hidden.message().await.unwrap_err().code();
    assert_eq!(code, tonic::Code::NotFound);
}

#[test]
fn a_running_repair_does_not_outlive_the_bounds_that_allowed_it() {
    let theirs = store(0..0);
    let service = Service::new(theirs.clone(), writable().bounds(before(100))).unwrap();
    let server = Server::builder(service.clone()).listen(ANY_PORT).unwrap();
    let peer = client(&server.url());
    let slowly = SyncOptions::default()
        .diff(DiffOptions::default().select(before(100)))
        .rows_per_second(10);
    let narrow = |_| service.reconfigure(writable().bounds(before(5))).unwrap();

    let error = sync(&store(0..200), &peer, &slowly, narrow).unwrap_err();
    assert!(error.to_string().contains("bounds have just"), "{error}");
    assert!(theirs.rows(FAMILY).len() < 100);
    let error = sync(&store(0..200), &peer, &slowly, drop).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Refused, "{error}");
    assert_eq!(status(&peer).unwrap().families[0].digest.rows, 0);
}
