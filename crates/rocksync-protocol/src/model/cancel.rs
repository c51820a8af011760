use std::fmt;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::Error;

type Condition = AssertUnwindSafe<Box<dyn Fn() -> bool + Send + Sync>>;

/// Stops an exchange from another thread, or from its own callback. Clones share one flag.
#[derive(Clone, Default)]
pub struct Cancel(Arc<Shared>);

#[derive(Default)]
struct Shared {
    flag: AtomicBool,
    condition: Option<Condition>,
}

impl Cancel {
    /// Ends the exchange with [`Error::Cancelled`]: before its next message, and sooner where a
    /// side is scanning or waiting.
    pub fn cancel(&self) {
        self.0.flag.store(true, Ordering::Relaxed);
    }

    /// Whether [`Cancel::cancel`] has been called, or a condition of [`Cancel::or`] has held.
    pub fn is_cancelled(&self) -> bool {
        let Shared { flag, condition } = &*self.0;
        if !flag.load(Ordering::Relaxed) && condition.as_ref().is_some_and(|holds| holds.0()) {
            self.cancel();
        }
        flag.load(Ordering::Relaxed)
    }

    /// A new flag, which is also cancelled once this one is, or once `condition` holds.
    /// Cancelling it leaves this one alone. The condition is asked often, so it must be quick.
    #[must_use]
    pub fn or(&self, condition: impl Fn() -> bool + Send + Sync + 'static) -> Self {
        let parent = self.clone();
        let either = move || parent.is_cancelled() || condition();
        Self(Arc::new(Shared {
            flag: AtomicBool::new(false),
            condition: Some(AssertUnwindSafe(Box::new(either))),
        }))
    }

    pub(crate) fn check(&self) -> Result<(), Error> {
        if self.is_cancelled() {
            return Err(Error::Cancelled);
        }
        Ok(())
    }
}

impl fmt::Debug for Cancel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Cancel").field(&self.0.flag).finish()
    }
}
