//! What is checked before a database is opened or attached to.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::rocks::compat;
use crate::rocks::files::{self, Owner};
use crate::rocks::options::Way;
use crate::rocks::site::Site;
use crate::{Config, OpenError};

/// A database's settings, checked before anything is opened or created.
pub(crate) struct Plan {
    /// The path as it was given, links and all.
    pub(crate) given: PathBuf,
    pub(crate) site: Arc<Site>,
    pub(crate) state_dir: PathBuf,
    pub(crate) way: Way,
    pub(crate) config: Config,
}

impl Plan {
    pub(crate) fn new(path: &Path, config: Config, way: Way) -> Result<Self, OpenError> {
        let not_a_database = |reason: String| OpenError::NotADatabase {
            path: path.to_owned(),
            reason,
        };
        let given = std::path::absolute(path).unwrap_or_default();
        let path = path
            .canonicalize()
            .map_err(|error| not_a_database(error.to_string()))?;
        if !path.join("CURRENT").is_file() {
            return Err(not_a_database(why_no_current(&path)));
        }
        if !way.is_embedded() {
            compat::check_opening_by_path(&path)?;
        }
        let site = Site::visit(&path, &config, way)?;
        let covered = (site.options.families.keys()).filter(|name| config.covers(name));
        if let Some(refusal) = covered
            .into_iter()
            .find_map(|name| site.options.traits(name, way)?.refusal)
        {
            return Err(refusal.at(&path));
        }
        Ok(Self {
            given,
            site: Arc::new(site),
            state_dir: config.check(&path)?,
            way,
            config,
        })
    }

    /// Makes the state directory of another program's database, which its owner must be able to use.
    pub(crate) fn create_state_dir(&self) -> Result<(), OpenError> {
        let dir = &self.state_dir;
        let owner = Owner::of(&self.site.path).map_err(OpenError::io(&self.site.path))?;
        let is_beside = dir.with_extension("") == self.site.path;
        let is_ours = |path: &&Path| !path.exists() || (is_beside && path == dir);
        let ours: Vec<&Path> = dir.ancestors().take_while(is_ours).collect();
        files::create_private_dir(dir).map_err(OpenError::io(dir))?;
        ours.into_iter().for_each(|path| owner.adopt(path));
        // Without that record, the next run checks again.
        let _ = self.site.order_check.save(&owner);
        Ok(())
    }
}

fn why_no_current(path: &Path) -> String {
    let entries = match path.read_dir() {
        Ok(entries) => entries,
        Err(_) if !path.is_dir() => return "it is not a directory".into(),
        Err(error) => return error.to_string(),
    };
    // Many programs keep their database in a subdirectory.
    let mut dirs = entries.flatten().take(1000).map(|entry| entry.path());
    match dirs.find(|dir| dir.join("CURRENT").is_file()) {
        Some(dir) => format!("it has no such file, but {} has", dir.display()),
        None => "it has no such file".into(),
    }
}
