//! The step for a bearer: allocate a TMGI, store it, then activate.
//!
//! A crash before the TMGI is stored leaves it to expire. A crash after leaves a record that says
//! the bearer was requested, and that TMGI is given back, which ends whatever it carries.

use std::sync::Arc;
use std::time::Duration;

use mbms_control_api::v1 as api;
use mbms_control_api::v1::TmgiState::{Active, Held, Requested, Starting};
use mbms_engine::Name;
use tokio::time::Instant;

use super::driver::DriverFault::{OutcomeUnknown, Permanent, Refused, Transient};
use super::driver::RefusalCause::{
    AreaOverlaps, NoBearer, OutOfResources, SystemError, UnknownTmgi,
};
use super::links::{BmscLink, BmscLinkSettings};
use super::pace::LONGEST_PAUSE;
use super::records::{abandon, amend, bring_on_air, end, is_at, retire, time_of};
use super::scheduler::ReconcileOutcome;
use super::{BmscReconciler, ReconcileError, clock, lock};
use crate::catalog::{ResourceCatalog, TmgiRecord, request_of, tmgi_name};
use crate::violation::Violation;

/// How long a BM-SC that has agreed may take to bring a bearer up.
const START_PATIENCE: Duration = Duration::from_secs(60);
/// More rounds than any step needs, unless the BM-SC takes back at once all that it gives.
const MAX_ROUNDS: usize = 8;
const TAKEN_BACK: &str = "the BM-SC takes back each bearer soon after it has given it";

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

    /// The TMGI under which it is up, its flow, and what was granted.
    fn active(&self) -> Option<(&TmgiRecord, u32, &api::Bearer)> {
        let held = self.find(Active)?;
        let activation = held.resource.activation.as_ref()?;
        Some((held, activation.flow, activation.request.as_ref()?))
    }
}

impl BmscReconciler {
    pub(super) async fn step_bearer(
        &self,
        name: &Name,
        mut in_doubt: bool,
    ) -> Result<ReconcileOutcome, ReconcileError> {
        let mut is_unsure = false;
        let held_back = |wait| ReconcileOutcome {
            hindrance: Some(TAKEN_BACK),
            ..ReconcileOutcome::until(Some(clock::now() + wait))
        };
        for _ in 0..MAX_ROUNDS {
            let bearer = name.clone();
            let Some(view) = self.read(move |catalog| BearerSnapshot::of(catalog, &bearer)).await?
            else {
                lock(&self.0.paces).remove(name);
                return Ok(ReconcileOutcome::until(None));
            };
            let link = self.link(view.link.clone())?;

            if std::mem::take(&mut in_doubt)
                && let Some((held, flow, granted)) = view.active()
            {
                match self.check(&link, held, flow, granted).await {
                    Ok(is_sure) => is_unsure = !is_sure,
                    Err(error) if *granted == view.wanted => return Err(error),
                    // That must not hold up the change.
                    Err(_) => {}
                }
                continue;
            }
            if let Some(pending) = view.find(Requested).or(view.find(Starting)) {
                let activation = pending.resource.activation.as_ref();
                let agreed =
                    activation.filter(|active| active.request.as_ref() == Some(&view.wanted));
                let agreed_at = agreed.and_then(|active| time_of(active.time));
                let deadline = agreed_at.map(|time| time + START_PATIENCE);
                if deadline.is_some_and(|deadline| clock::now() < deadline) {
                    return Ok(ReconcileOutcome::until(deadline));
                }
                self.note_answer(&link, pending, retire).await?;
                continue;
            }
            match view.active() {
                Some((.., granted)) if *granted == view.wanted => match view.find(Held) {
                    Some(spare) => self.note_answer(&link, spare, retire).await?,
                    None => {
                        return Ok(ReconcileOutcome { is_unsure, ..ReconcileOutcome::until(None) });
                    }
                },
                Some((held, flow, granted)) if link.driver.can_modify(granted, &view.wanted) => {
                    self.modify(&link, held, flow, &view.wanted).await?;
                }
                _ => {
                    let pace = lock(&self.0.paces).get(name).copied().unwrap_or_default();
                    let wait = pace.wait(Instant::now(), LONGEST_PAUSE);
                    if !wait.is_zero() {
                        return Ok(held_back(wait));
                    }
                    self.activate(&link, name, &view).await?;
                    lock(&self.0.paces).entry(name.clone()).or_default().count(Instant::now());
                }
            }
        }
        Ok(held_back(Duration::from_secs(1)))
    }

    /// Asks whether a bearer is still there, with a modification that changes nothing. Any other
    /// refusal leaves it alone. Returns false if asking again may bring a better answer.
    async fn check(
        &self,
        link: &BmscLink,
        held: &TmgiRecord,
        flow: u32,
        granted: &api::Bearer,
    ) -> Result<bool, ReconcileError> {
        match self.modify(link, held, flow, granted).await {
            Err(ReconcileError::Core(error)) if matches!(error.fault, Refused(_) | Permanent) => {
                Ok(!matches!(error.fault, Refused(OutOfResources | SystemError)))
            }
            outcome => outcome.map(|()| true),
        }
    }

