use std::sync::Arc;

use crate::{Bch, Error, Iblt, Scheme, Signed, Stash, Xor};

/// The longest name that files and messages carry.
const MAX_NAME_LEN: usize = 64;

/// Finds schemes by name. The default holds the built-in ones.
#[derive(Clone, Debug)]
pub struct Registry {
    schemes: Vec<Arc<dyn Scheme>>,
}

impl Default for Registry {
    fn default() -> Self {
        Self {
            schemes: vec![
                Arc::new(Iblt),
                Arc::new(Xor),
                Arc::new(Stash),
                Arc::new(Signed),
                Arc::new(Bch),
            ],
        }
    }
}

impl Registry {
    /// Adds a scheme. Its name must be new, and 1 to 64 visible ASCII characters.
    pub fn register(&mut self, scheme: impl Scheme) -> Result<(), Error> {
        let name = scheme.name();
        Self::check_name(name)?;
        if self.get(name).is_ok() {
            return Err(Error::DuplicateScheme(name.to_owned()));
        }
        self.schemes.push(Arc::new(scheme));
        Ok(())
    }

    pub(crate) fn check_name(name: &str) -> Result<(), Error> {
        if !(1..=MAX_NAME_LEN).contains(&name.len()) || !name.bytes().all(|b| b.is_ascii_graphic())
        {
            return Err(Error::Unsupported {
                setting: "scheme name",
                reason: format!("{name:?} is not 1 to {MAX_NAME_LEN} visible ASCII characters"),
            });
        }
        Ok(())
    }

    /// The scheme with this name.
    pub fn get(&self, name: &str) -> Result<Arc<dyn Scheme>, Error> {
        self.iter()
            .find(|scheme| scheme.name() == name)
            .cloned()
            .ok_or_else(|| {
                let known: Vec<&str> = self.iter().map(|scheme| scheme.name()).collect();
                Error::UnknownScheme {
                    name: name.to_owned(),
                    known: known.join(", "),
                }
            })
    }

    /// Every scheme, in the order of registration.
    pub fn iter(&self) -> impl Iterator<Item = &Arc<dyn Scheme>> {
        self.schemes.iter()
    }
}
