//! The values that the table of options lists, each with its classes.

const TABLE: &str = include_str!("../../../../crates/rocksync/src/rocks/options/table.txt");

/// The ways in, in the order of the table's columns.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Way {
    Hook,
    Follower,
    Read,
    Follow,
    Repair,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Section {
    Database,
    Family,
    Table,
}

#[derive(Clone)]
pub(super) struct Entry {
    pub(super) section: Section,
    pub(super) name: &'static str,
    pub(super) values: Vec<&'static str>,
    classes: Vec<&'static str>,
    /// The objects that escape a refusal.
    accepted: Vec<&'static str>,
}

impl Entry {
    pub(super) fn is_harmless(&self) -> bool {
        self.classes.iter().all(|class| *class == "-")
    }

    pub(super) fn refuses(&self, value: &str, way: Way) -> bool {
        self.classes[way as usize] == "refused" && !self.accepted.contains(&value)
    }

    pub(super) fn ever_refuses(&self, value: &str) -> bool {
        self.classes.contains(&"refused") && !self.accepted.contains(&value)
    }
}

/// The options that have values to draw.
pub(super) fn entries() -> Vec<Entry> {
    let mut entries = Vec::new();
    let mut section = Section::Database;
    let mut heading = Vec::new();
    for line in TABLE.lines().filter(|line| !line.starts_with('#')) {
        match line {
            "[database]" => section = Section::Database,
            "[family]" => section = Section::Family,
            "[table]" => section = Section::Table,
            _ if line.starts_with('@') => {
                let (words, _note) = line[1..].split_once(" : ").unwrap();
                heading = words.split_whitespace().collect();
            }
            _ => {
                let listed = line.split_whitespace();
                for (name, values) in listed.filter_map(|option| option.split_once('=')) {
                    let (classes, condition) = heading.split_at(5);
                    let accepted = condition.strip_prefix(&["if", "not"]).unwrap_or_default();
                    entries.push(Entry {
                        section,
                        name,
                        values: values.split('|').collect(),
                        classes: classes.to_vec(),
                        accepted: accepted.to_vec(),
                    });
                }
            }
        }
    }
    entries
}
