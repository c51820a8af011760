//! What a service's own code meets.

use rocksync::rocksdb::WriteBatch;
use rocksync::{Config, Policy, SyncOptions, Writer};
use rocksync_integration::{Rocks, assert_true, attach, fill, key, open_with, options, scan};

fn write_every_way(db: &impl Writer<Rocks = Rocks>) {
    let other = db.rocks().cf_handle("other").unwrap();
    for row in ["kept", "deleted"] {
        db.put(row, "1").unwrap();
        db.merge(row, "2").unwrap();
        db.put_cf(&other, row, "3").unwrap();
        db.merge_cf(&other, row, "4").unwrap();
    }
    db.delete("deleted").unwrap();
    db.delete_cf(&other, "deleted").unwrap();
    let mut batch = WriteBatch::default();
    batch.put("batched", "5");
    db.write(batch).unwrap();
}

#[test]
fn a_function_that_takes_a_writer_goes_through_the_hook_where_there_is_one() {
    let dir = tempfile::tempdir().unwrap();
    let plain = open_with(&dir.path().join("plain"), &options(), &["other"]);
    let hooked = attach(&dir.path().join("hooked"), &["other"], Config::default());
    hooked.drain().unwrap();
    write_every_way(&plain);
    write_every_way(&hooked);
    assert_eq!(plain.get("kept").unwrap().unwrap(), b"12");
    for family in ["default", "other"] {
        assert_eq!(scan(&hooked, family), scan(&plain, family));
        assert_true(&hooked, family);
    }
    let status = hooked.status().unwrap().to_string();
    assert!(
        status.starts_with("family \"default\": 2 rows, ready\nfamily \"other\": 1 rows, ready\n"),
        "{status}"
    );
    assert!(!status.contains("warning"), "{status}");

    write_every_way(&*hooked);
    assert!(
        hooked
            .verify(&[])
            .unwrap()
            .iter()
            .all(|family| family.is_sound())
    );
    assert_eq!(hooked.scrub(&[]).unwrap(), 0);
    assert!(
        hooked
            .status()
            .unwrap()
            .to_string()
            .contains("warning: 11 writes bypassed the hook")
    );
}

#[test]
fn a_service_can_make_a_repairs_changes_through_its_own_writes() {
    let dir = tempfile::tempdir().unwrap();
    let [peer, ours] =
        ["peer", "ours"].map(|name| attach(&dir.path().join(name), &[], Config::default()));
    fill(&peer, 3..20, "theirs");
    fill(&ours, 0..10, "ours");
    let mut changes = Vec::new();
    let options = SyncOptions::default().dry_run(true).report_values(true);
    let report = rocksync::sync(&peer, &ours, &options, |row| changes.push(row)).unwrap();
    assert_eq!((report.only_ours(), report.only_theirs()), (3, 10));
    assert_eq!(ours.get(key(0)).unwrap().unwrap(), b"ours");

    for row in changes {
        let change = row.change.unwrap();
        assert_eq!(ours.get(&row.key).unwrap(), change.old);
        match change.new {
            Some(value) => ours.put(&row.key, value).unwrap(),
            None => ours.delete(&row.key).unwrap(),
        }
    }
    assert_eq!(scan(&ours, "default"), scan(&peer, "default"));

    fill(&ours, 30..32, "ours");
    fill(&peer, 40..45, "theirs");
    let report = ours.repair_from(&peer, Policy::Mirror).unwrap();
    assert_eq!((report.only_ours(), report.only_theirs()), (2, 5));
    assert_eq!(report.diff.differences(), 7);
}

#[test]
fn a_view_that_its_caller_has_cancelled_says_so_and_not_that_the_database_closed() {
    let dir = tempfile::tempdir().unwrap();
    let db = rocksync_integration::attach(&dir.path().join("db"), &[], rocksync::Config::default());
    db.drain().unwrap();
    let request = rocksync_protocol::ViewRequest::default();
    request.cancel.cancel();
    let error = rocksync_protocol::Store::view(&db, &request).err().unwrap();
    assert!(matches!(error, rocksync::Error::Cancelled), "{error}");
}
