//! What it costs to find a difference of any size between two real databases.

mod peers;
mod worst;

use std::path::Path;

use anyhow::{Result, ensure};
use rand::SeedableRng;
use rand::rngs::SmallRng;
use rand::seq::SliceRandom;
use rocksync::rocksdb::{DB, ReadOptions, WriteBatch};
use rocksync::{Config, Db, DiffReport, DifferenceKind};

use crate::meter::{median, timed};
use crate::workload::{self, VALUE_LEN, clone_dir, key};
use peers::{Cost, Peers};

/// Besides the powers of ten: 50,000 elements, the bound on round trips, and the kept capacity.
const SIZES: [u64; 13] = [
    0, 1, 10, 100, 1000, 10_000, 25_000, 30_000, 65_536, 100_000, 300_000, 700_000, 1_000_000,
];
const CHANGED_VALUE: [u8; VALUE_LEN] = [1; VALUE_LEN];

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Rows in the family
    #[arg(long, default_value_t = 1_000_000, value_parser = clap::value_parser!(u64).range(1..))]
    rows: u64,
    /// How many rows differ, in turn
    #[arg(long, value_delimiter = ',', default_values_t = SIZES)]
    differing: Vec<u64>,
    /// Runs of each comparison, whose median time is reported
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u64).range(1..))]
    rounds: u64,
    /// Leaves out negentropy and merkle-search-tree
    #[arg(long)]
    no_peers: bool,
    /// Prints one object a line
    #[arg(long)]
    json: bool,
}

/// One size and kind of difference.
struct Case {
    kind: DifferenceKind,
    report: DiffReport,
    seconds: f64,
    scan_seconds: f64,
    /// negentropy, then merkle-search-tree.
    peers: Option<[Cost; 2]>,
}

impl Case {
    fn elements(&self) -> u64 {
        self.report.differences() + self.report.changed
    }

    fn per_element(&self, amount: f64) -> f64 {
        amount / self.elements().max(1) as f64
    }

    fn decode_micros(&self) -> f64 {
        self.per_element(self.report.decode_time.as_secs_f64() * 1e6)
    }

    fn kind_name(&self) -> &'static str {
        match self.kind {
            DifferenceKind::Changed => "changed",
            DifferenceKind::OnlyLeft => "only_left",
            DifferenceKind::OnlyRight => "only_right",
        }
    }

    fn print(&self) {
        let (report, rows) = (&self.report, self.report.differences());
        print!(
            "{rows:>9} {:<10} {:>9} {:>6.1} {:>5} {:>9.1} {:>9.2} {:>8.2} {:>7.0}",
            self.kind_name(),
            report.bytes,
            report.bytes as f64 / rows.max(1) as f64,
            report.round_trips,
            self.per_element(report.sketch_bytes as f64),
            self.decode_micros(),
            self.seconds * 1e3,
            self.scan_seconds * 1e3,
        );
        for peer in self.peers.iter().flatten() {
            print!(
                " | {:>9} {:>5} {:>7.1}",
                peer.bytes,
                peer.round_trips,
                peer.seconds * 1e3
            );
        }
        println!();
    }

    fn print_json(&self) {
        let peer =
            |at: usize| {
                self.peers.as_ref().map(|peers| {
                let Cost { bytes, round_trips, seconds } = peers[at];
                serde_json::json!({"bytes": bytes, "round_trips": round_trips, "seconds": seconds})
            })
            };
        let line = serde_json::json!({
            "differing": self.report.differences(),
            "kind": self.kind_name(),
            "bytes": self.report.bytes,
            "sketch_bytes": self.report.sketch_bytes,
            "round_trips": self.report.round_trips,
            "decode_seconds": self.report.decode_time.as_secs_f64(),
            "seconds": self.seconds,
            "scan_seconds": self.scan_seconds,
            "negentropy": peer(0),
            "merkle_search_tree": peer(1),
        });
        println!("{line}");
    }
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let dir = tempfile::tempdir()?;
    let base = dir.path().join("base");
    let loaded = workload::open(&base, &workload::options(), 1)?;
    workload::load(&loaded, args.rows, VALUE_LEN, 1)?;
    drop(loaded);
    let [whole, changed, thinned] =
        ["whole", "changed", "thinned"].map(|name| attach_copy(&base, &dir.path().join(name)));
    let (whole, changed, thinned) = (whole?, changed?, thinned?);
    let mut peers = (!args.no_peers).then(|| Peers::new(&whole)).transpose()?;

    let mut scattered: Vec<u64> = (0..args.rows).collect();
    scattered.shuffle(&mut SmallRng::seed_from_u64(1));
    let mut sizes: Vec<u64> = args.differing.iter().map(|&n| n.min(args.rows)).collect();
    sizes.sort_unstable();
    sizes.dedup();
    if !args.json {
        print_heading(args);
    }
    let (mut cases, mut done) = (Vec::new(), 0);
    for differing in sizes {
        let rows = &scattered[done..differing as usize];
        done = differing as usize;
        rewrite(&changed, rows, Some(&CHANGED_VALUE))?;
        rewrite(&thinned, rows, None)?;
        for (kind, left, right) in [
            (DifferenceKind::Changed, &whole, &changed),
            (DifferenceKind::OnlyLeft, &whole, &thinned),
            (DifferenceKind::OnlyRight, &thinned, &whole),
        ] {
            let mut case = measure(kind, left, right, args.rounds)?;
            ensure!(
                case.report.differences() == differing,
                "the wrong rows differ"
            );
            if let Some(peers) = peers.as_mut().filter(|_| kind == DifferenceKind::Changed) {
                case.peers = Some(peers.change_and_measure(rows, &CHANGED_VALUE)?);
            }
            if args.json {
                case.print_json()
            } else {
                case.print()
            }
            cases.push(case);
        }
    }
    if !args.json {
        worst::print(&cases, whole.status()?.families[0].capacity);
    }
    Ok(())
}

