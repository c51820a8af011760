//! The keys of the store. Numbers are big-endian, so keys sort as their numbers do.

/// The entries of format 1, which had no runs.
pub(super) const OLD_ENTRIES: u8 = 1;
pub(super) const META: u8 = 2;

pub(super) const HEADER: [u8; 2] = [META, 0];
pub(super) const CHECKPOINTS: [u8; 2] = [META, 1];
pub(super) const FAMILIES: [u8; 2] = [META, 2];
const SKETCHES: [u8; 2] = [META, 3];
pub(super) const LEDGERS: [u8; 2] = [META, 4];
pub(super) const NEXT_RUN: [u8; 2] = [META, 5];
/// In a copy of a state of format 1: that state's checkpoint.
pub(super) const COPIED_FROM: [u8; 2] = [META, 6];
const SPLIT_KEYS: [u8; 2] = [META, 7];
const CEILINGS: [u8; 2] = [META, 8];
const SMALL_RUNS: u8 = 3;

pub(super) fn checkpoint(number: u64) -> Vec<u8> {
    [&CHECKPOINTS[..], &number.to_be_bytes()].concat()
}

pub(super) fn family(id: u32) -> Vec<u8> {
    [&FAMILIES[..], &id.to_be_bytes()].concat()
}

/// The start of the keys of a family's sketch.
pub(super) fn sketch(family: u32) -> Vec<u8> {
    [&SKETCHES[..], &family.to_be_bytes()].concat()
}

pub(super) fn sketch_piece(family: u32, piece: u32) -> Vec<u8> {
    [&sketch(family)[..], &piece.to_be_bytes()].concat()
}

/// No split key is empty, and that place holds what is common to them all.
pub(super) fn split_key(family: u32, key: &[u8]) -> Vec<u8> {
    [&SPLIT_KEYS[..], &family.to_be_bytes(), key].concat()
}

pub(super) fn ledger(number: u32) -> Vec<u8> {
    [&LEDGERS[..], &number.to_be_bytes()].concat()
}

pub(super) fn small_run(number: u64) -> Vec<u8> {
    [&[SMALL_RUNS][..], &number.to_be_bytes()].concat()
}

pub(super) fn ceiling(run: u64) -> Vec<u8> {
    [&CEILINGS[..], &run.to_be_bytes()].concat()
}
