use std::sync::Arc;
use std::time::Instant;

use rocksync_sketch::{Digest, Element, ElementDigest, KeyHash, SketchFile};

use super::source::Source;
use crate::parallel::try_map;
use crate::search::{BATCH_ROWS, check_hash_keys, check_same};
use crate::wire::link::{next_answer, of_len};
use crate::wire::{FULL_LEN, Query, Seeking, broken};
use crate::{Cancel, DiffOptions, DiffReport, Difference, DifferenceKind, Error, Replica};

/// Lists the rows in which a replica, on the left, differs from a sketch file.
///
/// A row that only the file has comes without its key. If the difference is more than the file
/// resolves, the error is [`Error::FileTooSmall`], and no row is given.
pub fn diff_file(
    left: &dyn Replica,
    right: &SketchFile,
    options: &DiffOptions,
    on_row: impl FnMut(Difference),
) -> Result<DiffReport, Error> {
    options.within_limits(|cancel| diff_until(left, right, options, cancel, on_row))
}

fn diff_until(
    left: &dyn Replica,
    right: &SketchFile,
    options: &DiffOptions,
    cancel: &Cancel,
    mut on_row: impl FnMut(Difference),
) -> Result<DiffReport, Error> {
    let header = right.header();
    let family = header.family.as_str();
    let _span = tracing::info_span!("diff_file", family).entered();
    check_options(right, options)?;
    let proceed = || cancel.check();
    let mut source = Source::open(left, family, options, cancel)?;
    check_hash_keys(source.hash_key_id, header.hash_key_id.to_le_bytes())?;
    check_same("row rules", family, &source.summary.rules, &header.rules)?;

    let mut report = DiffReport {
        families: vec![family.to_owned()],
        ..DiffReport::default()
    };
    if source.summary.digest != header.digest {
        let elements = decode(&mut source, right, &mut report, &proceed)?;
        let held = verify(&mut source, right, &elements)?;
        let family: Arc<str> = family.into();
        let mut emit = |key, kind| {
            report.count(kind);
            let family = Arc::clone(&family);
            on_row(Difference { family, key, kind });
        };
        let (kinds, unnamed) = classify(&elements, &held);
        let ours: Vec<Element> = kinds.iter().map(|&(element, _)| element).collect();
        let mut kinds = kinds.into_iter();
        name(&mut source, &ours, &mut |keys, _| {
            (keys.into_iter().zip(&mut kinds)).for_each(|(key, (_, kind))| emit(key, kind));
            proceed()
        })?;
        (0..unnamed).for_each(|_| emit(None, DifferenceKind::OnlyRight));
    }
    report.bytes = source.link.bytes;
    report.sketch_bytes = source.link.sketch_bytes;
    report.round_trips = source.link.round_trips;
    Ok(report)
}

fn check_options(file: &SketchFile, options: &DiffOptions) -> Result<(), Error> {
    let (family, scheme) = (&file.header().family, file.scheme().name());
    if let Some(name) = options.families.iter().find(|name| *name != family) {
        return Err(Error::UnknownFamily {
            name: name.clone(),
            known: format!("{family:?}, which the sketch file holds"),
        });
    }
    if options.confirm_after.is_some() {
        return Err(Error::Sketch(rocksync_sketch::Error::Unsupported {
            setting: "confirm_after",
            reason: "a sketch file cannot be looked at twice; leave it out".to_owned(),
        }));
    }
    let asked = options.scheme.as_deref().unwrap_or(scheme);
    check_same("scheme", family, &asked, &scheme)
}

