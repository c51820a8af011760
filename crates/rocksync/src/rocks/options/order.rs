//! The comparators that rocksync can supply for another program's database.

use std::cmp::Ordering;
use std::collections::BTreeMap;

use rocksdb::Options;

#[allow(unused_imports)]
use crate::rocks::compat::OptionsBefore25 as _;
use crate::rocks::files::{OptionsFile, Section};
use crate::{KeyOrder, OpenError};

const BYTEWISE: &str = "leveldb.BytewiseComparator";
const REVERSE: &str = "rocksdb.ReverseBytewiseComparator";
const MYROCKS: &str = "RocksDB_SE_v3.10";
const MYROCKS_REVERSE: &str = "rev:RocksDB_SE_v3.10";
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
    /// A stated order does not count here. It serves for reading alone, so that no repair relies on it.
    pub(crate) fn of(family: &Section) -> Self {
        Self::named(family.object("comparator").as_deref().unwrap_or(BYTEWISE))
    }

    fn named(comparator: &str) -> Self {
        match comparator {
            BYTEWISE | MYROCKS => Self::Bytewise,
            REVERSE | MYROCKS_REVERSE => Self::Reverse,
            "rocksdict" => Self::Rocksdict,
            _ => Self::Unknown,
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

pub(super) fn is_myrocks(family: &Section) -> bool {
    let comparator = family.object("comparator");
    matches!(comparator.as_deref(), Some(MYROCKS | MYROCKS_REVERSE))
}

impl From<KeyOrder> for Order {
    fn from(stated: KeyOrder) -> Self {
        match stated {
            KeyOrder::Bytewise => Self::Bytewise,
            KeyOrder::ReverseBytewise => Self::Reverse,
        }
    }
}

impl OptionsFile {
    pub(crate) fn state_orders(
        &mut self,
        orders: &BTreeMap<String, KeyOrder>,
    ) -> Result<(), OpenError> {
        for (name, order) in orders {
            match Order::named(name) {
                Order::Unknown => drop(self.stated_orders.insert(name.clone(), *order)),
                known if known == Order::from(*order) => {}
                _ => {
                    return Err(OpenError::Config {
                        setting: "comparator",
                        reason: format!(
                            "{name:?} is known to have another order; state none for it"
                        ),
                    });
                }
            }
        }
        Ok(())
    }

    pub(crate) fn stated_order(&self, family: &Section) -> Option<KeyOrder> {
        let name = family.object("comparator")?;
        self.stated_orders.get(&name).copied()
    }
}

/// Options with a family's comparator, under the name that its files record.
pub(super) fn with_comparator(
    mut options: Options,
    family: &Section,
    stated: Option<KeyOrder>,
) -> Result<Options, rocksdb::Error> {
    let name = family
        .object("comparator")
        .unwrap_or_else(|| BYTEWISE.into());
    if stated.is_some() {
        // In a file that is out of order a seek can land further back, again and again.
        options.set_max_sequential_skip_in_iterations(u64::MAX);
    }
    match stated.map_or_else(|| Order::of(family), Order::from) {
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
