use super::cell::{Cell, Format};
use super::in_rounds::InRounds;
use super::{IbltLayout, NAME, Peeled, parallel};
use crate::error::check_range;
use crate::mix::Mixer;
use crate::schemes::sizing;
use crate::{Decoded, Element, Error, Params, Scheme, Side, Sketch};

const MAX_THREADS: usize = 256;
/// From this many cells up, a decode is faster in rounds on all cores than cell by cell on one.
const FEWEST_CELLS_IN_PARALLEL: usize = 1 << 17;
/// From this many it is faster even on one core, because rounds visit memory in better order.
const FEWEST_CELLS_IN_ROUNDS: usize = 1 << 19;

/// A sketch of the scheme [`Iblt`](crate::Iblt), in any [`IbltLayout`].
///
/// ```
/// use rocksync_sketch::{Element, IbltSketch, IbltLayout, Params, Sketch};
///
/// let params = Params::new(1000);
/// let mut sketch = IbltSketch::new(params, IbltLayout::for_rounds(params, 2)?)?;
/// sketch.add(&(1..=1000).map(Element::new).collect::<Result<Vec<_>, _>>()?)?;
///
/// let peeled = sketch.peel(2)?;
/// assert_eq!((peeled.elements.len(), peeled.rounds), (1000, 2));
/// # Ok::<(), rocksync_sketch::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct IbltSketch {
    params: Params,
    pub(super) layout: IbltLayout,
    format: Format,
    pub(super) mixer: Mixer,
    /// One subtable after another.
    pub(super) cells: Vec<Cell>,
    /// Its scheme, if that limits the rounds of a peel.
    limit: Option<InRounds>,
}

impl IbltSketch {
    /// The sketch of the empty set.
    pub fn new(params: Params, layout: IbltLayout) -> Result<Self, Error> {
        sizing::check(params)?;
        let cells = vec![Cell::default(); layout.cells()];
        Ok(Self::with_cells(params, layout, cells))
    }

    /// Reads what [`Sketch::to_bytes`] wrote.
    pub fn read(params: Params, layout: IbltLayout, bytes: &[u8]) -> Result<Self, Error> {
        sizing::check(params)?;
        let cells = Format::new(params).read(bytes, layout.cells())?;
        Ok(Self::with_cells(params, layout, cells))
    }

    /// Decodes in rounds, on 1 to 256 threads of its own. A round peels every element that is
    /// alone in a cell, so the result is the same for any number of threads.
    ///
    /// [`Sketch::decode`] lists the same elements. It peels this way, on rayon's current pool, where
    /// the sketch is large enough to gain by it.
    pub fn peel(&self, threads: usize) -> Result<Peeled, Error> {
        check_range("threads", threads, 1..=MAX_THREADS)?;
        let peeled = if threads == 1 {
            parallel::peel(self, threads)
        } else {
            let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build();
            let pool = pool.map_err(|error| Error::Unsupported {
                setting: "threads",
                reason: format!("{threads} could not be started ({error}); use fewer"),
            })?;
            pool.install(|| parallel::peel(self, threads))
        };
        peeled.ok_or(self.overfull())
    }

    pub(super) fn limited_by(self, scheme: InRounds) -> Self {
        Self {
            limit: Some(scheme),
            ..self
        }
    }

    pub(super) fn most_rounds(&self) -> usize {
        self.limit.as_ref().map_or(usize::MAX, |limit| limit.rounds)
    }

    fn overfull(&self) -> Error {
        Error::TooManyDifferences {
            capacity: self.params.capacity,
        }
    }

    fn with_cells(params: Params, layout: IbltLayout, cells: Vec<Cell>) -> Self {
        Self {
            params,
            layout,
            format: Format::new(params),
            mixer: Mixer::new(params.seed),
            cells,
            limit: None,
        }
    }

