use std::sync::Arc;

use super::mapping::{Mapping, Size};
use super::one_cell::OneCell;
use super::peeling::Peeling;
use super::table::Table;
use super::two_cells::{Graph, TwoCells};
use crate::error::check_range;
use crate::{Description, Error, Params, Scheme, Sketch};

/// A scheme that lists every difference up to its capacity. It does not tell sides.
///
/// The [module](super) gives each one's size, and the universes that it suits.
#[derive(Clone, Debug)]
pub struct Listing {
    name: Arc<str>,
    construction: Construction,
}

#[derive(Clone, Copy, Debug)]
enum Construction {
    Peeling(Option<u32>),
    OneCell,
    TwoCells(Graph),
}

impl Listing {
    /// `listing-peeling`, theorem 2: up to 3 elements of up to 64 bits, by XOR alone.
    pub fn peeling() -> Self {
        Self::new("listing-peeling", Construction::Peeling(None))
    }

    /// `listing-peeling-K`, the k-cell form of theorem 2: up to 3 elements, each in `k` + 1 cells.
    /// `k` is 1 to 64, and 64-bit elements need at least 4.
    pub fn sparse_peeling(k: u32) -> Self {
        let name = format!("listing-peeling-{k}");
        Self::new(&name, Construction::Peeling(Some(k)))
    }

    /// `listing-one-cell`, construction 1: up to half as many elements as they have bits, each in
    /// one cell. For small universes.
    pub fn one_cell() -> Self {
        Self::new("listing-one-cell", Construction::OneCell)
    }

    /// `listing-two-cells`, construction 2: up to 12 elements, each in two cells. For small
    /// universes. The table is that of the next even capacity, and of at least 4.
    pub fn two_cells() -> Self {
        Self::new("listing-two-cells", Construction::TwoCells(Graph::Path))
    }

    /// `listing-rings`, construction 3: up to 4 elements, each in two cells, in a fifth fewer
    /// cells than [`Self::two_cells`]. For small universes.
    pub fn rings() -> Self {
        Self::new("listing-rings", Construction::TwoCells(Graph::Rings))
    }

    /// How large such a table is, or why there can be none.
    pub fn size(&self, params: Params) -> Result<Size, Error> {
        Ok(self.mapping(params)?.size())
    }

    fn new(name: &str, construction: Construction) -> Self {
        let name = name.into();
        Self { name, construction }
    }

    fn mapping(&self, params: Params) -> Result<Arc<dyn Mapping>, Error> {
        check_range("bits", params.bits, 1..=u64::BITS)?;
        Ok(match self.construction {
            Construction::Peeling(k) => Arc::new(Peeling::parity(params, k)?),
            Construction::OneCell => Arc::new(OneCell::new(params)?),
            Construction::TwoCells(graph) => Arc::new(TwoCells::new(graph, params)?),
        })
    }

    fn table(&self, params: Params, bytes: Option<&[u8]>) -> Result<Box<dyn Sketch>, Error> {
        let mapping = self.mapping(params)?;
        let cells = match bytes {
            Some(bytes) => mapping.unpack(bytes)?,
            None => vec![0; mapping.size().cells],
        };
        Ok(Box::new(Table {
            scheme: self.name.clone(),
            params,
            mapping,
            cells,
        }))
    }
}

impl Scheme for Listing {
    fn name(&self) -> &str {
        &self.name
    }

    fn description(&self) -> Description {
        let (most, cost) = match self.construction {
            Construction::Peeling(None) => ("3", "(bits + 1)² bits; an update is XOR alone"),
            Construction::Peeling(Some(_)) => (
                "3",
                "grows as the kth root of the universe; an update touches k + 1 cells",
            ),
            Construction::OneCell => (
                "half the bits",
                "small universes only; an update touches one cell",
            ),
            Construction::TwoCells(graph) => (
                if graph == Graph::Path { "12" } else { "4" },
                "small universes only; an update touches two cells",
            ),
        };
        let guarantee = format!("every difference decodes, up to a capacity of at most {most}");
        Description::new(guarantee, cost)
    }

    fn encoded_len(&self, params: Params) -> Result<usize, Error> {
        Ok(self.size(params)?.bits.div_ceil(8))
    }

    fn empty(&self, params: Params) -> Result<Box<dyn Sketch>, Error> {
        self.table(params, None)
    }

    fn read(&self, params: Params, bytes: &[u8]) -> Result<Box<dyn Sketch>, Error> {
        self.table(params, Some(bytes))
    }
}
