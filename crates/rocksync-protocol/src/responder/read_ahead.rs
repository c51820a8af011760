//! Reads the next rows of a copy on another thread, while the peer writes the last ones.

use std::sync::Arc;
use std::thread::JoinHandle;

use parking_lot::Mutex;

use super::ledger::Ledger;
use super::scan::Stretch;
use crate::wire::{FULL_LEN, Scanned};
use crate::{Cancel, Error, View, ViewRequest};

/// Stretches grow to this many pages, so a copy that is slow or short reads little in vain.
const MOST_PAGES: usize = 4;

type Read = Result<Option<Stretch>, Error>;

/// A family's rows, in a form that another thread can keep.
pub(super) struct Source {
    view: Arc<dyn View>,
    at: usize,
    request: ViewRequest,
}

impl Source {
    pub(super) fn new(view: &Arc<dyn View>, at: usize, request: &ViewRequest) -> Self {
        Self {
            view: Arc::clone(view),
            at,
            request: request.clone(),
        }
    }

    fn read(&self, spent: Stretch, len: usize) -> Read {
        Ledger::new(&*self.view, self.at, &self.request, None)
            .map_or(Ok(None), |ledger| ledger.stretch(spent, len))
    }
}

/// A stretch that is being read. Dropping it stops that, so that the view is released.
struct Ahead {
    stop: Cancel,
    thread: Option<JoinHandle<Read>>,
}

impl Ahead {
    /// `None` if the system has no thread for it.
    fn start(mut source: Source, spent: Stretch, len: usize) -> Option<Self> {
        let stop = source.request.cancel.or(|| false);
        source.request.cancel = stop.clone();
        let builder = std::thread::Builder::new().name("rocksync-scan".to_owned());
        let thread = builder.spawn(move || source.read(spent, len)).ok()?;
        Some(Self {
            stop,
            thread: Some(thread),
        })
    }

    fn wait(mut self) -> Read {
        let joined = self.thread.take().map_or(Ok(Ok(None)), JoinHandle::join);
        joined.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }
}

impl Drop for Ahead {
    fn drop(&mut self) {
        self.stop.cancel();
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

/// A copy that is under way.
struct Scan {
    family: usize,
    /// The key from which the next page is expected to be asked for.
    from: Vec<u8>,
    stretch: Stretch,
    pages: usize,
    ahead: Option<Ahead>,
}

impl Scan {
    fn new(family: usize, from: &[u8]) -> Self {
        Self {
            family,
            from: from.to_vec(),
            stretch: Stretch::before(from),
            pages: 1,
            ahead: None,
        }
    }

    fn page(&mut self, source: Source, limit: usize) -> Result<Option<Scanned>, Error> {
        if self.stretch.is_empty() {
            let mut spent = std::mem::take(&mut self.stretch);
            let read = match self.ahead.take() {
                Some(ahead) => ahead.wait(),
                None => source.read(std::mem::take(&mut spent), self.pages * limit),
            };
            let Some(stretch) = read? else {
                return Ok(None);
            };
            self.stretch = stretch;
            self.pages = MOST_PAGES.min(2 * self.pages);
            spent.next.clone_from(&self.stretch.next);
            if spent.next.is_some() {
                self.ahead = Ahead::start(source, spent, self.pages * limit);
            }
        }
        let page = self.stretch.take_page(limit);
        if let Some(last) = page.rows.last() {
            self.from = [&last.place.key, &[0][..]].concat();
        }
        Ok(Some(page))
    }
}

/// One copy at a time is read ahead, so that memory is bounded. Any other gets a page at a time.
#[derive(Default)]
pub(super) struct Scans(Mutex<Option<Scan>>);

impl Scans {
    /// The next rows, and at least one if there is any. `None` if the store cannot read them.
    pub(super) fn page(
        &self,
        family: usize,
        source: Source,
        from: &[u8],
        limit: usize,
    ) -> Result<Option<Scanned>, Error> {
        let limit = limit.clamp(1, FULL_LEN);
        let mut slot = self.0.lock();
        if slot.as_ref().is_some_and(|scan| scan.family != family) {
            drop(slot);
            let read = source.read(Stretch::before(from), limit)?;
            return Ok(read.map(|mut stretch| stretch.take_page(limit)));
        }
        let expected = slot.take().filter(|scan| scan.from == from);
        let mut scan = expected.unwrap_or_else(|| Scan::new(family, from));
        let page = scan.page(source, limit)?;
        *slot = page.as_ref().is_some_and(|page| page.more).then_some(scan);
        Ok(page)
    }
}
