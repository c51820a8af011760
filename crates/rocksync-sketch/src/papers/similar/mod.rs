//! Reconciling fixed-width records that differ in few bits, in one message that yields the records.
//!
//! It follows "Reconciling Similar Sets of Data" (Gabrys and Farnoud). The [`Promise`] is that the
//! records which only one side has fall into at most t *blocks*, each of at most h records of n
//! bits that are within ℓ bits of one another. A general scheme sends all t·h records. This one
//! sends one record for each block, and about ℓ·lg n bits for each of the others.
//!
//! ```
//! use rocksync_sketch::similar::{Promise, RecordSketch};
//!
//! // Up to 2 records of 512 bytes, within 3 bits of each other.
//! let promise = Promise::one_block(512, 2, 3);
//! let old = vec![7; 512];
//! let mut new = old.clone();
//! new[100] ^= 0b101;
//!
//! let mut theirs = RecordSketch::new(&promise)?;
//! theirs.add(&new)?;
//! let message = theirs.to_bytes();
//!
//! let mut ours = RecordSketch::new(&promise)?;
//! ours.add(&old)?;
//! ours.subtract(&RecordSketch::from_bytes(&message)?)?;
//! assert_eq!(ours.decode()?, [new, old]);
//! # Ok::<(), rocksync_sketch::Error>(())
//! ```
//!
//! # How it works
//!
//! A record's *tag* is its id and its syndrome under a code that corrects ℓ errors. The first part
//! of the message is a BCH sketch of the tags (the paper's w₁). It gives the blocks, and each
//! record's offset from its block's first record, the *center*. The second part (w₂) is t sums,
//! in a field as wide as a record, of id^k · b · record, where the weights b of up to h records
//! never cancel. With the offsets taken out, that is a Vandermonde system in the centers.
//!
//! A 128-bit digest confirms each list, so a decode is exact or
//! [`Error::OutsidePromise`](crate::Error::OutsidePromise). The digest is an XOR of public hashes:
//! it guards against chance, not against someone who chooses the records.
//!
//! docs/papers.md lists where we depart from the paper, and why.

mod code;
mod promise;
mod record_field;
mod roots;
mod sketch;
mod tag_field;

pub use promise::Promise;
pub use sketch::RecordSketch;
