//! The ledger alone, against a `BTreeMap`.

use std::collections::BTreeMap;
use std::ops::ControlFlow::Continue;
use std::path::{Path, PathBuf};

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rocksync_protocol::{Stamp, Version};
use rocksync_sketch::{Fingerprint, KeyHash};

use super::*;
use crate::Config;
use crate::error::Trouble;

type Model = BTreeMap<(KeyHash, Vec<u8>), Known>;

const LAST: KeyHash = KeyHash(u32::MAX);

/// Many keys share a hash, so that one hash spans pages, and a few are longer than a page.
fn place(number: u32) -> (KeyHash, Vec<u8>) {
    let hash = match number % 8 {
        0 => [0, 77, u32::MAX][number as usize % 3],
        _ => (number / 2).wrapping_mul(0x9e37_79b9),
    };
    let len = if number.is_multiple_of(997) {
        70_000
    } else {
        number as usize % 90
    };
    (
        KeyHash(hash),
        [&number.to_be_bytes()[..], &vec![7; len]].concat(),
    )
}

fn draw(rng: &mut ChaCha8Rng, len: usize, keys: u32) -> Model {
    let mut known = |_| {
        let known = Known {
            fingerprint: rng.random_ratio(3, 4).then(|| Fingerprint(rng.random())),
            version: match rng.random_range(0..4) {
                0 => Version::At(Stamp(rng.random())),
                _ => Version::Unstamped,
            },
        };
        (place(rng.random_range(0..keys)), known)
    };
    (0..len).map(&mut known).collect()
}

fn open(dir: &Path, direct: bool) -> Result<(Store, Checkpoint), Trouble> {
    let store = Store::open(
        dir,
        &Config::default().direct_reads(direct),
        OldState::Migrate,
    )?;
    Stored::load(&store).map(|stored| (store, stored.checkpoint))
}

fn commit(store: &mut Store, checkpoint: &mut Checkpoint, changes: &Model) {
    let mut entries = Entries::default();
    for ((hash, key), &known) in changes {
        entries.push(
            *hash,
            key,
            &Held {
                known,
                written_in: 0,
            },
        );
    }
    let mut run = store.start_run(0, changes.len() as u64);
    run.extend(&entries).unwrap();
    store.add_run(0, run, false).unwrap();
    store.tidy(0, 0, false, false).unwrap();
    store.land(Commit::default(), checkpoint, false).unwrap();
}

fn listed(ledger: &Ledger, from: &(KeyHash, Vec<u8>), last: KeyHash) -> Result<Model, Trouble> {
    let mut listed = Model::new();
    ledger.scan((from.0, &from.1), last, &mut |entry| {
        let place = (entry.hash, entry.key.to_vec());
        assert!(
            listed
                .last_key_value()
                .is_none_or(|(last, _)| *last < place)
        );
        listed.insert(place, Known::of(&entry));
        Continue(())
    })?;
    Ok(listed)
}

fn check(ledger: &Ledger, model: &Model, rng: &mut ChaCha8Rng) {
    let len = [3, 60, 3000][rng.random_range(0..3)];
    let asked: Vec<_> = draw(rng, len, 12_000).into_keys().collect();
    let wanted: Vec<_> = (asked.iter())
        .map(|(hash, key)| Wanted { hash: *hash, key })
        .collect();
    for (place, held) in asked.iter().zip(ledger.find(&wanted).unwrap()) {
        assert_eq!(held.known, model.get(place).copied().unwrap_or_default());
    }

    let hashes: Vec<_> = asked.iter().map(|(hash, _)| *hash).collect();
    let mut found = Vec::new();
    let mut note = |entry: rocksync_protocol::Entry<'_>| {
        found.push((entry.hash, entry.key.to_vec()));
        Continue(())
    };
    ledger.lookup(&hashes, &mut note).unwrap();
    let expected = model
        .keys()
        .filter(|(hash, _)| hashes.binary_search(hash).is_ok());
    assert!(found.iter().eq(expected));

    let last = [KeyHash(rng.random()), LAST][rng.random_range(0..2)];
    let expected = model
        .range(asked[0].clone()..)
        .take_while(|((hash, _), _)| *hash <= last);
    assert!(listed(ledger, &asked[0], last).unwrap().iter().eq(expected));
}

fn check_changes(now: (&Ledger, &Model), then: &(Ledger, Model), rng: &mut ChaCha8Rng) {
    let asked: Vec<_> = draw(rng, 500, 12_000).into_keys().rev().collect();
    let wanted: Vec<_> = (asked.iter())
        .map(|(hash, key)| Wanted { hash: *hash, key })
        .collect();
    let expected = (asked.iter()).map(|place| now.1.get(place) != then.1.get(place));
    let changed = now.0.changed_since(&then.0, 0, &wanted).unwrap();
    assert!(changed.into_iter().eq(expected));
}

