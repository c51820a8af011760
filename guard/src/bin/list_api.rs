//! Prints what a program can rely on in the crates whose rustdoc JSON it is given, a fact a line.
//!
//! The lines are such that a change which breaks a program takes one away, and adding an item or
//! moving one between private modules takes none.

use std::collections::BTreeSet;
use std::fs;

use anyhow::{Context, Result};
use rustdoc_types::{Attribute, Crate, Id, Item, ItemEnum, StructKind, VariantKind};

/// No program on stable Rust can name these.
const UNSTABLE_TRAITS: [&str; 3] = ["Freeze", "UnsafeUnpin", "TrivialClone"];

fn main() -> Result<()> {
    let mut lines = BTreeSet::new();
    for path in std::env::args().skip(1) {
        lines.extend(list(&path).with_context(|| format!("cannot read {path}"))?);
    }
    lines.iter().for_each(|line| println!("{line}"));
    Ok(())
}

fn list(path: &str) -> Result<Vec<String>> {
    let docs: Crate = serde_json::from_slice(&fs::read(path)?)
        .context("this rustdoc may need other versions of public-api and rustdoc-types")?;
    let api = public_api::Builder::from_rustdoc_json(path).omit_blanket_impls(true);
    let mut lines = Vec::new();
    for public in api.build()?.items() {
        let item = &docs.index[&public.id()];
        let parent = public.parent_id().map(|id| &docs.index[&id].inner);
        if says_nothing(&item.inner, parent) {
            continue;
        }
        let line = public.to_string().replace("#[non_exhaustive] ", "");
        let line = without_private_tuple(&line);
        let line = without_modules(line, matches!(parent, Some(ItemEnum::Module(_))));
        if let Some(members) = closed_members(&docs, item) {
            lines.push(format!("{line} has only [{}]", members.join(", ")));
        }
        if matches!(&item.inner, ItemEnum::Trait(it) if it.is_dyn_compatible) {
            lines.push(format!("{line} can be dyn"));
        }
        lines.push(line.replacen("pub const fn ", "pub fn ", 1));
        lines.push(line);
    }
    Ok(lines)
}

/// Whether no program can rely on an item, or its trait already implies it.
fn says_nothing(item: &ItemEnum, parent: Option<&ItemEnum>) -> bool {
    match (item, parent) {
        (ItemEnum::Impl(it), _) => {
            let name = it.trait_.as_ref().map_or("", |path| &path.path);
            it.is_negative || UNSTABLE_TRAITS.contains(&name)
        }
        (ItemEnum::Function(_), Some(ItemEnum::Impl(it))) => it.trait_.is_some(),
        _ => false,
    }
}

/// Drops the `(_, _)` of a struct whose fields are all private, since they may change.
fn without_private_tuple(line: &str) -> &str {
    match line.rsplit_once('(') {
        Some((name, fields)) if fields.trim_matches(['_', ',', ' ']) == ")" && fields != ")" => {
            name
        }
        _ => line,
    }
}

/// Shortens each path to its crate and type, since the modules between may be private. The first
/// path of a module's own item is its public one, and stays whole.
fn without_modules(line: &str, mut keep_first: bool) -> String {
    let shorten = |word: &str| {
        let names: Vec<_> = word.split("::").collect();
        if names.len() == 1 || std::mem::take(&mut keep_first) {
            return word.to_owned();
        }
        let is_type = |name: &&str| name.starts_with(char::is_uppercase);
        let first_type = names.iter().position(is_type).unwrap_or(0).max(1);
        [&names[..1], &names[first_type..]].concat().join("::")
    };
    let ends_path = |c: char| !(c.is_alphanumeric() || c == '_' || c == ':');
    line.split_inclusive(ends_path).map(shorten).collect()
}

/// The members of an item to which none can be added: the variants that a `match` must cover, the
/// fields that a literal must give, or the methods that an `impl` must have.
fn closed_members<'a>(docs: &'a Crate, item: &Item) -> Option<Vec<&'a str>> {
    if item.attrs.contains(&Attribute::NonExhaustive) {
        return None;
    }
    let members: Vec<&Id> = match &item.inner {
        ItemEnum::Enum(it) if !it.has_stripped_variants => it.variants.iter().collect(),
        ItemEnum::Struct(it) => match &it.kind {
            StructKind::Plain {
                fields,
                has_stripped_fields: false,
            } => fields.iter().collect(),
            StructKind::Tuple(fields) => {
                fields.iter().map(Option::as_ref).collect::<Option<_>>()?
            }
            StructKind::Unit => Vec::new(),
            StructKind::Plain { .. } => return None,
        },
        ItemEnum::Variant(it) => match &it.kind {
            VariantKind::Struct { fields, .. } => fields.iter().collect(),
            VariantKind::Tuple(fields) => fields.iter().flatten().collect(),
            VariantKind::Plain => Vec::new(),
        },
        ItemEnum::Trait(it) => {
            let is_required = |id: &&Id| match &docs.index[id].inner {
                ItemEnum::Function(function) => !function.has_body,
                ItemEnum::AssocConst { value, .. } => value.is_none(),
                _ => true,
            };
            it.items.iter().filter(is_required).collect()
        }
        _ => return None,
    };
    let names = members
        .iter()
        .filter_map(|id| docs.index[id].name.as_deref());
    Some(BTreeSet::from_iter(names).into_iter().collect())
}
