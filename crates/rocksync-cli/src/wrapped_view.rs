//! A view that answers as another one does, but for what its wrapper changes.

use std::ops::ControlFlow;

use rocksync_protocol::{
    Entry, Error, FamilyView, Outcome, RowRepair, Selection, Stamp, Value, View,
};
use rocksync_sketch::{HashedRow, KeyHash};

/// The view to ask, and the answers that may differ from its own.
pub(crate) trait Wrapper: Send + Sync {
    fn inner(&self) -> &dyn View;

    fn taken_at(&self) -> Stamp {
        self.inner().taken_at()
    }

    fn families(&self) -> &[FamilyView] {
        self.inner().families()
    }

    fn left_out(&self) -> &[String] {
        self.inner().left_out()
    }

    /// Comes before each repair, and may change which view [`Self::inner`] gives.
    fn prepare_repair(&self) -> Result<(), Error> {
        Ok(())
    }
}

pub(crate) struct WrappedView<W>(pub(crate) W);

// A method of `View` that was left to its default would hide the inner view's own.
#[deny(clippy::missing_trait_methods)]
impl<W: Wrapper> View for WrappedView<W> {
    fn hash_key_id(&self) -> u64 {
        self.0.inner().hash_key_id()
    }

    fn taken_at(&self) -> Stamp {
        self.0.taken_at()
    }

    fn families(&self) -> &[FamilyView] {
        self.0.families()
    }

    fn left_out(&self) -> &[String] {
        self.0.left_out()
    }

    fn scan(
        &self,
        family: usize,
        from: (KeyHash, &[u8]),
        last: KeyHash,
        visit: &mut dyn FnMut(Entry<'_>) -> ControlFlow<()>,
    ) -> Result<(), Error> {
        self.0.inner().scan(family, from, last, visit)
    }

    fn lookup(
        &self,
        family: usize,
        hashes: &[KeyHash],
        visit: &mut dyn FnMut(Entry<'_>) -> ControlFlow<()>,
    ) -> Result<(), Error> {
        self.0.inner().lookup(family, hashes, visit)
    }

    fn value(&self, family: usize, key: &[u8]) -> Result<Option<Value>, Error> {
        self.0.inner().value(family, key)
    }

    fn scan_rows(
        &self,
        family: usize,
        range: Option<(&[u8], Option<&[u8]>)>,
        visit: &mut dyn FnMut(&[u8], &[u8]) -> ControlFlow<()>,
    ) -> Result<bool, Error> {
        self.0.inner().scan_rows(family, range, visit)
    }

    fn hash_row(
        &self,
        family: usize,
        key: &[u8],
        value: &[u8],
        selection: &Selection,
    ) -> Result<Option<HashedRow>, Error> {
        self.0.inner().hash_row(family, key, value, selection)
    }

    fn repair(&self, family: usize, repairs: &[RowRepair]) -> Result<Vec<Outcome>, Error> {
        self.0.prepare_repair()?;
        self.0.inner().repair(family, repairs)
    }
}
