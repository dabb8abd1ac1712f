//! Listeners, and what they report.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::SystemTime;

use mbms_control_api::v1 as api;
use mbms_engine::{GroupSpec, ListenerOptions, ListenerSpec, Name};
use mbms_wire::Ssrc;
use rustc_hash::FxHashMap;

use super::key::MAX_LISTENER_KEYS;
use super::{GroupRecord, ResourceCatalog, fields, in_pool, unlist};
use crate::violation::{Violation, quoted};

const MAX_LISTENERS: usize = 2_000_000;
const MAX_LISTENERS_PER_GROUP: usize = 10_000;
pub(crate) const MAX_HEARD_BEARERS: usize = 8;

#[derive(Debug, PartialEq)]
pub(crate) struct ListenerRecord {
    pub(crate) resource: api::Listener,
    pub(crate) spec: Arc<ListenerSpec>,
    pub(crate) worker: usize,
}

impl ListenerRecord {
    pub(super) fn options(&self) -> ListenerOptions {
        let api::Listener { floor_ssrc, reported_bearers, .. } = &self.resource;
        let is_reported = |bearer: &&Name| reported_bearers.iter().any(|id| id == bearer.id());
        let mut options = ListenerOptions::default();
        options.floor_ssrc = floor_ssrc.map(Ssrc);
        options.reported = self.spec.bearers.iter().filter(is_reported).cloned().collect();
        options
    }
}

/// Finds listeners by what they have.
#[derive(Debug, Default)]
pub(super) struct ListenerIndex {
    /// By pool and MCPTT ID.
    of_user: FxHashMap<Name, BTreeSet<Name>>,
    in_coverage: FxHashMap<Name, BTreeSet<Name>>,
    /// Within a group, no two listeners have one of these.
    marks: FxHashMap<(Name, PacketIdentity), Arc<str>>,
    counts: FxHashMap<Name, usize>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum PacketIdentity {
    Endpoint(SocketAddr),
    Ssrc(Ssrc),
}

impl ListenerIndex {
    pub(super) fn add(&mut self, name: &Name, record: &ListenerRecord) {
        let listener = &record.spec;
        self.of_user
            .entry(Name::new(name.pool(), &listener.user))
            .or_default()
            .insert(name.clone());
        for bearer in &listener.bearers {
            self.in_coverage.entry(bearer.clone()).or_default().insert(name.clone());
        }
        self.marks.extend(marks(record).map(|(_, mark)| (mark, Arc::clone(&listener.user))));
        *self.counts.entry(listener.group.clone()).or_default() += 1;
    }

    pub(super) fn remove(&mut self, name: &Name, record: &ListenerRecord) {
        let listener = &record.spec;
        unlist(&mut self.of_user, &Name::new(name.pool(), &listener.user), name);
        listener.bearers.iter().for_each(|bearer| unlist(&mut self.in_coverage, bearer, name));
        marks(record).for_each(|(_, mark)| drop(self.marks.remove(&mark)));
        if let Some(count @ 2..) = self.counts.remove(&listener.group) {
            self.counts.insert(listener.group.clone(), count - 1);
        }
    }
}

/// A group's ID has no slash, so a group's listeners sort together.
pub(crate) fn listener_name(pool: &str, group: &str, user: &str) -> Name {
    super::name(pool, &format!("{group}/{user}"))
}

impl ResourceCatalog {
    pub(crate) fn listeners(&self) -> impl Iterator<Item = &ListenerRecord> {
        self.listeners.values().map(Arc::as_ref)
    }

    pub(crate) fn listener(&self, name: &Name) -> Option<&ListenerRecord> {
        self.listeners.get(name).map(Arc::as_ref)
    }

    /// A pool's listeners whose IDs come after `after`, in order.
    pub(crate) fn listeners_in<'a>(
        &'a self,
        pool: &str,
        after: &str,
    ) -> impl Iterator<Item = &'a ListenerRecord> + use<'a> {
        in_pool(&self.listeners, pool, after)
    }

