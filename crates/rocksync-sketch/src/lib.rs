//! Linear sketches of sets.

pub mod conformance;
pub mod listing;
pub mod many;
pub mod similar;

mod bch;
mod berlekamp_massey;
mod binary_field;
mod bits;
mod checked;
mod digest;
mod element;
mod element_digest;
mod envelope;
mod error;
mod field;
mod iblt;
mod layout;
mod mix;
mod params;
mod part;
mod registry;
mod scheme;
mod sharded;
mod simple_table;
mod sizing;
mod stashed;
mod tally;
mod ternary_field;
mod word;
mod xor;

pub use bch::Bch;
pub use checked::Checked;
pub use digest::{Digest, Fingerprint, HashedRow, KeyHash};
pub use element::Element;
pub use element_digest::ElementDigest;
pub use error::Error;
pub use iblt::{Iblt, IbltLayout, IbltSketch, Peeled};
pub use params::Params;
pub use part::Part;
pub use registry::Registry;
pub use scheme::{Decoded, Description, Scheme, Side, Sketch};
pub use sharded::ShardedSketch;
pub use stashed::{Signed, Stash};
pub use tally::Precision;
pub use xor::Xor;
