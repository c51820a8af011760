//! A service that adds rocksync to its own tonic server, and stays converged with its peers.
//! Three copies of it run in this one process.
//!
//! `cargo run -p rocksync-examples --bin mounted`

use std::path::Path;
use std::time::{Duration, SystemTime};

use anyhow::Result;
use rocksync::{Config, Db, FamilyConfig, Policy, rocksdb};
use rocksync_grpc::{Client, ClientConfig, Job, JobConfig, Service, ServiceConfig, Task, Token};
use tonic::transport::server::{Server, TcpIncoming};

/// Fields drop in order, so the job stops before the database closes.
struct Node {
    job: Job,
    db: Db,
    url: String,
}

fn start(path: &Path, token: &Token) -> Result<Node> {
    // Last-writer-wins needs a stamp on each write.
    let config = Config::default().other_families(FamilyConfig::default().stamp_writes());
    let db = Db::attach(rocksdb::DB::open_default(path)?, config)?;

    let access = ServiceConfig::default().writable(true).token(token.clone());
    let incoming = TcpIncoming::bind("127.0.0.1:0".parse()?)?.with_nodelay(Some(true));
    let url = format!("http://{}", incoming.local_addr()?);
    // The host's own services, layers and TLS go on this builder too.
    let server = Server::builder().add_service(Service::new(db.handle().clone(), access)?);
    tokio::spawn(server.serve_with_incoming(incoming));

    let schedule = JobConfig::new(Task::Pull(Policy::LastWriterWins))
        .interval(Duration::from_millis(200))
        .rows_per_second(10_000);
    let job = Job::start(db.handle().clone(), schedule)?;
    Ok(Node { job, db, url })
}

/// Waits until every node has agreed with each of its peers about all that is written so far.
async fn settle(nodes: &[Node]) {
    let now = Some(SystemTime::now());
    let peers = || nodes.iter().flat_map(|node| node.job.status());
    while peers().any(|peer| peer.last_agreement < now) {
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

#[tokio::main]
async fn main() -> Result<()> {
    let dir = tempfile::tempdir()?;
    // A real service uses `Token::from_file` or `Token::from_env`.
    let token = Token::new("only-for-this-example")?;
    let mut nodes = Vec::new();
    for name in ["a", "b", "c"] {
        nodes.push(start(&dir.path().join(name), &token)?);
    }

    // The host knows who its peers are, and calls this again whenever they change.
    for node in &nodes {
        let others = nodes.iter().filter(|other| other.url != node.url);
        let client =
            |other: &Node| Client::new(&other.url, ClientConfig::default().token(token.clone()));
        node.job
            .set_peers(others.map(client).collect::<Result<Vec<_>, _>>()?)?;
    }

    nodes[0].db.put("ada", "analyst")?;
    nodes[1].db.put("alan", "logician")?;
    tokio::time::timeout(Duration::from_secs(60), settle(&nodes)).await?;
    nodes[2].db.put("ada", "programmer")?;
    nodes[2].db.delete("alan")?;
    tokio::time::timeout(Duration::from_secs(60), settle(&nodes)).await?;

    for (position, node) in nodes.iter().enumerate() {
        let read = |key| anyhow::Ok(node.db.get(key)?.map(String::from_utf8).transpose()?);
        println!(
            "node {position}: ada = {:?}, alan = {:?}",
            read("ada")?,
            read("alan")?
        );
    }
    Ok(())
}
