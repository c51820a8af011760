//! The first round trip: what the two sides have, and whether they can be compared.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Debug;
use std::sync::Arc;

use rocksync_sketch::{Digest, Side};

use super::{Pair, SIDES};
use crate::model::selection::show_rule;
use crate::wire::{FamilySummary, MAX_OFFERS, Offer, Opened, broken, printable};
use crate::{Error, Stamp, Versioning, ViewRequest};

/// One family, as the two sides have it.
pub(crate) struct Pairing {
    pub(crate) name: Arc<str>,
    /// Its place in [`Agreement::families`].
    pub(crate) number: usize,
    /// Its position in a side's view, and its summary. A side that lacks it has no rows.
    sides: Pair<Option<(usize, FamilySummary)>>,
    pub(super) offers: Pair<Option<Offer>>,
}

impl Pairing {
    pub(crate) fn position(&self, side: Side) -> Option<usize> {
        self.sides[side].as_ref().map(|(position, _)| *position)
    }

    pub(crate) fn summary(&self, side: Side) -> Option<&FamilySummary> {
        self.sides[side].as_ref().map(|(_, summary)| summary)
    }

    pub(crate) fn digests(&self) -> Pair<Digest> {
        Pair::from_fn(|side| self.summary(side).map(|s| s.digest).unwrap_or_default())
    }

    pub(crate) fn differs(&self) -> bool {
        let digests = self.digests();
        digests.left != digests.right
    }

    pub(crate) fn keeps_versions(&self, side: Side) -> bool {
        (self.summary(side)).is_some_and(|summary| summary.versioning != Versioning::None)
    }
}

pub(crate) struct Agreement {
    /// In order of name.
    pub(crate) families: Vec<Arc<Pairing>>,
    pub(crate) left_out: Vec<String>,
    pub(crate) clocks: Pair<Stamp>,
    /// How many families each view has, compared or not.
    pub(crate) view_lens: Pair<usize>,
}

impl Agreement {
    /// Pairs the families up.
    pub(crate) fn new(opened: &Pair<Opened>, request: &ViewRequest) -> Result<Self, Error> {
        let asked = &request.families;
        check_rule(&opened.left, &opened.right)?;
        check_hash_keys(opened.left.hash_key_id, opened.right.hash_key_id)?;
        let is_asked = |name: &&String| request.wants(name);
        let left_out: BTreeSet<&String> = (opened.left.left_out.iter())
            .chain(&opened.right.left_out)
            .filter(is_asked)
            .collect();
        let mut by_name = BTreeMap::<&String, Pair<Option<_>>>::new();
        for side in SIDES {
            for (position, summary) in opened[side].families.iter().enumerate() {
                let slot = &mut by_name.entry(&summary.name).or_default()[side];
                if slot.replace((position, summary.clone())).is_some() {
                    return Err(broken("a family is listed twice"));
                }
            }
        }
        by_name.retain(|name, _| is_asked(name) && !left_out.contains(name));
        if let Some(name) = asked.iter().find(|name| !by_name.contains_key(name)) {
            return Err(unknown_family(name, &[&opened.left, &opened.right]));
        }
        check_covers_something(by_name.len() + left_out.len(), request)?;
        let mut families = Vec::new();
        for (number, (name, sides)) in by_name.into_iter().enumerate() {
            if let (Some((_, left)), Some((_, right))) = (&sides.left, &sides.right) {
                check_same("row rules", name, &left.rules, &right.rules)?;
            }
            families.push(Arc::new(Pairing {
                name: name.as_str().into(),
                number,
                offers: Pair::from_fn(|side| {
                    let (position, _) = sides[side].as_ref()?;
                    let mut offers = opened[side].offers.iter().take(MAX_OFFERS);
                    offers.find(|offer| offer.family == *position).cloned()
                }),
                sides,
            }));
        }
        Ok(Self {
            families,
            left_out: left_out.into_iter().cloned().collect(),
            clocks: Pair::from_fn(|side| opened[side].taken_at),
            view_lens: Pair::from_fn(|side| opened[side].families.len()),
        })
    }

    /// Each family that a side lacks, and that side.
    pub(crate) fn absent(&self) -> Vec<(String, Side)> {
        let lacking = |family: &Arc<Pairing>| {
            let side = (SIDES.into_iter()).find(|&side| family.position(side).is_none())?;
            Some((family.name.to_string(), side))
        };
        self.families.iter().filter_map(lacking).collect()
    }
}

pub(crate) fn check_covers_something(families: usize, request: &ViewRequest) -> Result<(), Error> {
    if families == 0 && !request.selection.excluded_families.is_empty() {
        let problem = "it covers nothing, as every family is excluded; exclude fewer";
        return Err(Error::Selection(problem.to_owned()));
    }
    Ok(())
}

/// A server that is bound to a range shows only that to a peer which chose none.
pub(crate) fn check_rule(left: &Opened, right: &Opened) -> Result<(), Error> {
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
