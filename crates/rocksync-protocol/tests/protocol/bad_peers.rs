//! A peer that breaks the protocol gets a typed error, soon, and changes no row.

use parking_lot::Mutex;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rocksync_protocol::{
    Access, DiffOptions, DifferenceKind, Error, ErrorKind, Exchange, MAX_MESSAGE_LEN, MemoryStore,
    Policy, Responder, Side, SyncOptions, status,
};

use crate::fixtures::*;

const OPEN: [u8; 6] = [1, 1, 2, 0, 0, 0];
const OPEN_FOR_REPAIR: [u8; 6] = [1, 1, 2, 0, 1, 0];
/// Writes the value "v" under the key "k" in family 0.
const PUT: [u8; 7] = [0, 1, b'k', 1, 1, b'v', 0];

fn opened<'a>(store: &'a MemoryStore, request: &[u8]) -> Responder<&'a MemoryStore> {
    let mut responder = Responder::new(store, Access::Writable);
    responder.respond(request).unwrap();
    responder
}

#[test]
fn a_bad_request_is_refused_whole_and_ends_the_exchange() {
    let put = [&[1, 1, 14, 1], &PUT[..]].concat();
    let requests: [(&str, Vec<u8>); 12] = [
        ("cut short", vec![]),
        ("empty", vec![1, 0]),
        ("is no Query", vec![1, 1, 99]),
        ("repeated", OPEN.to_vec()),
        ("before the second look", vec![1, 1, 10, 0]),
        ("not in the view", vec![1, 1, 3, 5, 0]),
        ("too long", [&[1, 1, 11], &varint(1 << 40)[..]].concat()),
        ("cut short", put[..put.len() - 1].to_vec()),
        ("follow the end", [&put[..], &[0]].concat()),
        ("repaired twice", [&[1, 1, 14, 2], &PUT[..], &PUT].concat()),
        (
            "not in the view",
            [&[1, 1, 14, 2], &PUT[..], &[7], &PUT[1..]].concat(),
        ),
        ("come alone", [&[1, 2, 14, 1], &PUT[..], &[8, 0]].concat()),
    ];
    let store = store();
    for (reason, request) in requests {
        let mut responder = opened(&store, &OPEN_FOR_REPAIR);
        let error = responder.respond(&request).unwrap_err();
        assert!(
            matches!(&error, Error::Protocol(why) if why.contains(reason)),
            "{error}"
        );
        assert!(responder.respond(&put).is_err());
    }
    assert!(
        Responder::new(&store, Access::Writable)
            .respond(&put)
            .is_err()
    );
    let error = opened(&store, &OPEN).respond(&put).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::ReadOnly);
    assert_eq!(store.get(FAMILY, "k"), None);

    opened(&store, &OPEN_FOR_REPAIR).respond(&put).unwrap();
    assert_eq!(store.get(FAMILY, "k").unwrap(), b"v");
}

#[test]
fn a_varint_over_32_bits_is_read_correctly_or_refused() {
    let store = store();
    let digest_of =
        |index: &[u8]| opened(&store, &OPEN).respond(&[&[1, 1, 4, 0, 32, 1], index].concat());
    assert!(digest_of(&varint(u32::MAX.into())).is_ok());
    for index in [
        varint(1 << 32),
        varint(u64::MAX),
        vec![0xff; 11],
        vec![0x80, 0],
    ] {
        assert!(
            digest_of(&index)
                .unwrap_err()
                .to_string()
                .contains("out of range")
        );
    }
    let lag = (1 << 40) + 5;
    let lagging = relayed(&store, |_, _, _| {
        Ok([&[1, 1, 1, 0], &varint(lag)[..], &[0; 3]].concat())
    });
    assert_eq!(status(&lagging).unwrap().lag, lag);
}

