use std::collections::BTreeSet;

use itertools::Itertools;
use rand::Rng;
use rand::seq::IteratorRandom;
use rocksync_sketch::Error;
use rocksync_sketch::similar::{Promise, RecordSketch};

use crate::{assert_golden, refused, resealed, rng};

type Record = Vec<u8>;

fn sketch<'a>(empty: &RecordSketch, records: impl IntoIterator<Item = &'a Record>) -> RecordSketch {
    let mut sketch = empty.clone();
    (records.into_iter()).for_each(|record| sketch.add(record).unwrap());
    sketch
}

fn random_record(rng: &mut impl Rng, len: usize) -> Record {
    let mut record = vec![0; len];
    rng.fill(&mut record[..]);
    record
}

/// The record with `count` bits flipped, none in its id.
fn flipped(rng: &mut impl Rng, promise: &Promise, record: &Record, count: usize) -> Record {
    let bits = (0..8 * record.len()).filter(|bit| !promise.id.contains(&(bit / 8)));
    let mut record = record.clone();
    for bit in bits.choose_multiple(rng, count) {
        record[bit / 8] ^= 1 << (bit % 8);
    }
    record
}

/// Up to `size` records, of which two are as far apart as the promise allows.
fn block(rng: &mut impl Rng, promise: &Promise, id: u8, size: usize) -> Vec<Record> {
    let mut middle = random_record(rng, promise.record_len);
    if let Some(first) = middle[promise.id.clone()].first_mut() {
        *first = id;
    }
    let radius = |index| (promise.distance + usize::from(index == 0)) / 2;
    let records = (0..size).map(|index| flipped(rng, promise, &middle, radius(index)));
    records.collect()
}

#[test]
fn every_set_of_one_byte_records_within_the_promise_decodes() {
    for (block_size, distance) in [(2, 1), (2, 3), (3, 2)] {
        let empty = RecordSketch::new(&Promise::one_block(1, block_size, distance)).unwrap();
        let near = |a: u8, b: u8| (a ^ b).count_ones() as usize <= distance;
        let mut sets = vec![Vec::new()];
        while let Some(set) = sets.pop() {
            let records = set.iter().map(|&byte| vec![byte]).collect_vec();
            assert_eq!(sketch(&empty, &records).decode(), Ok(records));
            if set.len() < block_size {
                let fits = |&new: &u8| set.iter().all(|&old| old < new && near(old, new));
                sets.extend(
                    (0..=255)
                        .filter(fits)
                        .map(|new| [&set[..], &[new]].concat()),
                );
            }
        }
    }
}

#[test]
fn every_two_blocks_of_tiny_records_decode() {
    let empty = RecordSketch::new(&Promise::one_block(2, 2, 1).with_blocks(2, 0..1)).unwrap();
    let near = |bodies: &Vec<u8>| bodies.iter().all(|b| (b ^ bodies[0]).count_ones() <= 1);
    let bodies = (0..=2)
        .flat_map(|size| (0..16).combinations(size))
        .filter(near);
    for (first, second) in [(0, 1), (1, 255)] {
        for (low, high) in bodies.clone().cartesian_product(bodies.clone()) {
            let low = low.into_iter().map(|body| vec![first, body]);
            let records = low.chain(high.into_iter().map(|body| vec![second, body]));
            let records = records.collect_vec();
            assert_eq!(sketch(&empty, &records).decode(), Ok(records));
        }
    }
}

#[test]
fn one_message_yields_the_records_that_differ() {
    let mut rng = rng();
    for (promise, trials) in [
        (Promise::one_block(512, 1, 1), 10),
        (Promise::one_block(512, 2, 4), 40),
        (Promise::one_block(513, 9, 7), 20),
        (Promise::one_block(512, 5, 38), 3),
        (Promise::one_block(8192, 3, 5), 2),
        // Weights that are wider than a record.
        (Promise::one_block(16, 16, 6), 10),
        (Promise::one_block(2, 2, 1).with_blocks(3, 1..2), 300),
        (Promise::one_block(512, 2, 3).with_blocks(16, 0..8), 10),
        (Promise::one_block(1024, 6, 4).with_blocks(4, 992..1024), 4),
    ] {
        let empty = RecordSketch::new(&promise).unwrap();
        for trial in 0..trials {
            let mut up_to = |most| rng.random_range(if trial == 0 { most } else { 0 }..=most);
            let sizes = (0..promise.blocks).map(|_| up_to(promise.block_size));
            let blocks = sizes.collect_vec().into_iter().zip(0..);
            let differing = blocks.flat_map(|(size, id)| block(&mut rng, &promise, id, size));
            let differing: BTreeSet<_> = differing.collect();
            let shared = [(); 5].map(|()| random_record(&mut rng, promise.record_len));
            let (left, right): (Vec<_>, Vec<_>) = differing.iter().partition(|_| rng.random());

            let message = sketch(&empty, shared.iter().chain(left)).to_bytes();
            assert_eq!(message.len(), empty.encoded_len());
            let mut ours = sketch(&empty, shared.iter().chain(right));
            (ours.subtract(&RecordSketch::from_bytes(&message).unwrap())).unwrap();
            let expected = differing.into_iter().collect();
            assert!(ours.decode() == Ok(expected), "{promise:?}, trial {trial}");
        }
    }
}

