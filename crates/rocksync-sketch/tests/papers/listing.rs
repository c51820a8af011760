use std::collections::BTreeSet;

use itertools::Itertools;
use rand::Rng;
use rocksync_sketch::listing::{CountingTable, Listing};
use rocksync_sketch::{Checked, Element, Error, Params, Registry, Scheme, Sketch, conformance};

use crate::{assert_golden, elements, refused, rng};

fn params(capacity: usize, bits: u32) -> Params {
    Params::new(capacity).with_bits(bits)
}

fn sets_up_to(capacity: usize, last: u64) -> impl Iterator<Item = Vec<Element>> {
    (0..=capacity).flat_map(move |size| elements(1..=last).into_iter().combinations(size))
}

fn sketch(scheme: &Listing, params: Params, set: &[Element]) -> Box<dyn Sketch> {
    let mut sketch = scheme.empty(params).unwrap();
    sketch.add(set).unwrap();
    sketch
}

fn counting(params: Params, set: &[Element]) -> CountingTable {
    let mut table = CountingTable::new(params).unwrap();
    set.iter().for_each(|&x| table.insert(x).unwrap());
    table
}

fn assert_lists(scheme: &Listing, params: Params, set: &[Element]) {
    let list = sketch(scheme, params, set).decode();
    let list = list.map(|list| list.iter().map(|d| d.element).collect_vec());
    assert_eq!(list.as_deref(), Ok(set), "{} {params:?}", scheme.name());
}

/// One of each scheme, at a size that it is meant for.
fn realistic() -> Vec<(Listing, Params)> {
    vec![
        (Listing::peeling(), params(3, 64)),
        (Listing::sparse_peeling(16), params(3, 64)),
        (Listing::sparse_peeling(3), params(3, 16)),
        (Listing::one_cell(), params(1, 64)),
        (Listing::one_cell(), params(2, 16)),
        (Listing::one_cell(), params(4, 12)),
        (Listing::two_cells(), params(4, 18)),
        (Listing::two_cells(), params(5, 13)),
        (Listing::two_cells(), params(8, 12)),
        (Listing::two_cells(), params(12, 12)),
        (Listing::rings(), params(4, 8)),
        (Listing::rings(), params(4, 17)),
    ]
}

#[test]
fn every_small_set_is_listed() {
    // Where the universe is too large to go through, its first few blocks stand for it.
    let cases = [
        (Listing::peeling(), 3, 1, 1),
        (Listing::peeling(), 3, 5, 31),
        (Listing::sparse_peeling(1), 3, 4, 15),
        (Listing::sparse_peeling(2), 3, 5, 31),
        (Listing::sparse_peeling(3), 3, 5, 31),
        (Listing::one_cell(), 2, 6, 63),
        (Listing::one_cell(), 3, 6, 20),
        (Listing::one_cell(), 4, 12, 15),
        (Listing::two_cells(), 4, 5, 31),
        (Listing::two_cells(), 4, 6, 21),
        (Listing::two_cells(), 6, 6, 14),
        (Listing::two_cells(), 6, 9, 15),
        (Listing::rings(), 4, 5, 31),
        (Listing::rings(), 4, 6, 35),
    ];
    for (scheme, capacity, bits, last) in cases {
        for set in sets_up_to(capacity, last) {
            assert_lists(&scheme, params(capacity, bits), &set);
        }
    }
}

#[test]
fn extended_peeling_lists_every_small_set() {
    for (capacity, bits) in [(3, 2), (3, 5), (4, 2), (4, 3), (4, 5)] {
        for set in sets_up_to(capacity, (1 << bits) - 1) {
            assert_eq!(counting(params(capacity, bits), &set).list(), Ok(set));
        }
    }
}

#[test]
fn scattered_and_crowded_sets_are_listed_in_large_universes() {
    let mut rng = rng();
    for (scheme, params) in realistic() {
        let last = u64::MAX >> (64 - params.bits);
        for _ in 0..400 {
            // Windows of every width put the elements in one block, in neighbours, and far apart.
            let window = (last >> rng.random_range(0..params.bits)).max(2) - 1;
            let start = [1, rng.random_range(1..=last - window), last - window];
            let start = start[rng.random_range(0..3)];
            let draws = (0..params.capacity).map(|_| start + rng.random_range(0..=window));
            assert_lists(&scheme, params, &elements(draws.collect::<BTreeSet<_>>()));
        }
    }
}