#[test]
fn an_oversized_message_or_sketch_is_refused() {
    let store = store();
    let error = opened(&store, &OPEN)
        .respond(&vec![1; MAX_MESSAGE_LEN + 1])
        .unwrap_err();
    assert_eq!(error.kind(), ErrorKind::TooLarge);
    // 1,000 parts of 16,384 syndromes.
    let shape = [&[3], &b"bch"[..], &varint(16_384), &[10, 0]].concat();
    let request = [
        &[1, 1, 5, 0],
        &shape[..],
        &[0, 16],
        &varint(1000),
        &[1; 1000],
    ]
    .concat();
    let error = opened(&store, &OPEN).respond(&request).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::TooLarge);
}

#[test]
fn a_replica_decodes_only_a_little_and_says_when_it_cannot() {
    let store = store();
    fill(&store, 0..100, "v");
    let decode = |capacity: u64, parts: usize, len: usize| {
        let depth = parts.next_power_of_two().ilog2() as u8;
        let shape = [&[3], &b"bch"[..], &varint(capacity), &[10, 0]].concat();
        let parts = [vec![depth, parts as u8, 0], vec![1; parts - 1]].concat();
        let sketches = [varint(len as u64), vec![0; len]].concat();
        let query = [vec![0, 0xff, 0x7f], shape, parts, sketches].concat();
        opened(&store, &OPEN).respond(&message(tag::DECODE, &query))
    };
    for (capacity, parts, len, words) in [
        (257, 1, 257 * 8, "too large"),
        (256, 65, 65 * 256 * 8, "too large"),
        (32, 2, 32 * 8, "wrong length"),
    ] {
        let error = decode(capacity, parts, len).unwrap_err();
        assert!(error.to_string().contains(words), "{error}");
    }
    assert_eq!(decode(32, 1, 32 * 8).unwrap(), message(tag::DECODE, &[0]));
    assert!(decode(100, 1, 100 * 8).unwrap().len() > 100 * 16);
}

#[test]
fn a_response_that_nobody_asked_for_or_none_at_all_ends_the_exchange() {
    let response = Responder::new(store(), Access::ReadOnly)
        .respond(&OPEN)
        .unwrap();
    let mut early = Exchange::diff(DiffOptions::default());
    assert!(matches!(
        early.receive(Side::Left, &response),
        Err(Error::Protocol(_))
    ));
    assert!(early.step().is_err());

    let mut unanswered = Exchange::diff(DiffOptions::default());
    unanswered.step().unwrap();
    assert!(matches!(unanswered.step(), Err(Error::Protocol(_))));
}

#[test]
fn a_peer_that_repeats_itself_for_ever_is_cut_short() {
    let (from, to) = (store(), store());
    // Long keys, so that a listing takes several pages.
    (0..50).for_each(|n| drop(from.put(FAMILY, vec![n; 100_000], "v")));
    for stuck_at in 0..3 {
        let last = Mutex::new(Vec::new());
        let parrot = relayed(&from, |call, request, peer| {
            assert!(call < 10, "the exchange goes on");
            if call <= stuck_at {
                *last.lock() = peer(&request);
            }
            Ok(last.lock().clone())
        });
        let error = synced(&parrot, &to, &SyncOptions::default()).unwrap_err();
        assert!(matches!(error, Error::Protocol(_)), "{error}");
        assert!(to.rows(FAMILY).is_empty());
    }
}

#[test]
fn a_peer_that_claims_countless_rows_and_shows_none_is_cut_short() {
    let liar = relayed(&store(), |call, request, peer| {
        assert!(call < 10, "the exchange goes on");
        let mut response = peer(&request);
        if call == 0 {
            let rows = response
                .windows(5)
                .position(|name| name == b"users")
                .unwrap()
                + 5;
            response.splice(rows..=rows, varint(1 << 60));
        }
        Ok(response)
    });
    let options = DiffOptions::default().protocol_version(1);
    let error = exchanged(&store(), &liar, &options).unwrap_err();
    assert!(error.to_string().contains("do not add up"), "{error}");
}

