//! The changes that a TMGI's record goes through.

use std::time::{Duration, SystemTime};

use mbms_control_api::v1 as api;
use mbms_control_api::v1::TmgiState::{Active, Held, Releasing, Stopping};
use mbms_engine::Name;
use prost_types::Timestamp;

use super::driver::TmgiLease;
use super::links::BmscLink;
use super::{BmscReconciler, ReconcileError};
use crate::catalog::{ResourceCatalog, TmgiRecord};
use crate::violation::Violation;

/// A TMGI that lasts less than this is not kept alive.
const SOONEST_REFRESH: Duration = Duration::from_millis(500);

impl BmscReconciler {
    /// Notes a change to a TMGI, if it is still held.
    pub(super) async fn note_change(
        &self,
        name: Name,
        change: impl FnOnce(&mut api::Tmgi) + Clone + Send + 'static,
    ) -> Result<(), ReconcileError> {
        self.note(move |catalog| amend(catalog, &name, change)).await
    }

    /// Notes an answer about the bearer under a TMGI. If the record has been put to another use in
    /// the meantime, the request may have hit that, so it is checked.
    pub(super) async fn note_answer(
        &self,
        link: &BmscLink,
        asked: &TmgiRecord,
        change: impl FnOnce(&mut api::Tmgi) + Clone + Send + 'static,
    ) -> Result<(), ReconcileError> {
        let (name, before, doubts) = (asked.name(), use_of(&asked.resource), link.doubts.clone());
        self.note(move |catalog| match catalog.tmgi(&name) {
            Some(held) if use_of(&held.resource) != before => {
                doubts.add(held);
                Ok(())
            }
            _ => amend(catalog, &name, change),
        })
        .await
    }

    /// Removes a record. If the same TMGI may have been given to us anew, it is checked instead.
    pub(super) async fn forget(
        &self,
        link: &BmscLink,
        gone: &TmgiRecord,
    ) -> Result<(), ReconcileError> {
        let (name, before, doubts) = (gone.name(), lease_of(&gone.resource), link.doubts.clone());
        self.note(move |catalog| match catalog.tmgi(&name) {
            Some(held) if lease_of(&held.resource) != before => {
                doubts.add(held);
                Ok(())
            }
            _ => catalog.remove_tmgi(&name),
        })
        .await
    }
}

/// What tells one use of a TMGI from the next.
fn use_of(held: &api::Tmgi) -> (i32, String, Option<(u32, Option<Timestamp>)>) {
    (held.state, held.bearer.clone(), held.activation.as_ref().map(|it| (it.flow, it.time)))
}

/// What tells one lease of a TMGI from the next.
pub(super) fn lease_of(held: &api::Tmgi) -> (String, Option<u32>, [Option<Timestamp>; 2]) {
    (held.bmsc_host.clone(), held.bmsc_restart_counter, [held.expire_time, held.refresh_time])
}

/// Changes a TMGI's record, if it is still there.
pub(super) fn amend(
    catalog: &mut ResourceCatalog,
    name: &Name,
    change: impl FnOnce(&mut api::Tmgi),
) -> Result<(), Violation> {
    let Some(record) = catalog.tmgi(name) else { return Ok(()) };
    let mut resource = record.resource.clone();
    change(&mut resource);
    if resource == record.resource { Ok(()) } else { catalog.put_tmgi(resource) }
}

/// Whether this node gave it. Host names have no case.
pub(super) fn is_at(held: &api::Tmgi, node: Option<&str>) -> bool {
    held.bmsc_host.eq_ignore_ascii_case(node.unwrap_or_default())
}

pub(super) fn time_of(stamp: Option<Timestamp>) -> Option<SystemTime> {
    stamp?.try_into().ok()
}

/// The lifetime counts from the request, and the refresh comes halfway through it.
pub(super) fn set_lease(held: &mut api::Tmgi, lease: &TmgiLease, asked: SystemTime) {
    held.bmsc_host = lease.node.clone().unwrap_or(std::mem::take(&mut held.bmsc_host));
    held.bmsc_restart_counter = held.bmsc_restart_counter.max(lease.restart_counter);
    held.expire_time = lease.lifetime.map(|lifetime| (asked + lifetime).into());
    held.refresh_time =
        lease.lifetime.map(|lifetime| (asked + SOONEST_REFRESH.max(lifetime / 2)).into());
}

/// Has a TMGI given back, which ends whatever it may carry.
pub(super) fn abandon(held: &mut api::Tmgi) {
    if held.state() != Releasing {
        // A refresh whose answer was lost has given it another lifetime.
        let times = time_of(held.expire_time).zip(time_of(held.refresh_time));
        let latest = times.and_then(|(end, half)| Some(end + 2 * end.duration_since(half).ok()?));
        held.expire_time = latest.map(Into::into).or(held.expire_time);
    }
    (held.state, held.bearer) = (Releasing.into(), String::new());
}

/// Takes a TMGI from its bearer. A reserved one is kept, unless what it carries is in doubt.
pub(super) fn retire(held: &mut api::Tmgi) {
    held.bearer.clear();
    match held.state() {
        Held if held.reserved => {}
        Active | Stopping if held.reserved => held.set_state(Stopping),
        _ => abandon(held),
    }
}

/// Notes that nothing is active under a TMGI any longer.
pub(super) fn end(held: &mut api::Tmgi) {
    if held.state() != Releasing {
        (held.state, held.activation) = (Held.into(), None);
    }
}

/// Moves a bearer to this TMGI, from the one that it had.
pub(super) fn bring_on_air(catalog: &mut ResourceCatalog, name: &Name) -> Result<(), Violation> {
    let new = catalog.tmgi(name).and_then(|new| Some((new.bearer()?, new.resource.bmsc.clone())));
    if let Some(old) =
        new.and_then(|(bearer, bmsc)| Some(catalog.active_tmgi(&bearer, &bmsc)?.name()))
    {
        amend(catalog, &old, retire)?;
    }
    amend(catalog, name, |held| held.set_state(Active))
}
