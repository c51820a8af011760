//! `rocksync schemes`

use std::fmt;

use rocksync_sketch::Registry;
use serde::Serialize;

use crate::Verdict;
use crate::console::Console;

/// The scheme that a family keeps unless it is told otherwise.
pub(crate) const DEFAULT: &str = "bch";

pub(crate) const AFTER_HELP: &str = "\
Examples:
  rocksync schemes
  rocksync diff /data/primary /data/standby --scheme iblt";

#[derive(Serialize)]
#[serde(tag = "type", rename = "scheme")]
struct Scheme<'a> {
    name: &'a str,
    default: bool,
    guarantee: String,
    cost: String,
}

impl fmt::Display for Scheme<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let note = if self.default { " (the default)" } else { "" };
        write!(
            f,
            "{}{note}\n  guarantee: {}\n  cost:      {}",
            self.name, self.guarantee, self.cost
        )
    }
}

#[derive(Serialize)]
#[serde(tag = "type", rename = "summary")]
struct Summary {
    schemes: usize,
}

pub(crate) fn run(console: &mut Console) -> Verdict {
    let registry = Registry::default();
    for scheme in registry.iter() {
        let description = scheme.description();
        console.print(&Scheme {
            name: scheme.name(),
            default: scheme.name() == DEFAULT,
            guarantee: description.guarantee,
            cost: description.cost,
        });
    }
    console.json(&Summary {
        schemes: registry.iter().count(),
    });
    Verdict::Done
}
