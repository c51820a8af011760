//! Reading the WAL, in which only unbroken sequence numbers prove that nothing was missed.

use std::ops::ControlFlow::{Break, Continue};

use crate::error::Trouble;
use crate::rocks::batch;
use crate::rocks::files::Logs;

/// A stretch of the WAL, as the sequence numbers that it must hold without a gap.
pub(crate) struct Stretch {
    /// Where reading starts. Up to `first`, a gap does not matter.
    pub(crate) after: u64,
    pub(crate) first: u64,
    pub(crate) last: u64,
}

impl Stretch {
    pub(crate) fn is_in(&self, logs: &Logs) -> bool {
        matches!(self.read(logs, |_, _, _| Ok(true)), Ok(true))
    }

    /// Shows `visit` the sequence numbers and records of each batch, for as long as it says to go on.
    /// Says whether the whole stretch was there.
    pub(crate) fn read(
        &self,
        logs: &Logs,
        mut visit: impl FnMut(u64, u64, &[u8]) -> Result<bool, Trouble>,
    ) -> Result<bool, Trouble> {
        let mut next = self.after + 1;
        // An iterator ends when the log is rotated, and its errors look like the end too.
        while next <= self.last {
            let resumed_at = next;
            let mut is_whole = Ok(true);
            logs.read_after(next - 1, &mut |batch| {
                let (count, records) = batch::split(batch);
                is_whole = match batch::start(batch) {
                    Some(start) if (next..=next.max(self.first)).contains(&start) => {
                        next = start + u64::from(count);
                        visit(start, next - 1, records)
                    }
                    _ => Ok(false),
                };
                match is_whole {
                    Ok(true) if next <= self.last => Continue(()),
                    _ => Break(()),
                }
            });
            if !is_whole? || next == resumed_at {
                return Ok(false);
            }
        }
        Ok(true)
    }
}
