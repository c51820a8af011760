use std::sync::Arc;

use super::cell::Format;
use super::layout::check_rounds;
use super::{IbltLayout, IbltSketch, NAME};
use crate::{Description, Error, Params, Scheme, Sketch};

/// The scheme `iblt-rounds-K`. The rounds are in its name, so bytes that name it give the layout.
#[derive(Clone, Debug)]
pub(super) struct InRounds {
    pub(super) rounds: usize,
    name: Arc<str>,
}

impl InRounds {
    pub(super) fn new(rounds: usize) -> Result<Self, Error> {
        check_rounds(rounds)?;
        Ok(Self {
            rounds,
            name: format!("{NAME}-rounds-{rounds}").into(),
        })
    }

    fn layout(&self, params: Params) -> Result<IbltLayout, Error> {
        IbltLayout::for_rounds(params, self.rounds)
    }
}

impl Scheme for InRounds {
    fn name(&self) -> &str {
        &self.name
    }

    fn description(&self) -> Description {
        Description::new(
            "as iblt, within a fixed number of rounds of peeling",
            "larger than iblt, and more so for fewer rounds; an update touches more cells",
        )
    }

    fn encoded_len(&self, params: Params) -> Result<usize, Error> {
        Ok(self.layout(params)?.cells() * Format::new(params).len())
    }

    fn empty(&self, params: Params) -> Result<Box<dyn Sketch>, Error> {
        let sketch = IbltSketch::new(params, self.layout(params)?)?;
        Ok(Box::new(sketch.limited_by(self.clone())))
    }

    fn read(&self, params: Params, bytes: &[u8]) -> Result<Box<dyn Sketch>, Error> {
        let sketch = IbltSketch::read(params, self.layout(params)?, bytes)?;
        Ok(Box::new(sketch.limited_by(self.clone())))
    }
}
