//! Keeps a service's single deletes working once a repair has written to its database.
//!
//! Late replication can put a row again that a repair has just put. A single delete would then
//! cancel the second put and bring back the first, so from the first repair on, the hook writes
//! ordinary deletes in their place.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use crate::batch::{self, Effect, Records};

const MARKER_NAME: &str = "rocksync-repaired";

pub(crate) struct SingleDeletes {
    marker: PathBuf,
    are_replaced: AtomicBool,
}

impl SingleDeletes {
    pub(crate) fn new(state_dir: &Path) -> Self {
        let marker = state_dir.join(MARKER_NAME);
        Self {
            are_replaced: marker.exists().into(),
            marker,
        }
    }

    /// To be called before a repair writes.
    pub(crate) fn note_repair(&self) -> std::io::Result<()> {
        if !self.are_replaced.load(SeqCst) {
            std::fs::write(&self.marker, [])?;
            self.are_replaced.store(true, SeqCst);
        }
        Ok(())
    }

    /// The batch to write instead, if this one has single deletes that must be replaced.
    #[inline]
    pub(crate) fn replace_in(&self, batch: &[u8]) -> Option<Vec<u8>> {
        if !self.are_replaced.load(SeqCst) {
            return None;
        }
        let mut replaced: Option<Vec<u8>> = None;
        let mut records = Records::new(batch::split(batch).1);
        while let Some(Ok(record)) = records.next() {
            if record.effect == Effect::SingleDelete {
                let bytes = replaced.get_or_insert_with(|| batch.to_vec());
                batch::make_ordinary_delete(bytes.get_mut(batch.len() - records.left_at_last)?);
            }
        }
        replaced
    }
}
