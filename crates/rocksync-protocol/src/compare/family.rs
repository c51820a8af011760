use std::collections::{BTreeMap, BTreeSet};

use rocksync_sketch::Digest;

use super::peers::at;
use crate::search::{
    check_covers_something, check_hash_keys, check_rule, check_same, unknown_family,
};
use crate::wire::{FamilySummary, Opened, Query, broken};
use crate::{Error, ViewRequest};

/// One family, as all the replicas have it.
pub(super) struct Family<'a> {
    /// One for each digest. Replicas with equal digests have equal rows, so one speaks for all.
    pub(super) members: Vec<Member<'a>>,
    /// For each replica, the member that speaks for it.
    pub(super) member_of: Vec<usize>,
}

pub(super) struct Member<'a> {
    pub(super) replica: usize,
    /// The family's position in its view, and its summary. `None` if it lacks the family.
    pub(super) held: Option<(usize, &'a FamilySummary)>,
}

impl<'a> Family<'a> {
    /// The families to compare, in order of name. `asked` are the names that the caller gave.
    pub(super) fn all(
        opened: &'a [Opened],
        asked: &ViewRequest,
        left_out: &[String],
    ) -> Result<Vec<Self>, Error> {
        let mut by_name = BTreeMap::new();
        for (replica, view) in opened.iter().enumerate() {
            check_hash_keys(opened[0].hash_key_id, view.hash_key_id).map_err(at(replica))?;
            check_rule(&opened[0], view).map_err(at(replica))?;
            for (position, summary) in view.families.iter().enumerate() {
                let copies = by_name.entry(&summary.name);
                let copies = copies.or_insert_with(|| vec![None; opened.len()]);
                if copies[replica].replace((position, summary)).is_some() {
                    return Err(at(replica)(broken("a family is listed twice")));
                }
            }
        }
        by_name.retain(|name, _| asked.wants(name) && left_out.binary_search(name).is_err());
        if let Some(name) = asked
            .families
            .iter()
            .find(|name| !by_name.contains_key(name))
        {
            return Err(unknown_family(name, &Vec::from_iter(opened)));
        }
        check_covers_something(by_name.len() + left_out.len(), asked)?;
        by_name.into_values().map(Self::new).collect()
    }

    fn new(copies: Vec<Option<(usize, &'a FamilySummary)>>) -> Result<Self, Error> {
        let first = copies.iter().find_map(|&held| held);
        let (mut members, mut member_of) = (Vec::<Member<'_>>::new(), Vec::new());
        for (replica, held) in copies.into_iter().enumerate() {
            if let Some(((_, first), (_, this))) = first.zip(held) {
                check_same("row rules", &this.name, &first.rules, &this.rules)
                    .map_err(at(replica))?;
            }
            let member = Member { replica, held };
            let same = members.iter().position(|m| m.digest() == member.digest());
            member_of.push(same.unwrap_or(members.len()));
            members.extend(same.is_none().then_some(member));
        }
        Ok(Self { members, member_of })
    }

    /// Queries for each member that has the family, from its place among the members and the
    /// family's position in its view.
    pub(super) fn queries<Q: IntoIterator<Item = Query>>(
        &self,
        queries: impl Fn(usize, usize) -> Q,
    ) -> Vec<(usize, Vec<Query>)> {
        let each = self.members.iter().enumerate().map(|(place, member)| {
            let held = member.held.iter();
            let queries = held.flat_map(|&(family, _)| queries(place, family));
            (member.replica, queries.collect())
        });
        each.collect()
    }
}

impl Member<'_> {
    pub(super) fn digest(&self) -> Digest {
        (self.held.map(|(_, summary)| summary.digest)).unwrap_or_default()
    }
}

/// The families that some replica has but does not cover, in order of name.
pub(super) fn left_out(opened: &[Opened], asked: &ViewRequest) -> Vec<String> {
    let names = opened.iter().flat_map(|view| &view.left_out);
    let names: BTreeSet<_> = names.filter(|name| asked.wants(name)).collect();
    names.into_iter().cloned().collect()
}

/// Each of `asked` that some replica has, with each replica that lacks it, in order of name.
pub(super) fn absent(opened: &[Opened], asked: &ViewRequest) -> Vec<(String, usize)> {
    let has: Vec<BTreeSet<&String>> = (opened.iter())
        .map(|view| {
            let covered = view.families.iter().map(|summary| &summary.name);
            covered.chain(&view.left_out).collect()
        })
        .collect();
    let names: BTreeSet<_> = has
        .iter()
        .flatten()
        .filter(|name| asked.wants(name))
        .collect();
    let mut absent = Vec::new();
    for name in names {
        let lacking = (0..has.len()).filter(|&replica| !has[replica].contains(name));
        absent.extend(lacking.map(|replica| (name.to_string(), replica)));
    }
    absent
}
