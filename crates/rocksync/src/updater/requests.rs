//! What handles ask of the updater, and when each request has its answer.

use std::time::Instant;

use crossbeam::channel::Sender;
use rocksync_protocol::{Error, Outcome, ViewRequest};

use super::RepairJob;
use super::family::{Coverage, Family};
use super::keeper::Keeper;
use super::publish::asks_for;
use crate::Layout;
use crate::error::Trouble;
use crate::ledger::Pass;
use crate::rescans::Cause;
use crate::rocks::options::Way;
use crate::view::View;

pub(crate) type Reply<T> = Sender<Result<T, Error>>;

pub(crate) enum Command {
    /// There is enough in the queue to fold.
    Wake,
    Request(Request),
    /// A reader found the ledger damaged.
    Damaged(String),
    Stop,
}

pub(crate) enum Request {
    View {
        request: ViewRequest,
        deadline: Option<Instant>,
        reply: Reply<View>,
    },
    Repair {
        job: RepairJob,
        reply: Reply<Vec<Outcome>>,
    },
    /// Catches up, records whether table files are being changed by hand, and rebuilds the family whose files were.
    FilesChange {
        changed: Option<u32>,
        reply: Reply<()>,
    },
    /// Scrubs these families, or all, at full speed, and gives the rows mended.
    Fix {
        request: ViewRequest,
        reply: Reply<u64>,
    },
    Layout {
        family: String,
        layout: Layout,
        reply: Reply<()>,
    },
}

/// A request that has not had its answer.
pub(super) struct Waiting {
    pub(super) request: Request,
    /// The first cut that holds every write made before the request.
    pub(super) cut: u64,
    pub(super) begun: bool,
}

impl Request {
    pub(super) fn fail(self, error: Error) {
        // Nobody may be listening any more, here and below.
        match self {
            Self::View { reply, .. } => drop(reply.send(Err(error))),
            Self::Repair { reply, .. } => drop(reply.send(Err(error))),
            Self::Fix { reply, .. } => drop(reply.send(Err(error))),
            Self::FilesChange { reply, .. } | Self::Layout { reply, .. } => {
                drop(reply.send(Err(error)))
            }
        }
    }

    pub(super) fn waits_for(&self, name: &str) -> bool {
        match self {
            Self::View { request, .. } | Self::Fix { request, .. } => asks_for(request, name),
            Self::Layout { family, .. } => family == name,
            Self::Repair { .. } | Self::FilesChange { .. } => false,
        }
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        if let Self::View { deadline, .. } = self {
            *deadline
        } else {
            None
        }
    }
}

impl Keeper {
    /// Answers a request if it can be answered now, and says whether it was.
    pub(super) fn serve(&mut self, waiting: &mut Waiting) -> Result<bool, Trouble> {
        let is_current = self.at.as_ref().is_some_and(|at| at.cut >= waiting.cut);
        match &waiting.request {
            Request::View { request, .. } if request.cancel.is_cancelled() => {}
            Request::View {
                request,
                deadline,
                reply,
            } => {
                if is_current && !std::mem::replace(&mut waiting.begun, true) {
                    self.vet(|name| asks_for(request, name))?;
                }
                let behind = || {
                    Error::NotReady(
                        "a rebuild must finish before newer writes are folded in; try again later"
                            .into(),
                    )
                };
                let view = if is_current {
                    self.check_repairable(request)
                        .and_then(|()| self.view(request))
                } else {
                    Err(behind())
                };
                if matches!(view, Err(Error::NotReady(_)))
                    && deadline.is_none_or(|deadline| Instant::now() < deadline)
                {
                    return Ok(false);
                }
                if self.shared.way == Way::Hook {
                    self.rhythm.note_view(Instant::now());
                }
                drop(reply.send(view));
            }
            Request::Repair { job, reply } => drop(reply.send(self.repair(job)?)),
            Request::FilesChange { changed, reply } => {
                // Values in hand from before the change must not reach the new ledger.
                self.catch_up()?;
                self.commit()?;
                changed.map_or(Ok(()), |family| self.rebuild(family, Cause::BY_HAND))?;
                self.checkpoint.position.changing_files = self.shared.is_changing_files();
                self.commit()?;
                drop(reply.send(Ok(())));
            }
            _ if !is_current && !waiting.begun => return Ok(false),
            Request::Fix { request, reply } => {
                let Some(mended) =
                    self.fix(request, !std::mem::replace(&mut waiting.begun, true))?
                else {
                    return Ok(false);
                };
                drop(reply.send(mended));
            }
            Request::Layout {
                family,
                layout,
                reply,
            } => {
                let begin = !std::mem::replace(&mut waiting.begun, true);
                let Some(outcome) = self.change_layout(family, layout, begin)? else {
                    return Ok(false);
                };
                drop(reply.send(outcome));
            }
        }
        Ok(true)
    }

    /// Gives the rows mended, once each family has been scrubbed and its sketch summed again.
    fn fix(
        &mut self,
        request: &ViewRequest,
        begin: bool,
    ) -> Result<Option<Result<u64, Error>>, Trouble> {
        let is_asked = |family: &&mut Family| {
            family.coverage == Coverage::Covered && asks_for(request, &family.record.name)
        };
        let (mut mended, mut is_done) = (0, true);
        for family in self.families.values_mut().filter(is_asked) {
            if begin {
                (family.urgent, family.mended, family.unreadable) = (true, 0, None);
                if !family.is_rebuilding() {
                    family.record.pass = Some(Pass::scrub());
                    family.audit = None;
                }
                family.start_resketch(&self.shared.config.registry)?;
            }
            if let Some((cause, _)) = &family.unreadable {
                return Ok(Some(Err(Error::Store(cause.clone()))));
            }
            mended += family.mended;
            is_done &= !family.urgent && family.resketch.is_none();
        }
        Ok(is_done.then_some(Ok(mended)))
    }

    fn change_layout(
        &mut self,
        name: &str,
        layout: &Layout,
        begin: bool,
    ) -> Result<Option<Result<(), Error>>, Trouble> {
        let is_covered = |family: &Family| family.coverage == Coverage::Covered;
        let Some(family) = self
            .families
            .values_mut()
            .find(|family| family.record.name == name && is_covered(family))
        else {
            let known: Vec<_> = self
                .families
                .values()
                .filter(|family| is_covered(family))
                .map(|family| &*family.record.name)
                .collect();
            return Ok(Some(Err(Error::UnknownFamily {
                name: name.to_owned(),
                known: known.join(", "),
            })));
        };
        if begin && family.config.layout != *layout {
            self.shared
                .layouts
                .lock()
                .insert(name.to_owned(), layout.clone());
            family.config.layout = layout.clone();
            family.start_resketch(&self.shared.config.registry)?;
        }
        Ok((family.resketch.is_none() && !family.is_rebuilding()).then_some(Ok(())))
    }
}
