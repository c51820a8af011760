//! "Coding for IBLTs with Listing Guarantees": every small set is listed, within each theorem's size.

use anyhow::Result;
use itertools::Itertools;
use rand_chacha::ChaCha8Rng;
use rocksync_sketch::listing::{CountingTable, Listing};
use rocksync_sketch::{Bch, Element, Error, Params, Scheme};

use crate::claim::Claim;

enum Table {
    Counting,
    Listing(Listing),
    Bch,
}

struct Theorem {
    name: &'static str,
    table: Table,
    /// Its size in bits, from r = lg n and d.
    bound: fn(f64, f64) -> f64,
    /// The capacities and element widths to go through exhaustively.
    small: &'static [(usize, u32)],
}

pub(crate) fn claims(_: &mut ChaCha8Rng) -> Result<Vec<Claim>> {
    let theorems = theorems();
    let mut claims = Vec::new();
    for theorem in &theorems {
        for &(capacity, bits) in theorem.small {
            claims.push(theorem.exhaustive(Params::new(capacity).with_bits(bits))?);
        }
    }
    claims.push(every_size(&theorems));
    claims.extend(counterexamples()?);
    Ok(claims)
}

fn theorems() -> [Theorem; 7] {
    let theorem = |name, table, small, bound| Theorem {
        name,
        table,
        bound,
        small,
    };
    let listing = Table::Listing;
    [
        theorem("theorem 1", Table::Counting, &[(3, 8), (4, 6)], |r, d| {
            (r + 2.0) * if d < 4.0 { r + 1.0 } else { 2.0 * r + 1.0 }
        }),
        theorem(
            "theorem 2",
            listing(Listing::peeling()),
            &[(3, 8)],
            |r, _| (r + 1.0).powi(2),
        ),
        theorem(
            "theorem 2, k = 3",
            listing(Listing::sparse_peeling(3)),
            &[(3, 7)],
            |r, _| {
                let enough = |m: &f64| m * (m - 1.0) * (m - 2.0) / 6.0 >= r.exp2();
                let lambda = (3..).map(f64::from).find(enough).unwrap_or(0.0);
                (r + 1.0) * (lambda + 1.0)
            },
        ),
        theorem("theorem 3, `bch`", Table::Bch, &[(4, 6)], |r, d| d * r),
        theorem(
            "construction 1",
            listing(Listing::one_cell()),
            &[(2, 10), (3, 7)],
            |r, d| (2.0 * r.exp2() / ((r / d).exp2() - 2.0)).ceil() * r,
        ),
        theorem(
            "construction 2",
            listing(Listing::two_cells()),
            &[(4, 6)],
            |r, d| {
                let half = (d / 2.0).ceil().max(2.0);
                ((2.0 * r.exp2() / ((r / half).exp2() - 2.0)).ceil() + 1.0) * r
            },
        ),
        theorem(
            "construction 3",
            listing(Listing::rings()),
            &[(4, 6)],
            |r, _| (2.0 * (2.0 * r.exp2() / (3.0 * (r / 2.0).exp2() - 4.0)).ceil() + 1.0) * r,
        ),
    ]
}

impl Table {
    fn bits(&self, params: Params) -> Result<usize, Error> {
        match self {
            Self::Counting => Ok(CountingTable::new(params)?.size().bits),
            Self::Listing(listing) => Ok(listing.size(params)?.bits),
            // Eight times the capacity fills whole bytes, so no padding is counted.
            Self::Bch => Bch.encoded_len(params.with_capacity(8 * params.capacity)),
        }
    }

    fn lists(&self, params: Params, set: &[Element]) -> Result<bool, Error> {
        let mut sketch = match self {
            Self::Counting => {
                let mut table = CountingTable::new(params)?;
                set.iter().try_for_each(|&element| table.insert(element))?;
                return Ok(table.list().is_ok_and(|list| list == set));
            }
            Self::Listing(listing) => listing.empty(params)?,
            Self::Bch => Bch.empty(params)?,
        };
        sketch.add(set)?;
        Ok((sketch.decode()).is_ok_and(|list| list.iter().map(|d| &d.element).eq(set)))
    }
}

impl Theorem {
    fn bound(&self, params: Params) -> f64 {
        (self.bound)(params.bits.into(), params.capacity as f64)
    }

