//! Reads a TOML file as the flags that its keys name, so that the two cannot drift apart.

use std::error::Error as _;
use std::ffi::OsString;
use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail};
use clap::error::ContextKind;
use clap::{Arg, ArgAction, Command, ValueHint};
use toml::de::{DeTable, DeValue};

const MAX_FILE_LEN: u64 = 1 << 20;

/// One key of the file, or one flag of the command line.
#[derive(Clone)]
pub(super) struct Entry {
    /// The flag's long name.
    pub(super) flag: String,
    /// The file, the line and the key, for messages.
    pub(super) place: String,
    /// The same setting as it would be typed.
    pub(super) words: Vec<OsString>,
}

/// Every entry is checked against `flags`. No message quotes the file, which may hold a secret by mistake.
pub(super) fn read(path: &Path, flags: &Command) -> Result<Vec<Entry>> {
    let text = read_text(path)?;
    let at = |offset: usize| {
        format!(
            "{}, line {}",
            path.display(),
            line_of(text.as_bytes(), offset)
        )
    };
    let table = DeTable::parse(&text).map_err(|error| {
        let offset = error.span().map_or(text.len(), |span| span.start);
        let key = key_before(&text, offset, flags).map(|key| format!(", key `{key}`"));
        anyhow!(
            "{}{}: not valid TOML: {}",
            at(offset),
            key.unwrap_or_default(),
            error.message()
        )
    })?;
    let mut settings: Vec<_> = table.get_ref().iter().collect();
    settings.sort_by_key(|(key, _)| key.span().start);

    let mut entries: Vec<Entry> = Vec::new();
    for (key, value) in settings {
        let place = |offset| format!("{}, key `{}`", at(offset), key.get_ref().escape_debug());
        let here = place(key.span().start);
        if value.get_ref().is_table() {
            bail!("{here}: the file has no tables; write each setting as `key = value` at the top");
        }
        let (flag, arg) = find(key.get_ref(), flags)
            .ok_or_else(|| unknown(key.get_ref(), flags))
            .context(here.clone())?;
        if let Some(earlier) = entries.iter().find(|entry| entry.flag == flag) {
            bail!("{here}: it repeats {}; keep one", earlier.place);
        }
        let items = match value.get_ref().as_array() {
            Some(items) if matches!(arg.get_action(), ArgAction::Append) => items.iter().collect(),
            _ => vec![value],
        };
        let mut words = Vec::new();
        for item in items {
            let word = word(flag, arg, item.get_ref(), path).and_then(|word| checked(word, flags));
            words.extend(word.with_context(|| place(item.span().start))?);
        }
        entries.push(Entry {
            flag: flag.to_owned(),
            place: here,
            words,
        });
    }
    Ok(entries)
}

fn read_text(path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_LEN + 1).read_to_end(&mut bytes))
        .with_context(|| format!("cannot read the config file {}", path.display()))?;
    if bytes.len() as u64 > MAX_FILE_LEN {
        bail!(
            "{} is over 1 MiB; check that it is the config file",
            path.display()
        );
    }
    // A byte-order mark overrides UTF-8. UTF-16 with none is valid UTF-8, but full of zeros.
    let (text, _, is_damaged) = encoding_rs::UTF_8.decode(&bytes);
    match text.find(|c| c == '\0' || (is_damaged && c == char::REPLACEMENT_CHARACTER)) {
        None => Ok(text.trim_start_matches('\u{feff}').to_owned()),
        Some(bad) => bail!(
            "{}, line {}: not Unicode text; save the file as UTF-8",
            path.display(),
            line_of(text.as_bytes(), bad)
        ),
    }
}

fn line_of(text: &[u8], offset: usize) -> usize {
    1 + text
        .iter()
        .take(offset)
        .filter(|&&byte| byte == b'\n')
        .count()
}

/// The setting on whose line a syntax error is.
fn key_before<'a>(text: &'a str, offset: usize, flags: &Command) -> Option<&'a str> {
    let line = text.lines().nth(line_of(text.as_bytes(), offset) - 1)?;
    let key = line.split(['=', ':']).next()?.trim();
    find(key, flags).map(|_| key)
}

fn find<'a>(key: &str, flags: &'a Command) -> Option<(&'a str, &'a Arg)> {
    let key = key.replace('_', "-");
    flags.get_arguments().find_map(|arg| {
        let flag = arg.get_long()?;
        let aliases = arg.get_all_aliases().unwrap_or_default();
        (flag == key || aliases.contains(&key.as_str())).then_some((flag, arg))
    })
}

fn unknown(key: &str, flags: &Command) -> anyhow::Error {
    let typed = format!("--{}", key.replace('_', "-").to_lowercase());
    let similar = match flags.clone().try_get_matches_from([&typed]) {
        Err(error) if error.kind() == clap::error::ErrorKind::UnknownArgument => error
            .get(ContextKind::SuggestedArg)
            .map(ToString::to_string),
        _ => find(&typed[2..], flags).map(|(flag, _)| flag.to_owned()),
    };
    match similar {
        Some(flag) => anyhow!(
            "no such setting; did you mean `{}`?",
            flag.trim_start_matches('-')
        ),
        None => anyhow!("no such setting; the keys are the flags in `rocksync serve --help`"),
    }
}

/// A value as a word of a command line. A switch that is off has none.
fn word(flag: &str, arg: &Arg, value: &DeValue<'_>, file: &Path) -> Result<Option<OsString>> {
    let mut word = OsString::from(format!("--{flag}"));
    if !arg.get_action().takes_values() {
        let on = value
            .as_bool()
            .context("write true or false, without quotes")?;
        return Ok(on.then_some(word));
    }
    word.push("=");
    match value {
        DeValue::String(text) if text.is_empty() => {
            bail!("it is empty; give a value, or leave the key out")
        }
        DeValue::String(text) if text.trim() != text || text.contains(char::is_control) => {
            bail!(
                "it has spaces around it or a control character in it; remove them, and put a path with backslashes in single quotes"
            )
        }
        DeValue::String(text) if is_path(arg) => {
            word.push(file.parent().unwrap_or(Path::new("")).join(&**text));
        }
        DeValue::String(text) => word.push(&**text),
        _ if is_path(arg) => bail!("write a path in quotes, not this {}", value.type_str()),
        DeValue::Integer(number) => {
            word.push(i128::from_str_radix(number.as_str(), number.radix())?.to_string());
        }
        DeValue::Float(number) => word.push(number.as_str()),
        other => bail!("write one string or number, not this {}", other.type_str()),
    }
    Ok(Some(word))
}

fn is_path(arg: &Arg) -> bool {
    matches!(
        arg.get_value_hint(),
        ValueHint::AnyPath | ValueHint::FilePath | ValueHint::DirPath
    )
}

fn checked(word: Option<OsString>, flags: &Command) -> Result<Option<OsString>> {
    use clap::error::ErrorKind::{InvalidValue, ValueValidation};
    match flags.clone().try_get_matches_from(&word) {
        // Any other complaint is about the settings together, which are checked later.
        Err(error) if matches!(error.kind(), InvalidValue | ValueValidation) => {
            match (error.source(), error.get(ContextKind::ValidValue)) {
                (Some(cause), _) => bail!("{cause}"),
                (None, Some(valid)) => bail!("choose one of {valid}"),
                (None, None) => bail!("{}", error.kind()),
            }
        }
        _ => Ok(word),
    }
}
