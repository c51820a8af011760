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
        if let Some(naming) = &mut self.naming {
            match naming.advance(replies)? {
                Verdict::More => {}
                Verdict::Named(suspects) => {
                    self.add(suspects);
                    self.naming = None;
                }
                failure => return Ok(failure),
            }
        }
        if let Some(stragglers) = &mut self.stragglers {
            match stragglers.advance(replies)? {
                Verdict::More => {}
                Verdict::Named(suspects) => {
                    self.add(suspects);
                    self.stragglers = None;
                }
                failure => return Ok(failure),
            }
        }
        if self.naming.is_some() || self.stragglers.is_some() {
            return Ok(Verdict::More);
        }
        // A store looks rows up fastest in the order of its ledger.
        self.suspects.rows.sort_by_key(|row| row.hash);
        Ok(Verdict::Named(std::mem::take(&mut self.suspects)))
    }

    fn add(&mut self, suspects: Suspects) {
        self.suspects.rows.extend(suspects.rows);
        for side in SIDES {
            self.suspects.digests[side] += suspects.digests[side];
        }
    }
}
