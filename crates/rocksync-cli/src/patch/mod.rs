//! Patches: rows with both their values, one JSON object a line.

pub(crate) mod apply;
mod input;
mod record;
mod spool;

use std::fmt;

use rocksync_protocol::{Change, RowReport};
use serde::Serialize;

pub(crate) use self::record::{Record, replica_name};
use crate::escape;
use crate::exchange::Row;

/// A row of a patch, which takes it from its right value to its left.
#[derive(Serialize)]
pub(crate) struct Line<'a> {
    #[serde(flatten)]
    row: Row<'a>,
    left_hex: Option<String>,
    right_hex: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    left: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    right: Option<&'a str>,
    #[serde(skip)]
    change: &'a Change,
}

impl<'a> Line<'a> {
    /// `None` for a row that was skipped.
    pub(crate) fn of(report: &'a RowReport) -> Option<Self> {
        let change = report.change.as_ref()?;
        let text = |value: &'a Option<Vec<u8>>| str::from_utf8(value.as_ref()?).ok();
        Some(Self {
            row: Row::new(&report.family, Some(&report.key), change.kind()),
            left_hex: change.new.as_ref().map(hex::encode),
            right_hex: change.old.as_ref().map(hex::encode),
            left: text(&change.new),
            right: text(&change.old),
            change,
        })
    }
}

impl fmt::Display for Line<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.row)?;
        [&self.change.new, &self.change.old]
            .into_iter()
            .try_for_each(|value| match value {
                Some(value) => write!(f, "\t\"{}\"", escape::bytes(value)),
                None => f.write_str("\t-"),
            })
    }
}
