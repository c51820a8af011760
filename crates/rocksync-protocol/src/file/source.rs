//! One family of one replica, read over a blocking connection.

use rocksync_sketch::{ElementDigest, Params, Part, Scheme};

use crate::drive::connect;
use crate::search::unknown_family;
use crate::wire::link::{Answers, Link, next_answer, of_len};
use crate::wire::{FamilySummary, Parts, Query, Shape};
use crate::{Cancel, Connection, DiffOptions, Error, Replica};

/// About how many bytes of sketches one query asks for.
const CHUNK_LEN: usize = 1 << 20;

pub(super) struct Source<'a> {
    connection: Box<dyn Connection + 'a>,
    pub(super) link: Link,
    pub(super) hash_key_id: [u8; 8],
    pub(super) summary: FamilySummary,
    pub(super) family: usize,
}

impl<'a> Source<'a> {
    pub(super) fn open(
        replica: &'a dyn Replica,
        name: &str,
        options: &DiffOptions,
        cancel: &Cancel,
    ) -> Result<Self, Error> {
        let open = Query::Open(options.clone().families([name]).view_request()?.into());
        let mut connection = connect(replica, cancel)?;
        let mut link = Link::new(options.protocol()?);
        let mut opened = next_answer!(link.ask(&mut *connection, vec![open])?, Open)?;
        let family = (opened
            .families
            .iter()
            .position(|family| family.name == name))
        .ok_or_else(|| unknown_family(name, &[&opened]))?;
        Ok(Self {
            connection,
            link,
            hash_key_id: opened.hash_key_id,
            summary: opened.families.swap_remove(family),
            family,
        })
    }

    pub(super) fn ask(&mut self, query: Query) -> Result<Answers, Error> {
        self.link.ask(&mut *self.connection, vec![query])
    }

    pub(super) fn element_digest(&mut self) -> Result<ElementDigest, Error> {
        let family = self.family;
        next_answer!(self.ask(Query::ElementDigest { family })?, ElementDigest)
    }

    /// Hands `take` the bytes of all `2^shard_bits` shards, in order, some whole shards at a time.
    pub(super) fn shards(
        &mut self,
        scheme: &dyn Scheme,
        params: Params,
        shard_bits: u32,
        mut take: impl FnMut(&[u8]) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let len = scheme.encoded_len(params)?;
        let parts: Vec<Part> = Part::WHOLE.split(shard_bits).collect();
        for parts in parts.chunks((CHUNK_LEN / len.max(1)).max(1)) {
            let query = Query::Sketches {
                family: self.family,
                shape: Shape {
                    scheme: scheme.name().to_owned(),
                    params,
                },
                skip: 0,
                parts: Parts(parts.to_vec()),
            };
            take(&of_len(
                next_answer!(self.ask(query)?, Sketches)?,
                len * parts.len(),
            )?)?;
        }
        Ok(())
    }
}
