//! Keeps bearers on the interfaces that they name, whose indexes change when they are made again.

use std::num::NonZeroU32;

use rustc_hash::FxHashMap;

use super::{AllPortsFree, BearerRecord, ResourceCatalog};
use crate::violation::Violation;

/// Stands for an interface that is missing. No host has it, so packets fail rather than leave by
/// another.
const MISSING: NonZeroU32 = NonZeroU32::new(i32::MAX as u32).expect("it is not zero");

/// The indexes that interfaces have now, each asked for once.
#[derive(Default)]
pub(crate) struct InterfaceIndexes(FxHashMap<String, NonZeroU32>);

pub(super) fn index_of(name: &str) -> NonZeroU32 {
    mbms_io::interface_index(name).unwrap_or(MISSING)
}

impl InterfaceIndexes {
    /// Whether the bearer's interface has come, gone or been made again since it was put.
    pub(crate) fn outdates(&mut self, bearer: &BearerRecord) -> bool {
        bearer.interface().is_some_and(|(name, index)| {
            *self.0.entry(name.into()).or_insert_with(|| index_of(name)) != index
        })
    }
}

impl BearerRecord {
    /// What the bearer needs and this host lacks.
    pub(crate) fn host_problem(&self) -> Option<Violation> {
        let (name, _) = self.interface().filter(|&(_, index)| index == MISSING)?;
        let problem = format!("this host has no interface {name}; `ip link` lists them");
        Some(Violation::conflict("egress.interface", problem))
    }

    fn interface(&self) -> Option<(&str, NonZeroU32)> {
        Some((&self.resource.egress.as_ref()?.interface, self.spec.egress.flow.interface?))
    }
}

impl ResourceCatalog {
    pub(crate) fn follow_interfaces(&mut self) -> Result<(), Violation> {
        let mut indexes = InterfaceIndexes::default();
        let outdated = self.bearers().filter(|bearer| indexes.outdates(bearer));
        let outdated: Vec<_> = outdated.map(|bearer| bearer.resource.clone()).collect();
        // Nothing changes that would move a port.
        outdated.into_iter().try_for_each(|bearer| self.put_bearer(bearer, &mut AllPortsFree))
    }
}
