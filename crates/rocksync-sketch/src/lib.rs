//! Linear sketches of sets.

mod digest;
mod element;
mod error;
mod params;
mod registry;
mod scheme;

pub use digest::{Digest, Fingerprint, HashedRow, KeyHash};
pub use element::Element;
pub use error::Error;
pub use params::Params;
pub use registry::Registry;
pub use scheme::{Decoded, Description, Scheme, Side, Sketch};
