/// The newest version of the messages. This build speaks version 1 too.
pub const PROTOCOL_VERSION: u8 = 2;

/// The most separate key ranges in a [`Selection`](crate::Selection). Ranges that touch count as one.
pub const MAX_RANGES: usize = 16_384;

/// The most partitions that a family can have, and so that a [`Selection`](crate::Selection) can name.
pub const MAX_PARTITIONS: usize = 65_536;

/// The longest request or response. A transport should refuse more before it buffers it.
///
/// Only a message that carries a very large row or sketch comes near it. Others stay near 4 MiB or below.
pub const MAX_MESSAGE_LEN: usize = 40 << 20;

/// The longest key that an exchange names.
pub const MAX_KEY_LEN: usize = 128 << 10;

/// The longest value that a repair carries. A row with a longer one is skipped and reported.
pub const MAX_VALUE_LEN: usize = 16 << 20;
