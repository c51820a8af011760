//! Reads and checks the whole of a patch or a record.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use rocksync_protocol::{Change, PatchRow};
use serde_json::{Map, Value};

use super::spool::{Spool, SpoolWriter};
use crate::text::Lines;

/// Two values of 16 MiB, each in hex and as text that is all escapes.
const MAX_LINE_LEN: usize = 260 << 20;
const MAX_FAMILIES: usize = 10_000;
const MAX_NAME_LEN: usize = 4096;
const NO_ROOM: &str = "cannot keep a temporary copy of the patch; make room in TMPDIR";

pub(super) struct Patch {
    pub(super) rows: Spool,
    /// Where each family is first named.
    pub(super) families: BTreeMap<String, String>,
}

/// Of a record that names replicas, it keeps the lines of `replica`.
pub(super) fn read(path: &Path, replica: &str, reverse: bool) -> Result<Patch> {
    let mut lines = Lines::open(path, MAX_LINE_LEN)?;
    let mut spool = SpoolWriter::new().context(NO_ROOM)?;
    let mut families = BTreeMap::new();
    let mut others = BTreeSet::new();
    // The last row from `diff` that no summary has followed.
    let mut unclosed = None;
    // A repair that changed nothing leaves a record with no whole line, and there is nothing to
    // undo. To be applied forwards, such a file is what a `diff` that failed has left.
    let mut may_end = reverse;
    while let Some(line) = lines.next()? {
        let place = lines.place();
        let object: Map<String, Value> = match serde_json::from_str(&line) {
            Ok(object) => object,
            Err(error) if error.is_eof() && line.starts_with('{') && lines.next()?.is_none() => {
                ensure!(
                    may_end && unclosed.is_none(),
                    "{place}: the patch is cut short here; make it again"
                );
                break;
            }
            Err(error) => bail!(
                "{place}: it is not a JSON object, at column {}; a patch comes from `diff --json --values` or `sync --record`",
                error.column()
            ),
        };
        may_end = true;
        match object.get("type").and_then(Value::as_str) {
            Some("row") => {}
            Some("summary") => {
                unclosed = None;
                continue;
            }
            _ => bail!("{place}: its type is neither \"row\" nor \"summary\"; remove the line"),
        }
        let row = parse_row(&object).with_context(|| place.clone())?;
        if !object.contains_key("action") {
            unclosed = Some(place.clone());
        }
        match object.get("replica").and_then(Value::as_str) {
            Some(other) if other != replica => {
                others.extend((others.len() < 8).then(|| other.to_owned()));
            }
            _ => {
                spool.push(&row).context(NO_ROOM)?;
                ensure!(
                    families.len() < MAX_FAMILIES,
                    "{place}: the patch names over {MAX_FAMILIES} families; split it"
                );
                families.entry(row.family.to_string()).or_insert(place);
            }
        }
    }
    ensure!(
        may_end,
        "{} is empty, so `diff` did not finish; make the patch again",
        lines.name()
    );
    if let Some(place) = unclosed {
        bail!(
            "{place}: no summary follows this row, so `diff` did not finish or the patch was cut short; make it again"
        );
    }
    ensure!(
        !families.is_empty() || others.is_empty(),
        "{} has no line for {replica}, only for {}; if it is one of those, say which with --as",
        lines.name(),
        Vec::from_iter(others).join(" and ")
    );
    Ok(Patch {
        rows: spool.finish(reverse).context(NO_ROOM)?,
        families,
    })
}

/// The text fields are only for people, and an editor may have changed their encoding.
fn parse_row(object: &Map<String, Value>) -> Result<PatchRow> {
    let bytes = |field: &str| match object.get(field) {
        Some(Value::Null) => Ok(None),
        Some(Value::String(digits)) => hex::decode(digits).map(Some).map_err(|_| {
            anyhow!("its {field} is not pairs of hex digits; correct it, or remove the line")
        }),
        Some(_) => {
            bail!("its {field} is neither a string nor null; correct it, or remove the line")
        }
        None => bail!("it has no {field}; make the patch with `diff --json --values`"),
    };
    let family = object.get("cf").and_then(Value::as_str);
    let family = family
        .filter(|name| (1..=MAX_NAME_LEN).contains(&name.len()))
        .context("its cf is not a family's name; correct it, or remove the line")?;
    let key =
        bytes("key_hex")?.context("it has no key; compare two replicas, and not a sketch file")?;
    let change = Change::new(bytes("right_hex")?, bytes("left_hex")?);
    ensure!(
        change.old != change.new,
        "its two values are the same; remove the line"
    );
    let row = PatchRow::new(family, key, change);
    row.check()?;
    Ok(row)
}
