//! Names the rows of a window of two sides, in round trips that its two kinds of part share.

use rocksync_sketch::Element;

use super::naming::{Naming, Sides, Suspects, Verdict};
use super::stragglers::Stragglers;
use super::{Replies, Round, SIDES};
use crate::Error;
use crate::wire::{Parts, Shape};

/// The decoded elements and the stragglers, side by side. Each is `None` once it is named.
pub(super) struct Names {
    naming: Option<Naming>,
    stragglers: Option<Stragglers>,
    suspects: Suspects,
}

impl Names {
    pub(super) fn new(
        sides: Sides,
        elements: Vec<Element>,
        stragglers: Option<(Shape, Parts)>,
    ) -> Box<Self> {
        Box::new(Self {
            naming: Some(Naming::new(sides.clone(), elements)),
            stragglers: stragglers.map(|(shape, parts)| Stragglers::new(sides, shape, parts)),
            suspects: Suspects::default(),
        })
    }

    pub(super) fn ask(&self) -> Round {
        let first = self.naming.as_ref().map(Naming::ask);
        let second = self.stragglers.as_ref().map(Stragglers::ask);
        Round::from(first.unwrap_or_default()).and(second.unwrap_or_default().into())
    }

    pub(super) fn advance(&mut self, replies: &mut Replies) -> Result<Verdict, Error> {
        let suspects = &mut self.suspects;
        if let Some(failure) = step(&mut self.naming, suspects, |own| own.advance(replies))? {
            return Ok(failure);
        }
        if let Some(failure) = step(&mut self.stragglers, suspects, |own| own.advance(replies))? {
            return Ok(failure);
        }
        if self.naming.is_some() || self.stragglers.is_some() {
            return Ok(Verdict::More);
        }
        // A store looks rows up fastest in the order of its ledger.
        self.suspects.rows.sort_by_key(|row| row.hash);
        Ok(Verdict::Named(std::mem::take(&mut self.suspects)))
    }
}

/// Advances one kind of part, and moves its rows to `all` once they are named. Gives a verdict that ends the window.
fn step<P>(
    part: &mut Option<P>,
    all: &mut Suspects,
    advance: impl FnOnce(&mut P) -> Result<Verdict, Error>,
) -> Result<Option<Verdict>, Error> {
    match part.as_mut().map(advance).transpose()? {
        None | Some(Verdict::More) => Ok(None),
        Some(Verdict::Named(named)) => {
            all.rows.extend(named.rows);
            for side in SIDES {
                all.digests[side] += named.digests[side];
            }
            *part = None;
            Ok(None)
        }
        failure => Ok(failure),
    }
}