    async fn modify(
        &self,
        link: &BmscLink,
        held: &TmgiRecord,
        flow: u32,
        wanted: &api::Bearer,
    ) -> Result<(), ReconcileError> {
        let outcome = link.ask_about(&held.resource, |node| async move {
            link.driver.modify(held.tmgi, node.as_deref(), flow, wanted).await
        });
        match outcome.await {
            Ok(()) => {
                let request = Some(wanted.clone());
                let grant = move |held: &mut api::Tmgi| {
                    if let Some(active) = &mut held.activation {
                        active.request = request;
                    }
                };
                self.note_answer(link, held, grant).await
            }
            Err(error) if error.fault == Refused(UnknownTmgi) => self.forget(link, held).await,
            Err(error) if error.fault == Refused(NoBearer) => {
                self.note_answer(link, held, end).await
            }
            Err(error) => Err(error.into()),
        }
    }

    /// Activates under a TMGI of its own, so that a bearer that runs goes on until this one does.
    async fn activate(
        &self,
        link: &Arc<BmscLink>,
        bearer: &Name,
        view: &BearerSnapshot,
    ) -> Result<(), ReconcileError> {
        let name = match view.preferred.as_ref().or(view.find(Held)) {
            Some(held) => held.name(),
            None => self.allocate_on(link, bearer.id()).await?.name(),
        };
        let owner = bearer.clone();
        let requested = self.store(move |catalog| {
            if !catalog.tmgi(&name).is_some_and(|held| is_free_for(&held.resource, &owner)) {
                return Ok(None);
            }
            amend(catalog, &name, |held| {
                (held.bearer, held.state) = (owner.id().into(), Requested.into())
            })?;
            Ok(catalog.tmgi(&name).cloned())
        });
        let Some(held) = requested.await? else { return Ok(()) };

        let (tmgi, wanted) = (held.tmgi, &view.wanted);
        let outcome = link.ask_about(&held.resource, |node| async move {
            link.driver.activate(tmgi, node.as_deref(), wanted).await
        });
        let error = match outcome.await {
            Ok(answer) => return self.note(move |catalog| record(catalog, &held, answer)).await,
            Err(error) => error,
        };
        let has_choice = !held.resource.reserved && lock(&link.memory).nodes().len() > 1;
        match error.fault {
            Refused(UnknownTmgi) => self.forget(link, &held).await?,
            OutcomeUnknown => {
                lock(&link.memory).note_unanswered(tmgi, wanted.clone());
                self.note(move |catalog| disown(catalog, &held)).await?;
            }
            Refused(AreaOverlaps) => self.note(move |catalog| disown(catalog, &held)).await?,
            // Its node is out of reach, and another may not be.
            Transient if has_choice => self.note_answer(link, &held, abandon).await?,
            _ => self.note_answer(link, &held, end).await?,
        }
        Err(error.into())
    }
}

fn record(
    catalog: &mut ResourceCatalog,
    asked: &TmgiRecord,
    (activation, is_up): (api::Activation, bool),
) -> Result<(), Violation> {
    let name = &asked.name();
    let is_waiting =
        |held: &api::Tmgi| held.state() == Requested && held.bearer == asked.resource.bearer;
    let Some(held) = catalog.tmgi(name).filter(|held| is_waiting(&held.resource)) else {
        return disown(catalog, asked);
    };
    // The notice that it is up can overtake the answer that it is under way.
    let is_up = is_up || held.resource.activation.is_some();
    amend(catalog, name, |held| {
        (held.state, held.activation) = (Starting.into(), Some(activation))
    })?;
    if is_up { bring_on_air(catalog, name) } else { Ok(()) }
}

/// Gives back a TMGI that may carry a bearer which no record shows, whatever has become of its own.
fn disown(catalog: &mut ResourceCatalog, asked: &TmgiRecord) -> Result<(), Violation> {
    let node = asked.resource.bmsc_host.as_str();
    match catalog.tmgi(&asked.name()) {
        Some(held) if !node.is_empty() && !is_at(&held.resource, Some(node)) => Ok(()),
        Some(_) => amend(catalog, &asked.name(), abandon),
        None => {
            let mut resource = api::Tmgi { bmsc_restart_counter: None, ..asked.resource.clone() };
            abandon(&mut resource);
            catalog.put_tmgi(resource)
        }
    }
}

fn is_free_for(held: &api::Tmgi, bearer: &Name) -> bool {
    held.state() == Held && (held.bearer.is_empty() || held.bearer == bearer.id())
}
