//! PyPI's `rocksdict` and Debian's `ldb`, which link older releases of RocksDB.

use std::fs::{self, File};
use std::process::Command;
use std::sync::LazyLock;

use crate::fixture::{Rows, Run, Scratch};

pub(crate) static PYTHON: LazyLock<String> = LazyLock::new(|| {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/../../scripts/test-tools.sh");
    let run = Run::of(&mut Command::new(script));
    assert_eq!(run.code, Some(0), "{}", run.stderr);
    run.stdout.trim().to_owned()
});

/// `arguments` are those of `rocksdict_program.py`.
pub(crate) fn rocksdict(scratch: &Scratch, arguments: &str, rows: &Rows) -> Rows {
    let line = |((family, key), value): (&(String, Vec<u8>), _)| {
        format!("{family},{},{}\n", hex::encode(key), hex::encode(value))
    };
    fs::write(
        scratch.path("rows"),
        rows.iter().map(line).collect::<String>(),
    )
    .unwrap();
    let mut program = Command::new(&*PYTHON);
    program
        .args(["-c", include_str!("rocksdict_program.py")])
        .args(arguments.split(' '));
    program
        .current_dir(scratch.path(""))
        .stdin(File::open(scratch.path("rows")).unwrap());
    let row = |line: &str| {
        let fields: Vec<_> = line.split(',').collect();
        (
            (fields[0].to_owned(), hex::decode(fields[1]).unwrap()),
            hex::decode(fields[2]).unwrap(),
        )
    };
    Run::of(&mut program).ends(0).lines().map(row).collect()
}

pub(crate) fn ldb(scratch: &Scratch, db: &str, arguments: &str) -> Run {
    LazyLock::force(&PYTHON);
    Run::of(
        Command::new("ldb")
            .arg(format!("--db={}", scratch.path(db).display()))
            .args(arguments.split(' ')),
    )
}

pub(crate) fn ldb_write(scratch: &Scratch, db: &str, families: &[&str], rows: &Rows) {
    for family in families {
        let create = if *family == "default" {
            " --create_if_missing"
        } else {
            ""
        };
        if create.is_empty() {
            ldb(scratch, db, &format!("create_column_family {family}")).ends(0);
        }
        let pairs = (rows.iter().filter(|((name, _), _)| name == family))
            .map(|((_, key), value)| format!(" 0x{} 0x{}", hex::encode(key), hex::encode(value)));
        let put = format!(
            "--column_family={family} --hex{create} batchput{}",
            pairs.collect::<String>()
        );
        ldb(scratch, db, &put).ends(0);
    }
}

pub(crate) fn ldb_read(scratch: &Scratch, db: &str, families: &[&str]) -> Rows {
    let mut rows = Rows::new();
    for &family in families {
        for line in ldb(scratch, db, &format!("--column_family={family} --hex scan"))
            .ends(0)
            .lines()
        {
            let fields: Vec<_> = line
                .split(' ')
                .filter_map(|field| field.strip_prefix("0x"))
                .collect();
            let [key, value] = [fields[0], fields[1]].map(|field| hex::decode(field).unwrap());
            rows.insert((family.to_owned(), key), value);
        }
    }
    rows
}
