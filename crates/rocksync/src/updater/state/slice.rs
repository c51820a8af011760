//! One short step of a pass over a family's rows or its ledger, and the keys that it finds.

use std::ops::ControlFlow::{Break, Continue};
use std::ops::RangeInclusive;

use rocksync_protocol::{RowHasher, Stamp, Version};
use rocksync_sketch::KeyHash;

use super::audit::Audit;
use super::family::Family;
use super::pending::Pending;
use super::stamping::Stamping;
use super::touch::Touch;
use crate::cursor::{Cursor, push_slice};
use crate::error::Trouble;
use crate::ledger::{Known, Ledger};
use crate::rocks::database::Reader;
use crate::system;

/// What reading one row is taken to cost beyond its bytes.
pub(super) const ROW_OVERHEAD: u64 = 16;
/// How many ledger entries are read back at a time.
const SWEEP_BATCH: usize = 256;

/// How many bytes of rows go to the helper at a time.
const PIPED_BYTES: usize = 96 << 10;

/// A key hash and a key.
pub(crate) type Place = (u32, Vec<u8>);

pub(crate) struct Slice<'a> {
    pub(crate) family: &'a Family,
    pub(crate) hasher: &'a RowHasher,
    pub(crate) rows: &'a dyn Reader,
    pub(crate) stamping: Stamping,
    pub(crate) budget: u64,
    /// Whether a second thread may hash the rows that this one reads.
    pub(crate) has_helper: bool,
    pub(crate) read: Read,
}

/// What a slice has read.
#[derive(Default)]
pub(crate) struct Read {
    pub(crate) found: Pending,
    pub(crate) rows: u64,
    pub(crate) bytes: u64,
}

