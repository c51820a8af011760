//! The first round trip: what the sides have, and whether they can be compared.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Debug;
use std::sync::Arc;

use rocksync_sketch::{Digest, Side};

use super::members::{Member, Members, blame};
use super::pair::number;
use super::{Pair, SIDES};
use crate::model::selection::show_rule;
use crate::wire::{FamilySummary, MAX_OFFERS, Offer, Opened, broken, printable};
use crate::{Error, Stamp, Versioning, ViewRequest};

/// One family, as the sides have it.
pub(crate) struct Pairing {
    pub(crate) name: Arc<str>,
    /// Its place in [`Agreement::families`].
    pub(crate) number: usize,
    /// A side that lacks it has no rows. One peer can claim many families that all others lack, so
    /// `None` must be small.
    sides: Vec<Option<Box<Held>>>,
    pub(super) members: Members,
}

/// What one side has said of a family.
#[derive(Clone)]
struct Held {
    /// Its position in that side's view.
    position: usize,
    summary: FamilySummary,
    offer: Option<Offer>,
}

impl Pairing {
    /// Each side must have the rules of the first that has the family.
    fn new(name: &str, number: usize, sides: Vec<Option<Box<Held>>>) -> Result<Self, Error> {
        let mut first = None;
        for (side, held) in sides.iter().enumerate() {
            if let Some(held) = held {
                let rules = &held.summary.rules;
                let first = *first.get_or_insert(rules);
                check_same("row rules", name, first, rules).map_err(blame(side))?;
            }
        }
        let members = sides.iter().enumerate().map(|(side, held)| Member {
            side,
            position: held.as_ref().map(|held| held.position),
            digest: (held.as_ref().map(|held| held.summary.digest)).unwrap_or_default(),
        });
        Ok(Self {
            name: name.into(),
            number,
            members: Members::new(members),
            sides,
        })
    }

    pub(crate) fn position(&self, side: Side) -> Option<usize> {
        Some(self.sides[number(side)].as_ref()?.position)
    }

    pub(crate) fn summary(&self, side: Side) -> Option<&FamilySummary> {
        Some(&self.sides[number(side)].as_ref()?.summary)
    }

    /// What a member sent of the family with its answer to Open.
    pub(super) fn offer(&self, member: usize) -> Option<&Offer> {
        let held = self.sides[self.members.get(member).side].as_ref()?;
        held.offer.as_ref()
    }

    pub(crate) fn digests(&self) -> Pair<Digest> {
        Pair::from_fn(|side| self.summary(side).map(|s| s.digest).unwrap_or_default())
    }

    pub(crate) fn differs(&self) -> bool {
        self.members.len() > 1
    }

    /// Each member's summary, unless one lacks the family.
    pub(super) fn summaries(&self) -> Option<Vec<&FamilySummary>> {
        (self.members.iter())
            .map(|member| Some(&self.sides[member.side].as_ref()?.summary))
            .collect()
    }

    pub(crate) fn keeps_versions(&self, side: Side) -> bool {
        (self.summary(side)).is_some_and(|summary| summary.versioning != Versioning::None)
    }
}

pub(crate) struct Agreement {
    /// In order of name.
    pub(crate) families: Vec<Arc<Pairing>>,
    pub(crate) left_out: Vec<String>,
    pub(super) sides: usize,
    /// These are of the first two sides, which are all that a repair has.
    pub(crate) clocks: Pair<Stamp>,
    /// How many families each view has, compared or not.
    pub(crate) view_lens: Pair<usize>,
}

