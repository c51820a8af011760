//! Finds the rows in which two trees differ, level by level. Each end sees only the other's bytes.
//!
//! The ends take turns, so a round trip descends twice. Nodes and rows are sent as 32 bits of their
//! hashes, and the full roots confirm the result, as rocksync's digests do.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use rocksync::DifferenceKind;
use rocksync_sketch::{Part, Side};

use super::Found;
use super::index::{Key, Row};
use super::tree::Tree;

type ShortHash = [u8; 4];

fn short(hash: u128) -> ShortHash {
    (hash as u32).to_le_bytes()
}

/// One bit for each item.
fn pack(marks: &[bool]) -> Vec<u8> {
    let byte = |marks: &[bool]| (marks.iter().rev()).fold(0, |byte, &m| byte << 1 | u8::from(m));
    marks.chunks(8).map(byte).collect()
}

fn keep_marked<T>(items: &mut Vec<T>, packed: &[u8]) {
    let mut marks = (packed.iter()).flat_map(|byte| (0..8).map(move |bit| byte >> bit & 1 == 1));
    items.retain(|_| marks.next() == Some(true));
}

/// Counts the messages, with no framing. What one side says without a pause is one message.
#[derive(Default)]
struct Link {
    bytes: u64,
    round_trips: u64,
    last_sender: Option<Side>,
}

impl Link {
    fn send(&mut self, from: &End<'_>, message: Vec<u8>) -> Vec<u8> {
        self.bytes += message.len() as u64;
        let is_reply = from.side == Side::Right && self.last_sender == Some(Side::Left);
        self.round_trips += u64::from(is_reply);
        self.last_sender = Some(from.side);
        message
    }
}

struct End<'a> {
    side: Side,
    tree: &'a Tree,
    /// The nodes of the current level that may differ.
    nodes: Vec<Part>,
    /// The rows that the other end may lack.
    rows: Vec<Row>,
}

impl<'a> End<'a> {
    fn new(side: Side, tree: &'a Tree) -> Self {
        Self {
            side,
            tree,
            nodes: vec![Part::WHOLE],
            rows: Vec::new(),
        }
    }

    fn root(&self) -> Vec<u8> {
        self.tree.node(Part::WHOLE).to_le_bytes().into()
    }

    /// Goes down to the children of the nodes that differ, and gives their hashes.
    fn descend(&mut self, levels: u32) -> Vec<ShortHash> {
        self.nodes = Vec::from_iter(self.nodes.iter().flat_map(|node| node.split(levels)));
        Vec::from_iter(self.nodes.iter().map(|&node| short(self.tree.node(node))))
    }

    /// Goes down too, and marks the children whose hashes are not the other end's.
    fn compare_nodes(&mut self, levels: u32, theirs: &[u8]) -> Vec<u8> {
        let pairs = self.descend(levels).into_iter().zip(theirs.as_chunks().0);
        let marks = pack(&Vec::from_iter(pairs.map(|(ours, theirs)| ours != *theirs)));
        keep_marked(&mut self.nodes, &marks);
        marks
    }

    /// For each leaf that differs, a count and the hash of each row.
    fn list_rows(&mut self) -> Result<Vec<u8>> {
        let mut listing = Vec::new();
        for rows in self.tree.index.list(&self.nodes)? {
            listing.push(rows.len().try_into().context("a leaf has too many rows")?);
            listing.extend(rows.iter().flat_map(|row| short(row.fingerprint)));
            self.rows.extend(rows);
        }
        Ok(listing)
    }

    /// Marks the listed rows that this end lacks, and keeps those of its own that are not listed.
    fn compare_rows(&mut self, mut listing: &[u8]) -> Result<Vec<u8>> {
        let mut marks = Vec::new();
        for mut ours in self.tree.index.list(&self.nodes)? {
            let count = *listing.split_off_first().context("a leaf is missing")?;
            let theirs = listing.split_off(..usize::from(count) * size_of::<ShortHash>());
            for hash in theirs.context("a row is missing")?.as_chunks().0 {
                let same = ours.iter().position(|row| short(row.fingerprint) == *hash);
                marks.push(same.map(|at| ours.swap_remove(at)).is_none());
            }
            self.rows.extend(ours);
        }
        Ok(pack(&marks))
    }

    /// The hash of the rows that it takes both ends to have.
    fn shared(&self) -> [u8; 16] {
        let root = self.tree.node(Part::WHOLE);
        let rest = (self.rows.iter()).fold(root, |sum, row| sum ^ row.fingerprint);
        rest.to_le_bytes()
    }
}

pub(super) fn diff(left: &Tree, right: &Tree, fan_out: u32) -> Result<Found> {
    let mut link = Link::default();
    let mut left = End::new(Side::Left, left);
    let mut right = End::new(Side::Right, right);
    if link.send(&left, left.root()) != right.root() {
        narrow_to_rows(&mut link, &mut right, &mut left, fan_out)?;
    }
    let shared = link.send(&right, right.shared().into());
    let keys = link.send(&right, right.rows.iter().flat_map(|row| row.key).collect());
    ensure!(shared == left.shared(), "two short hashes collided");

    let only_left = |row: &Row| (row.key, DifferenceKind::OnlyLeft);
    let mut rows: BTreeMap<Key, DifferenceKind> = left.rows.iter().map(only_left).collect();
    for key in keys.as_chunks().0 {
        (rows.entry(*key))
            .and_modify(|kind| *kind = DifferenceKind::Changed)
            .or_insert(DifferenceKind::OnlyRight);
    }
    Ok(Found {
        rows: rows.into_iter().collect(),
        bytes: link.bytes,
        round_trips: link.round_trips,
    })
}

/// Leaves each end with the rows that the other lacks.
fn narrow_to_rows<'e, 't>(
    link: &mut Link,
    mut speaker: &'e mut End<'t>,
    mut listener: &'e mut End<'t>,
    fan_out: u32,
) -> Result<()> {
    let mut levels_left = speaker.tree.depth;
    while levels_left > 0 {
        // A short step goes last, where there are most nodes to pay for.
        let levels = levels_left.min(fan_out.ilog2());
        levels_left -= levels;
        let hashes = speaker.descend(levels).into_flattened();
        let marks = listener.compare_nodes(levels, &link.send(speaker, hashes));
        keep_marked(&mut speaker.nodes, &link.send(listener, marks));
        std::mem::swap(&mut speaker, &mut listener);
    }
    let listing = speaker.list_rows()?;
    let marks = listener.compare_rows(&link.send(speaker, listing))?;
    keep_marked(&mut speaker.rows, &link.send(listener, marks));
    Ok(())
}
