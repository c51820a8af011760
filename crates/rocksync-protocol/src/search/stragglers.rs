//! Finishes the few parts that have not decoded, in the round trip that names all the others.
//!
//! The far side is sent the near side's sketches of them, with room to spare. It decodes them, and
//! names its own rows. The near side then names the rest.

use super::naming::{Sides, Verdict, checked, key_check, places};
use super::{Queries, Replies, other};
use crate::wire::link::next_answer;
use crate::wire::{Decoded, Parts, Query, Shape, broken};
use crate::{Error, MAX_KEY_LEN};

pub(super) struct Stragglers {
    sides: Sides,
    shape: Shape,
    parts: Parts,
    state: State,
}

enum State {
    Sketching,
    /// The near side's sketches.
    Decoding(Vec<u8>),
    Naming(Decoded),
}

impl Stragglers {
    pub(super) fn new(sides: Sides, shape: Shape, parts: Parts) -> Self {
        Self {
            sides,
            shape,
            parts,
            state: State::Sketching,
        }
    }

    pub(super) fn ask(&self) -> Queries {
        let near = self.sides.near;
        match &self.state {
            State::Sketching => self.sides.ask(near, |family| Query::Sketches {
                family,
                shape: self.shape.clone(),
                skip: 0,
                parts: self.parts.clone(),
            }),
            State::Decoding(sketches) => self.sides.ask(other(near), |family| Query::Decode {
                family,
                limit: self.sides.limit,
                shape: self.shape.clone(),
                parts: self.parts.clone(),
                sketches: sketches.clone(),
            }),
            State::Naming(decoded) => self.sides.seek(near, decoded.lacked.with_every_key(), None),
        }
    }

    pub(super) fn advance(&mut self, replies: &mut Replies) -> Result<Verdict, Error> {
        let near = self.sides.near;
        self.state = match std::mem::replace(&mut self.state, State::Sketching) {
            State::Sketching => State::Decoding(next_answer!(replies[near], Sketches)?),
            State::Decoding(_) => match next_answer!(replies[other(near)], Decode)? {
                Some(decoded) => State::Naming(self.check(decoded)?),
                None => return Ok(Verdict::Wrong),
            },
            State::Naming(decoded) => return self.hear_near(decoded, replies),
        };
        Ok(Verdict::More)
    }

    /// A row outside the parts could be reported twice.
    fn check(&self, decoded: Decoded) -> Result<Decoded, Error> {
        let Decoded { rows, lacked, .. } = &decoded;
        let spared = lacked.0.iter().filter(|sought| !sought.wants_key).count();
        let fits = decoded.digest.rows == (rows.len() + spared) as u64
            && (lacked.0.iter()).all(|sought| self.parts.contains(sought.hash()))
            && rows.iter().all(|row| {
                self.parts.contains(row.hash)
                    && !lacked.spares_key(row.hash)
                    && row.key.len() <= MAX_KEY_LEN
            });
        if !fits {
            return Err(broken(
                "decoded rows do not fit their parts or their digest",
            ));
        }
        Ok(decoded)
    }

    fn hear_near(&self, far: Decoded, replies: &mut Replies) -> Result<Verdict, Error> {
        let Some(named) = next_answer!(replies[self.sides.near], Name)? else {
            return Ok(Verdict::KeysTooLong);
        };
        let sought = far.lacked.with_every_key();
        let named = checked(named, &sought)?;
        Ok(match places(&sought, named.keys) {
            Some(rows) if key_check(&rows, &far.lacked) == far.key_check => {
                let near = (rows, named.digest);
                Verdict::Named((self.sides).pair_up(near, (far.rows, far.digest), &far.lacked))
            }
            _ => Verdict::Wrong,
        })
    }
}