    fn update(&mut self, elements: &[Element], side: Side) -> Result<(), Error> {
        self.params.check_elements(elements)?;
        let IbltLayout { tables, width } = self.layout;
        for element in elements {
            let hashes = self.mixer.hash(element.get());
            let single = self.format.single(element.get(), hashes, side);
            for table in 0..tables {
                self.cells[table * width + hashes.below(table, width)].add(single);
            }
        }
        Ok(())
    }

    fn combine(&mut self, other: &dyn Sketch, sign: impl Fn(Cell) -> Cell) -> Result<(), Error> {
        let other = other.matching(self)?;
        Error::check_equal("layout", self.layout, other.layout)?;
        for (cell, &other) in self.cells.iter_mut().zip(&other.cells) {
            cell.add(sign(other));
        }
        Ok(())
    }

    /// Whether `cell` holds just one element. That is a coin toss, so this does not branch.
    #[inline]
    pub(super) fn is_single(&self, cell: Cell) -> bool {
        self.format.is_single(cell, self.mixer.hash(cell.key_sum))
    }

    /// Peels one cell at a time. `None` if cells are left over.
    fn peel_in_turn(&self) -> Option<Vec<Decoded>> {
        let IbltLayout { tables, width } = self.layout;
        let mut cells = self.cells.clone();
        let mut list = Vec::new();
        let mut queue: Vec<u32> = (0..cells.len() as u32)
            .filter(|&at| cells[at as usize].may_be_single())
            .collect();
        let mut next = 0;
        while let Some(&at) = queue.get(next) {
            next += 1;
            let cell = cells[at as usize];
            if !self.is_single(cell) {
                continue;
            }
            let hashes = self.mixer.hash(cell.key_sum);
            // Each true element empties a cell for good. One that is in only some of its cells
            // would go in and out for ever.
            if list.len() == cells.len() {
                return None;
            }
            list.push(Decoded {
                element: Element::new(cell.key_sum).ok()?,
                side: Some(cell.side()),
            });
            for table in 0..tables {
                let at = table * width + hashes.below(table, width);
                cells[at].add(cell.negated());
                if cells[at].may_be_single() {
                    queue.push(at as u32);
                }
            }
        }
        list.sort_unstable_by_key(|decoded| decoded.element);
        let distinct = list.is_sorted_by(|a, b| a.element < b.element);
        (distinct && cells.iter().all(|&cell| cell == Cell::default())).then_some(list)
    }
}

impl Sketch for IbltSketch {
    fn scheme(&self) -> &str {
        self.limit.as_ref().map_or(NAME, Scheme::name)
    }

    fn params(&self) -> Params {
        self.params
    }

    fn add(&mut self, elements: &[Element]) -> Result<(), Error> {
        self.update(elements, Side::Left)
    }

    fn remove(&mut self, elements: &[Element]) -> Result<(), Error> {
        self.update(elements, Side::Right)
    }

    fn merge(&mut self, other: &dyn Sketch) -> Result<(), Error> {
        self.combine(other, |cell| cell)
    }

    fn subtract(&mut self, other: &dyn Sketch) -> Result<(), Error> {
        self.combine(other, Cell::negated)
    }

    fn decode(&self) -> Result<Vec<Decoded>, Error> {
        let threads = match self.cells.len() {
            ..FEWEST_CELLS_IN_PARALLEL => 1,
            _ => rayon::current_num_threads(),
        };
        let gains_by_rounds = threads > 1 || self.cells.len() >= FEWEST_CELLS_IN_ROUNDS;
        let list = if gains_by_rounds || self.limit.is_some() {
            parallel::peel(self, threads).map(|peeled| peeled.elements)
        } else {
            self.peel_in_turn()
        };
        list.ok_or(self.overfull())
    }

    fn to_bytes(&self) -> Vec<u8> {
        self.format.write(&self.cells)
    }

    fn boxed_clone(&self) -> Box<dyn Sketch> {
        Box::new(self.clone())
    }
}
