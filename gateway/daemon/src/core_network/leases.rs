//! New TMGIs. Each that a BM-SC gives gets a record, or is given back.

use std::sync::{Arc, Weak};
use std::time::SystemTime;

use mbms_control_api::v1 as api;
use mbms_control_api::v1::TmgiState::{Held, Releasing};

use super::doubts::Doubts;
use super::driver::DriverFault::{Refused, Transient};
use super::driver::{DriverError, TmgiLease};
use super::links::{BmscLink, BmscLinkSettings};
use super::pace::pause_after;
use super::records::{amend, is_at, set_lease};
use super::{BmscReconciler, ReconcileError, clock, lock};
use crate::catalog::{ResourceCatalog, TmgiRecord};
use crate::violation::Violation;

/// How many TMGIs are asked for in a row, while each has the number of one that we hold.
const MAX_CLASHES: usize = 16;
/// How often a TMGI that has no record is offered back, before it is left to expire.
const MAX_OFFERS: u32 = 32;

/// What became of a lease.
enum Intake {
    Stored,
    /// A record stands for it already.
    Known,
    /// Another node has given us the same number, and handsets could not tell the two apart.
    Clashes,
}

impl BmscReconciler {
    /// Gets a TMGI that is kept whether or not a bearer uses it.
    pub(crate) async fn reserve_tmgi(
        &self,
        pool: String,
        bmsc: String,
    ) -> Result<api::Tmgi, ReconcileError> {
        let settings =
            self.read(move |catalog| BmscLinkSettings::of(catalog, &pool, &bmsc)).await??;
        Ok(self.allocate_on(&self.link(settings)?, "").await?.resource)
    }

    /// Gets a TMGI for a bearer, or with an empty name for none, and stores it.
    pub(super) async fn allocate_on(
        &self,
        link: &Arc<BmscLink>,
        bearer: &str,
    ) -> Result<TmgiRecord, ReconcileError> {
        // They are kept until the end, or the same would be given again.
        let mut strays = Strays { reconciler: self, link, leases: Vec::new() };
        for _ in 0..MAX_CLASHES {
            let (asked, lease) =
                link.ask(None, async { (clock::now(), link.driver.lease(None, None).await) }).await;
            let lease = lock(&link.memory).vet(lease?);
            let mut resource = new_record(link, &lease, asked);
            (resource.reserved, resource.bearer) = (bearer.is_empty(), bearer.into());
            let (tmgi, doubts) = (lease.tmgi, link.doubts.clone());
            let record = TmgiRecord { resource: resource.clone(), tmgi };
            let intake =
                self.store(move |catalog| take_in(catalog, TmgiRecord { resource, tmgi }, &doubts));
            match intake.await {
                Ok(Intake::Stored) => return Ok(record),
                Ok(Intake::Known) => {}
                outcome => {
                    strays.leases.push(lease);
                    outcome?;
                }
            }
        }
        let message =
            "the BM-SC gives only TMGIs that are in use; give each of its nodes a range of its own";
        Err(DriverError { fault: Transient, message: message.into() }.into())
    }

    /// Gives a TMGI that nobody waits for to a bearer that has none, or else back.
    pub(super) async fn take_late_lease(&self, link: &Arc<BmscLink>, lease: TmgiLease) {
        let lease = lock(&link.memory).vet(lease);
        let mut resource = new_record(link, &lease, clock::now());
        let (tmgi, doubts) = (lease.tmgi, link.doubts.clone());
        let intake = self.store(move |catalog| {
            let needy = catalog.bearers_in(&resource.pool, "").find(|it| {
                it.resource.bmsc == resource.bmsc
                    && catalog.tmgis_of(&it.spec.name).next().is_none()
            });
            match needy.map(|bearer| bearer.resource.id.clone()) {
                // Nobody knows how much of its lifetime is left.
                Some(bearer) => {
                    (resource.bearer, resource.refresh_time) = (bearer, Some(clock::now().into()))
                }
                None => resource.set_state(Releasing),
            }
            take_in(catalog, TmgiRecord { resource, tmgi }, &doubts)
        });
        if !matches!(intake.await, Ok(Intake::Stored | Intake::Known)) {
            tokio::spawn(self.clone().give_back(Arc::downgrade(link), lease));
        }
    }

    /// Releases a TMGI that can have no record.
    async fn give_back(self, link: Weak<BmscLink>, lease: TmgiLease) {
        for offers in 0..MAX_OFFERS {
            let Some(link) = link.upgrade() else { return };
            if self.is_recorded(&link, &lease).await {
                return;
            }
            let node = lease.node.as_deref();
            let outcome = link.ask(node, link.driver.release(lease.tmgi, node)).await;
            if self.is_recorded(&link, &lease).await
                || matches!(outcome, Ok(()) | Err(DriverError { fault: Refused(_), .. }))
            {
                return;
            }
            drop(link);
            tokio::time::sleep(pause_after(offers)).await;
        }
    }

    /// Whether its node has given it to us again. What a release may hit is checked.
    async fn is_recorded(&self, link: &BmscLink, lease: &TmgiLease) -> bool {
        let (name, node, doubts) =
            (link.name_of(lease.tmgi), lease.node.clone(), link.doubts.clone());
        let found = self.read(move |catalog| {
            let Some(held) = catalog.tmgi(&name) else { return false };
            let is_same = is_at(&held.resource, node.as_deref());
            if is_same || held.resource.bmsc_host.is_empty() {
                doubts.add(held);
            }
            is_same
        });
        found.await.unwrap_or(false)
    }
}

/// TMGIs with no record, which are given back when this is dropped.
struct Strays<'a> {
    reconciler: &'a BmscReconciler,
    link: &'a Arc<BmscLink>,
    leases: Vec<TmgiLease>,
}

impl Drop for Strays<'_> {
    fn drop(&mut self) {
        for lease in self.leases.drain(..) {
            tokio::spawn(self.reconciler.clone().give_back(Arc::downgrade(self.link), lease));
        }
    }
}

fn new_record(link: &BmscLink, lease: &TmgiLease, asked: SystemTime) -> api::Tmgi {
    let mut resource = api::Tmgi {
        tmgi: lease.tmgi.to_string(),
        pool: link.settings.pool.clone(),
        bmsc: link.settings.bmsc.id.clone(),
        state: Held.into(),
        ..api::Tmgi::default()
    };
    set_lease(&mut resource, lease, asked);
    resource
}

/// A record is never replaced: the lease may be the older of the two, and requests may be on their way.
fn take_in(
    catalog: &mut ResourceCatalog,
    new: TmgiRecord,
    doubts: &Doubts,
) -> Result<Intake, Violation> {
    let (name, new) = (new.name(), new.resource);
    let Some(held) = catalog.tmgi(&name) else {
        return catalog.put_tmgi(new).map(|()| Intake::Stored);
    };
    if !is_at(&held.resource, Some(&new.bmsc_host)) {
        return Ok(Intake::Clashes);
    }
    doubts.add(held);
    amend(catalog, &name, |held| {
        // So that no answer or notice about the earlier lease removes the record.
        let counter = new.bmsc_restart_counter;
        held.bmsc_restart_counter = counter.and(counter.max(held.bmsc_restart_counter));
        held.expire_time = new.expire_time;
        held.refresh_time = Some(clock::now().into());
    })?;
    Ok(Intake::Known)
}
