//! The syntax of an OPTIONS file: the only record of how a database's program opens it.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::{fs, io};

use crate::KeyOrder;

const MAX_LEN: u64 = 256 << 20;

/// Each value as it is written, escapes and all.
#[derive(Clone, Default)]
pub(crate) struct Section(BTreeMap<String, Vec<u8>>);

impl Section {
    pub(crate) fn names(&self) -> impl Iterator<Item = &str> {
        self.0.keys().map(String::as_str)
    }

    fn raw(&self, name: &str) -> Option<&[u8]> {
        let value = self.0.get(name).map(Vec::as_slice);
        value.filter(|value| !value.is_empty() && *value != b"nullptr")
    }

    /// `None` if it is absent, empty or null.
    pub(crate) fn bytes(&self, name: &str) -> Option<Vec<u8>> {
        self.raw(name).map(unescape)
    }

    pub(crate) fn text(&self, name: &str) -> Option<&str> {
        str::from_utf8(self.raw(name)?).ok()
    }

    pub(crate) fn is_on(&self, name: &str) -> bool {
        (self.text(name)).is_some_and(|value| !matches!(value, "false" | "0"))
    }

    pub(crate) fn path(&self, name: &str) -> Option<PathBuf> {
        let bytes = self.bytes(name)?;
        #[cfg(unix)]
        return Some(
            <std::ffi::OsString as std::os::unix::ffi::OsStringExt>::from_vec(bytes).into(),
        );
        #[cfg(not(unix))]
        return String::from_utf8(bytes).ok().map(PathBuf::from);
    }

    /// The name of an object, which is written bare or as `{id=Name;...}`.
    /// For a TTL database's merge operator, it is that of the one inside.
    pub(crate) fn object(&self, name: &str) -> Option<String> {
        fn id(value: &str) -> &str {
            let Some(fields) = value.strip_prefix('{') else {
                return value;
            };
            let first = fields.split([';', '}']).next().unwrap_or(fields).trim();
            first.strip_prefix("id=").unwrap_or(first)
        }
        let bytes = self.bytes(name)?;
        let value = String::from_utf8_lossy(&bytes);
        Some(
            match (id(&value), value.split_once("user_operator=")) {
                ("TtlMergeOperator", Some((_, inner))) => id(inner).trim_end_matches([';', '}']),
                (outer, _) => outer,
            }
            .to_owned(),
        )
    }
}

#[derive(Clone, Default)]
pub(crate) struct FamilySections {
    pub(crate) family: Section,
    /// Empty unless its tables are block-based.
    pub(crate) table: Section,
}

#[derive(Clone, Default)]
pub(crate) struct OptionsFile {
    pub(crate) path: PathBuf,
    pub(crate) text: Vec<u8>,
    pub(crate) version: Section,
    pub(crate) database: Section,
    pub(crate) families: BTreeMap<String, FamilySections>,
    /// What the user says of the comparators that it names.
    pub(crate) stated_orders: BTreeMap<String, KeyOrder>,
}

impl OptionsFile {
    pub(crate) fn newest(db: &Path) -> io::Result<Self> {
        // RocksDB removes old ones as it writes new ones.
        (0..3).fold(Self::read_newest(db), |read, _| match read {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Self::read_newest(db),
            read => read,
        })
    }

    fn read_newest(db: &Path) -> io::Result<Self> {
        let (_, path) = super::numbered(db, "OPTIONS-", "")?
            .pop()
            .ok_or(io::Error::other("it has no OPTIONS file"))?;
        if fs::metadata(&path)?.len() > MAX_LEN {
            return Err(super::damaged(&path, "is over 256 MiB"));
        }
        let text = fs::read(&path)?;
        Self::parse(path, text)
    }

