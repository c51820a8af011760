//! The schemes that decode by peeling: `iblt`, `xor`, `stash` and `signed`.

pub(crate) mod costs;
pub(crate) mod overfull;
pub(crate) mod rounds;
mod sample;
pub(crate) mod speed;
pub(crate) mod stash;
pub(crate) mod xor;

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

/// Draws the measurements behind the claims of this seed into `dir`.
pub(crate) fn draw_plots(dir: &Path, seed: u64) -> Result<()> {
    let rng = || ChaCha8Rng::seed_from_u64(seed);
    fs::create_dir_all(dir).with_context(|| format!("cannot create {}", dir.display()))?;
    for (name, plot) in [
        ("xor-load.svg", xor::plot(&mut rng())?),
        ("stash-size.svg", stash::plot(&mut rng())?),
        ("one-round.svg", rounds::plot(&mut rng())?),
    ] {
        let path = dir.join(name);
        fs::write(&path, plot.to_string())
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(())
}
