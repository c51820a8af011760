//! A sketch file resolves what it was sized for, and says so when it cannot.

use rocksync_protocol::{
    DiffOptions, DifferenceKind, Error, ErrorKind, ExportOptions, MemoryStore, SketchFile,
    diff_file, export,
};
use rocksync_sketch::{Error as SketchError, Registry};

use crate::fixtures::*;

type FileRows = Vec<(Option<Vec<u8>>, DifferenceKind)>;

fn exported(store: &MemoryStore, options: ExportOptions) -> SketchFile {
    let bytes = export(&remote(store), FAMILY, &options).unwrap().to_bytes();
    SketchFile::from_bytes(&Registry::default(), &bytes).unwrap()
}

fn against(store: &MemoryStore, file: &SketchFile) -> Result<FileRows, Error> {
    let mut rows = Vec::new();
    let report = diff_file(store, file, &DiffOptions::default(), |row| {
        rows.push((row.key, row.kind))
    });
    assert_eq!(
        report.as_ref().map_or(0, |r| r.differences()),
        rows.len() as u64
    );
    rows.sort();
    report.map(|_| rows)
}

fn expected(left: &MemoryStore, right: &MemoryStore) -> FileRows {
    let mut rows: FileRows = (scanned(left, right).into_iter())
        .map(|(_, key, kind)| ((kind != DifferenceKind::OnlyRight).then_some(key), kind))
        .collect();
    rows.sort();
    rows
}

#[test]
fn a_file_resolves_its_capacity_in_changed_rows_under_every_scheme() {
    for scheme in Registry::default().iter().map(|scheme| scheme.name()) {
        let keeper = store_with(|c| (c.scheme, c.shard_bits) = (scheme.to_owned(), 6));
        let (left, plain) = (store(), store());
        diverge(&left, &keeper, 2000, 0);
        fill(&plain, 0..2000, "same");
        for rows in [1, 50, 1500] {
            fill(&left, 0..rows, "other");
            let options = ExportOptions::default().capacity(rows as u64);
            for file in [
                exported(&keeper, options.clone()),
                exported(&plain, options.scheme(scheme)),
            ] {
                assert_eq!(file.scheme().name(), scheme);
                assert!(
                    against(&left, &file).unwrap() == expected(&left, &plain),
                    "{file:?}"
                );
            }
        }
    }
}

#[test]
fn rows_that_only_the_file_has_come_without_keys() {
    let (left, right) = (store(), store());
    diverge(&left, &right, 1000, 90);
    let file = exported(&right, ExportOptions::default());
    assert_eq!((file.shard_bits(), file.params().capacity), (12, 32));
    assert_eq!(against(&left, &file).unwrap(), expected(&left, &right));
    assert_eq!(against(&right, &file).unwrap(), []);
}

#[test]
fn the_kept_sketch_and_the_ledger_give_the_same_file() {
    let (kept, other) = (store(), store_with(|c| c.scheme = "iblt".to_owned()));
    diverge(&kept, &other, 1000, 0);
    let options = ExportOptions::default().capacity(10).scheme("bch");
    assert_eq!(
        exported(&kept, options.clone()).to_bytes(),
        exported(&other, options).to_bytes()
    );
}

#[test]
fn an_unsharded_bch_file_resolves_exactly_its_capacity_in_the_fewest_bytes() {
    let (left, right) = (store(), store());
    diverge(&left, &right, 1000, 0);
    fill(&left, 0..200, "other");
    let file = exported(
        &right,
        ExportOptions::default().capacity(200).unsharded(true),
    );
    assert_eq!((file.shard_bits(), file.shards().len()), (0, 200 * 2 * 8));
    assert_eq!(against(&left, &file).unwrap().len(), 200);
    left.put(FAMILY, "one more", "v").unwrap();
    assert!(matches!(against(&left, &file), Err(Error::FileTooSmall)));
}

#[test]
fn an_overfull_file_gives_an_error_and_no_row() {
    // A sketch this small usually decodes to something, which only the digest refutes.
    for extra in 3..40 {
        let (left, right) = (store(), store());
        fill(&left, 0..extra, "v");
        let file = exported(&right, ExportOptions::default().capacity(1));
        assert!(matches!(against(&left, &file), Err(Error::FileTooSmall)));
    }
}

#[test]
fn a_change_that_leaves_the_element_alone_is_an_error() {
    let narrow = || store_with(|config| config.hash_bits = 0);
    let (left, right) = (narrow(), narrow());
    diverge(&left, &right, 1, 1);
    let file = exported(&right, ExportOptions::default().capacity(5));
    assert!(matches!(against(&left, &file), Err(Error::FileAmbiguous)));
}

#[test]
fn a_mismatch_names_the_setting() {
    let file = exported(&store(), ExportOptions::default().capacity(5));
    let error = against(&store_with(|c| c.hash_key = [9; 32]), &file).unwrap_err();
    assert!(error.to_string().contains("differ in hash key"), "{error}");
    let forced = DiffOptions::default().scheme("iblt");
    let error = diff_file(&store(), &file, &forced, |_| {}).unwrap_err();
    assert!(
        error.to_string().contains("the scheme of family"),
        "{error}"
    );
    let twice = DiffOptions::default().confirm_after(std::time::Duration::ZERO);
    let error = diff_file(&store(), &file, &twice, |_| {}).unwrap_err();
    assert!(error.to_string().contains("confirm_after"), "{error}");
}

#[test]
fn an_absurd_capacity_or_unknown_family_is_refused() {
    for rows in [0, 1 << 31, u64::MAX] {
        for unsharded in [false, true] {
            let options = ExportOptions::default().capacity(rows).unsharded(unsharded);
            let error = export(&store(), FAMILY, &options).unwrap_err();
            assert!(error.to_string().contains("capacity"), "{error}");
        }
    }
    let error = export(&store(), "nobody", &ExportOptions::default()).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::NotFound);
}

#[test]
fn every_cut_and_every_flipped_byte_is_refused() {
    let store = store();
    fill(&store, 0..10, "v");
    let bytes = exported(&store, ExportOptions::default().capacity(3)).to_bytes();
    let read = |bytes: &[u8]| SketchFile::from_bytes(&Registry::default(), bytes).unwrap_err();
    for at in 0..bytes.len() {
        assert!(matches!(read(&bytes[..at]), SketchError::Malformed(_)));
        let mut flipped = bytes.clone();
        flipped[at] ^= 2;
        let is_version = (8..12).contains(&at);
        assert_eq!(
            matches!(read(&flipped), SketchError::UnknownFormat { .. }),
            is_version
        );
    }
}
