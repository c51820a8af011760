//! This build works with peers of version 1, and with later ones that know more fields.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use rocksync_protocol::{
    Access, DiffOptions, Error, ErrorKind, Exchange, ExportOptions, Responder, Selection, Step,
    SyncOptions, compare, export,
};

use crate::fixtures::*;

/// What a peer of version 1 says to a message of version 2.
fn refusal() -> Error {
    Error::Mismatch {
        setting: "protocol version".to_owned(),
        left: "1".to_owned(),
        right: "2".to_owned(),
    }
}

fn in_range() -> DiffOptions {
    DiffOptions::default().select(Selection::builder().prefix("key").build().unwrap())
}

#[test]
fn a_client_falls_back_remembers_it_and_notices_an_upgrade() {
    for in_band in [true, false] {
        let (ours, theirs) = (store(), store());
        diverge(&ours, &theirs, 2000, 150);
        let (is_old, refusals) = (AtomicBool::new(true), AtomicUsize::new(0));
        let newest = AtomicUsize::new(0);
        let peer = relayed(&theirs, |_, request, peer| {
            if request[0] == 1 || !is_old.load(Relaxed) {
                newest.store(request[0].into(), Relaxed);
                return Ok(peer(&request));
            }
            refusals.fetch_add(1, Relaxed);
            // It has ended the exchange.
            peer(&[]);
            if in_band {
                Ok(refusal().to_response())
            } else {
                Err(refusal())
            }
        });
        let all = DiffOptions::default();
        assert_eq!(
            exchanged(&ours, &peer, &all).unwrap().0,
            scanned(&ours, &theirs)
        );
        assert_eq!(compare(&[&ours, &peer], &all).unwrap().differing_rows, 150);
        synced(&ours, &peer, &SyncOptions::default()).unwrap();
        assert_eq!(
            (scanned(&ours, &theirs), refusals.load(Relaxed)),
            (vec![], 1)
        );

        is_old.store(false, Relaxed);
        let upgraded = (0..200).position(|_| {
            exchanged(&ours, &peer, &all).unwrap();
            newest.load(Relaxed) == 2
        });
        assert_eq!(upgraded, Some(98));
    }
}

#[test]
fn asking_a_peer_of_version_1_for_a_range_is_an_error() {
    let (ours, theirs) = (store(), store());
    diverge(&ours, &theirs, 100, 9);
    let is_old = AtomicBool::new(true);
    let peer = relayed(&theirs, |_, request, peer| match request[0] {
        2 if is_old.load(Relaxed) => Ok(refusal().to_response()),
        _ => Ok(peer(&request)),
    });
    let trimmed = Selection::builder().ignore_value_tail(1).build().unwrap();
    // Once before the client knows the version, and once after.
    for _ in 0..2 {
        for error in [
            synced(&ours, &peer, &SyncOptions::default().diff(in_range())).unwrap_err(),
            exchanged(&ours, &peer, &in_range().protocol_version(1)).unwrap_err(),
            export(
                &peer,
                FAMILY,
                &ExportOptions::default().select(trimmed.clone()),
            )
            .unwrap_err(),
        ] {
            assert!(matches!(error, Error::OldPeer), "{error}");
        }
    }
    assert_eq!(scanned(&ours, &theirs).len(), 9);
    is_old.store(false, Relaxed);
    assert_eq!(exchanged(&ours, &peer, &in_range()).unwrap().0.len(), 9);
}

#[test]
fn an_exchange_by_hand_speaks_version_1_unless_it_needs_or_is_given_2() {
    let version = |options| match Exchange::diff(options).step()? {
        Step::Send { left, .. } => Ok(left.unwrap()[0]),
        _ => Err(Error::Cancelled),
    };
    let all = DiffOptions::default;
    assert_eq!(version(all()).unwrap(), 1);
    assert_eq!(version(all().protocol_version(2)).unwrap(), 2);
    assert_eq!(version(in_range()).unwrap(), 2);
    assert_eq!(
        version(all().protocol_version(3)).unwrap_err().kind(),
        ErrorKind::Mismatch
    );
}

/// The same message of version 2, with one more field in each item.
fn with_field(message: &[u8], number: u8) -> Vec<u8> {
    let mut rest = &message[2..];
    let mut out = message[..2].to_vec();
    while let Some(&tag) = rest.split_off_first() {
        let end = rest.iter().position(|byte| *byte < 0x80).unwrap();
        let digits = rest.split_off(..=end).unwrap().iter().rev();
        let len = digits.fold(0, |len, digit| len << 7 | usize::from(digit & 0x7f));
        let body = [rest.split_off(..len).unwrap(), &[number, 2, 0xab, 0xcd]].concat();
        out.extend([vec![tag], varint(body.len() as u64), body].concat());
    }
    out
}

#[test]
fn an_unknown_field_is_skipped_if_even_and_never_if_odd() {
    let (ours, theirs) = (store(), store());
    diverge(&ours, &theirs, 2000, 150);
    let later = |asks: u8, answers: u8| {
        relayed(&theirs, move |_, request, peer| {
            Ok(with_field(&peer(&with_field(&request, asks)), answers))
        })
    };
    for (asks, answers) in [(101, 100), (100, 101)] {
        let error = synced(&ours, &later(asks, answers), &SyncOptions::default()).unwrap_err();
        assert!(matches!(error, Error::Protocol(_)), "{error}");
    }
    assert_eq!(scanned(&ours, &theirs).len(), 150);
    synced(&ours, &later(100, 100), &SyncOptions::default()).unwrap();
    assert_eq!(scanned(&ours, &theirs), []);
}

#[test]
fn an_unknown_query_is_answered_as_unknown_and_the_exchange_goes_on() {
    let mut responder = Responder::new(store(), Access::ReadOnly);
    assert_eq!(
        responder.respond(&[2, 1, 77, 2, 9, 9]).unwrap(),
        [2, 1, 255, 0]
    );
    responder.respond(&[2, 1, 2, 3, 0, 0, 0]).unwrap();
    let response = responder.respond(&[2, 2, 77, 0, 8, 1, 0]).unwrap();
    assert_eq!(response, [&[2, 2, 255, 0, 8, 16][..], &[0; 16]].concat());
}
