use std::collections::BTreeSet;
use std::hint::black_box;

use anyhow::{Result, ensure};
use rand::Rng;
use rand::rngs::StdRng;
use rocksync_sketch::{Element, Params, Scheme, Sketch};

use crate::peer::{Path, Peer};
use crate::timing::Runner;

/// `len` distinct elements in ascending order, or every element if there are fewer.
pub fn random_set(rng: &mut StdRng, bits: u32, len: usize) -> Vec<Element> {
    let largest = u64::MAX >> (64 - bits);
    let mut set = BTreeSet::new();
    while (set.len() as u64) < largest.min(len as u64) {
        set.extend(Element::new(rng.random_range(1..=largest)));
    }
    set.into_iter().collect()
}

/// Random sets to sketch. There are several, so that the processor cannot learn one's branches.
pub struct Workload {
    params: Params,
    sets: Vec<Vec<Element>>,
}

impl Workload {
    pub fn new(rng: &mut StdRng, params: Params, sets: usize, len: usize) -> Self {
        let sets = (0..sets)
            .map(|_| random_set(rng, params.bits, len))
            .collect();
        Self { params, sets }
    }

    /// Adds a set, `batch` elements a call. An operation is an element.
    pub fn updates(&self, scheme: &dyn Scheme, batch: usize) -> Result<Runner<'_>> {
        let (mut sketch, set) = (scheme.empty(self.params)?, &self.sets[0]);
        Ok(Box::new(move || {
            for elements in set.chunks(batch) {
                sketch.add(black_box(elements))?;
            }
            black_box(&mut sketch);
            Ok(set.len())
        }))
    }

    pub fn peer_updates(&self) -> Result<Runner<'_>> {
        let (mut peer, set) = (Peer::new(self.params, Path::Clmul)?, &self.sets[0]);
        Ok(Box::new(move || {
            peer.add(set);
            Ok(set.len())
        }))
    }

    /// Decodes each set and checks the list. An operation is a decode.
    pub fn decodes(&self, scheme: &dyn Scheme) -> Result<Runner<'_>> {
        let sketches = self.sketches(scheme)?;
        Ok(Box::new(move || {
            for (sketch, set) in sketches.iter().zip(&self.sets) {
                let listed = sketch.decode()?.into_iter().map(|decoded| decoded.element);
                ensure!(
                    listed.eq(set.iter().copied()),
                    "{} decoded wrongly",
                    sketch.scheme()
                );
            }
            Ok(sketches.len())
        }))
    }

    pub fn peer_decodes(&self) -> Result<Runner<'_>> {
        let mut peers = Vec::new();
        for set in &self.sets {
            let mut peer = Peer::new(self.params, Path::Clmul)?;
            peer.add(set);
            peers.push(peer);
        }
        Ok(Box::new(move || {
            for (peer, set) in peers.iter().zip(&self.sets) {
                ensure!(
                    peer.decode().as_ref() == Some(set),
                    "minisketch decoded wrongly"
                );
            }
            Ok(peers.len())
        }))
    }

    /// Tries those sketches that do not decode. An operation is a refusal.
    pub fn refusals(&self, scheme: &dyn Scheme) -> Result<Runner<'_>> {
        let mut sketches = self.sketches(scheme)?;
        sketches.retain(|sketch| sketch.decode().is_err());
        ensure!(!sketches.is_empty(), "every overfull sketch decoded");
        Ok(Box::new(move || {
            Ok(sketches
                .iter()
                .filter(|sketch| sketch.decode().is_err())
                .count())
        }))
    }

    fn sketches(&self, scheme: &dyn Scheme) -> Result<Vec<Box<dyn Sketch>>> {
        let sketch_of = |set: &Vec<Element>| {
            let mut sketch = scheme.empty(self.params)?;
            sketch.add(set)?;
            Ok(sketch)
        };
        self.sets.iter().map(sketch_of).collect()
    }
}
