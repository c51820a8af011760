//! The flags that say how to reach a replica.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, bail};
use rocksync::{Config, FamilyConfig, KeyOrder};
use rocksync_grpc::{Authority, ClientConfig, Identity, Token};

use crate::quantity::{parse_bytes, parse_time};
use crate::text::Lines;

const TOKEN_VARIABLE: &str = "ROCKSYNC_TOKEN";

/// How a directory is opened.
#[derive(clap::Args)]
#[command(next_help_heading = "Directories")]
pub(crate) struct DirectoryFlags {
    /// Keep rocksync's state (its ledger and sketches) here instead of in DB.rocksync. With several
    /// databases, give it once for each, in order, or once for all, which gives each a subdirectory
    #[arg(long = "state-dir", value_name = "DIR")]
    pub(crate) state_dirs: Vec<PathBuf>,
    /// Where this database's WAL files are, if its OPTIONS file sets wal_dir. For a copy, give the
    /// copy's WAL directory. A repair of such a database needs this
    #[arg(long = "wal-dir", value_name = "DIR")]
    wal_dirs: Vec<PathBuf>,
    /// State that the comparator NAME, which rocksync does not know, orders keys `bytewise` or in
    /// `reverse`; may be repeated. It is checked against the table files
    #[arg(long = "comparator", value_name = "NAME=ORDER", value_parser = parse_comparator)]
    comparators: Vec<(String, KeyOrder)>,
    /// Repair a database even if its OPTIONS file has options that rocksync does not know
    #[arg(long)]
    allow_unknown_options: bool,
    /// Repair with ordinary puts and deletes only, which is safe if the program never calls
    /// SingleDelete. A program with tailing iterators needs this
    #[arg(long)]
    no_single_deletes: bool,
    /// Hash rows with the secret key in this file, as 64 hex digits. The state remembers it
    #[arg(long, value_name = "FILE")]
    hash_key_file: Option<PathBuf>,
    /// Keep a timestamp (stamp) for each row and a tombstone for each delete, as last-writer-wins
    /// needs. The state remembers it
    #[arg(long)]
    pub(crate) stamp_writes: bool,
    /// Keep tombstones for this long [default: 10days]
    #[arg(long, value_name = "TIME", value_parser = parse_time, requires = "stamp_writes")]
    tombstone_grace: Option<Duration>,
    /// Index at most this many bytes of rows a second, in each directory [default: no limit, and
    /// 256MiB under --follow]
    #[arg(long, value_name = "BYTES", value_parser = parse_bytes)]
    scan_rate: Option<u64>,
    /// Migrate a state of an earlier format in place, after which a service on the earlier release
    /// cannot use it [default: use a migrated copy]
    #[arg(long)]
    migrate_state: bool,
}

impl DirectoryFlags {
    pub(crate) fn hash_key(&self) -> Result<Option<[u8; 32]>> {
        self.hash_key_file.as_deref().map(read_hash_key).transpose()
    }

    /// Every setting but the state directory, under the key that [`Self::hash_key`] read.
    pub(crate) fn config(&self, hash_key: Option<[u8; 32]>) -> Config {
        let mut config = (self.wal_dirs.iter()).fold(Config::default(), Config::wal_dir);
        for (name, order) in &self.comparators {
            config = config.comparator(name, *order);
        }
        config = config.allow_unknown_options(self.allow_unknown_options);
        config = config.no_single_deletes(self.no_single_deletes);
        config = config.migrate_state(self.migrate_state);
        if let Some(key) = hash_key {
            config = config.hash_key(key);
        }
        if let Some(rate) = self.scan_rate {
            config = config.scan_rate(rate);
        }
        if self.stamp_writes {
            let mut family = FamilyConfig::default().stamp_writes();
            if let Some(grace) = self.tombstone_grace {
                family = family.tombstone_grace(grace);
            }
            config = config.other_families(family);
        }
        config
    }
}

fn parse_comparator(text: &str) -> Result<(String, KeyOrder), &'static str> {
    match text.rsplit_once('=').filter(|(name, _)| !name.is_empty()) {
        Some((name, "bytewise")) => Ok((name.to_owned(), KeyOrder::Bytewise)),
        Some((name, "reverse")) => Ok((name.to_owned(), KeyOrder::ReverseBytewise)),
        _ => Err("write it as NAME=bytewise or NAME=reverse"),
    }
}

/// No message quotes the file, which may hold a secret.
fn read_hash_key(path: &Path) -> Result<[u8; 32]> {
    let mut lines = Lines::open(path, 1024)?;
    let (digits, mut key) = (lines.next()?.unwrap_or_default(), [0; 32]);
    if hex::decode_to_slice(digits, &mut key).is_err() || lines.next()?.is_some() {
        bail!(
            "{} is not a hash key; it must be one line of 64 hex digits, as from `openssl rand -hex 32`",
            lines.name()
        );
    }
    Ok(key)
}

/// How a server is called.
#[derive(clap::Args)]
#[command(next_help_heading = "URLs")]
pub(crate) struct ClientFlags {
    /// Send the token in this file [default: the variable ROCKSYNC_TOKEN]
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// Trust this CA certificate, in PEM, instead of the system's
    #[arg(long, value_name = "FILE")]
    tls_ca: Option<PathBuf>,
    /// Present this client certificate, in PEM
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// The certificate's private key, in PEM
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// Expect this name in the server's certificate, instead of the URL's host
    #[arg(long, value_name = "NAME")]
    tls_server_name: Option<String>,
    /// Allow sending the token to another machine without TLS
    #[arg(long)]
    insecure: bool,
    /// Give up on a server that has not answered in this time
    #[arg(long, value_name = "TIME", value_parser = parse_time, default_value = "5s")]
    connect_timeout: Duration,
}

impl ClientFlags {
    pub(crate) fn config(&self) -> Result<ClientConfig> {
        let mut config = ClientConfig::default()
            .insecure(self.insecure)
            .connect_timeout(self.connect_timeout);
        if let Some(path) = &self.token_file {
            config = config.token(Token::from_file(path)?);
        } else if std::env::var_os(TOKEN_VARIABLE).is_some_and(|token| !token.is_empty()) {
            config = config.token(Token::from_env(TOKEN_VARIABLE)?);
        }
        if let Some(path) = &self.tls_ca {
            config = config.authority(Authority::from_file(path)?);
        }
        if let (Some(certificate), Some(key)) = (&self.tls_cert, &self.tls_key) {
            config = config.identity(Identity::from_files(certificate, key)?);
        }
        if let Some(name) = &self.tls_server_name {
            config = config.server_name(name);
        }
        Ok(config)
    }
}

/// The flags of every command that takes replicas.
#[derive(clap::Args)]
pub(crate) struct ReplicaFlags {
    #[command(flatten)]
    pub(crate) directories: DirectoryFlags,
    #[command(flatten)]
    pub(crate) clients: ClientFlags,
}

/// Which families a command covers.
#[derive(clap::Args)]
pub(crate) struct FamilyFlags {
    /// Include only this column family; may be repeated [default: all]
    #[arg(long = "cf", value_name = "NAME")]
    pub(crate) names: Vec<String>,
}