fn print_heading(args: &Args) {
    println!(
        "{} rows. Bytes are all messages to and from the right side.",
        args.rows
    );
    let (mut top, mut bottom) = (
        format!(
            "{:>37} {:>5} {:>9} {:>9} {:>8} {:>7}",
            "", "round", "sketch B", "decode µs", "", "scan"
        ),
        format!(
            "{:>9} {:<10} {:>9} {:>6} {:>5} {:>9} {:>9} {:>8} {:>7}",
            "differing", "kind", "bytes", "a row", "trips", "/element", "/element", "ms", "ms"
        ),
    );
    for peer in ["negentropy", "merkle-search-tree"]
        .into_iter()
        .filter(|_| !args.no_peers)
    {
        top += &format!(" | {peer:>23}");
        bottom += &format!(" | {:>9} {:>5} {:>7}", "bytes", "trips", "ms");
    }
    println!("{top}\n{bottom}");
}

fn attach_copy(base: &Path, path: &Path) -> Result<Db<DB>> {
    clone_dir(base, path)?;
    let db = Db::attach(
        workload::open(path, &workload::options(), 1)?,
        Config::default(),
    )?;
    db.handle().drain()?;
    Ok(db)
}

/// Overwrites or deletes rows. The database is then compacted, so that a scan is at its fastest.
fn rewrite(db: &Db<DB>, rows: &[u64], value: Option<&[u8]>) -> Result<()> {
    let mut rows = rows.to_vec();
    rows.sort_unstable();
    for rows in rows.chunks(1000) {
        let mut batch = WriteBatch::default();
        for &row in rows {
            match value {
                Some(value) => batch.put(key(row), value),
                None => batch.delete(key(row)),
            }
        }
        db.write(batch)?;
    }
    db.compact_range(None::<&[u8]>, None::<&[u8]>);
    Ok(db.handle().drain()?)
}

/// Runs the exchange and the scan by turns, and checks that they find the same rows.
fn measure(kind: DifferenceKind, left: &Db<DB>, right: &Db<DB>, rounds: u64) -> Result<Case> {
    let (mut exchanges, mut scans) = (Vec::new(), Vec::new());
    for _ in 0..rounds {
        let mut found = Vec::new();
        let keep = |row: rocksync::Difference| found.push((row.key.unwrap_or_default(), row.kind));
        exchanges.push(timed(|| Ok(left.diff(right, keep)?))?);
        let (scanned, seconds) = timed(|| scan(left, right))?;
        scans.push(seconds);
        found.sort_unstable();
        ensure!(found == scanned, "the exchange and the scan disagree");
    }
    exchanges.sort_by(|(_, a), (_, b)| a.total_cmp(b));
    let (report, seconds) = exchanges.swap_remove(exchanges.len() / 2);
    Ok(Case {
        kind,
        report,
        seconds,
        scan_seconds: median(scans),
        peers: None,
    })
}

/// The baseline at its best: both databases in this process, in step, with nothing hashed or sent.
pub(crate) fn scan(left: &DB, right: &DB) -> Result<Vec<(Vec<u8>, DifferenceKind)>> {
    let [mut left, mut right] = [left, right].map(|db| {
        let mut options = ReadOptions::default();
        options.fill_cache(false);
        let mut rows = db.raw_iterator_opt(options);
        rows.seek_to_first();
        rows
    });
    let mut found = Vec::new();
    loop {
        match (left.item(), right.item()) {
            (Some((key, ours)), Some((same, theirs))) if key == same => {
                if ours != theirs {
                    found.push((key.to_vec(), DifferenceKind::Changed));
                }
                left.next();
                right.next();
            }
            (Some((key, _)), other) if other.is_none_or(|(other, _)| key < other) => {
                found.push((key.to_vec(), DifferenceKind::OnlyLeft));
                left.next();
            }
            (_, Some((key, _))) => {
                found.push((key.to_vec(), DifferenceKind::OnlyRight));
                right.next();
            }
            (_, None) => break,
        }
    }
    left.status()?;
    right.status()?;
    Ok(found)
}
