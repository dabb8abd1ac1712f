//! The step for a TMGI: refresh it while it is wanted, and give it back when it is not.

use std::sync::Arc;
use std::time::SystemTime;

use mbms_control_api::v1::TmgiState::{Releasing, Stopping};
use mbms_engine::Name;

use super::driver::DriverError;
use super::driver::DriverFault::Refused;
use super::driver::RefusalCause::{NoBearer, SystemError, UnknownTmgi};
use super::links::{BmscLink, BmscLinkSettings};
use super::records::{abandon, amend, end, is_at, lease_of, retire, set_lease, time_of};
use super::scheduler::ReconcileOutcome;
use super::{BmscReconciler, ReconcileError, clock, lock};
use crate::catalog::{ResourceCatalog, TmgiRecord};

impl BmscReconciler {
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
        let Some(left) = expiry.map(|expiry| expiry.duration_since(clock::now())) else {
            return work.await.into();
        };
        if let Ok(left) = left
            && let Ok(result) = tokio::time::timeout(left, work).await
        {
            let outcome = ReconcileOutcome::from(result);
            return ReconcileOutcome { next: outcome.next.or(expiry), ..outcome };
        }
        self.note_expiry(&held).await.map(|()| None).into()
    }

    /// The BM-SC may count differently, so it is asked to take the TMGI back before that is forgotten.
    async fn note_expiry(&self, expired: &TmgiRecord) -> Result<(), ReconcileError> {
        let (name, lease) = (expired.name(), lease_of(&expired.resource));
        self.note(move |catalog| match catalog.tmgi(&name).map(|held| &held.resource) {
            Some(held) if lease_of(held) != lease => Ok(()),
            Some(held) if held.state() != Releasing => amend(catalog, &name, abandon),
            _ => catalog.remove_tmgi(&name),
        })
        .await
    }

    async fn note_orphan(&self, name: Name) -> Result<(), ReconcileError> {
        self.note(move |catalog| match catalog.tmgi(&name) {
            Some(held) if is_orphan(catalog, held) => amend(catalog, &name, retire),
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
        let refresh_time = time_of(held.resource.refresh_time);
        match held.resource.state() {
            Releasing => self.release(link, held).await?,
            Stopping => self.deactivate(link, held).await?,
            _ if !in_doubt && refresh_time.is_none_or(|due| clock::now() < due) => {
                return Ok(refresh_time);
            }
            _ => {
                self.refresh(link, held).await?;
                // A notice can be lost with no sign, and a refresh says nothing of the bearer.
                if !in_doubt && held.resource.activation.is_some() {
                    link.doubts.add_bearer_of(held);
                }
            }
        }
        // What has been noted brings the next step.
        Ok(None)
    }

    async fn release(&self, link: &BmscLink, held: &TmgiRecord) -> Result<(), ReconcileError> {
        let outcome = link.ask_about(&held.resource, |node| async move {
            link.driver.release(held.tmgi, node.as_deref()).await
        });
        match outcome.await {
            Err(error) if error.fault == Refused(SystemError) => Err(error.into()),
            // One that the BM-SC will not take back expires.
            Ok(()) | Err(DriverError { fault: Refused(_), .. }) => self.forget(link, held).await,
            Err(error) => Err(error.into()),
        }
    }

    async fn deactivate(&self, link: &BmscLink, held: &TmgiRecord) -> Result<(), ReconcileError> {
        let flow = held.resource.activation.as_ref().map_or(0, |active| active.flow);
        let outcome = link.ask_about(&held.resource, |node| async move {
            link.driver.deactivate(held.tmgi, node.as_deref(), flow).await
        });
        match outcome.await {
            Ok(()) | Err(DriverError { fault: Refused(NoBearer), .. }) => {
                self.note_answer(link, held, end).await
            }
            Err(DriverError { fault: Refused(_), .. }) => {
                self.note_answer(link, held, abandon).await
            }
            Err(error) => Err(error.into()),
        }
    }

    /// This is also how a record that names no node learns it.
    async fn refresh(&self, link: &BmscLink, held: &TmgiRecord) -> Result<(), ReconcileError> {
        let outcome = link.ask_about(&held.resource, |node| async move {
            let asked = clock::now();
            Ok((asked, link.driver.lease(Some(held.tmgi), node.as_deref()).await?))
        });
        let (asked, mut lease) = match outcome.await {
            Ok((asked, lease)) => (asked, lock(&link.memory).vet(lease)),
            Err(error) if error.fault == Refused(UnknownTmgi) => {
                return self.forget(link, held).await;
            }
            Err(error) => return Err(error.into()),
        };
        let (node, under) = (held.resource.bmsc_host.clone(), held.resource.bmsc_restart_counter);
        if !node.is_empty() && !is_at(&held.resource, lease.node.as_deref()) {
            // Another node has answered in its place, and each has its own counter.
            (lease.node, lease.restart_counter) = (None, None);
        }
        if under.is_some() && lease.restart_counter > under {
            // We have the TMGI again after a restart, but hardly its bearer.
            link.doubts.add(held);
        }
        self.note_change(held.name(), move |held| {
            if held.bmsc_host == node {
                set_lease(held, &lease, asked);
            }
        })
        .await
    }
}

/// Whether the bearer that it was for is gone, or has gone to another BM-SC.
fn is_orphan(catalog: &ResourceCatalog, held: &TmgiRecord) -> bool {
    let bearer = held.bearer().map(|name| catalog.bearer(&name));
    bearer.is_some_and(|bearer| {
        bearer.is_none_or(|bearer| bearer.resource.bmsc != held.resource.bmsc)
    })
}