#[test]
fn a_counting_table_lists_what_is_left_after_overflowing() {
    let mut rng = rng();
    for capacity in [3, 4] {
        let params = params(capacity, 64);
        let all = elements((0..100).map(|_| rng.random()).sorted());
        let mut table = counting(params, &all);
        assert_eq!(table.list(), Err(Error::TooManyDifferences { capacity }));
        (all[capacity..].iter()).for_each(|&x| table.remove(x).unwrap());
        let copy = CountingTable::read(params, &table.to_bytes()).unwrap();
        assert_eq!(copy.list().unwrap(), all[..capacity]);
    }
}

#[test]
fn every_listing_conforms() {
    for (scheme, params) in realistic() {
        conformance::check(&scheme, params).unwrap();
    }
}

#[test]
fn an_update_touches_no_more_cells_than_stated() {
    // Cells of 16 and 8 bits show in the bytes.
    for (scheme, params, cell_len) in [
        (Listing::sparse_peeling(3), params(3, 15), 2),
        (Listing::one_cell(), params(2, 8), 1),
    ] {
        let stated = scheme.size(params).unwrap().cells_per_update;
        for element in elements(1..=255) {
            let bytes = sketch(&scheme, params, &[element]).to_bytes();
            let touched = bytes.chunks(cell_len).filter(|c| c.iter().any(|&b| b != 0));
            assert_eq!(touched.count(), stated);
        }
    }
}

#[test]
fn a_listing_can_be_registered_and_read_by_name() {
    let mut table = Checked::new(&Listing::rings(), params(4, 12)).unwrap();
    table.add(&elements([5, 4000])).unwrap();
    let mut registry = Registry::default();
    assert!(Checked::read(&registry, &table.to_bytes()).is_err());
    registry.register(Listing::rings()).unwrap();
    let copy = Checked::read(&registry, &table.to_bytes()).unwrap();
    assert_eq!(copy.decode().unwrap().len(), 2);
}

#[test]
fn what_cannot_be_served_is_refused_by_name() {
    for (scheme, capacity, bits, setting) in [
        (Listing::peeling(), 4, 64, "capacity"),
        (Listing::peeling(), 3, 65, "bits"),
        (Listing::sparse_peeling(0), 3, 8, "k"),
        (Listing::sparse_peeling(1), 3, 64, "bits"),
        (Listing::sparse_peeling(3), 3, 64, "bits"),
        (Listing::one_cell(), 0, 8, "capacity"),
        (Listing::one_cell(), 2, 64, "bits"),
        (Listing::one_cell(), 5, 9, "bits"),
        (Listing::two_cells(), 13, 20, "capacity"),
        (Listing::two_cells(), 4, 64, "bits"),
        (Listing::rings(), 5, 16, "capacity"),
        (Listing::rings(), 4, 3, "bits"),
    ] {
        assert_eq!(refused(scheme.empty(params(capacity, bits))), setting);
    }
    assert!(Listing::sparse_peeling(4).size(params(3, 64)).is_ok());
    assert_eq!(refused(CountingTable::new(params(5, 8))), "capacity");
    let wide = counting(params(3, 8), &[]).insert(Element::new(256).unwrap());
    assert!(matches!(wide, Err(Error::ElementTooWide { .. })));
    let mut two = sketch(&Listing::sparse_peeling(2), params(3, 8), &[]);
    let three = sketch(&Listing::sparse_peeling(3), params(3, 8), &[]);
    assert_eq!(refused(two.subtract(&*three)), "scheme");
}

#[test]
fn the_bytes_never_change() {
    let set = elements([1, 77, 200]);
    let schemes = [
        Listing::peeling(),
        Listing::sparse_peeling(3),
        Listing::one_cell(),
        Listing::two_cells(),
        Listing::rings(),
    ];
    let schemes = schemes.map(|s| (s.name().into(), sketch(&s, params(3, 8), &set).to_bytes()));
    let tables = [3, 4].map(|d| {
        (
            format!("counting-{d}"),
            counting(params(d, 8), &set).to_bytes(),
        )
    });
    assert_golden(
        include_str!("golden/listing.txt"),
        schemes.into_iter().chain(tables),
    );
}