fn damage(message: &mut Vec<u8>, rng: &mut ChaCha8Rng) {
    let at = rng.random_range(0..message.len());
    match rng.random_range(0..4) {
        0 => message.truncate(at),
        1 => message.insert(at, rng.random()),
        2 => message[at] ^= 1 << rng.random_range(0..8),
        _ => message[at..]
            .iter_mut()
            .take(9)
            .for_each(|byte| *byte = 0xff),
    }
}

#[test]
fn damage_to_any_message_gives_an_error_or_the_right_counts() {
    let (mut errors, mut answers) = (0, 0);
    // The last has stragglers, which the peer decodes.
    for (scheme, differing) in [("bch", 30), ("iblt", 30), ("xor", 30), ("bch", 500)] {
        let bits = if differing > 100 { 7 } else { 3 };
        let small = || store_with(|c| (c.scheme, c.shard_bits) = (scheme.to_owned(), bits));
        let (left, right) = (small(), small());
        diverge(&left, &right, 1500, differing);
        let expected = scanned(&left, &right);
        let ours = |rows: Rows| {
            rows.into_iter()
                .filter(|row| row.2 != DifferenceKind::OnlyRight)
        };
        for seed in 0..300 {
            let rng = Mutex::new(ChaCha8Rng::seed_from_u64(seed));
            let noisy = relayed(&right, |call, mut request, peer| {
                // The first response is the peer's word for what it has, which nothing can check.
                let turn = 1 + seed as usize / 2 % 3;
                if call == turn && seed % 2 == 0 {
                    damage(&mut request, &mut rng.lock());
                }
                let mut response = peer(&request);
                if call == turn && seed % 2 == 1 {
                    damage(&mut response, &mut rng.lock());
                }
                Ok(response)
            });
            let Ok((rows, _)) = exchanged(&left, &noisy, &DiffOptions::default()) else {
                errors += 1;
                continue;
            };
            // Nor can anything check the spelling of a key that only the peer has.
            assert_eq!(rows.len(), expected.len(), "{scheme}, seed {seed}");
            assert!(
                ours(rows).eq(ours(expected.clone())),
                "{scheme}, seed {seed}"
            );
            answers += 1;
        }
    }
    assert!(
        errors > 100 && answers > 100,
        "{errors} errors, {answers} answers"
    );
}

#[test]
fn an_iblt_with_an_element_in_only_some_of_its_cells_does_not_hang_or_mislead() {
    let iblt = || store_with(|config| config.scheme = "iblt".to_owned());
    let (left, right, shifted) = (iblt(), iblt(), iblt());
    diverge(&left, &right, 2000, 3);
    diverge(&store(), &shifted, 2000, 3);
    shifted.put(FAMILY, "half there", "v").unwrap();
    let other = Mutex::new(opened(&shifted, &OPEN));
    // The second half of the first sketch comes from a store with one more row.
    let spliced = relayed(&right, |call, request, peer| {
        let mut response = peer(&request);
        if call == 1 {
            let (theirs, half) = (other.lock().respond(&request)?, response.len() / 2);
            assert!(theirs[..half] != response[..half] && theirs[half..] != response[half..]);
            response[half..].copy_from_slice(&theirs[half..]);
        }
        Ok(response)
    });
    let (rows, _) = exchanged(&left, &spliced, &DiffOptions::default()).unwrap();
    assert_eq!(rows, scanned(&left, &right));
}

#[test]
fn a_response_cut_short_before_the_first_write_changes_no_row() {
    let (from, to) = (stamped(), stamped());
    diverge(&from, &to, 500, 30);
    let before = scanned(&from, &to);
    for turn in 0.. {
        let cut = relayed(&from, |call, request, peer| {
            let mut response = peer(&request);
            if call == turn && tag::of(&request) != tag::REPAIR {
                response.pop();
            }
            Ok(response)
        });
        match synced(&cut, &to, &SyncOptions::new(Policy::LastWriterWins)) {
            Ok(_) => return assert!(turn >= 5),
            Err(error) => assert!(matches!(error, Error::Protocol(_)), "{error}"),
        }
        assert_eq!(scanned(&from, &to), before);
    }
}
