//! An iterator that shows what kind of record each row is, which no call of RocksDB's C API tells.
//!
//! Given a lower bound for timestamps, an iterator gives internal keys: a key, then eight bytes of
//! sequence number and kind. It does so in a family with no timestamps too, if the bound is empty.
//! It then shows each key's newest record going forwards, deletes included, and its oldest going back.

use rocksdb::perf::{PerfContext, PerfMetric, PerfStatsLevel, set_perf_stats};
use rocksdb::{DBAccess, DBRawIteratorWithThreadMode, ReadOptions};

use super::Erase;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Put,
    Delete,
    WideColumns,
    /// Merge operands, which RocksDB has combined.
    Merged,
}

#[derive(Clone, Copy, PartialEq, Eq)]
struct Trailer([u8; 8]);

impl Trailer {
    fn kind(self) -> Kind {
        match self.0[0] {
            0x00 | 0x07 | 0x14 => Kind::Delete,
            0x02 => Kind::Merged,
            0x16 => Kind::WideColumns,
            _ => Kind::Put,
        }
    }
}

pub(super) struct Versions<'a, D: DBAccess>(pub(super) DBRawIteratorWithThreadMode<'a, D>);

pub(super) fn show_versions(mut options: ReadOptions) -> ReadOptions {
    options.set_iter_start_ts(Vec::new());
    options
}

impl<D: DBAccess> Versions<'_, D> {
    /// The key and kind of the record that going forwards has led to.
    #[inline]
    pub(super) fn current(&self) -> Option<(&[u8], Kind)> {
        let (key, trailer) = self.split()?;
        Some((key, trailer.map_or(Kind::Merged, Trailer::kind)))
    }

    #[inline]
    fn split(&self) -> Option<(&[u8], Option<Trailer>)> {
        let stored = self.0.key()?;
        // A merged row comes with no trailer. The empty timestamp always points at the end of the key.
        let key_end = self.0.timestamp()?.as_ptr();
        Some(match stored.split_last_chunk() {
            Some((key, trailer)) if trailer.as_ptr() == key_end => (key, Some(Trailer(*trailer))),
            _ => (stored, None),
        })
    }

    /// How a row must be erased, going by the versions that it has. `plain` shows no versions.
    pub(super) fn erasure(
        &mut self,
        key: &[u8],
        plain: &mut Self,
    ) -> Result<Erase, rocksdb::Error> {
        self.0.seek(key);
        let newest = match self.split().filter(|(found, _)| *found == key) {
            Some((_, Some(newest))) if newest.kind() != Kind::Delete => newest,
            // A key that is merged into is never single-deleted.
            Some((_, None)) => return Ok(Erase::Plainly),
            _ => return self.0.status().map(|()| Erase::Needless),
        };
        self.0.seek_for_prev(key);
        self.0.status()?;
        let trailer = self
            .0
            .key()
            .and_then(|stored| stored.strip_prefix(key)?.try_into().ok());
        Ok(match trailer.map(Trailer) {
            Some(oldest) if oldest == newest => Erase::Single,
            // Nor is one that was put twice running.
            Some(oldest) if oldest.kind() == Kind::Put && plain.was_overwritten(key) => {
                Erase::Plainly
            }
            _ => Erase::Range,
        })
    }

    /// Whether a key's oldest records are several, with no delete among them. Going back, RocksDB
    /// counts up to `max_sequential_skip_in_iterations` of them.
    fn was_overwritten(&mut self, key: &[u8]) -> bool {
        let mut counters = PerfContext::default();
        set_perf_stats(PerfStatsLevel::EnableCount);
        counters.reset();
        self.0.seek_for_prev(key);
        set_perf_stats(PerfStatsLevel::Disable);
        self.0.key() == Some(key)
            && counters.metric(PerfMetric::InternalKeySkippedCount) >= 2
            && counters.metric(PerfMetric::InternalDeleteSkippedCount) == 0
    }
}

#[cfg(test)]
mod tests {
    use rocksdb::{DB, Options, WriteBatch};

    use super::*;

    #[test]
    fn rocksdb_shows_the_kind_and_the_history_of_each_row() {
        let dir = tempfile::tempdir().unwrap();
        let settings =
            "create_if_missing=true;merge_operator=PutOperator;disable_auto_compactions=true";
        let options = Options::default().get_options_from_string(settings);
        let db = DB::open(&options.unwrap(), dir.path()).unwrap();
        // Each key spells its history. The long one could pass for a key with a trailer.
        let rows = [
            ("", None, Erase::Needless),
            ("e", Some(Kind::WideColumns), Erase::Single),
            ("p", Some(Kind::Put), Erase::Single),
            ("pd", Some(Kind::Delete), Erase::Needless),
            ("pmmmmmmmmm", Some(Kind::Merged), Erase::Plainly),
            ("pp", Some(Kind::Put), Erase::Plainly),
            ("ppp", Some(Kind::Put), Erase::Plainly),
            ("pppppppppppppppppppp", Some(Kind::Put), Erase::Plainly),
            ("ps", Some(Kind::Delete), Erase::Needless),
            ("psp", Some(Kind::Put), Erase::Range),
            ("pspspspspspspspspsp", Some(Kind::Put), Erase::Range),
            ("sp", Some(Kind::Put), Erase::Range),
        ];
        let mut snapshots = Vec::new();
        for (key, ..) in rows {
            for step in key.chars() {
                let mut batch = WriteBatch::default();
                match step {
                    'p' => batch.put(key, "v"),
                    'm' => batch.merge(key, "v"),
                    'd' => batch.delete(key),
                    's' => batch.single_delete(key),
                    _ => {
                        let entity = b"\x16\x01e\x06\x01\x01\x01c\x01v";
                        batch = WriteBatch::from_data(
                            &[&crate::rocks::batch::header(0, 1)[..], entity].concat(),
                        );
                    }
                }
                db.write(batch).unwrap();
                snapshots.push(db.snapshot());
            }
        }
        for _in_memory_then_flushed in 0..2 {
            let mut versions = Versions(db.raw_iterator_opt(show_versions(ReadOptions::default())));
            let mut plain = Versions(db.raw_iterator());
            for (key, kind, erase) in rows {
                versions.0.seek(key);
                let found = versions
                    .current()
                    .filter(|(found, _)| *found == key.as_bytes());
                assert_eq!(found.map(|(_, kind)| kind), kind, "{key}");
                assert_eq!(
                    versions.erasure(key.as_bytes(), &mut plain).unwrap(),
                    erase,
                    "{key}"
                );
            }
            db.flush().unwrap();
        }
    }
}
