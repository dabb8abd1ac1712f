//! The step for a bearer: allocate a TMGI, store it, then activate.
//!
//! A crash before the TMGI is stored leaves it to expire. A crash after leaves a record that says
//! the bearer was requested, and that TMGI is given back, which ends whatever it carries.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use mbms_control_api::v1 as api;
use mbms_control_api::v1::TmgiState::{Active, Held, Releasing, Requested, Starting, Stopping};
use mbms_engine::Name;

use super::driver::DriverFault::{OutcomeUnknown, Permanent, Refused};
use super::driver::{DriverError, RefusalCause};
use super::links::{BmscLink, BmscLinkSettings};
use super::tmgis::time_of;
use super::{BmscReconciler, ReconcileError, amend};
use crate::catalog::{ResourceCatalog, TmgiRecord, request_of, tmgi_name};
use crate::violation::Violation;

/// How long a BM-SC that has agreed may take to bring a bearer up.
const START_PATIENCE: Duration = Duration::from_secs(60);
/// More rounds than any step needs, unless the BM-SC takes back at once all that it gives.
const MAX_ROUNDS: usize = 8;

/// A bearer and its TMGIs, at one moment.
struct BearerSnapshot {
    link: BmscLinkSettings,
    wanted: api::Bearer,
    tmgis: Vec<Arc<TmgiRecord>>,
    /// The reserved TMGI that it asks for, if that is free.
    preferred: Option<Arc<TmgiRecord>>,
}

impl BearerSnapshot {
    fn of(catalog: &ResourceCatalog, name: &Name) -> Option<Self> {
        let bearer = &catalog.bearer(name)?.resource;
        let link = BmscLinkSettings::of(catalog, name.pool(), &bearer.bmsc).ok()?;
        let tmgis = catalog.tmgis_of(name).filter(|held| held.resource.bmsc == bearer.bmsc);
        let preferred = catalog.tmgi(&tmgi_name(name.pool(), &bearer.bmsc, &bearer.tmgi));
        let preferred = preferred.filter(|held| is_free_for(&held.resource, name)).cloned();
        Some(Self { link, wanted: request_of(bearer), tmgis: tmgis.cloned().collect(), preferred })
    }

    fn find(&self, state: api::TmgiState) -> Option<&Arc<TmgiRecord>> {
        self.tmgis.iter().find(|held| held.resource.state() == state)
    }
}

impl BmscReconciler {
    /// Returns when the next step is due.
    pub(super) async fn step_bearer(
        &self,
        name: &Name,
        mut in_doubt: bool,
    ) -> Result<Option<SystemTime>, ReconcileError> {
        for _ in 0..MAX_ROUNDS {
            let bearer = name.clone();
            let Some(view) = self.read(move |catalog| BearerSnapshot::of(catalog, &bearer)).await?
            else {
                return Ok(None);
            };
            let link = self.link(view.link.clone())?;

            if let Some(pending) = view.find(Requested).or(view.find(Starting)) {
                let activation = pending.resource.activation.as_ref();
                let agreed =
                    activation.filter(|active| active.request.as_ref() == Some(&view.wanted));
                let agreed_at = agreed.and_then(|active| time_of(active.time));
                let deadline = agreed_at.map(|time| time + START_PATIENCE);
                if deadline.is_some_and(|deadline| SystemTime::now() < deadline) {
                    return Ok(deadline);
                }
                self.retire(pending.name()).await?;
                continue;
            }
            let active =
                view.find(Active).and_then(|held| Some((held, held.resource.activation.as_ref()?)));
            match active
                .map(|(held, active)| (held, active, active.request.clone().unwrap_or_default()))
            {
                Some((.., granted)) if granted == view.wanted && !in_doubt => match view.find(Held)
                {
                    Some(spare) => self.retire(spare.name()).await?,
                    None => return Ok(None),
                },
                Some((held, active, granted)) if link.driver.can_modify(&granted, &view.wanted) => {
                    self.modify(&link, held, active.flow, &view.wanted, granted == view.wanted)
                        .await?;
                }
                _ => self.activate(&link, name, &view).await?,
            }
            in_doubt = false;
        }
        let message = "the BM-SC takes back each bearer as soon as it has given it".into();
        Err(DriverError { fault: OutcomeUnknown, message }.into())
    }