    /// What cannot be read is an error, since it may have been the option that matters.
    pub(crate) fn parse(path: PathBuf, text: Vec<u8>) -> io::Result<Self> {
        let mut file = Self::default();
        let mut other = Section::default();
        let mut section = &mut other;
        for (number, line) in (1..).zip(lines(&text)) {
            if let Some((title, name)) = heading(line) {
                section = match title {
                    b"Version" => &mut file.version,
                    b"DBOptions" => &mut file.database,
                    b"CFOptions" => &mut file.families.entry(name).or_default().family,
                    b"TableOptions/BlockBasedTable" => {
                        &mut file.families.entry(name).or_default().table
                    }
                    _ => &mut other,
                };
            } else if let Some((name, value)) = statement(line) {
                section.0.entry(name).or_insert_with(|| value.to_vec());
            } else if !line.is_empty() {
                return Err(super::damaged(
                    &path,
                    format!("is damaged at line {number}"),
                ));
            }
        }
        // A file that was cut short could have lost a family's merge operator.
        let is_whole = |sections: &FamilySections| {
            let table = sections.family.object("table_factory");
            table.is_some_and(|table| table != "BlockBasedTable") || !sections.table.0.is_empty()
        };
        if !(file.families.contains_key("default") && file.families.values().all(is_whole)) {
            return Err(super::damaged(&path, "is cut short"));
        }
        Ok(Self { path, text, ..file })
    }

    /// The text with one more family, which has the default one's options but for `taken` from `model`.
    pub(crate) fn with_family(
        &self,
        name: &str,
        model: Option<&Section>,
        taken: &[&str],
    ) -> Vec<u8> {
        let mut text = self.text.clone();
        let mut is_default = false;
        for line in lines(&self.text) {
            let from_model = statement(line)
                .filter(|(name, _)| taken.contains(&&**name))
                .and_then(|(name, _)| Some((model?.0.get(&name)?, name)));
            if let Some((title, family)) = heading(line) {
                is_default = family == "default";
                if is_default {
                    text.extend([b"\n[", title, b" \"", &escape(name), b"\"]\n"].concat());
                }
            } else if let (true, Some((value, name))) = (is_default, from_model) {
                text.extend([b"  ", name.as_bytes(), b"=", value, b"\n"].concat());
            } else if is_default && !line.is_empty() {
                text.extend([b"  ", line, b"\n"].concat());
            }
        }
        text
    }
}

/// Each line, trimmed and without its comment.
fn lines(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split(|byte| *byte == b'\n').map(|line| {
        let starts_comment = |at: &usize| line[*at] == b'#' && !line[..*at].ends_with(b"\\");
        let end = (0..line.len()).find(starts_comment).unwrap_or(line.len());
        line[..end].trim_ascii()
    })
}

/// The title of a section, and the family that it names.
fn heading(line: &[u8]) -> Option<(&[u8], String)> {
    let inside = line.strip_prefix(b"[")?.strip_suffix(b"]")?;
    let is_quote = |byte: &u8| *byte == b'"';
    Some(
        match (
            inside.iter().position(is_quote),
            inside.iter().rposition(is_quote),
        ) {
            (Some(first), Some(last)) if first < last => {
                let name = unescape(&inside[first + 1..last]);
                (
                    inside[..first].trim_ascii(),
                    String::from_utf8_lossy(&name).into_owned(),
                )
            }
            _ => (inside.trim_ascii(), String::new()),
        },
    )
}

fn statement(line: &[u8]) -> Option<(String, &[u8])> {
    let equals = line.iter().position(|byte| *byte == b'=')?;
    let name = str::from_utf8(line[..equals].trim_ascii()).ok()?;
    let is_name = |c: char| c.is_ascii_alphanumeric() || "_.-".contains(c);
    (!name.is_empty() && name.chars().all(is_name))
        .then(|| (name.to_owned(), line[equals + 1..].trim_ascii()))
}

fn unescape(escaped: &[u8]) -> Vec<u8> {
    let mut bytes = escaped.iter().copied();
    let next = || match bytes.next()? {
        b'\\' => bytes.next().map(|byte| match byte {
            b'n' => b'\n',
            b'r' => b'\r',
            byte => byte,
        }),
        byte => Some(byte),
    };
    std::iter::from_fn(next).collect()
}

fn escape(name: &str) -> Vec<u8> {
    let escaped = |byte| match byte {
        b'\n' => vec![b'\\', b'n'],
        b'\r' => vec![b'\\', b'r'],
        b'\\' | b'#' | b':' => vec![b'\\', byte],
        _ => vec![byte],
    };
    name.bytes().flat_map(escaped).collect()
}
