use std::sync::Arc;

use parking_lot::Mutex;

/// Something shared that its owner can take back, so that a view or a handle which outlives a
/// database does not keep it open.
pub(crate) struct Lease<T: ?Sized>(Mutex<Option<Arc<T>>>);

impl<T: ?Sized> Lease<T> {
    pub(crate) fn new(value: Arc<T>) -> Self {
        Self(Mutex::new(Some(value)))
    }

    /// To be held for one call, and no longer.
    pub(crate) fn get(&self) -> Option<Arc<T>> {
        self.0.lock().clone()
    }

    pub(crate) fn replace(&self, value: Arc<T>) {
        let old = self.0.lock().replace(value);
        drop(old);
    }

    pub(crate) fn revoke(&self) {
        let old = self.0.lock().take();
        drop(old);
    }
}
