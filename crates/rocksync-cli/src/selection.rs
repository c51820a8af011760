//! The flags that choose rows.

use std::collections::BTreeSet;
use std::path::Path;

use anyhow::{Result, bail};
use rocksync_protocol::{Error, Selection};

use crate::escape;
use crate::replica::{as_url, list_families};

/// A key, as it was before the command printed it.
#[derive(Clone)]
struct Key(Vec<u8>);

#[derive(clap::Args)]
#[command(next_help_heading = "Choosing rows")]
pub(crate) struct SelectionFlags {
    /// Include only keys that start with this; may be repeated. Write any byte of a key as \xNN
    #[arg(long, value_name = "KEY", value_parser = parse_prefix)]
    prefix: Vec<Key>,
    /// Include only keys from this one on, in bytewise order
    #[arg(long, value_name = "KEY", value_parser = parse_key)]
    start_key: Option<Key>,
    /// Include only keys before this one, in bytewise order
    #[arg(long, value_name = "KEY", value_parser = parse_key)]
    end_key: Option<Key>,
    /// Leave out keys that start with this; may be repeated
    #[arg(long, value_name = "KEY", value_parser = parse_key)]
    exclude_prefix: Vec<Key>,
    /// Leave out this column family; may be repeated
    #[arg(long, value_name = "NAME")]
    pub(crate) exclude_cf: Vec<String>,
    /// Compare each value without its first N bytes. A repair copies the whole value
    #[arg(long, value_name = "N")]
    ignore_value_head: Option<usize>,
    /// Compare each value without its last N bytes. A repair copies the whole value
    #[arg(long, value_name = "N")]
    ignore_value_tail: Option<usize>,
}

fn parse_key(text: &str) -> Result<Key, String> {
    escape::parse(text).map(Key)
}

/// An unset shell variable must not widen a repair to every row.
fn parse_prefix(text: &str) -> Result<Key, String> {
    match text {
        "" => Err("an empty prefix would cover every key; leave --prefix out for that".into()),
        text => parse_key(text),
    }
}

impl SelectionFlags {
    /// `named` are the families that `--cf` names.
    pub(crate) fn selection(&self, named: &[String]) -> Result<Selection, Error> {
        if let Some(name) = named.iter().find(|name| self.exclude_cf.contains(name)) {
            return Err(Error::Selection(format!(
                "it covers nothing of family {name:?}, which --exclude-cf leaves out; name another with --cf"
            )));
        }
        let mut rows = Selection::builder()
            .ignore_value_head(self.ignore_value_head.unwrap_or(0))
            .ignore_value_tail(self.ignore_value_tail.unwrap_or(0));
        rows = (self.prefix.iter()).fold(rows, |rows, key| rows.prefix(&key.0));
        rows = (self.start_key.iter()).fold(rows, |rows, key| rows.start_key(&key.0));
        rows = (self.end_key.iter()).fold(rows, |rows, key| rows.end_key(&key.0));
        rows = (self.exclude_prefix.iter()).fold(rows, |rows, key| rows.exclude_prefix(&key.0));
        rows = (self.exclude_cf.iter()).fold(rows, |rows, name| rows.exclude_family(name));
        rows.build()
    }

    /// The families to check and index in the directories among `replicas`, or none for all.
    ///
    /// A misspelt exclusion would let a repair into the family that it was to spare, so some replica
    /// must have each. `served` gives a server's families.
    pub(crate) fn families(
        &self,
        named: &[String],
        replicas: &[&Path],
        served: impl Fn(&str) -> Result<Vec<String>>,
    ) -> Result<Vec<String>> {
        if self.exclude_cf.is_empty() {
            return Ok(named.to_vec());
        }
        let urls = Vec::from_iter(replicas.iter().filter_map(|replica| as_url(replica)));
        let mut known = BTreeSet::new();
        for directory in replicas.iter().filter(|replica| as_url(replica).is_none()) {
            let Ok(families) = list_families(directory) else {
                // What is wrong with the path is for the plan to say.
                return Ok(named.to_vec());
            };
            known.extend(families);
        }
        let mut rest = Vec::from_iter(known.iter().cloned());
        rest.retain(|name| !self.exclude_cf.contains(name));
        for url in &urls {
            if self.exclude_cf.iter().any(|name| !known.contains(name)) {
                known.extend(served(url)?);
            }
        }
        if let Some(name) = self.exclude_cf.iter().find(|name| !known.contains(*name)) {
            bail!(Error::UnknownFamily {
                name: name.clone(),
                known: Vec::from_iter(known).join(", "),
            });
        }
        if rest.is_empty() && urls.is_empty() {
            let problem =
                "it covers nothing, as --exclude-cf leaves out every family; exclude fewer";
            bail!(Error::Selection(problem.into()));
        }
        Ok(if named.is_empty() {
            rest
        } else {
            named.to_vec()
        })
    }
}
