use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, BufReader};

use rocksdb::{IngestExternalFileOptions, SstFileWriter, WriteBatch, WriteOptions};

use super::{Checkpoint, FamilyRecord, Known, Ledger, keys, records};
use crate::error::Trouble;

/// From this many entries on, writing a table file costs less than the WAL, the memtable and a flush.
const TABLE_ENTRIES: usize = 20_000;

/// Changes to the state that land together or not at all.
pub(crate) struct Commit<'a> {
    ledger: &'a Ledger,
    sink: Sink<'a>,
    value: Vec<u8>,
    /// Written last, since their keys follow those of all ledgers. `None` deletes.
    meta: BTreeMap<Vec<u8>, Option<Vec<u8>>>,
}

enum Sink<'a> {
    Batch(WriteBatch),
    Table(SstFileWriter<'a>),
}

impl Sink<'_> {
    #[inline]
    fn set(&mut self, key: &[u8], value: Option<&[u8]>) -> Result<(), Trouble> {
        match (self, value) {
            (Self::Batch(batch), Some(value)) => batch.put(key, value),
            (Self::Batch(batch), None) => batch.delete(key),
            (Self::Table(table), Some(value)) => {
                table.put(key, value).map_err(Trouble::of_state)?
            }
            (Self::Table(table), None) => table.delete(key).map_err(Trouble::of_state)?,
        }
        Ok(())
    }
}

impl<'a> Commit<'a> {
    /// A commit of about this many ledger entries, which must be set in order of key.
    pub(crate) fn new(ledger: &'a Ledger, entries: usize) -> Result<Self, Trouble> {
        let sink = if entries < TABLE_ENTRIES {
            Sink::Batch(WriteBatch::default())
        } else {
            // One left by a crash may be a link to a live table, which opening would empty.
            let _ = std::fs::remove_file(&ledger.incoming);
            let table = SstFileWriter::create(&ledger.options);
            table.open(&ledger.incoming).map_err(Trouble::of_state)?;
            Sink::Table(table)
        };
        Ok(Self {
            ledger,
            sink,
            value: Vec::new(),
            meta: BTreeMap::new(),
        })
    }

    #[inline]
    pub(crate) fn set_entry(&mut self, key: &[u8], known: Known) -> Result<(), Trouble> {
        self.value.clear();
        known.push_to(&mut self.value);
        self.sink
            .set(key, Some(&self.value[..]).filter(|value| !value.is_empty()))
    }

    pub(crate) fn set_written_at(&mut self, key: &[u8], sequence: u64) -> Result<(), Trouble> {
        self.sink.set(key, Some(&sequence.to_le_bytes()))
    }

    pub(crate) fn set_family(
        &mut self,
        id: u32,
        record: Option<&FamilyRecord>,
    ) -> Result<(), Trouble> {
        self.set_meta(
            keys::family(id),
            record.map(FamilyRecord::to_bytes).transpose()?,
        );
        Ok(())
    }

    pub(super) fn set_meta(&mut self, key: Vec<u8>, value: Option<Vec<u8>>) {
        self.meta.insert(key, value);
    }

    /// Lands the commit with `checkpoint`, and counts it there. If `durable`, it outlives a power cut.
    pub(crate) fn finish(
        mut self,
        checkpoint: &mut Checkpoint,
        durable: bool,
    ) -> Result<(), Trouble> {
        match checkpoint.commits {
            0 => self.set_meta(keys::HEADER.to_vec(), Some(records::header())),
            last => self.set_meta(keys::checkpoint(last), None),
        }
        checkpoint.commits += 1;
        self.set_meta(
            keys::checkpoint(checkpoint.commits),
            Some(records::encode(checkpoint)?),
        );
        for (key, value) in &self.meta {
            self.sink.set(key, value.as_deref())?;
        }

        let rocks = &self.ledger.rocks;
        let landed = match self.sink {
            Sink::Batch(batch) => {
                let mut options = WriteOptions::default();
                options.set_sync(durable);
                rocks.write_opt(batch, &options)
            }
            Sink::Table(mut table) => table.finish().and_then(|()| {
                // The writer drops its file from the page cache, where the next lookups need it.
                if !self.ledger.direct_reads {
                    let _ = File::open(&self.ledger.incoming).and_then(|file| {
                        io::copy(
                            &mut BufReader::with_capacity(1 << 20, file),
                            &mut io::sink(),
                        )
                    });
                }
                let mut options = IngestExternalFileOptions::default();
                options.set_move_files(true);
                rocks.ingest_external_file_opts(&options, vec![&self.ledger.incoming])
            }),
        };
        landed.map_err(Trouble::of_state)
    }
}