/// The elements that differ, in order, confirmed by the element digests.
fn decode(
    source: &mut Source<'_>,
    file: &SketchFile,
    report: &mut DiffReport,
    proceed: &dyn Fn() -> Result<(), Error>,
) -> Result<Vec<Element>, Error> {
    let (scheme, params) = (file.scheme(), file.params());
    let len = scheme.encoded_len(params)?.max(1);
    let (mut elements, mut theirs) = (Vec::new(), file.shards());
    source.shards(&**scheme, params, file.shard_bits(), |ours| {
        proceed()?;
        let started = Instant::now();
        let theirs = theirs.split_off(..ours.len()).unwrap_or_default();
        let shards = ours.chunks(len).zip(theirs.chunks(len)).collect();
        let lists = try_map(shards, |(ours, theirs)| {
            let mut difference = scheme.read(params, ours)?;
            difference.subtract(&*scheme.read(params, theirs)?)?;
            difference.decode().map_err(|_| Error::FileTooSmall)
        })?;
        elements.extend(lists.into_iter().flatten().map(|decoded| decoded.element));
        report.decode_time += started.elapsed();
        Ok(())
    })?;
    elements.sort_unstable();
    elements.dedup();
    let mut expected = source.element_digest()?;
    expected.subtract(&file.header().element_digest);
    if ElementDigest::of(elements.iter().copied()) != expected {
        return Err(Error::FileTooSmall);
    }
    Ok(elements)
}

/// Which of the elements the replica has, once the row digests agree with that as far as they can.
fn verify(
    source: &mut Source<'_>,
    file: &SketchFile,
    elements: &[Element],
) -> Result<Vec<bool>, Error> {
    let (mut held, mut shared) = (Vec::new(), source.summary.digest);
    name(source, elements, &mut |keys, digest| {
        held.extend(keys.iter().map(Option::is_some));
        shared -= digest;
        Ok(())
    })?;
    let mut file_only = file.header().digest;
    file_only -= shared;
    // Of a row that only the file has, the element shows the low 32 bits of the fingerprint.
    let (mut rows, mut low_sum) = (0, 0u32);
    for (element, _) in elements.iter().zip(&held).filter(|(_, held)| !**held) {
        rows += 1;
        low_sum = low_sum.wrapping_add(element.get() as u32);
    }
    // Element 1 also stands for a row whose element would be zero.
    let ambiguous = u32::from(elements.first().is_some_and(|element| element.get() == 1));
    let sum_fits = match rows {
        0 => file_only.sum == 0,
        _ => low_sum.wrapping_sub(file_only.sum as u32) <= ambiguous,
    };
    if file_only.rows != rows || !sum_fits {
        return Err(Error::FileAmbiguous);
    }
    Ok(held)
}

/// The replica's elements with their kinds, and how many rows only the file has.
fn classify(elements: &[Element], held: &[bool]) -> (Vec<(Element, DifferenceKind)>, usize) {
    let all: Vec<(Element, bool)> = elements.iter().copied().zip(held.iter().copied()).collect();
    let (mut kinds, mut unnamed) = (Vec::new(), 0);
    for same_hash in all.chunk_by(|a, b| KeyHash::of(a.0) == KeyHash::of(b.0)) {
        let mut theirs = same_hash.iter().filter(|(_, held)| !held);
        for &(element, _) in same_hash.iter().filter(|(_, held)| *held) {
            let kind =
                (theirs.next()).map_or(DifferenceKind::OnlyLeft, |_| DifferenceKind::Changed);
            kinds.push((element, kind));
        }
        unnamed += theirs.count();
    }
    (kinds, unnamed)
}

type TakeKeys<'a> = dyn FnMut(Vec<Option<Vec<u8>>>, Digest) -> Result<(), Error> + 'a;

/// Hands `take` the replica's key for each element, some at a time, with the digest of those rows.
fn name(
    source: &mut Source<'_>,
    mut elements: &[Element],
    take: &mut TakeKeys,
) -> Result<(), Error> {
    let mut at_once = BATCH_ROWS;
    while !elements.is_empty() {
        let (batch, rest) = elements.split_at(at_once.min(elements.len()));
        let query = Query::Name(Seeking {
            family: source.family,
            limit: FULL_LEN,
            elements: batch.iter().copied().collect(),
            key_check: None,
        });
        match next_answer!(source.ask(query)?, Name)? {
            Some(named) => {
                take(of_len(named.keys, batch.len())?, named.digest)?;
                elements = rest;
            }
            None if batch.len() == 1 => return Err(broken("a key is too long")),
            None => at_once = batch.len() / 2,
        }
    }
    Ok(())
}
