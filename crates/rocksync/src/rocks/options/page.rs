//! Keeps the tables of docs/options.md as `table.txt` has them. `ROCKSYNC_BLESS=1 cargo test` rewrites them.

use std::fmt::Write;

use super::table::{GROUPS, Group, groups};

const PAGE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/options.md");
const MARK: &str = "<!-- The rest is made from crates/rocksync/src/rocks/options/table.txt. -->\n";

fn quoted(names: &[&str]) -> String {
    let names: Vec<_> = names.iter().map(|name| format!("`{name}`")).collect();
    names.join(", ")
}

fn row(group: &Group) -> String {
    let condition = match &group.condition[..] {
        [] => String::new(),
        ["not", fine @ ..] => format!(", unless it is one of {}", quoted(fine)),
        words => format!(", if {}", words.join(" ")),
    };
    let classes = group.classes.iter().map(|class| match *class {
        "-" => "harmless",
        "refused" => "**refused**",
        class => class,
    });
    let (first, rest) = group.note.split_at(1);
    format!(
        "| {}{condition} | {} | {}{}. |\n",
        quoted(&group.options),
        classes.collect::<Vec<_>>().join(" | "),
        first.to_uppercase(),
        rest.trim_end_matches('.')
    )
}

fn tables() -> String {
    let mut page = String::new();
    for (section, title) in [
        ("database", "Database options"),
        ("family", "Column family options"),
        ("table", "Block-based table options"),
    ] {
        let is_harmless = |group: &&Group| group.classes.iter().all(|class| *class == "-");
        write!(
            page,
            "\n## {title}\n\n| option | hook | follower | read | follow | repair | why |\n"
        )
        .unwrap();
        page += "| --- | --- | --- | --- | --- | --- | --- |\n";
        page.extend(groups(section).filter(|group| !is_harmless(group)).map(row));
        page += "\nThese are harmless in every mode.\n\n";
        for group in groups(section).filter(is_harmless) {
            writeln!(page, "- {} {}.", group.note, quoted(&group.options)).unwrap();
        }
    }
    page
}

#[test]
fn the_page_is_current() {
    let page = std::fs::read_to_string(PAGE).unwrap();
    let current = [page.split_once(MARK).unwrap().0, MARK, &tables()].concat();
    if std::env::var_os("ROCKSYNC_BLESS").is_some() {
        std::fs::write(PAGE, current).unwrap();
    } else {
        assert!(page == current, "run this test with ROCKSYNC_BLESS=1");
    }
}

#[test]
fn each_option_has_one_class_for_each_way_in() {
    let mut seen = std::collections::HashSet::new();
    for group in GROUPS.iter() {
        let is_class = |class: &&str| ["-", "handled", "refused"].contains(class);
        assert!(
            group.classes.len() == 5 && group.classes.iter().all(is_class),
            "{}",
            group.note
        );
        assert_eq!(
            group.classes.contains(&"refused"),
            !group.condition.is_empty()
        );
        for option in &group.options {
            assert!(
                seen.insert((group.section, option)),
                "{option} is there twice"
            );
        }
    }
}
