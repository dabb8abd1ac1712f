//! The step for a TMGI: refresh it while it is wanted, and give it back when it is not.

use std::sync::Arc;
use std::time::SystemTime;

use mbms_control_api::v1 as api;
use mbms_control_api::v1::TmgiState::{Held, Releasing, Stopping};
use mbms_engine::Name;
use prost_types::Timestamp;

use super::driver::DriverFault::Refused;
use super::driver::{DriverError, RefusalCause, TmgiLease};
use super::links::{BmscLink, BmscLinkSettings};
use super::scheduler::ReconcileOutcome;
use super::{BmscReconciler, ReconcileError, amend, bearers};
use crate::catalog::{ResourceCatalog, TmgiRecord};

impl BmscReconciler {
    /// Gets a TMGI that is kept whether or not a bearer uses it.
    pub(crate) async fn reserve_tmgi(
        &self,
        pool: String,
        bmsc: String,
    ) -> Result<api::Tmgi, ReconcileError> {
        let settings =
            self.read(move |catalog| BmscLinkSettings::of(catalog, &pool, &bmsc)).await??;
        Ok(self.allocate_on(&*self.link(settings)?, "").await?.resource.clone())
    }

    /// Gets a TMGI for a bearer, or with an empty name for none, and stores it.
    pub(super) async fn allocate_on(
        &self,
        link: &BmscLink,
        bearer: &str,
    ) -> Result<Arc<TmgiRecord>, ReconcileError> {
        let (asked, lease) =
            link.ask(async { (SystemTime::now(), link.driver.lease(None, None).await) }).await;
        let lease = lease?;
        let mut resource = api::Tmgi {
            tmgi: lease.tmgi.to_string(),
            pool: link.settings.pool.clone(),
            bmsc: link.settings.bmsc.id.clone(),
            reserved: bearer.is_empty(),
            bearer: bearer.into(),
            state: Held.into(),
            bmsc_restart_counter: lease.restart_counter,
            ..api::Tmgi::default()
        };
        set_times(&mut resource, &lease, asked);
        let record = Arc::new(TmgiRecord { resource: resource.clone(), tmgi: lease.tmgi });
        if let Err(failure) = self.store(|catalog| catalog.put_tmgi(resource)).await {
            // If this fails too, it expires.
            drop(link.ask(link.driver.release(lease.tmgi, None)).await);
            return Err(failure);
        }
        Ok(record)
    }

    pub(super) async fn step_tmgi(&self, name: &Name, in_doubt: bool) -> ReconcileOutcome {
        let wanted = name.clone();
        let view = self.read(move |catalog| {
            let held = Arc::clone(catalog.tmgi(&wanted)?);
            let link =
                BmscLinkSettings::of(catalog, &held.resource.pool, &held.resource.bmsc).ok()?;
            Some((is_orphan(catalog, &held), held, link))
        });
        let (is_orphan, held, link) = match view.await {
            Ok(Some(view)) => view,
            other => return other.map(|_| None).into(),
        };
        let expiry = time_of(held.resource.expire_time);
        let work = async {
            if is_orphan {
                return self.note_orphan(name.clone()).await.map(|()| None);
            }
            self.maintain(&*self.link(link)?, &held, in_doubt).await
        };
        let Some(left) = expiry.map(|expiry| expiry.duration_since(SystemTime::now())) else {
            return work.await.into();
        };
        if let Ok(left) = left
            && let Ok(result) = tokio::time::timeout(left, work).await
        {
            let outcome = ReconcileOutcome::from(result);
            return ReconcileOutcome { next: outcome.next.or(expiry), ..outcome };
        }
        let expired = held.resource.expire_time;
        let forgotten = self.forget(name.clone(), move |held| held.expire_time == expired).await;
        forgotten.map(|()| None).into()
    }

    async fn note_orphan(&self, name: Name) -> Result<(), ReconcileError> {
        self.note(move |catalog| match catalog.tmgi(&name) {
            Some(held) if is_orphan(catalog, held) => amend(catalog, &name, bearers::retire),
            _ => Ok(()),
        })
        .await
    }

    /// Returns when it is next to be refreshed.
    async fn maintain(
        &self,
        link: &BmscLink,
        held: &TmgiRecord,
        in_doubt: bool,
    ) -> Result<Option<SystemTime>, ReconcileError> {
        let (name, tmgi, refresh_time) =
            (held.name(), held.tmgi, time_of(held.resource.refresh_time));
        let flow = held.resource.activation.as_ref().map_or(0, |active| active.flow);
        let outcome = match held.resource.state() {
            Releasing => match link.ask(link.driver.release(tmgi, None)).await {
                // One that the BM-SC will not take back expires.
                Ok(()) | Err(DriverError { fault: Refused(_), .. }) => {
                    self.forget(name, |held| held.state() == Releasing).await
                }
                Err(error) => Err(error.into()),
            },
            Stopping => match link.ask(link.driver.deactivate(tmgi, None, flow)).await {
                Err(DriverError { fault: Refused(cause), .. })
                    if cause != RefusalCause::NoBearer =>
                {
                    self.note_change(name, |held| held.set_state(Releasing)).await
                }
                Ok(()) | Err(DriverError { fault: Refused(_), .. }) => {
                    self.note_change(name, bearers::end).await
                }
                Err(error) => Err(error.into()),
            },
            _ if !in_doubt && refresh_time.is_none_or(|due| SystemTime::now() < due) => {
                return Ok(refresh_time);
            }
            _ => {
                let renewal =
                    async { (SystemTime::now(), link.driver.lease(Some(tmgi), None).await) };
                match link.ask(renewal).await {
                    (asked, Ok(lease)) => {
                        self.note_change(name, move |held| set_times(held, &lease, asked)).await
                    }
                    (_, Err(error)) if error.fault == Refused(RefusalCause::UnknownTmgi) => {
                        let expiry = held.resource.expire_time;
                        self.forget(name, move |held| held.expire_time == expiry).await
                    }
                    (_, Err(error)) => Err(error.into()),
                }
            }
        };
        // What has been noted brings the next step.
        outcome.map(|()| None)
    }

    /// Removes a record, unless the same TMGI has been given to us anew in the meantime.
    async fn forget(
        &self,
        name: Name,
        is_same: impl Fn(&api::Tmgi) -> bool + Clone + Send + 'static,
    ) -> Result<(), ReconcileError> {
        self.note(move |catalog| match catalog.tmgi(&name) {
            Some(held) if is_same(&held.resource) => catalog.remove_tmgi(&name),
            _ => Ok(()),
        })
        .await
    }
}

pub(super) fn time_of(stamp: Option<Timestamp>) -> Option<SystemTime> {
    stamp?.try_into().ok()
}

/// Whether the bearer that it was for is gone, or has gone to another BM-SC.
fn is_orphan(catalog: &ResourceCatalog, held: &TmgiRecord) -> bool {
    let bearer = held.bearer().map(|name| catalog.bearer(&name));
    bearer.is_some_and(|bearer| {
        bearer.is_none_or(|bearer| bearer.resource.bmsc != held.resource.bmsc)
    })
}

/// The lifetime counts from the request, and the refresh comes halfway through it.
fn set_times(held: &mut api::Tmgi, lease: &TmgiLease, asked: SystemTime) {
    held.expire_time = lease.lifetime.map(|lifetime| (asked + lifetime).into());
    held.refresh_time = lease.lifetime.map(|lifetime| (asked + lifetime / 2).into());
}