#[test]
fn input_outside_the_promise_is_detected() {
    let mut rng = rng();
    let promise = Promise::one_block(512, 2, 3).with_blocks(2, 0..4);
    let empty = RecordSketch::new(&promise).unwrap();
    for _ in 0..20 {
        let record = random_record(&mut rng, 512);
        let too_far = vec![flipped(&mut rng, &promise, &record, 4), record];
        let too_many = (0..3)
            .flat_map(|id| block(&mut rng, &promise, id, 1))
            .collect();
        let too_large = block(&mut rng, &promise, 0, 5);
        for records in [too_far, too_many, too_large] {
            assert_eq!(
                sketch(&empty, &records).decode(),
                Err(Error::OutsidePromise)
            );
        }
    }
}

/// At this size many sets have the same sums, and only the digest tells them apart.
#[test]
fn no_set_of_tiny_records_decodes_wrongly() {
    let empty = RecordSketch::new(&Promise::one_block(1, 2, 1)).unwrap();
    let records = (0..40).map(|byte| vec![byte]);
    for set in (2..=3).flat_map(|size| records.clone().combinations(size)) {
        match sketch(&empty, &set).decode() {
            Ok(found) => assert_eq!(found, set),
            Err(error) => assert_eq!(error, Error::OutsidePromise),
        }
    }
}

#[test]
fn what_cannot_be_served_is_refused_by_name() {
    let promise = || Promise::one_block(512, 2, 3);
    for (promise, setting) in [
        (Promise::one_block(0, 2, 3), "record length"),
        (Promise::one_block(usize::MAX, 2, 3), "record length"),
        (Promise::one_block(512, 0, 3), "block size"),
        (Promise::one_block(512, 2, 0), "distance"),
        (Promise::one_block(512, 2, 39), "distance"),
        (promise().with_blocks(129, 0..8), "blocks"),
        (promise().with_blocks(2, 0..0), "id length"),
        (promise().with_blocks(2, 0..33), "id length"),
        (promise().with_blocks(2, 510..513), "end of the id"),
    ] {
        assert_eq!(refused(RecordSketch::new(&promise)), setting);
    }
    let mut sketch = RecordSketch::new(&promise()).unwrap();
    let before = sketch.to_bytes();
    assert_eq!(refused(sketch.add(&[1; 511])), "record length");
    let other = RecordSketch::new(&Promise::one_block(512, 2, 4)).unwrap();
    assert_eq!(refused(sketch.subtract(&other)), "distance");
    assert_eq!(sketch.to_bytes(), before);
}

fn small_message(promise: &Promise) -> Vec<u8> {
    let records = [b"ada: 1815".to_vec(), b"ada: 1816".to_vec()];
    sketch(&RecordSketch::new(promise).unwrap(), &records).to_bytes()
}

#[test]
fn a_damaged_message_never_yields_records() {
    let message = small_message(&Promise::one_block(9, 2, 2).with_blocks(2, 0..3));
    let records = RecordSketch::from_bytes(&message).unwrap().decode();
    for at in 0..message.len() {
        assert!(RecordSketch::from_bytes(&message[..at]).is_err());
        for flip in [1, 4, 0x80] {
            let mut damaged = message.clone();
            damaged[at] ^= flip;
            assert!(RecordSketch::from_bytes(&damaged).is_err());
            let forged = RecordSketch::from_bytes(&resealed(damaged)).and_then(|s| s.decode());
            assert!(forged.is_err() || (at >= message.len() - 4 && forged == records));
        }
    }
    let mut newer = message;
    newer[4] = 2;
    let error = RecordSketch::from_bytes(&newer).unwrap_err();
    assert_eq!(error, Error::UnknownVersion { found: 2, known: 1 });
}

#[test]
fn the_bytes_never_change() {
    let promises = [
        ("one-block", Promise::one_block(9, 2, 2)),
        (
            "wide-tags",
            Promise::one_block(9, 3, 8).with_blocks(2, 0..3),
        ),
    ];
    let actual = promises.map(|(name, promise)| (name.to_owned(), small_message(&promise)));
    assert_golden(include_str!("golden/similar.txt"), actual);
}