impl Agreement {
    /// Pairs up the families of two sides or more. Each side must agree with the first.
    pub(crate) fn new(opened: &[Opened], request: &ViewRequest) -> Result<Self, Error> {
        let asked = &request.families;
        for (side, view) in opened.iter().enumerate().skip(1) {
            check_views(&opened[0], view).map_err(blame(side))?;
        }
        let is_asked = |name: &&String| request.wants(name);
        let left_out: BTreeSet<&String> = (opened.iter().flat_map(|view| &view.left_out))
            .filter(is_asked)
            .collect();
        let mut by_name = BTreeMap::new();
        for (side, view) in opened.iter().enumerate() {
            for (position, summary) in view.families.iter().enumerate() {
                let sides = by_name.entry(&summary.name);
                let slot = &mut sides.or_insert_with(|| vec![None; opened.len()])[side];
                let mut offers = view.offers.iter().take(MAX_OFFERS);
                let held = Held {
                    position,
                    summary: summary.clone(),
                    offer: offers.find(|offer| offer.family == position).cloned(),
                };
                if slot.replace(Box::new(held)).is_some() {
                    return Err(blame(side)(broken("a family is listed twice")));
                }
            }
        }
        by_name.retain(|name, _| is_asked(name) && !left_out.contains(name));
        if let Some(name) = asked.iter().find(|name| !by_name.contains_key(name)) {
            return Err(unknown_family(name, &Vec::from_iter(opened)));
        }
        check_covers_something(by_name.len() + left_out.len(), request)?;
        let families = (by_name.into_iter().enumerate())
            .map(|(number, (name, sides))| Pairing::new(name, number, sides).map(Arc::new))
            .collect::<Result<_, _>>()?;
        Ok(Self {
            families,
            left_out: left_out.into_iter().cloned().collect(),
            sides: opened.len(),
            clocks: Pair::from_fn(|side| opened[number(side)].taken_at),
            view_lens: Pair::from_fn(|side| opened[number(side)].families.len()),
        })
    }

    /// Each family that one of two sides lacks, and that side.
    pub(crate) fn absent(&self) -> Vec<(String, Side)> {
        let lacking = |family: &Arc<Pairing>| {
            let side = (SIDES.into_iter()).find(|&side| family.position(side).is_none())?;
            Some((family.name.to_string(), side))
        };
        self.families.iter().filter_map(lacking).collect()
    }
}

fn check_views(left: &Opened, right: &Opened) -> Result<(), Error> {
    check_rule(left, right)?;
    check_hash_keys(left.hash_key_id, right.hash_key_id)
}

fn check_covers_something(families: usize, request: &ViewRequest) -> Result<(), Error> {
    if families == 0 && !request.selection.excluded_families.is_empty() {
        let problem = "it covers nothing, as every family is excluded; exclude fewer";
        return Err(Error::Selection(problem.to_owned()));
    }
    Ok(())
}

/// A server that is bound to a range shows only that to a peer which chose none.
fn check_rule(left: &Opened, right: &Opened) -> Result<(), Error> {
    if left.rule == right.rule {
        return Ok(());
    }
    Err(Error::Mismatch {
        setting: "the rows that they cover".to_owned(),
        left: printable(show_rule(&left.rule)),
        right: printable(show_rule(&right.rule)),
    })
}

pub(crate) fn check_hash_keys(left: [u8; 8], right: [u8; 8]) -> Result<(), Error> {
    if left == right {
        return Ok(());
    }
    let show = |id| format!("id {:016x}", u64::from_le_bytes(id));
    Err(Error::Mismatch {
        setting: "hash key".to_owned(),
        left: show(left),
        right: show(right),
    })
}

pub(crate) fn check_same<T: PartialEq + Debug>(
    setting: &str,
    family: &str,
    left: &T,
    right: &T,
) -> Result<(), Error> {
    if left == right {
        return Ok(());
    }
    Err(Error::Mismatch {
        setting: format!("the {setting} of family {family:?}"),
        left: format!("{left:?}"),
        right: format!("{right:?}"),
    })
}

/// The error for a family that was asked for, and that the sides lack or leave out.
pub(crate) fn unknown_family(name: &str, sides: &[&Opened]) -> Error {
    if sides
        .iter()
        .flat_map(|side| &side.left_out)
        .any(|left_out| left_out == name)
    {
        return Error::LeftOut(name.to_owned());
    }
    let known: BTreeSet<&str> = (sides.iter().flat_map(|side| &side.known))
        .map(String::as_str)
        .collect();
    Error::UnknownFamily {
        name: name.to_owned(),
        known: printable(&Vec::from_iter(known).join(", ")),
    }
}
