//! Compares a window row by row, with one page of each member in memory.

use rocksync_sketch::{Digest, Part};

use super::CompareReport;
use super::family::Family;
use super::peers::Peers;
use crate::Error;
use crate::search::Stream;
use crate::wire::link::next_answer;

pub(super) fn count(
    peers: &mut Peers<'_>,
    family: &Family<'_>,
    part: Part,
    digests: &[Digest],
    report: &mut CompareReport,
) -> Result<(), Error> {
    let members = family.members.iter();
    let mut streams: Vec<_> = members
        .map(|m| Stream::new(part, m.held.is_some()))
        .collect();
    let (mut row, mut cursors) = (Vec::new(), Vec::new());
    loop {
        if streams.iter().any(Stream::wants_page) {
            let queries = family.queries(|member, family| streams[member].query(family));
            peers.ask(queries, |member, mut answers| {
                if !streams[member].wants_page() {
                    return Ok(());
                }
                streams[member].receive(next_answer!(answers, Rows)?, digests[member])
            })?;
        }
        let heads: Vec<_> = streams.iter().map(Stream::head).collect::<Result<_, _>>()?;
        let Some(lowest) = heads.iter().flatten().map(|(row, _)| row.place()).min() else {
            return Ok(());
        };
        for head in &heads {
            let head = head.filter(|(row, _)| row.place() == lowest);
            row.push(head.map(|(row, _)| row.fingerprint));
            cursors.push(head.map(|(_, cursor)| cursor));
        }
        report.count(&row, &family.member_of);
        row.clear();
        for (stream, cursor) in streams.iter_mut().zip(cursors.drain(..)) {
            cursor.inspect(|&cursor| stream.skip_to(cursor));
        }
    }
}
