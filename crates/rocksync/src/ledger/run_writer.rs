//! Writes a run, in memory for as long as it is small.

use std::fs::{self, File};
use std::io::Write;

use super::Entries;
use super::filter::Filter;
use super::page::{BLOCK_LEN, PageBuilder};
use super::run::{Body, Fence, Listing, Run, Shelf, push_fences};
use crate::error::Trouble;
use crate::system;

/// A run of this many bytes gets a file. It is also how much is written at a time.
pub(super) const FILE_LEN: usize = 256 << 10;
/// Past this many fences every other one is dropped, so that their memory is bounded.
const MOST_FENCES: usize = if cfg!(test) { 16 } else { 1 << 20 };

pub(crate) struct RunWriter {
    shelf: Shelf,
    number: u64,
    page: PageBuilder,
    /// Pages that are not in the file yet.
    buffer: Vec<u8>,
    file: Option<File>,
    written: u64,
    entries: u64,
    pages: u64,
    fences: Vec<Fence>,
    pages_a_fence: u64,
    filter: Option<Filter>,
    /// See [`Run::ceiling`]. Whoever calls [`Self::push_stored`] keeps it true.
    pub(super) ceiling: Option<Vec<u8>>,
}

impl RunWriter {
    /// `filtered` is the most entries that it will have, if it is to have a filter.
    pub(super) fn new(shelf: &Shelf, number: u64, filtered: Option<u64>) -> Self {
        Self {
            shelf: shelf.clone(),
            number,
            page: PageBuilder::default(),
            buffer: Vec::new(),
            file: None,
            written: 0,
            entries: 0,
            pages: 0,
            fences: Vec::new(),
            pages_a_fence: 1,
            filter: filtered.and_then(|entries| Filter::new(entries, &shelf.filters)),
            ceiling: Some(Vec::new()),
        }
    }

    /// Entries must come in order of key hash, then key.
    pub(crate) fn extend(&mut self, entries: &Entries) -> Result<(), Trouble> {
        if let Some(ceiling) = self.ceiling.as_mut().filter(|own| **own < entries.ceiling) {
            ceiling.clone_from(&entries.ceiling);
        }
        (entries.iter()).try_for_each(|(hash, entry)| self.push_stored(hash.0, entry))
    }

    #[inline]
    pub(super) fn push_stored(&mut self, hash: u32, entry: &[u8]) -> Result<(), Trouble> {
        if !self.page.has_room(entry.len()) {
            self.finish_page();
            self.pad();
            if self.buffer.len() >= FILE_LEN {
                self.write_buffer()?;
            }
        }
        self.page.push(hash, entry);
        self.entries += 1;
        if let Some(filter) = &mut self.filter {
            filter.insert(hash);
        }
        Ok(())
    }

    fn len(&self) -> u64 {
        self.written + self.buffer.len() as u64
    }

    fn pad(&mut self) {
        let padded = self.buffer.len().next_multiple_of(BLOCK_LEN);
        self.buffer.resize(padded, 0);
    }

    fn finish_page(&mut self) {
        let Some(hash) = self.page.first_hash() else {
            return;
        };
        let block = self.len() / BLOCK_LEN as u64;
        if self.pages.is_multiple_of(self.pages_a_fence) {
            if self.fences.len() == MOST_FENCES {
                self.fences = self.fences.iter().copied().step_by(2).collect();
                self.pages_a_fence *= 2;
            }
            // Past 16 TiB there are no more, and a lookup reads on from the last.
            (self.fences).extend(u32::try_from(block).map(|block| Fence { hash, block }));
        }
        self.pages += 1;
        self.page.finish(self.number, block, &mut self.buffer);
    }

    fn write_buffer(&mut self) -> Result<(), Trouble> {
        let path = self.shelf.path(self.number);
        let trouble = |error| Trouble::of_state_file(&path, &error);
        let file = match &mut self.file {
            Some(file) => file,
            none => none.insert(File::create_new(&path).map_err(trouble)?),
        };
        file.write_all(&self.buffer).map_err(trouble)?;
        self.written += self.buffer.len() as u64;
        self.buffer.clear();
        Ok(())
    }

    /// `None` if it has no entries. If `durable`, a file outlives a power cut.
    pub(super) fn finish(mut self, durable: bool) -> Result<Option<Run>, Trouble> {
        if self.entries == 0 {
            return Ok(None);
        }
        self.finish_page();
        let is_a_file = self.len() >= FILE_LEN as u64;
        if is_a_file {
            self.pad();
        }
        let listing = Listing {
            number: self.number,
            entries: self.entries,
            pages_len: self.len(),
            fences: self.fences.len() as u32,
            is_a_file,
        };
        push_fences(&listing, &self.fences, &mut self.buffer);
        if is_a_file {
            self.write_buffer()?;
        }
        let path = self.shelf.path(self.number);
        if let Some(file) = self.file.as_ref().filter(|_| durable) {
            (file.sync_data())
                .and_then(|()| system::sync_dir(&self.shelf.dir))
                .map_err(|error| Trouble::of_state_file(&path, &error))?;
        }
        let body = match self.file.take() {
            Some(file) => Body::File(system::for_reading(file, &path, self.shelf.direct_reads)),
            None => Body::Memory(self.buffer.as_slice().into()),
        };
        Ok(Some(Run {
            listing,
            body,
            fences: std::mem::take(&mut self.fences),
            filter: self.filter.take(),
            ceiling: self.ceiling.take(),
            shelf: self.shelf.clone(),
        }))
    }
}

impl Drop for RunWriter {
    fn drop(&mut self) {
        if self.file.take().is_some() {
            // The next opening removes one that stays.
            let _ = fs::remove_file(self.shelf.path(self.number));
        }
    }
}
