//! Makes a module of each page, so that a new page's snippets are tested without being listed.

use std::fmt::Write;
use std::path::PathBuf;
use std::{env, fs};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let docs = PathBuf::from(env::var("CARGO_MANIFEST_DIR")?).join("..");
    let mut pages = vec![docs.join("../README.md")];
    for entry in fs::read_dir(&docs)? {
        pages.extend(
            Some(entry?.path()).filter(|path| path.extension().is_some_and(|kind| kind == "md")),
        );
    }
    let mut modules = String::new();
    for page in pages {
        let name = page
            .file_stem()
            .unwrap_or_default()
            .to_string_lossy()
            .to_lowercase()
            .replace('-', "_");
        writeln!(modules, "#[doc = include_str!({page:?})] mod {name} {{}}")?;
    }
    println!("cargo::rerun-if-changed=..");
    Ok(fs::write(
        PathBuf::from(env::var("OUT_DIR")?).join("pages.rs"),
        modules,
    )?)
}