    fn exhaustive(&self, params: Params) -> Result<Claim> {
        let (d, r) = (params.capacity, params.bits);
        let universe: Vec<_> = (1..1 << r).map(Element::new).try_collect()?;
        let (mut sets, mut listed) = (0, 0);
        for set in (0..=d).flat_map(|size| universe.iter().copied().combinations(size)) {
            sets += 1;
            listed += usize::from(self.table.lists(params, &set)?);
        }
        let lower = d as f64 * (f64::from(r) - (d as f64).log2());
        let (bits, upper) = (self.table.bits(params)?, self.bound(params));
        Ok(Claim {
            statement: format!("{}: any {d} elements of {r} bits", self.name),
            paper: format!("at most {upper} bits; lower bound {lower:.1}"),
            ours: format!("{bits} bits; lists {listed} of {sets} sets"),
            holds: listed == sets && (lower..=upper).contains(&(bits as f64)),
        })
    }
}

fn every_size(theorems: &[Theorem]) -> Claim {
    let (mut served, mut within) = (0, 0);
    for (theorem, capacity, bits) in itertools::iproduct!(theorems, 1..=32, 1..=64) {
        let params = Params::new(capacity).with_bits(bits);
        if let Ok(bits) = theorem.table.bits(params) {
            served += 1;
            within += usize::from(bits as f64 <= theorem.bound(params));
        }
    }
    Claim {
        statement: "every table served, to d = 32 and 64 bits".to_owned(),
        paper: "within its theorem's size".to_owned(),
        ours: format!("{within} of {served} are"),
        holds: served > 0 && within == served,
    }
}

/// Why constructions 2 and 3 are repaired: for each, two sets of four that it cannot tell apart.
fn counterexamples() -> Result<[Claim; 2]> {
    let path = Printed {
        name: "construction 2",
        repaired: Listing::two_cells(),
        field_bits: 9,
        blocks: &[(0, 1), (1, 2)],
    };
    let triangle = Printed {
        name: "construction 3",
        repaired: Listing::rings(),
        field_bits: 3,
        blocks: &[(0, 1), (1, 2), (0, 2)],
    };
    Ok([
        path.refute([
            [(0, 57), (0, 161), (0, 239), (0, 275)],
            [(0, 356), (1, 43), (1, 453), (1, 500)],
        ])?,
        triangle.refute([
            [(0, 2), (2, 3), (2, 4), (2, 7)],
            [(0, 3), (0, 4), (0, 7), (2, 2)],
        ])?,
    ])
}

/// A two-cell matrix for d = 4 as the paper has it: (x, x³) in one cell, and (x⁵, x⁷) in another.
struct Printed {
    name: &'static str,
    repaired: Listing,
    field_bits: u32,
    /// Each block's two cells.
    blocks: &'static [(u32, u32)],
}

impl Printed {
    /// The cells end to end, for elements that are given as a block and a label.
    fn table(&self, set: &[(u64, u64)]) -> Result<u64> {
        let (cell_bits, mut table) = (2 * self.field_bits, 0);
        for &(block, label) in set {
            let mut column = Bch.empty(Params::new(4).with_bits(self.field_bits))?;
            column.add(&[Element::new(label)?])?;
            let bytes = column.to_bytes().into_iter().rev();
            let column = bytes.fold(0, |bits, byte| bits << 8 | u64::from(byte));
            let (upper, lower) = self.blocks[block as usize];
            table ^= (column % (1 << cell_bits)) << (upper * cell_bits);
            table ^= (column >> cell_bits) << (lower * cell_bits);
        }
        Ok(table)
    }

    fn refute(&self, sets: [[(u64, u64); 4]; 2]) -> Result<Claim> {
        let params = Params::new(4).with_bits(2 * self.field_bits);
        let confused = self.table(&sets[0])? == self.table(&sets[1])?;
        let element = |(block, label)| Element::new(block * ((1 << self.field_bits) - 1) + label);
        let mut listed = 0;
        for set in sets {
            let set: Vec<_> = set.into_iter().map(element).try_collect()?;
            listed += usize::from(Table::Listing(self.repaired.clone()).lists(params, &set)?);
        }
        let tables = if confused { "one table" } else { "two tables" };
        Ok(Claim {
            statement: format!(
                "{} needs our correction, at {} bits",
                self.name, params.bits
            ),
            paper: format!("as printed, two sets of 4 have {tables}"),
            ours: format!("lists {listed} of the 2"),
            holds: confused && listed == 2,
        })
    }
}
