//! When each request has its answer.

use std::time::{Duration, Instant};

use rocksync_protocol::Error;

use super::tracker::Tracker;
use crate::error::Trouble;
use crate::rocks::options::Way;
use crate::view::Request;

/// How long a view of some keys waits for their partitions to be summed. After that it reads the rows.
const SUMMING_PATIENCE: Duration = Duration::from_secs(2);

/// A request that has not had its answer.
pub(super) struct Waiting {
    pub(super) request: Request,
    /// The first cut that holds every write made before the request.
    pub(super) cut: u64,
    pub(super) asked_at: Instant,
    pub(super) begun: bool,
}

impl Tracker {
    /// Answers a request if it can be answered now, and says whether it was.
    pub(super) fn serve(&mut self, waiting: &mut Waiting) -> Result<bool, Trouble> {
        let is_current = self
            .keeper
            .at
            .as_ref()
            .is_some_and(|at| at.cut >= waiting.cut);
        match &waiting.request {
            Request::View { request, reply, .. } if request.cancel.is_cancelled() => {
                drop(reply.send(Err(Error::Cancelled)));
            }
            Request::View {
                request,
                deadline,
                reply,
            } => {
                if is_current && !std::mem::replace(&mut waiting.begun, true) {
                    self.keeper.vet(|name| request.wants(name))?;
                }
                let patient_until = (*deadline).min(Some(waiting.asked_at + SUMMING_PATIENCE));
                if patient_until.is_some_and(|until| Instant::now() < until)
                    && self.keeper.lacks_sums_for(request)
                {
                    return Ok(false);
                }
                let behind = || {
                    Error::NotReady(
                        "a rescan must finish before newer writes are applied; try again later"
                            .into(),
                    )
                };
                let view = if is_current {
                    self.keeper
                        .check_repairable(request)
                        .and_then(|()| self.keeper.view(request))
                } else {
                    Err(behind())
                };
                if matches!(view, Err(Error::NotReady(_)))
                    && deadline.is_none_or(|deadline| Instant::now() < deadline)
                {
                    return Ok(false);
                }
                if self.shared.way == Way::Hook {
                    self.keeper.rhythm.note_view(Instant::now());
                }
                drop(reply.send(view));
            }
            Request::Repair { job, reply } => {
                let asked_at = self.shared.hook.next_cut();
                self.catch_up()?;
                let outcomes = self.keeper.repair(job, asked_at)?;
                // A stopped database is read as it is now, so the next view must not be of an earlier cut.
                let is_stopped = self.shared.way.works_on_demand();
                let commits_later = self.keeper.may_commit_later(job);
                if is_stopped && !commits_later {
                    self.catch_up()?;
                    self.keeper.commit()?;
                }
                drop(reply.send(outcomes));
                if is_stopped && commits_later {
                    self.catch_up()?;
                }
            }
            Request::CatchUp { change, reply } => {
                self.catch_up_for(*change)?;
                drop(reply.send(Ok(())));
            }
            _ if !is_current && !waiting.begun => return Ok(false),
            Request::Fix { request, reply } => {
                let Some(mended) = self
                    .keeper
                    .fix(request, !std::mem::replace(&mut waiting.begun, true))?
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
                let Some(outcome) = self.keeper.change_layout(family, layout, begin)? else {
                    return Ok(false);
                };
                drop(reply.send(outcome));
            }
            Request::Rearrange {
                family,
                change,
                reply,
            } => {
                let Some(outcome) = self.keeper.rearrange(family, change, &mut waiting.begun)?
                else {
                    return Ok(false);
                };
                drop(reply.send(outcome));
            }
        }
        Ok(true)
    }
}
