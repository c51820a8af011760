//! The parsers of files that rocksync does not trust, for the fuzz targets. Each must return for any bytes.

use std::io;
use std::path::Path;

use crate::hook::SingleDeletes;
use crate::rocks::batch::{self, Records};
use crate::rocks::files::{
    Edit, LogReader, LogWriter, Logs, Manifest, OptionsFile, Survey, WalDir, log_path,
};
use crate::rocks::options::Way;
use crate::stamps::Journal;

/// A log with `records`, whose checksums a fuzzer could not guess.
fn write_log(path: &Path, records: &[&[u8]]) -> io::Result<()> {
    let mut log = LogWriter::new(std::fs::File::create(path)?, 0);
    records.iter().try_for_each(|record| log.push(record))?;
    log.flush()
}

/// Reads `edits` as the MANIFEST of a database in `dir`.
pub fn manifest(dir: &Path, edits: &[&[u8]]) -> io::Result<()> {
    for edit in edits.iter().filter_map(|edit| Edit::parse(edit)) {
        let again = Edit::parse(&edit.to_record()).map(|again| again.added.len());
        assert_eq!(again, Some(edit.added.len()));
    }
    std::fs::write(dir.join("CURRENT"), Manifest::name(1))?;
    write_log(&dir.join(Manifest::name(1)), edits)?;
    Manifest::read(dir).map(drop)
}

/// Reads a log of `batches` in `dir`, with `harm` written over it at `at`, and gives the batches found.
pub fn wal(dir: &Path, batches: &[&[u8]], at: usize, harm: &[u8]) -> io::Result<Vec<Vec<u8>>> {
    let path = log_path(dir, 1);
    write_log(&path, batches)?;
    let mut bytes = std::fs::read(&path)?;
    let at = at.min(bytes.len());
    bytes.splice(at..bytes.len().min(at + harm.len()), harm.iter().copied());
    std::fs::write(&path, bytes)?;

    let wal = WalDir(dir.to_owned());
    let _ = (
        Survey::of(&wal, 0),
        Logs::of(&wal).stale_until(|| 0),
        Logs::of(&wal).opened_above(2, 0),
    );
    let mut log = LogReader::open(&path, 1)?;
    std::iter::from_fn(|| log.next_record().transpose()).collect()
}

/// Reads and judges an OPTIONS file.
pub fn options(text: &[u8]) -> io::Result<()> {
    let file = OptionsFile::parse("OPTIONS-000001".into(), text.to_vec())?;
    for way in [
        Way::Hook,
        Way::Follower,
        Way::Read,
        Way::Follow,
        Way::Repair,
    ] {
        let _ = (file.refusal(way), file.traits("default", way));
    }
    let _ = (file.names_unknown(), file.with_family("new", None, &[]));
    Ok(())
}

/// Reads a write batch as the hook does, with `dir` for a state directory.
pub fn write_batch(dir: &Path, bytes: &[u8]) -> io::Result<()> {
    let single_deletes = SingleDeletes::new(dir);
    let keys = |batch: &[u8]| -> Vec<_> {
        let records = Records::new(batch::split(batch).1).flatten();
        records
            .map(|record| (record.family, record.key.to_vec()))
            .collect()
    };
    for (family, key) in keys(bytes).iter().step_by(2).take(8) {
        single_deletes.note_repair(*family, std::iter::once(&key[..]))?;
    }
    if let Some(replaced) = single_deletes.replace_in(bytes) {
        assert_eq!(keys(&replaced), keys(bytes));
        assert_eq!(single_deletes.replace_in(&replaced), None);
    }
    Ok(())
}

/// Replays a journal of `frames`, then `tail` as it is, in the state directory `dir`.
pub fn journal(dir: &Path, frames: &[&[u8]], tail: &[u8]) -> io::Result<()> {
    let mut bytes = Vec::new();
    for frame in frames {
        bytes.extend((frame.len() as u32).to_le_bytes());
        bytes.extend(crc32c::crc32c(frame).to_le_bytes());
        bytes.extend_from_slice(frame);
    }
    std::fs::create_dir_all(dir.join("rocksync-stamps"))?;
    std::fs::write(dir.join("rocksync-stamps/1.v1"), [&bytes, tail].concat())?;
    Journal::new(dir).replay(u64::MAX, |_, _| Ok(()))
}