#[test]
fn commits_merges_and_reopenings_keep_what_a_map_holds_and_old_views_stay_whole() {
    for seed in 0..4 {
        let dir = tempfile::tempdir().unwrap();
        let rng = &mut ChaCha8Rng::seed_from_u64(seed);
        let (mut store, mut checkpoint) = open(dir.path(), seed % 2 == 1).unwrap();
        let mut model = Model::new();
        let mut view = (Ledger::default(), Model::new());
        for step in 0..40 {
            let len = [1, 20, 300, 5000][rng.random_range(0..4)];
            let changes = draw(rng, len, 10_000);
            commit(&mut store, &mut checkpoint, &changes);
            model.extend(changes);
            model.retain(|_, known| *known != Known::default());
            if step % 13 == 12 {
                drop(store);
                (store, checkpoint) = open(dir.path(), seed % 2 == 1).unwrap();
            }
            check(&store.ledger(0), &model, rng);
            check_changes((&store.ledger(0), &model), &view, rng);
            if step % 10 == 0 {
                check(&view.0, &view.1, rng);
                view = (store.ledger(0), model.clone());
            }
        }
    }
}

fn run_files(dir: &Path) -> Vec<PathBuf> {
    let files = crate::rocks::files::numbered(&dir.join(store::DIR_NAME), "", run::FILE_SUFFIX);
    files.unwrap().into_iter().map(|(_, path)| path).collect()
}

#[test]
fn a_run_that_is_changed_cut_or_missing_is_damage_and_never_a_smaller_ledger() {
    let dir = tempfile::tempdir().unwrap();
    let (mut store, mut checkpoint) = open(dir.path(), false).unwrap();
    let rows = (1..9000).filter(|number| number % 997 != 0).map(place);
    let known = Known {
        fingerprint: Some(Fingerprint(1)),
        version: Version::Unstamped,
    };
    commit(
        &mut store,
        &mut checkpoint,
        &rows.map(|place| (place, known)).collect(),
    );
    drop(store);

    let [path] = &run_files(dir.path())[..] else {
        panic!("there is not one run");
    };
    let whole = std::fs::read(path).unwrap();
    let read = || {
        listed(
            &open(dir.path(), false)?.0.ledger(0),
            &Default::default(),
            LAST,
        )
    };
    assert_eq!(read().unwrap().len(), 8990);
    let harms: [fn(&mut Vec<u8>); 6] = [
        |bytes| bytes[9000] ^= 1,
        |bytes| bytes[4096 + 7] = 0xff,
        |bytes| bytes[8192..12_288].fill(0),
        |bytes| bytes.copy_within(..4096, 4096),
        |bytes| *bytes.iter_mut().nth_back(10).unwrap() ^= 1,
        |bytes| bytes.truncate(20_000),
    ];
    for harm in harms {
        let mut bytes = whole.clone();
        harm(&mut bytes);
        std::fs::write(path, bytes).unwrap();
        assert!(matches!(read(), Err(Trouble::Damaged(_))));
    }
    std::fs::remove_file(path).unwrap();
    assert!(matches!(read(), Err(Trouble::Damaged(_))));
}

#[test]
fn files_go_with_their_ledger_and_so_does_one_that_no_commit_listed() {
    let dir = tempfile::tempdir().unwrap();
    let (mut store, mut checkpoint) = open(dir.path(), false).unwrap();
    commit(
        &mut store,
        &mut checkpoint,
        &draw(&mut ChaCha8Rng::seed_from_u64(0), 9000, 9000),
    );
    let listed = run_files(dir.path());
    drop(store);
    std::fs::write(listed[0].with_file_name("000099.run"), "half").unwrap();
    let (mut store, mut checkpoint) = open(dir.path(), false).unwrap();
    assert_eq!(run_files(dir.path()), listed);
    checkpoint.retired.push(0);
    store
        .land(Commit::default(), &mut checkpoint, false)
        .unwrap();
    assert!(run_files(dir.path()).is_empty());
}

#[test]
fn keys_above_all_others_need_no_page_also_after_a_reopening() {
    let dir = tempfile::tempdir().unwrap();
    let (mut store, mut checkpoint) = open(dir.path(), false).unwrap();
    let rows = draw(&mut ChaCha8Rng::seed_from_u64(0), 9000, 9000);
    commit(&mut store, &mut checkpoint, &rows);
    drop(store);
    let (store, _) = open(dir.path(), false).unwrap();
    std::fs::write(&run_files(dir.path())[0], "").unwrap();

    let find =
        |(hash, key): &(KeyHash, Vec<u8>)| store.ledger(0).find(&[Wanted { hash: *hash, key }]);
    assert_eq!(find(&place(9000)).unwrap(), [Held::default()]);
    let greatest = rows.keys().max_by_key(|(_, key)| key).unwrap();
    assert!(matches!(find(greatest), Err(Trouble::Damaged(_))));
}

#[test]
fn slices_hold_each_entry_once_and_never_part_a_key_hash() {
    let dir = tempfile::tempdir().unwrap();
    let (mut store, mut checkpoint) = open(dir.path(), false).unwrap();
    let mut rows = draw(&mut ChaCha8Rng::seed_from_u64(0), 900, 900);
    commit(&mut store, &mut checkpoint, &rows);
    rows.retain(|_, known| *known != Known::default());

    let mut visited = Vec::new();
    let mut next = Some(KeyHash(0));
    while let Some(from) = next {
        let mut note = |entry: rocksync_protocol::Entry<'_>| {
            assert_eq!(entry.hash, from);
            visited.push((entry.hash, entry.key.to_vec()));
            std::ops::ControlFlow::Break(())
        };
        next = store.ledger(0).scan_slice(from, &mut note).unwrap();
        assert!(next.is_none_or(|next| next > from));
    }
    assert!(visited.iter().eq(rows.keys()));
}
