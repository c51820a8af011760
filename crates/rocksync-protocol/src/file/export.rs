use rocksync_sketch::{FileHeader, SketchFile};

use super::sizing::layout;
use super::source::Source;
use crate::drive::registry;
use crate::{DiffOptions, Error, ExportOptions, Replica};

/// The sketch file of a family, which holds every write that returned before this call.
///
/// If the kept sketch has the scheme and the capacity, the time does not depend on the number of
/// rows. Otherwise the family's ledger is read once.
pub fn export(
    replica: &dyn Replica,
    family: &str,
    options: &ExportOptions,
) -> Result<SketchFile, Error> {
    let _span = tracing::info_span!("export", family).entered();
    let rows = DiffOptions {
        held: options.held.clone(),
        selection: options.selection.clone(),
        ..DiffOptions::default()
    };
    let mut source = Source::open(replica, family, &rows, &options.cancel)?;
    let name = options
        .scheme
        .as_ref()
        .unwrap_or(&source.summary.kept.scheme);
    let scheme = registry(options.registry.clone(), &[replica]).get(name)?;
    let (params, shard_bits) = layout(
        &source.summary,
        &*scheme,
        options.capacity,
        options.unsharded,
    )?;
    let mut shards = Vec::with_capacity(SketchFile::shards_len(&*scheme, params, shard_bits)?);
    source.shards(&*scheme, params, shard_bits, |bytes| {
        shards.extend_from_slice(bytes);
        options.cancel.check()
    })?;
    let mut header = FileHeader::default();
    header.element_digest = source.element_digest()?;
    header.family = source.summary.name;
    header.rules = source.summary.rules;
    header.hash_key_id = u64::from_le_bytes(source.hash_key_id);
    header.digest = source.summary.digest;
    Ok(SketchFile::new(header, scheme, params, shard_bits, shards)?)
}