    pub(crate) fn listeners_of<'a>(
        &'a self,
        group: &'a Name,
    ) -> impl Iterator<Item = (&'a Name, &'a Arc<ListenerRecord>)> {
        let has_any = self.listeners_counted(group) > 0;
        let first = has_any.then(|| listener_name(group.pool(), group.id(), ""));
        let onward = first.into_iter().flat_map(|first| self.listeners.range(first..));
        onward.take_while(move |(_, listener)| listener.spec.group == *group)
    }

    /// The names under which a user listens in a pool, in order.
    pub(crate) fn listeners_named(
        &self,
        pool: &str,
        user: &str,
    ) -> impl Iterator<Item = &Name> + use<'_> {
        self.listener_index.of_user.get(&super::name(pool, user)).into_iter().flatten()
    }

    pub(crate) fn listeners_counted(&self, group: &Name) -> usize {
        self.listener_index.counts.get(group).copied().unwrap_or(0)
    }

    pub(crate) fn put_listener(&mut self, mut listener: api::Listener) -> Result<(), Violation> {
        fields::uri("user", &listener.user, "an MCPTT ID", "sip:unit-1@example.org")?;
        self.pool_named(&mut listener.pool)?;
        let name = listener_name(&listener.pool, &listener.group, &listener.user);
        let group = self.group_with_room(&listener, &name)?;

        let media = fields::endpoint("media", &listener.media)?;
        let floor = if listener.floor.is_empty() {
            media
        } else {
            fields::endpoint("floor", &listener.floor)?
        };
        (listener.media, listener.floor) = (media.to_string(), floor.to_string());
        let reception = fields::choice("reception", &mut listener.reception, api::Reception::Good)?;
        let radio = fields::choice("radio", &mut listener.radio, api::Radio::Unknown)?;
        let spec = ListenerSpec {
            group: group.spec.name.clone(),
            user: listener.user.as_str().into(),
            media,
            floor,
            ssrc: listener.ssrc.map(Ssrc),
            bearers: self.heard_bearers("bearers", &listener.pool, &listener.bearers)?,
            poor_reception: reception == api::Reception::Poor,
            connected: radio == api::Radio::Connected,
            report: listener
                .report_time
                .map_or(0, |time| (time.seconds as u64) << 30 | time.nanos as u64),
            keys: self.keys_named("keys", &listener.pool, &listener.keys, MAX_LISTENER_KEYS)?,
        };
        check_fit(&spec, &group.spec)?;
        self.check_listener_reach(&name, &spec)?;
        let reported = std::mem::take(&mut listener.reported_bearers);
        let heard = spec.bearers.iter().map(|bearer| bearer.id().to_owned());
        listener.reported_bearers.extend(heard.filter(|id| reported.contains(id)));
        let record =
            ListenerRecord { resource: listener, spec: Arc::new(spec), worker: group.worker };
        self.check_marks(&record)?;
        self.set_listener(&name, Some(Arc::new(record)));
        Ok(())
    }

    /// Puts a listener of the file, if its group is here and it is not.
    pub(crate) fn restore_listener(&mut self, listener: &api::Listener) {
        let name = listener_name(&listener.pool, &listener.group, &listener.user);
        if self.listener(&name).is_none()
            && self.group(&super::name(&listener.pool, &listener.group)).is_some()
            && let Err(clash) = self.put_listener(listener.clone())
        {
            tracing::warn!("listener {name} of the file is left out: {clash}");
        }
    }

    pub(crate) fn remove_listener(&mut self, name: &Name) {
        if self.listeners.contains_key(name) {
            self.set_listener(name, None);
        }
    }

    /// Checks the bearers in whose coverage a listener says it is.
    pub(crate) fn heard_bearers(
        &self,
        field: &str,
        pool: &str,
        ids: &[String],
    ) -> Result<Vec<Name>, Violation> {
        if ids.len() > MAX_HEARD_BEARERS {
            let problem = format!("at most {MAX_HEARD_BEARERS} count; give the best");
            return Err(Violation::invalid(field, problem));
        }
        let distinct =
            ids.iter().enumerate().filter(|(position, id)| !ids[..*position].contains(id));
        distinct.map(|(_, id)| Ok(self.bearer_named(field, pool, id)?.spec.name.clone())).collect()
    }

    /// Puts those who hear a bearer on unicast, until they report again.
    pub(super) fn forget_coverage(&mut self, bearer: &Name) -> Result<(), Violation> {
        for name in self.listener_index.in_coverage.get(bearer).cloned().unwrap_or_default() {
            let Some(mut listener) = self.listener(&name).map(|old| old.resource.clone()) else {
                continue;
            };
            drop_bearers(&mut listener, |id| id == bearer.id());
            self.put_listener(listener)?;
        }
        Ok(())
    }

    /// Checks that a group's listeners still fit it.
    pub(super) fn check_listeners(&self, group: &GroupSpec) -> Result<(), Violation> {
        self.listeners_of(&group.name).try_for_each(|(_, listener)| {
            check_fit(&listener.spec, group).map_err(|cause| {
                let user = quoted(&listener.spec.user);
                let problem = format!("listener {user} would not fit: {}", cause.problem);
                Violation::conflict("server", problem)
            })
        })
    }

    fn group_with_room(
        &self,
        listener: &api::Listener,
        name: &Name,
    ) -> Result<Arc<GroupRecord>, Violation> {
        let group =
            self.groups.get(&Name::new(&listener.pool, &listener.group)).ok_or_else(|| {
                let (pool, group) = (&listener.pool, quoted(&listener.group));
                Violation::missing(
                    "group",
                    format!("pool {pool} has no group {group}; create it first"),
                )
            })?;
        self.check_count(&self.listeners, name, MAX_LISTENERS, "listeners")?;
        if self.listeners_counted(&group.spec.name) >= MAX_LISTENERS_PER_GROUP
            && self.listener(name).is_none()
        {
            let problem =
                format!("a group has at most {MAX_LISTENERS_PER_GROUP} listeners; remove some");
            return Err(Violation::exhausted("group", problem));
        }
        Ok(Arc::clone(group))
    }

    fn check_marks(&self, listener: &ListenerRecord) -> Result<(), Violation> {
        marks(listener).try_for_each(|(field, mark)| match self.listener_index.marks.get(&mark) {
            Some(other) if *other != listener.spec.user => {
                let problem = format!(
                    "listener {} has it too, so the two could not be told apart; give each its own",
                    quoted(other)
                );
                Err(Violation::conflict(field, problem))
            }
            _ => Ok(()),
        })
    }
}