    /// A modification that changes nothing is also how to ask whether a bearer is still there.
    async fn modify(
        &self,
        link: &BmscLink,
        held: &TmgiRecord,
        flow: u32,
        wanted: &api::Bearer,
        only_asks: bool,
    ) -> Result<(), ReconcileError> {
        let (name, request) = (held.name(), Some(wanted.clone()));
        let outcome = link.ask(link.driver.modify(held.tmgi, None, flow, wanted)).await;
        match (outcome.as_ref().err().map(|error| error.fault), outcome) {
            (Some(Refused(RefusalCause::UnknownTmgi)), _) => {
                self.note(move |catalog| catalog.remove_tmgi(&name)).await
            }
            (Some(Refused(RefusalCause::NoBearer)), _) => self.note_change(name, end).await,
            (None | Some(Refused(_) | Permanent), _) if only_asks => Ok(()),
            (_, Ok(())) => {
                let grant = move |held: &mut api::Tmgi| {
                    if let Some(active) = &mut held.activation {
                        active.request = request;
                    }
                };
                self.note_change(name, grant).await
            }
            (_, Err(error)) => Err(error.into()),
        }
    }

    /// Activates under a TMGI of its own, so that a bearer that runs goes on until this one does.
    async fn activate(
        &self,
        link: &BmscLink,
        bearer: &Name,
        view: &BearerSnapshot,
    ) -> Result<(), ReconcileError> {
        let held = match view.preferred.as_ref().or(view.find(Held)) {
            Some(held) => Arc::clone(held),
            None => self.allocate_on(link, bearer.id()).await?,
        };
        let (name, owner) = (held.name(), bearer.clone());
        let is_requested = self.store(move |catalog| {
            let is_free =
                catalog.tmgi(&name).is_some_and(|held| is_free_for(&held.resource, &owner));
            if is_free {
                amend(catalog, &name, |held| {
                    (held.bearer, held.state) = (owner.id().into(), Requested.into())
                })?;
            }
            Ok(is_free)
        });
        if !is_requested.await? {
            return Ok(());
        }

        let name = held.name();
        let error = match link.ask(link.driver.activate(held.tmgi, None, &view.wanted)).await {
            Ok(answer) => return self.note(move |catalog| record(catalog, &name, answer)).await,
            Err(error) => error,
        };
        match error.fault {
            Refused(RefusalCause::UnknownTmgi) => {
                self.note(move |catalog| catalog.remove_tmgi(&name)).await?
            }
            Refused(RefusalCause::AreaOverlaps) | OutcomeUnknown => self.retire(name).await?,
            _ => self.note_change(name, end).await?,
        }
        Err(error.into())
    }

    async fn retire(&self, name: Name) -> Result<(), ReconcileError> {
        self.note_change(name, retire).await
    }

    /// Notes a change to a TMGI, if it is still held.
    pub(super) async fn note_change(
        &self,
        name: Name,
        change: impl FnOnce(&mut api::Tmgi) + Clone + Send + 'static,
    ) -> Result<(), ReconcileError> {
        self.note(move |catalog| amend(catalog, &name, change)).await
    }
}

/// Takes a TMGI from its bearer. A reserved one is kept, unless what it carries is in doubt.
pub(super) fn retire(held: &mut api::Tmgi) {
    held.bearer.clear();
    held.set_state(match held.state() {
        Held if held.reserved => Held,
        Active | Stopping if held.reserved => Stopping,
        _ => Releasing,
    });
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

fn record(
    catalog: &mut ResourceCatalog,
    name: &Name,
    (activation, is_up): (api::Activation, bool),
) -> Result<(), Violation> {
    let Some(held) = catalog.tmgi(name).filter(|held| held.resource.state() == Requested) else {
        return Ok(());
    };
    // The notice that it is up can overtake the answer that it is under way.
    let is_up = is_up || held.resource.activation.is_some();
    amend(catalog, name, |held| {
        (held.state, held.activation) = (Starting.into(), Some(activation))
    })?;
    if is_up { bring_on_air(catalog, name) } else { Ok(()) }
}

fn is_free_for(held: &api::Tmgi, bearer: &Name) -> bool {
    held.state() == Held && (held.bearer.is_empty() || held.bearer == bearer.id())
}
