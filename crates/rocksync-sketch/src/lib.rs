//! Linear sketches of sets: two parties find the elements in which their sets differ, from a
//! message whose size follows the difference and not the sets.
//!
//! A sketch is a sum over its elements. So it is kept current by adding and removing them, and the
//! difference of two sketches is the sketch of the sets' difference. This crate has the sketches
//! alone: it knows nothing of RocksDB, does no I/O, and is not a defence against someone who
//! chooses the elements.
//!
//! ```
//! use rocksync_sketch::{Checked, Element, Params, Registry, Side};
//!
//! let registry = Registry::default();
//! let sketch_of = |values: std::ops::Range<u64>| {
//!     let mut sketch = Checked::new(&*registry.get("iblt")?, Params::new(10))?;
//!     sketch.add(&values.map(Element::new).collect::<Result<Vec<_>, _>>()?)?;
//!     Ok::<_, rocksync_sketch::Error>(sketch)
//! };
//!
//! // One party sends a few hundred bytes for its 100,000 elements.
//! let message = sketch_of(2..100_002)?.to_bytes();
//! assert!(message.len() < 600);
//!
//! // The other subtracts them from its own sketch, and lists what is left.
//! let mut difference = sketch_of(1..100_001)?;
//! difference.subtract(&Checked::read(&registry, &message)?)?;
//! let found: Vec<_> = difference.decode()?.iter().map(|d| (d.element.get(), d.side)).collect();
//! assert_eq!(found, [(1, Some(Side::Left)), (100_001, Some(Side::Right))]);
//! # Ok::<(), rocksync_sketch::Error>(())
//! ```
//!
//! # Schemes
//!
//! A [`Scheme`] makes [`Sketch`]es for some [`Params`], and a [`Registry`] finds it by name.
//!
//! | scheme | decodes up to its capacity | tells sides | suits |
//! | --- | --- | --- | --- |
//! | [`Bch`] | always | no | the fewest bytes, for small differences or in shards |
//! | [`Stash`] | with high probability | no | large differences in few bytes |
//! | [`Signed`] | with high probability | yes | the same, with sides and slower updates |
//! | [`Iblt`] | with high probability | yes | sides with fast updates, and decoding in parallel |
//! | [`Xor`] | with high probability | no | the fastest updates, for large capacities |
//!
//! A bare sketch that is overfull can pass for the sketch of another set. [`Checked`] adds a digest,
//! so that a decode is exact or [`Error::TooManyDifferences`], and a header that names the settings.
//! [`ShardedSketch`] splits a set of rows among many small sketches. A scheme of your own can be
//! checked with [`conformance`].
//!
//! The modules [`listing`], [`many`] and [`similar`] hold sketches with listing guarantees,
//! comparisons among many sets, and the reconciliation of records that differ in few bits.

pub mod conformance;

mod bytes;
mod checked;
mod element;
mod element_digest;
mod error;
mod fields;
mod mix;
mod papers;
mod params;
mod registry;
mod rows;
mod scheme;
mod schemes;

#[doc(hidden)]
pub use bytes::cursor;
pub use checked::Checked;
pub use element::Element;
pub use element_digest::ElementDigest;
pub use error::Error;
pub use papers::{listing, many, similar};
pub use params::Params;
pub use registry::Registry;
pub use rows::digest::{Digest, Fingerprint, HashedRow, KeyHash};
pub use rows::file::{FileHeader, SketchFile};
pub use rows::packed::PackedSketch;
pub use rows::part::Part;
pub use rows::sharded::ShardedSketch;
pub use rows::tally::Precision;
pub use scheme::{Decoded, Description, Scheme, Side, Sketch};
pub use schemes::bch::Bch;
pub use schemes::iblt::{Iblt, IbltLayout, IbltSketch, Peeled};
pub use schemes::stashed::{Signed, Stash};
pub use schemes::xor::Xor;
