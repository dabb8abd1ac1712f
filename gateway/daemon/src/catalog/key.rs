//! SRTCP keys, and the fields that name them.

use std::sync::Arc;

use mbms_control_api::v1 as api;
use mbms_engine::Name;
use mbms_wire::srtcp::{Master, Mki, Secret};
use zeroize::Zeroizing;

use super::{ResourceCatalog, fields, in_pool};
use crate::violation::{Violation, quoted};

const MAX_KEYS: usize = 2_000_000;
const MAX_SERVER_KEYS: usize = 4;
pub(super) const MAX_LISTENER_KEYS: usize = 2;

#[derive(Debug, PartialEq)]
pub(crate) struct KeyRecord {
    pub(crate) resource: api::Key,
    /// `None` if it was stored and cannot be read. What names the key then stays silent.
    pub(crate) master: Option<Master>,
    pub(crate) worker: usize,
}

/// Checks a secret, and wipes it.
pub(crate) fn master(secret: api::KeySecret, mki: u32) -> Result<Master, Violation> {
    let [key, salt, rand] = [secret.key, secret.salt, secret.rand].map(Zeroizing::new);
    let master = Secret { key, salt, rand, cs_id: secret.cs_id }.master(Mki(mki));
    master.map_err(|fault| Violation::invalid(fault.field, fault.problem))
}

impl ResourceCatalog {
    pub(crate) fn keys(&self) -> impl Iterator<Item = &KeyRecord> {
        self.keys.values().map(Arc::as_ref)
    }

    pub(crate) fn key(&self, name: &Name) -> Option<&KeyRecord> {
        self.keys.get(name).map(Arc::as_ref)
    }

    pub(crate) fn is_key_named(&self, name: &Name) -> bool {
        self.key_users.contains_key(name)
    }

    /// A pool's keys whose IDs come after `after`, in order.
    pub(crate) fn keys_in<'a>(
        &'a self,
        pool: &str,
        after: &str,
    ) -> impl Iterator<Item = &'a KeyRecord> + use<'a> {
        in_pool(&self.keys, pool, after)
    }

    pub(crate) fn put_key(
        &mut self,
        mut key: api::Key,
        master: Option<Master>,
    ) -> Result<(), Violation> {
        fields::id("id", &key.id)?;
        let pool = self.pool_named(&mut key.pool)?;
        let name = Name::new(&key.pool, &key.id);
        self.check_count(&self.keys, &name, MAX_KEYS, "keys")?;
        if let Some(master) = &master {
            key.fingerprint = format!("{:032x}", master.fingerprint());
        }
        let resource = api::Key { indexes_left: 0, problem: String::new(), ..key };
        self.set_key(&name, Some(Arc::new(KeyRecord { resource, master, worker: pool.worker })));
        Ok(())
    }

    pub(crate) fn remove_key(&mut self, name: &Name) -> Result<(), Violation> {
        if let Some(users) = self.key_users.get(name) {
            let problem = format!(
                "{users} of the pool's groups, bearers and listeners name it; change them first"
            );
            return Err(Violation::conflict("id", problem));
        }
        self.set_key(name, None);
        Ok(())
    }

    /// Finds the keys that `field` names. Packets must be able to tell them apart.
    pub(super) fn keys_named(
        &self,
        field: &str,
        pool: &str,
        ids: &[String],
        most: usize,
    ) -> Result<Vec<Name>, Violation> {
        if ids.len() > most {
            return Err(Violation::invalid(field, format!("give at most {most}")));
        }
        let (mut names, mut mkis) = (Vec::new(), Vec::new());
        for id in ids {
            let Some((name, key)) = self.keys.get_key_value(&Name::new(pool, id)) else {
                let problem = format!("pool {pool} has no key {}; create it first", quoted(id));
                return Err(Violation::missing(field, problem));
            };
            if mkis.contains(&key.resource.mki) {
                let problem = format!("{id} has the `mki` of one before it; list keys that differ");
                return Err(Violation::conflict(field, problem));
            }
            names.push(name.clone());
            mkis.push(key.resource.mki);
        }
        Ok(names)
    }

    pub(super) fn key_named(
        &self,
        field: &str,
        pool: &str,
        id: &String,
    ) -> Result<Option<Name>, Violation> {
        let ids = if id.is_empty() { &[] } else { std::slice::from_ref(id) };
        Ok(self.keys_named(field, pool, ids, 1)?.pop())
    }

    /// A group's SPKs and its MuSiK. No way in or out is left plain by an oversight.
    pub(super) fn keys_of_group(
        &self,
        group: &api::Group,
    ) -> Result<(Vec<Name>, Option<Name>), Violation> {
        let servers =
            self.keys_named("server_keys", &group.pool, &group.server_keys, MAX_SERVER_KEYS)?;
        let bearers = self.key_named("bearer_key", &group.pool, &group.bearer_key)?;
        let (field, problem) = match (!servers.is_empty(), bearers.is_some(), group.plain_server) {
            (true, false, false) if !group.bearers.is_empty() => {
                ("bearer_key", "a protected group on a bearer needs one; name its MuSiK")
            }
            (false, true, false) => {
                ("server_keys", "a protected group needs some; name its SPK, or set `plain_server`")
            }
            (true, _, true) | (_, false, true) => (
                "plain_server",
                "this is for a group with `bearer_key` and no `server_keys`; leave it out",
            ),
            _ => return Ok((servers, bearers)),
        };
        Err(Violation::invalid(field, problem))
    }

    /// Counts a resource among the users of its new keys, and no longer of its old ones.
    pub(super) fn move_key_users<'a>(
        &mut self,
        old: impl Iterator<Item = &'a Name>,
        new: impl Iterator<Item = &'a Name>,
    ) {
        new.for_each(|key| *self.key_users.entry(key.clone()).or_default() += 1);
        for key in old {
            if let Some(users @ 2..) = self.key_users.remove(key) {
                self.key_users.insert(key.clone(), users - 1);
            }
        }
    }
}
