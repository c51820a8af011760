//! What is refused before any row is changed.

use rocksync_sketch::Side;

use super::plan::Planned;
use crate::search::{Agreement, Pair, Pairing, SIDES, check_same};
use crate::{Error, Policy, SyncOptions};

/// Deleting no more rows than this is never a mass delete.
const FEW_DELETES: u64 = 100;

pub(super) struct Guards {
    allow_mass_delete: bool,
    /// For each family, the deletes planned on each side.
    deletes: Vec<Pair<u64>>,
    /// Whether the rows themselves could still make a guard refuse.
    pub(super) need_every_row: bool,
}

impl Guards {
    /// Checks what the first round trip shows.
    pub(super) fn new(agreement: &Agreement, options: &SyncOptions) -> Result<Self, Error> {
        let mut need_every_row = false;
        for family in agreement.families.iter().filter(|family| family.differs()) {
            check_versions(family, &options.policy)?;
            for side in SIDES
                .into_iter()
                .filter(|&side| options.policy.writes(side))
            {
                let Some(summary) = family.summary(side) else {
                    if options.create_families {
                        continue;
                    }
                    return Err(Error::MissingFamily(family.name.to_string()));
                };
                let by_versions = options.policy.is_two_way() && family.keeps_versions(side);
                let deletes = by_versions || matches!(options.policy, Policy::Mirror);
                need_every_row |= by_versions && summary.horizon.is_some();
                need_every_row |=
                    deletes && !options.allow_mass_delete && summary.digest.rows > FEW_DELETES;
            }
        }
        Ok(Self {
            allow_mass_delete: options.allow_mass_delete,
            deletes: vec![Pair::default(); agreement.families.len()],
            need_every_row,
        })
    }

    pub(super) fn count(&mut self, planned: &Planned) {
        if let Some(side) = planned.deletes_on() {
            self.deletes[planned.row.family.number][side] += 1;
        }
    }

    /// Checks the rows counted.
    pub(super) fn check(&self, agreement: &Agreement) -> Result<(), Error> {
        for (family, deletes) in agreement.families.iter().zip(&self.deletes) {
            for side in SIDES {
                if !self.allow_mass_delete {
                    check_mass_delete(&family.name, deletes[side], family.digests()[side].rows)?;
                }
            }
        }
        Ok(())
    }
}

pub(crate) fn check_mass_delete(family: &str, deletes: u64, rows: u64) -> Result<(), Error> {
    if deletes > FEW_DELETES.max(rows / 2) {
        return Err(Error::MassDelete {
            family: family.to_owned(),
            deletes,
            rows,
        });
    }
    Ok(())
}

fn check_versions(family: &Pairing, policy: &Policy) -> Result<(), Error> {
    let lacks_versions = |side| family.summary(side).is_some() && !family.keeps_versions(side);
    if matches!(policy, Policy::LastWriterWins) && SIDES.into_iter().any(lacks_versions) {
        return Err(Error::NoVersions(family.name.to_string()));
    }
    match (family.summary(Side::Left), family.summary(Side::Right)) {
        (Some(left), Some(right)) if policy.is_two_way() => check_same(
            "versioning",
            &family.name,
            &left.versioning,
            &right.versioning,
        ),
        _ => Ok(()),
    }
}
