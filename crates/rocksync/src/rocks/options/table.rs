//! Reads `table.txt`, whose first lines give its format.

use std::sync::LazyLock;

use crate::rocks::files::Section;

/// How rocksync comes by a database.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Way {
    Hook,
    Follower,
    Read,
    Follow,
    Repair,
}

impl Way {
    pub(crate) fn is_embedded(self) -> bool {
        matches!(self, Self::Hook | Self::Follower)
    }

    /// Where nobody else writes, a family is built only when it is asked for, and never scrubbed.
    pub(crate) fn works_on_demand(self) -> bool {
        matches!(self, Self::Read | Self::Repair)
    }
}

/// Options that share their classes, and the reason for those.
pub(super) struct Group {
    pub(super) section: &'static str,
    /// In the order of [`Way`].
    pub(super) classes: Vec<&'static str>,
    /// The words after `if`, where only some values are refused.
    pub(super) condition: Vec<&'static str>,
    pub(super) note: &'static str,
    pub(super) options: Vec<&'static str>,
}

impl Group {
    /// The option of this group that rules out `way`, if one does.
    pub(super) fn refused(&self, way: Way, section: &Section) -> Option<&'static str> {
        let applies = |option: &&str| match &self.condition[..] {
            ["true"] => section.is_on(option),
            ["not", fine @ ..] => section
                .object(option)
                .is_some_and(|id| !fine.contains(&&*id)),
            _ => section.object(option).is_some(),
        };
        let is_refused = self.classes.get(way as usize) == Some(&"refused");
        self.options
            .iter()
            .copied()
            .find(applies)
            .filter(|_| is_refused)
    }
}

pub(super) static GROUPS: LazyLock<Vec<Group>> = LazyLock::new(|| {
    let mut groups: Vec<Group> = Vec::new();
    let mut section = "";
    for line in include_str!("table.txt").lines() {
        if let Some(name) = line.strip_prefix('[') {
            section = name.trim_end_matches(']');
        } else if let Some((head, note)) = line
            .strip_prefix('@')
            .and_then(|line| line.split_once(" : "))
        {
            let (classes, condition) = head.split_once(" if ").unwrap_or((head, ""));
            groups.push(Group {
                section,
                classes: classes.split_whitespace().collect(),
                condition: condition.split_whitespace().collect(),
                note,
                options: Vec::new(),
            });
        } else if let (true, Some(group)) = (line.starts_with(' '), groups.last_mut()) {
            let name = |entry: &'static str| entry.split_once('=').map_or(entry, |(name, _)| name);
            group.options.extend(line.split_whitespace().map(name));
        }
    }
    groups
});

pub(super) fn groups(section: &'static str) -> impl Iterator<Item = &'static Group> {
    GROUPS.iter().filter(move |group| group.section == section)
}
