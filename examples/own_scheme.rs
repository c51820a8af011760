//! Registers a scheme of its own, checks it with the conformance suite, and keeps a family's sketch with it.
//!
//! The scheme is as small as one can be: the count of the elements, their sum, and the sum of
//! their squares to tell one element from several. It lists a difference
//! of one element, which is enough for a shard if there are many shards.
//!
//! `cargo run -p rocksync-examples --bin own-scheme`

use anyhow::Result;
use rocksync::rocksdb::DB;
use rocksync::sketch::{
    Decoded, Description, Element, Error, Params, Registry, Scheme, Side, Sketch, conformance,
};
use rocksync::{Config, Db, FamilyConfig, Layout};

const NAME: &str = "moments";

#[derive(Debug)]
struct Moments;

/// The sums of the elements' powers 0, 1 and 2, modulo 2^128.
#[derive(Clone, Debug)]
struct Sums {
    params: Params,
    sums: [u128; 3],
}

impl Scheme for Moments {
    fn name(&self) -> &str {
        NAME
    }

    fn description(&self) -> Description {
        Description::new("lists a difference of one element", "48 bytes")
    }

    fn encoded_len(&self, params: Params) -> Result<usize, Error> {
        match params.capacity {
            1 => Ok(48),
            other => Err(Error::Unsupported {
                setting: "capacity",
                reason: format!("{other} is not 1"),
            }),
        }
    }

    fn empty(&self, params: Params) -> Result<Box<dyn Sketch>, Error> {
        self.read(params, &[0; 48])
    }

    fn read(&self, params: Params, bytes: &[u8]) -> Result<Box<dyn Sketch>, Error> {
        self.encoded_len(params)?;
        match bytes.as_chunks() {
            (&[a, b, c], []) => Ok(Box::new(Sums {
                params,
                sums: [a, b, c].map(u128::from_le_bytes),
            })),
            _ => Err(Error::Malformed(format!("{} bytes, not 48", bytes.len()))),
        }
    }
}

fn powers(element: Element) -> [u128; 3] {
    let value = u128::from(element.get());
    [1, value, value * value]
}

impl Sums {
    fn combine(&mut self, terms: [u128; 3], with: fn(u128, u128) -> u128) {
        self.sums = std::array::from_fn(|power| with(self.sums[power], terms[power]));
    }

    fn update(&mut self, elements: &[Element], with: fn(u128, u128) -> u128) -> Result<(), Error> {
        self.params.check_elements(elements)?;
        elements
            .iter()
            .for_each(|&element| self.combine(powers(element), with));
        Ok(())
    }
}

impl Sketch for Sums {
    fn scheme(&self) -> &str {
        NAME
    }

    fn params(&self) -> Params {
        self.params
    }

    fn add(&mut self, elements: &[Element]) -> Result<(), Error> {
        self.update(elements, u128::wrapping_add)
    }

    fn remove(&mut self, elements: &[Element]) -> Result<(), Error> {
        self.update(elements, u128::wrapping_sub)
    }

    fn merge(&mut self, other: &dyn Sketch) -> Result<(), Error> {
        other
            .matching(self)
            .map(|other| other.sums)
            .map(|sums| self.combine(sums, u128::wrapping_add))
    }

    fn subtract(&mut self, other: &dyn Sketch) -> Result<(), Error> {
        other
            .matching(self)
            .map(|other| other.sums)
            .map(|sums| self.combine(sums, u128::wrapping_sub))
    }

    fn decode(&self) -> Result<Vec<Decoded>, Error> {
        if self.sums == [0; 3] {
            return Ok(Vec::new());
        }
        let sides = [
            (Side::Left, self.sums),
            (Side::Right, self.sums.map(u128::wrapping_neg)),
        ];
        let lone = sides.into_iter().find_map(|(side, sums)| {
            let element = Element::new(sums[1] as u64)
                .ok()
                .filter(|&element| powers(element) == sums)?;
            self.params
                .check_elements(&[element])
                .ok()
                .map(|()| Decoded {
                    element,
                    side: Some(side),
                })
        });
        lone.map(|decoded| vec![decoded])
            .ok_or(Error::TooManyDifferences { capacity: 1 })
    }

    fn to_bytes(&self) -> Vec<u8> {
        self.sums.map(u128::to_le_bytes).concat()
    }

    fn boxed_clone(&self) -> Box<dyn Sketch> {
        Box::new(self.clone())
    }
}

fn main() -> Result<()> {
    conformance::check(&Moments, Params::new(1))?;
    println!("{NAME} conforms");

    let mut registry = Registry::default();
    registry.register(Moments)?;
    let family = FamilyConfig::default().layout(Layout::new(NAME).shard_capacity(1));
    let config = Config::default().registry(registry).other_families(family);

    let dir = tempfile::tempdir()?;
    let left = Db::attach(DB::open_default(dir.path().join("left"))?, config.clone())?;
    let right = Db::attach(DB::open_default(dir.path().join("right"))?, config)?;
    for id in 0..20_000 {
        left.put(format!("row:{id}"), "same")?;
        if id % 5_000 != 0 {
            right.put(format!("row:{id}"), "same")?;
        }
    }

    let report = left.diff(&right, |row| {
        println!(
            "{:?}: {}",
            row.kind,
            row.key.unwrap_or_default().escape_ascii()
        )
    })?;
    println!(
        "{} rows differ under {}",
        report.differences(),
        left.status()?.families[0].scheme
    );
    Ok(())
}
