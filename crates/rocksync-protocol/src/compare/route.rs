//! Chooses how to compare a family, from an estimate of its difference.

use std::sync::Arc;

use rocksync_sketch::{Bch, Params, Precision, Registry, Scheme};

use super::family::Family;
use super::peers::Peers;
use crate::Error;
use crate::search::{halvings, share};
use crate::wire::Query;
use crate::wire::link::{next_answer, of_len};

/// The digests of all the windows are held at once. One that proves too large is split later.
const MAX_DEPTH: u32 = 12;
/// The most elements expected in a window, over all the members.
const WINDOW_ELEMENTS: f64 = 8192.0;
/// The most rows in a window that is listed, so that progress shows.
const LISTED_WINDOW_ROWS: f64 = 65_536.0;
/// Where there are no more rows than this for each element that differs, listing them is cheaper.
const LISTED_ROWS_PER_ELEMENT: f64 = 2.0;
/// The capacity of a part that is sketched from the ledger.
const RESKETCH_CAPACITY: usize = 32;
/// The most bytes of sketches to hold from one replica.
pub(super) const MAX_SKETCH_BYTES: usize = 2 << 20;

pub(super) struct Route {
    /// The depth of its windows.
    pub(super) depth: u32,
    /// `None` to list the rows.
    pub(super) sketching: Option<Sketching>,
}

pub(super) struct Sketching {
    pub(super) scheme: Arc<dyn Scheme>,
    pub(super) params: Params,
    /// The depth of the parts to try first.
    pub(super) depth: u32,
}

impl Route {
    pub(super) fn choose(
        peers: &mut Peers<'_>,
        family: &Family<'_>,
        registry: &Registry,
        forced: Option<&Arc<dyn Scheme>>,
    ) -> Result<Self, Error> {
        let rows = || family.members.iter().map(|member| member.digest().rows);
        let most_rows = rows().max().unwrap_or(0) as f64;
        let listing = Self {
            depth: halvings(most_rows, LISTED_WINDOW_ROWS).min(MAX_DEPTH),
            sketching: None,
        };
        if rows().any(|rows| rows == 0) {
            return Ok(listing);
        }
        let estimates = estimates(peers, family)?;
        let largest = estimates.iter().copied().fold(0.0, f64::max);
        if most_rows <= largest * LISTED_ROWS_PER_ELEMENT {
            return Ok(listing);
        }
        let kept = kept(family, registry);
        let kept = kept.filter(|(kept, _)| forced.is_none_or(|f| f.name() == kept.name()));
        let (scheme, params) = kept.unwrap_or_else(|| {
            let scheme = forced.cloned().unwrap_or_else(|| Arc::new(Bch));
            (scheme, Params::new(RESKETCH_CAPACITY))
        });
        let part_depth = halvings(largest, params.capacity as f64 / 2.0);
        // Leaves room for the parts to be halved twice.
        let bytes = 4.0 * scheme.encoded_len(params)? as f64 / share(1.0, part_depth);
        let depth = halvings(estimates.iter().sum(), WINDOW_ELEMENTS)
            .max(halvings(bytes, MAX_SKETCH_BYTES as f64).min(part_depth))
            .min(MAX_DEPTH);
        Ok(Self {
            depth,
            sketching: Some(Sketching {
                scheme,
                params,
                depth: part_depth,
            }),
        })
    }
}

/// About how many elements lie between the first member and each.
fn estimates(peers: &mut Peers<'_>, family: &Family<'_>) -> Result<Vec<f64>, Error> {
    let precision = Precision::Fine;
    let queries = family.queries(|_, family| [Query::Tally { family, precision }]);
    let tallies = peers.ask(queries, |_, mut answers| {
        of_len(next_answer!(answers, Tally)?, precision.encoded_len())
    })?;
    let estimate = |tally: &Vec<u8>| precision.estimate(&tallies[0], tally) as f64;
    Ok(tallies.iter().map(estimate).collect())
}

/// The sketch that every member can give without reading its ledger, if there is one.
fn kept(family: &Family<'_>, registry: &Registry) -> Option<(Arc<dyn Scheme>, Params)> {
    let shapes = || family.members.iter().filter_map(|m| Some(&m.held?.1.kept));
    let smallest = shapes().min_by_key(|shape| shape.params.capacity)?;
    let (scheme, params) = (registry.get(&smallest.scheme).ok()?, smallest.params);
    let alike = shapes().all(|shape| {
        let nested = scheme.nests() && shape.params.with_capacity(params.capacity) == params;
        shape.scheme == smallest.scheme && (nested || shape.params == params)
    });
    let fits = (1..=MAX_SKETCH_BYTES).contains(&scheme.encoded_len(params).ok()?);
    (alike && fits).then_some((scheme, params))
}
