//! The settings of a server, which are also the keys of its config file.

use std::net::{SocketAddr, ToSocketAddrs};
use std::path::{Path, PathBuf};
use std::time::Duration;

use rocksync_grpc::{
    Authority, Client, ClientConfig, Identity, JobConfig, ListenerConfig, Peer, ServiceConfig,
    SetupError, Task, Token, Windows,
};
use rocksync_protocol::{DiffOptions, Policy, Selection};

use crate::patch::{Record, replica_name};
use crate::quantity::{parse_bytes, parse_time};
use crate::replica::{DirectoryFlags, FamilyFlags};
use crate::selection::SelectionFlags;

const TOKEN_VARIABLE: &str = "ROCKSYNC_TOKEN";
const SECURITY: &str = "Security";
const LIMITS: &str = "Limits";
const JOB: &str = "The anti-entropy job";

/// Whether a running server can take a new value of a flag.
pub(super) fn is_reloadable(flag: &clap::Arg) -> bool {
    matches!(flag.get_help_heading(), Some(SECURITY | LIMITS | JOB))
        || matches!(
            flag.get_long(),
            Some("writable" | "steerable" | "public-metrics")
        )
}

#[derive(clap::Args)]
pub(super) struct Flags {
    /// Listen here, as in 127.0.0.1:7000. Port 0 picks a free port
    #[arg(long, value_name = "ADDR", value_parser = parse_address)]
    pub(super) listen: Option<SocketAddr>,
    /// Accept repairs from clients
    #[arg(long)]
    pub(super) writable: bool,
    /// Let clients pause, resume and run the job, with `rocksync job`
    #[arg(long)]
    steerable: bool,
    /// Follow a database that another process has open, read-only, as a secondary instance
    #[arg(long)]
    pub(super) follow: bool,
    /// Serve metrics for Prometheus at http://ADDR/metrics
    #[arg(long, value_name = "ADDR", value_parser = parse_address)]
    pub(super) metrics: Option<SocketAddr>,
    /// Allow a metrics address other than loopback. The endpoint has no authentication
    #[arg(long)]
    pub(super) public_metrics: bool,
    #[command(flatten)]
    pub(super) families: FamilyFlags,
    #[command(flatten)]
    pub(super) selection: SelectionFlags,
    #[command(flatten)]
    security: SecurityFlags,
    #[command(flatten)]
    limits: LimitFlags,
    #[command(flatten)]
    job: JobFlags,
    #[command(flatten)]
    pub(super) directory: DirectoryFlags,
}

#[derive(clap::Args)]
#[command(next_help_heading = SECURITY)]
struct SecurityFlags {
    /// Require the token in this file, and send it to peers. A token on a second line is accepted too
    /// [default: the variable ROCKSYNC_TOKEN]
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// Serve TLS with this certificate, in PEM, and present it to peers
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// The certificate's private key, in PEM
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// Require a client certificate signed by this CA (mutual TLS)
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_client_ca: Option<PathBuf>,
    /// Trust this CA for peers' certificates, instead of the system's CAs
    #[arg(long, value_name = "FILE")]
    tls_ca: Option<PathBuf>,
    /// Expect this name in peers' certificates, instead of each URL's host
    #[arg(long, value_name = "NAME")]
    tls_server_name: Option<String>,
    /// Serve other machines without TLS or a credential, and send peers the token without TLS
    #[arg(long)]
    insecure: bool,
}

#[derive(clap::Args)]
#[command(next_help_heading = LIMITS)]
struct LimitFlags {
    /// Serve at most this many exchanges and exports at once, and answer others with "busy"
    #[arg(long, value_name = "N", default_value = "16")]
    max_exchanges: usize,
    /// Serve exchanges on at most this many connections at once, and close idle ones beyond that
    #[arg(long, value_name = "N", default_value = "256")]
    max_connections: usize,
    /// Refuse a request that is larger than this
    #[arg(long, value_name = "BYTES", value_parser = parse_bytes, default_value = "40MiB")]
    max_message_len: u64,
    /// Refuse a call of the gRPC method Export that asks for more rows than this
    #[arg(long, value_name = "ROWS", default_value = "1000000")]
    max_export_capacity: u64,
    /// End an exchange whose client is silent for this long, and close a connection that is idle
    #[arg(long, value_name = "TIME", value_parser = parse_time, default_value = "2m")]
    idle_timeout: Duration,
    /// End an exchange that has held its snapshot for this long
    #[arg(long, value_name = "TIME", value_parser = parse_time, default_value = "6h")]
    exchange_timeout: Duration,
}

