//! The comparators that rocksync can supply for another program's database.

use std::cmp::Ordering;

use rocksdb::Options;

#[allow(unused_imports)]
use crate::rocks::compat::OptionsBefore25 as _;
use crate::rocks::files::Section;

const BYTEWISE: &str = "leveldb.BytewiseComparator";
const REVERSE: &str = "rocksdb.ReverseBytewiseComparator";
/// The first byte of an integer key in `rocksdict`'s default mode.
const ROCKSDICT_INTEGER: u8 = 3;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Order {
    Bytewise,
    Reverse,
    /// Integer keys by their value, and all else bytewise.
    Rocksdict,
    #[default]
    Unknown,
}

impl Order {
    pub(crate) fn of(family: &Section) -> Self {
        match family.object("comparator").as_deref() {
            None | Some(BYTEWISE | "RocksDB_SE_v3.10") => Self::Bytewise,
            Some(REVERSE | "rev:RocksDB_SE_v3.10") => Self::Reverse,
            Some("rocksdict") => Self::Rocksdict,
            Some(_) => Self::Unknown,
        }
    }

    pub(crate) fn compare(self, a: &[u8], b: &[u8]) -> Ordering {
        match (self, a, b) {
            (Self::Reverse, ..) => b.cmp(a),
            (Self::Rocksdict, [ROCKSDICT_INTEGER, a @ ..], [ROCKSDICT_INTEGER, b @ ..]) => {
                compare_integers(a, b)
            }
            _ => a.cmp(b),
        }
    }
}

/// Options with a family's comparator, under the name that its files record.
pub(super) fn with_comparator(
    mut options: Options,
    family: &Section,
) -> Result<Options, rocksdb::Error> {
    let name = family
        .object("comparator")
        .unwrap_or_else(|| BYTEWISE.into());
    match Order::of(family) {
        order if order != Order::Unknown && name != BYTEWISE && name != REVERSE => {
            options.set_comparator(&name, Box::new(move |a, b| order.compare(a, b)));
            Ok(options)
        }
        _ => options.get_options_from_string(format!("comparator={name}")),
    }
}

/// Compares big-endian numbers in two's complement, of any length.
fn compare_integers(a: &[u8], b: &[u8]) -> Ordering {
    let len = a.len().max(b.len());
    let is_negative = |number: &[u8]| number.first().is_some_and(|first| *first >= 0x80);
    let byte = |number: &[u8], at: usize| match (at + number.len()).checked_sub(len) {
        Some(at) => number[at],
        None => 0xff * u8::from(is_negative(number)),
    };
    let widened = |number| (0..len).map(move |at| byte(number, at));
    (is_negative(b).cmp(&is_negative(a))).then_with(|| widened(a).cmp(widened(b)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn integers_of_any_length_are_ordered_by_value() {
        let numbers = [
            -70_000i32, -32_769, -256, -129, -128, -1, 0, 1, 127, 128, 255, 256, 70_000,
        ];
        let spellings = |number: i32| {
            let fits = move |len: &usize| number << (32 - 8 * len) >> (32 - 8 * len) == number;
            (1..=4)
                .filter(fits)
                .map(move |len| number.to_be_bytes()[4 - len..].to_vec())
        };
        for (a, b) in numbers.iter().flat_map(|a| numbers.map(|b| (*a, b))) {
            for left in spellings(a) {
                assert!(
                    spellings(b).all(|right| compare_integers(&left, &right) == a.cmp(&b)),
                    "{a}, {b}"
                );
            }
        }
    }
}