impl Slice<'_> {
    fn is_full(&self) -> bool {
        self.read.bytes >= self.budget || self.read.found.is_heavy()
    }

    #[inline]
    fn count(&mut self, key: &[u8], value: Option<&[u8]>) {
        self.read.rows += 1;
        self.read.bytes += ROW_OVERHEAD + (key.len() + value.map_or(0, <[u8]>::len)) as u64;
    }

    #[inline]
    fn seen(&self, stamping: Stamping, key: &[u8], value: Option<&[u8]>) -> Touch {
        Touch::unread(stamping, false).seen(&self.family.config, self.hasher, key, value)
    }

    /// Shows `visit` rows from `from` on, and gives the key at which to go on.
    fn scan(
        &mut self,
        from: Option<&[u8]>,
        mut visit: impl FnMut(&mut Self, &[u8], &[u8]),
    ) -> Result<Option<Vec<u8>>, Trouble> {
        let mut next = None;
        let (rows, family) = (self.rows, self.family);
        rows.scan(&family.reference, from, &mut |key, value| {
            if self.is_full() {
                next = Some(key.to_vec());
                return Break(());
            }
            self.count(key, Some(value));
            visit(self, key, value);
            Continue(())
        })?;
        Ok(next)
    }

    /// Touches the rows whose key hashes are wanted.
    pub(crate) fn touch_rows(
        &mut self,
        from: Option<&[u8]>,
        is_wanted: impl Fn(KeyHash) -> bool,
    ) -> Result<Option<Vec<u8>>, Trouble> {
        self.scan(from, |slice, key, value| {
            let hash = slice.hasher.key_hash(key);
            if is_wanted(hash) {
                let touch = slice.seen(slice.stamping, key, Some(value));
                slice.read.found.push(slice.family, hash, key, touch);
            }
        })
    }

    pub(crate) fn sum_rows(
        &mut self,
        from: Option<&[u8]>,
        audit: &mut Audit,
    ) -> Result<Option<Vec<u8>>, Trouble> {
        let (rules, hasher) = (&self.family.config, self.hasher);
        let unread = Touch::unread(self.stamping, false);
        let mut add = |key: &[u8], value: &[u8]| {
            let touch = unread.seen(rules, hasher, key, Some(value));
            let known = Known {
                fingerprint: touch.fingerprint(),
                version: match touch.stamping {
                    Stamping::FromValue(version) => version,
                    _ => Version::Unstamped,
                },
            };
            audit.add_row(hasher.key_hash(key), audit.term(known));
        };
        if !self.has_helper {
            return self.scan(from, |_, key, value| add(key, value));
        }
        let add_all = |rows: Vec<u8>| {
            let mut rest = Cursor(&rows);
            while let Some((key, value)) = rest.slice().zip(rest.slice()) {
                add(key, value);
            }
        };
        system::pipe(add_all, |send| {
            let mut rows = Vec::new();
            let next = self.scan(from, |_, key, value| {
                push_slice(&mut rows, key);
                push_slice(&mut rows, value);
                if rows.len() >= PIPED_BYTES {
                    send(std::mem::replace(
                        &mut rows,
                        Vec::with_capacity(PIPED_BYTES * 9 / 8),
                    ));
                }
            });
            send(rows);
            next
        })
    }

    /// Sums entries from `from` on, touches the tombstones that have expired, and gives where to go on.
    pub(crate) fn sum_entries(
        &mut self,
        ledger: &Ledger,
        from: KeyHash,
        now: Stamp,
        audit: &mut Audit,
    ) -> Result<Option<KeyHash>, Trouble> {
        ledger.scan_slice(from, |entry| {
            let known = Known::of(&entry);
            audit.add_held(entry.hash, audit.term(known));
            if self.family.has_expired(known, now) {
                self.count(entry.key, None);
                let touch = Touch::unread(self.stamping, false);
                (self.read.found).push(self.family, entry.hash, entry.key, touch);
            }
            if self.is_full() {
                Break(())
            } else {
                Continue(())
            }
        })
    }

    /// Touches the keys of a ledger from `from` on, in the stretches of key hash that `next_stretch`
    /// gives, and gives the entry at which to go on. A ledger with a hasher of its own is an old one,
    /// whose versions are carried over.
    pub(crate) fn sweep(
        &mut self,
        ledger: &Ledger,
        old_hasher: Option<&RowHasher>,
        from: &Place,
        next_stretch: impl Fn(u32) -> Option<RangeInclusive<u32>>,
    ) -> Result<Option<Place>, Trouble> {
        let mut next = Some(from.clone());
        while let Some((hash, key)) = next.take_if(|_| !self.is_full()) {
            let Some(stretch) = next_stretch(hash) else {
                break;
            };
            let key = if *stretch.start() == hash {
                &key[..]
            } else {
                &[]
            };
            next = stretch.end().checked_add(1).map(|hash| (hash, Vec::new()));
            let mut entries = Vec::new();
            let from = (KeyHash(*stretch.start()), key);
            ledger.scan(from, KeyHash(*stretch.end()), &mut |entry| {
                if entries.len() == SWEEP_BATCH {
                    next = Some((entry.hash.0, entry.key.to_vec()));
                    return Break(());
                }
                entries.push((entry.key.to_vec(), Known::of(&entry)));
                Continue(())
            })?;
            self.read_back(&entries, old_hasher)?;
        }
        Ok(next)
    }

    fn read_back(
        &mut self,
        entries: &[(Vec<u8>, Known)],
        old_hasher: Option<&RowHasher>,
    ) -> Result<(), Trouble> {
        let keys: Vec<&[u8]> = entries.iter().map(|(key, _)| &key[..]).collect();
        let (rows, family) = (self.rows, self.family);
        rows.read(&family.reference, &keys, &mut |position, value| {
            let (key, old) = &entries[position];
            let under = |hasher| value.and_then(|own| family.config.fingerprint(hasher, key, own));
            let stamping = match (old_hasher, self.stamping) {
                (Some(hasher), _) if under(hasher) == old.fingerprint => {
                    Stamping::Carried(old.version)
                }
                (Some(_), Stamping::IfChanged(lost)) => Stamping::Carried(lost),
                (_, stamping) => stamping,
            };
            self.count(key, value);
            let touch = self.seen(stamping, key, value);
            self.read.found.touch(self.hasher, family, key, touch);
        })
    }
}