#[derive(clap::Args)]
#[command(next_help_heading = JOB)]
struct JobFlags {
    /// Keep in agreement with this server; may be repeated
    #[arg(long, alias = "peers", value_name = "URL")]
    peer: Vec<String>,
    /// What to do about rows that differ
    #[arg(long, value_enum, default_value = "compare")]
    policy: JobPolicy,
    /// Which side is repaired
    #[arg(long, value_enum, default_value = "pull")]
    direction: Direction,
    /// Wait this long after each exchange with a peer
    #[arg(long, value_name = "TIME", value_parser = parse_time, default_value = "1m")]
    interval: Duration,
    /// Vary each wait at random by this fraction, from 0 to 1
    #[arg(long, value_name = "FRACTION", default_value = "0.2")]
    jitter: f64,
    /// Double the wait with each failure, up to this
    #[arg(long, value_name = "TIME", value_parser = parse_time, default_value = "15m")]
    max_backoff: Duration,
    /// Run only at these times, as in "Mon-Fri 22:00-06:00" or "Sat,Sun"; may be repeated
    #[arg(long, alias = "windows", value_name = "WHEN")]
    window: Vec<String>,
    /// The time zone of --window, such as Europe/Berlin
    #[arg(long, value_name = "ZONE", default_value = "UTC")]
    time_zone: String,
    /// Give up on an exchange that takes longer than this
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    time_limit: Option<Duration>,
    /// Work with this many peers at once
    #[arg(long, value_name = "N", default_value = "1")]
    concurrency: usize,
    /// Repair at most this many rows a second, in each exchange
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    rows_per_second: Option<u64>,
    /// Repair at most this many bytes a second, in each exchange
    #[arg(long, value_name = "BYTES", value_parser = parse_bytes)]
    bytes_per_second: Option<u64>,
    /// Check the differing rows again after this delay, and skip those written meanwhile
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    confirm_after: Option<Duration>,
    /// Allow deleting over half of a family's rows
    #[arg(long)]
    allow_mass_delete: bool,
    /// Create each family that the side to be repaired lacks
    #[arg(long)]
    create_cf: bool,
    /// Append each row to this file, with its old and new value, before it is changed
    #[arg(long, value_name = "FILE")]
    record: Option<PathBuf>,
    /// Give up on a peer that has not answered in this time
    #[arg(long, value_name = "TIME", value_parser = parse_time, default_value = "5s")]
    connect_timeout: Duration,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum JobPolicy {
    /// Count them, and write nothing
    Compare,
    /// Make one side equal to the other
    Mirror,
    /// Copy only the rows that a side lacks
    Add,
    /// Last-writer-wins: give both sides the later write or delete
    Lww,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Direction {
    /// This replica, from the peer
    Pull,
    /// The peer, from this replica
    Push,
}

fn parse_address(text: &str) -> Result<SocketAddr, &'static str> {
    let found = text.to_socket_addrs().ok().and_then(|mut all| all.next());
    found.ok_or("give a host and a port, such as 127.0.0.1:7000 or [::1]:7000")
}

impl SecurityFlags {
    /// An empty variable is an error here: a secret that failed to arrive must not open the server.
    fn token(&self) -> Result<Option<Token>, SetupError> {
        let from_env = || std::env::var_os(TOKEN_VARIABLE).map(|_| Token::from_env(TOKEN_VARIABLE));
        let from_file = self.token_file.as_ref().map(Token::from_file);
        from_file.or_else(from_env).transpose()
    }

