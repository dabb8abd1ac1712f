//! How many resources the gateway, and each pool, may have.

use std::collections::BTreeMap;

use mbms_engine::Name;

use super::ResourceCatalog;
use crate::violation::Violation;

impl ResourceCatalog {
    /// How many of a kind in `QUOTA_KINDS` a pool has.
    pub(crate) fn count_in(&self, pool: &str, kind: &str) -> usize {
        self.counts.get(kind).and_then(|pools| pools.get(pool)).copied().unwrap_or(0)
    }

    pub(super) fn recount(
        &mut self,
        kind: &'static str,
        name: &Name,
        was_there: bool,
        is_there: bool,
    ) {
        let count =
            self.count_in(name.pool(), kind) + usize::from(is_there) - usize::from(was_there);
        let pools = self.counts.entry(kind).or_default();
        match pools.get_mut(name.pool()) {
            _ if count == 0 => _ = pools.remove(name.pool()),
            Some(old) => *old = count,
            None => _ = pools.insert(name.pool().into(), count),
        }
    }

    /// Refuses a new resource for which the gateway, or its author, has no room.
    pub(super) fn check_count<T>(
        &self,
        records: &BTreeMap<Name, T>,
        name: &Name,
        most: usize,
        kind: &str,
    ) -> Result<(), Violation> {
        if records.contains_key(name) {
            return Ok(());
        }
        let refuse = |problem: String| Err(Violation::exhausted("id", problem));
        if records.len() >= most {
            return refuse(format!("a gateway has at most {most} {kind}; delete some"));
        }
        let Some(client) = self.client() else { return Ok(()) };
        let (key, pool) = (kind.to_lowercase(), name.pool());
        let held = self.count_in(pool, &key);
        match client.quota.get(key.as_str()) {
            Some(&quota) if held >= quota as usize => refuse(format!(
                "pool {pool} has its quota of {quota} {kind}; delete some, or have `quota.{key}` raised"
            )),
            None if client.is_scoped() && has_had_its_share(held, most - records.len()) => {
                refuse(format!(
                    "pool {pool} has its share of the gateway's {most} {kind}; delete some, or have `quota.{key}` set"
                ))
            }
            _ => Ok(()),
        }
    }
}

/// Of what pools have in common, one may hold four times what it leaves free. So one alone gets four
/// fifths, and whoever comes later still finds room.
pub(super) fn has_had_its_share(held: usize, free: usize) -> bool {
    held >= 4 * free
}
