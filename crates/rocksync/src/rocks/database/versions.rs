//! An iterator that shows what kind of record each row is, which no call of RocksDB's C API tells.
//!
//! Given a lower bound for timestamps, an iterator gives internal keys: a key, then eight bytes of
//! sequence number and kind. It does so in a family with no timestamps too, if the bound is empty.
//! It then shows each key's newest record going forwards, deletes included, and its oldest going back.

use rocksdb::{DBAccess, DBRawIteratorWithThreadMode, ReadOptions};

use super::Erase;
use super::tally::Tally;
use crate::rocks::compat::{self, Trailers};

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

type Rows<'a, D> = DBRawIteratorWithThreadMode<'a, D>;
type Row<'a> = (&'a [u8], &'a [u8], Kind);

/// Where trailers are [`Trailers::Unmarked`], the first iterator is a plain one that says what the
/// keys are, and the second shows their trailers.
pub(super) struct Versions<'a, D: DBAccess>(pub(super) Rows<'a, D>, Option<Rows<'a, D>>);

impl<'a, D: DBAccess> Versions<'a, D> {
    pub(super) fn new(
        iterate: impl Fn(ReadOptions) -> Rows<'a, D>,
        options: impl Fn() -> ReadOptions,
        shows_kinds: bool,
    ) -> Self {
        let with_trailers = || iterate(compat::show_trailers(options()));
        match Trailers::of_crate() {
            Trailers::Marked if shows_kinds => Self(with_trailers(), None),
            Trailers::Unmarked if shows_kinds => Self(iterate(options()), Some(with_trailers())),
            _ => Self(iterate(options()), None),
        }
    }

    pub(super) fn start_scan(&mut self, from: Option<&[u8]>) {
        match from {
            Some(from) => self.0.seek(from),
            None => self.0.seek_to_first(),
        }
        if let (Some(second), Some(key)) = (&mut self.1, self.0.key()) {
            second.seek(key);
        }
    }

    /// The key that going forwards has led to, and whether it is a row's and not a delete's.
    #[inline]
    pub(super) fn current(&self) -> Option<(&[u8], bool)> {
        let (key, trailer) = split(&self.0)?;
        Some((key, trailer.map(Trailer::kind) != Some(Kind::Delete)))
    }

    pub(super) fn is_at_row(&self, key: &[u8]) -> bool {
        self.current() == Some((key, true))
    }

    /// The key, value and kind of the record that a scan has led to. Call it once for each.
    #[inline]
    pub(super) fn row(&mut self) -> Result<Option<Row<'_>>, rocksdb::Error> {
        let Some((key, mut trailer)) = split(&self.0) else {
            return self.0.status().map(|()| None);
        };
        if let Some(second) = &mut self.1 {
            // It is at this row, or at a delete before it.
            trailer = match trailer_after(key, second) {
                None => seek_trailer(key, second)?,
                found => found,
            };
            if second.valid() {
                second.next();
            }
        }
        let kind = trailer.map_or(Kind::Merged, Trailer::kind);
        Ok(Some((key, self.0.value().unwrap_or_default(), kind)))
    }

    /// How a row must be erased, going by the versions that it has.
    pub(super) fn erasure(&mut self, key: &[u8], tally: Tally) -> Result<Erase, rocksdb::Error> {
        self.0.seek(key);
        if !self.is_at_row(key) {
            return self.0.status().map(|()| Erase::Needless);
        }
        let newest = match &mut self.1 {
            Some(second) => seek_trailer(key, second)?,
            None => trailer_after(key, &self.0),
        };
        // A key that is merged into is never single-deleted. Nor can a crate that hides trailers do it.
        let Some(newest) = newest else {
            return Ok(Erase::Plainly);
        };
        let shown = self.1.as_mut().unwrap_or(&mut self.0);
        shown.seek_for_prev(key);
        shown.status()?;
        Ok(match trailer_after(key, shown) {
            Some(oldest) if oldest == newest => Erase::Single,
            // Nor is one that was put twice running.
            Some(oldest) if oldest.kind() == Kind::Put && tally.shows_overwrite() => Erase::Plainly,
            _ => Erase::Range,
        })
    }
}