    fn identity(&self) -> Result<Option<Identity>, SetupError> {
        let files = self.tls_cert.as_ref().zip(self.tls_key.as_ref());
        files
            .map(|(certificate, key)| Identity::from_files(certificate, key))
            .transpose()
    }
}

/// All that a reload replaces. Each file was read once, so the server and its client agree.
pub(super) struct Parts {
    pub(super) service: ServiceConfig,
    pub(super) listener: ListenerConfig,
    pub(super) job: JobConfig,
    pub(super) peers: Vec<Peer>,
    pub(super) selection: Selection,
}

impl Flags {
    pub(super) fn parts(&self, selection: Selection) -> Result<Parts, SetupError> {
        let security = &self.security;
        let mut service = self.service().bounds(selection.clone());
        let mut listener = ListenerConfig::default().max_connections(self.limits.max_connections);
        let mut client = ClientConfig::default()
            .insecure(security.insecure)
            .connect_timeout(self.job.connect_timeout);
        if let Some(token) = security.token()? {
            service = service.token(token.clone());
            client = client.token(token);
        }
        if let Some(identity) = security.identity()? {
            listener = listener.tls(identity.clone());
            client = client.identity(identity);
        }
        if let Some(path) = &security.tls_client_ca {
            listener = listener.client_authority(Authority::from_file(path)?);
        }
        if let Some(path) = &security.tls_ca {
            client = client.authority(Authority::from_file(path)?);
        }
        if let Some(name) = &security.tls_server_name {
            client = client.server_name(name);
        }
        let peer = |url: &String| Client::new(url, client.clone()).map(Peer::from);
        Ok(Parts {
            service,
            listener,
            job: self.job(selection.clone())?,
            selection,
            peers: self.job.peer.iter().map(peer).collect::<Result<_, _>>()?,
        })
    }

    fn service(&self) -> ServiceConfig {
        let limits = &self.limits;
        ServiceConfig::default()
            .writable(self.writable)
            .steerable(self.steerable)
            .insecure(self.security.insecure)
            .max_exchanges(limits.max_exchanges)
            .max_message_len(limits.max_message_len.try_into().unwrap_or(usize::MAX))
            .max_export_capacity(limits.max_export_capacity)
            .idle_timeout(limits.idle_timeout)
            .exchange_timeout(limits.exchange_timeout)
    }

    fn job(&self, selection: Selection) -> Result<JobConfig, SetupError> {
        let job = &self.job;
        let mut diff = DiffOptions::default()
            .families(&self.families.names)
            .select(selection);
        if let Some(delay) = job.confirm_after {
            diff = diff.confirm_after(delay);
        }
        if let Some(limit) = job.time_limit {
            diff = diff.time_limit(limit);
        }
        Ok(JobConfig::new(self.task())
            .diff(diff)
            .interval(job.interval)
            .jitter(job.jitter)
            .max_backoff(job.max_backoff)
            .windows(Windows::new(&job.window, &job.time_zone)?)
            .concurrency(job.concurrency)
            .rows_per_second(job.rows_per_second.unwrap_or(0))
            .bytes_per_second(job.bytes_per_second.unwrap_or(0))
            .allow_mass_delete(job.allow_mass_delete)
            .create_families(job.create_cf))
    }

    /// Has the job keep its record, if it is to. `db` is the directory that is served.
    pub(super) fn with_record(&self, job: JobConfig, db: &Path) -> anyhow::Result<JobConfig> {
        let Some(record) = self.job.record.as_deref().map(Record::new).transpose()? else {
            return Ok(job);
        };
        let own = replica_name(db);
        let pulls = matches!(self.job.direction, Direction::Pull);
        let writes_only_own = pulls && !matches!(self.job.policy, JobPolicy::Lww);
        Ok(job.before_write(move |peer, rows| {
            let peer = replica_name(Path::new(peer));
            let sides = if pulls {
                [&*peer, &own]
            } else {
                [&*own, &peer]
            };
            record.append(rows, (!writes_only_own).then_some(sides))
        }))
    }

    pub(super) fn has_tls(&self) -> bool {
        self.security.tls_cert.is_some()
    }

    /// Whether a reload has any credential to read.
    pub(super) fn has_credential_files(&self) -> bool {
        let security = &self.security;
        self.has_tls() || security.token_file.is_some() || security.tls_ca.is_some()
    }

    /// Whether clients or the job write to this replica.
    pub(super) fn writes(&self) -> bool {
        self.writable || self.job_writes()
    }

    /// Whether the job writes to this replica.
    pub(super) fn job_writes(&self) -> bool {
        matches!(
            self.task(),
            Task::Pull(_) | Task::Push(Policy::LastWriterWins)
        )
    }

    fn task(&self) -> Task {
        let policy = match self.job.policy {
            JobPolicy::Compare => return Task::Compare,
            JobPolicy::Mirror => Policy::Mirror,
            JobPolicy::Add => Policy::AddOnly,
            JobPolicy::Lww => Policy::LastWriterWins,
        };
        match self.job.direction {
            Direction::Pull => Task::Pull(policy),
            Direction::Push => Task::Push(policy),
        }
    }
}