/// Takes bearers out of a listener's coverage, as if it had reported so.
pub(crate) fn drop_bearers(listener: &mut api::Listener, is_gone: impl Fn(&str) -> bool) {
    if listener.bearers.extract_if(.., |id| is_gone(id)).count() > 0 {
        // A time that is there stays, or the engine would take this for a sign of life.
        listener.report_time.get_or_insert_with(|| SystemTime::now().into());
    }
}

fn check_fit(listener: &ListenerSpec, group: &GroupSpec) -> Result<(), Violation> {
    for (field, endpoint) in [("media", listener.media), ("floor", listener.floor)] {
        fields::same_family(field, endpoint.ip(), ("the pool's address", group.address.ip()))?;
        if group.servers.iter().any(|server| server.matches(endpoint)) {
            let mend = "give the listener another address, or give `server` its port";
            let problem = format!("packets from {endpoint} would pass for the server's; {mend}");
            return Err(Violation::conflict(field, problem));
        }
        if group.addresses().any(|own| own == endpoint) {
            let problem = format!("{endpoint} is the group's own port; give the listener's");
            return Err(Violation::conflict(field, problem));
        }
    }
    Ok(())
}

/// Each with the field that gives it.
fn marks(record: &ListenerRecord) -> impl Iterator<Item = (&'static str, (Name, PacketIdentity))> {
    let listener = &record.spec;
    let marks = [
        ("media", Some(PacketIdentity::Endpoint(listener.media))),
        ("floor", Some(PacketIdentity::Endpoint(listener.floor))),
        ("ssrc", listener.ssrc.map(PacketIdentity::Ssrc)),
        ("floor_ssrc", record.resource.floor_ssrc.map(Ssrc).map(PacketIdentity::Ssrc)),
    ];
    marks.into_iter().filter_map(|(field, mark)| Some((field, (listener.group.clone(), mark?))))
}