/// A merged row comes with no trailer, and so does every row of a plain iterator.
#[inline]
fn split<'a, D: DBAccess>(rows: &'a Rows<'_, D>) -> Option<(&'a [u8], Option<Trailer>)> {
    let stored = rows.key()?;
    Some(match stored.split_last_chunk() {
        Some((key, trailer)) if Some(trailer.as_ptr()) == compat::key_end(rows) => {
            (key, Some(Trailer(*trailer)))
        }
        _ => (stored, None),
    })
}

fn trailer_after<D: DBAccess>(key: &[u8], rows: &Rows<'_, D>) -> Option<Trailer> {
    rows.key()?.strip_prefix(key)?.try_into().ok().map(Trailer)
}

/// The newest trailer of a row that is there.
fn seek_trailer<D: DBAccess>(
    key: &[u8],
    rows: &mut Rows<'_, D>,
) -> Result<Option<Trailer>, rocksdb::Error> {
    rows.seek(key);
    rows.status().map(|()| trailer_after(key, rows))
}

#[cfg(test)]
mod tests {
    use rocksdb::{DB, Options, WriteBatch};

    use super::super::tally::Tallier;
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
            ("m", Some(Kind::Merged), Erase::Plainly),
            ("mp", Some(Kind::Put), Erase::Range),
            ("p", Some(Kind::Put), Erase::Single),
            ("pd", None, Erase::Needless),
            ("pmmmmmmmmm", Some(Kind::Merged), Erase::Plainly),
            ("pp", Some(Kind::Put), Erase::Plainly),
            ("ppp", Some(Kind::Put), Erase::Plainly),
            ("pppppppppppppppppppp", Some(Kind::Put), Erase::Plainly),
            ("ps", None, Erase::Needless),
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
            let with_trailers =
                || db.raw_iterator_opt(compat::show_trailers(ReadOptions::default()));
            let mut tallier = Tallier::new(db.raw_iterator(), true);
            for mut versions in [
                Versions(with_trailers(), None),
                Versions(db.raw_iterator(), Some(with_trailers())),
            ] {
                for (key, _, erase) in rows.into_iter().rev() {
                    let tally = tallier.tally(key.as_bytes());
                    let is_plain = !key.contains(['m', 's', 'd']);
                    assert!(tally.erasure() == Some(erase) || !is_plain, "{key}");
                    assert!(tally.erasure().is_none_or(|own| own == erase), "{key}");
                    let found = versions.erasure(key.as_bytes(), tally);
                    assert_eq!(found.unwrap(), erase, "{key}");
                }
                let mut kinds = Vec::new();
                versions.start_scan(None);
                while let Some((key, _, kind)) = versions.row().unwrap() {
                    kinds.extend((kind != Kind::Delete).then(|| (key.to_vec(), kind)));
                    versions.0.next();
                }
                let expected = rows.map(|(key, kind, _)| Some((Vec::from(key), kind?)));
                assert_eq!(kinds, Vec::from_iter(expected.into_iter().flatten()));
            }
            db.flush().unwrap();
        }
    }

    #[test]
    fn a_walk_does_not_count_the_deleted_rows_that_it_passes() {
        let dir = tempfile::tempdir().unwrap();
        let db = DB::open_default(dir.path()).unwrap();
        for puts in 0..24 {
            db.put([puts, 0], "v").unwrap();
            (0..puts).for_each(|_| db.put([puts, 1], "v").unwrap());
            db.delete([puts, 1]).unwrap();
        }
        let mut tallier = Tallier::new(db.raw_iterator(), true);
        for puts in (0..24).rev() {
            let erase = tallier.tally(&[puts, 0]).erasure();
            assert_eq!(erase, Some(Erase::Single), "{puts}");
        }
    }
}
