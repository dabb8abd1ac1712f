//! What a BM-SC says unasked. A node's word counts only for the TMGIs that it gave.

use std::sync::{Arc, Weak};

use futures_util::stream::BoxStream;
use mbms_control_api::v1 as api;
use mbms_engine::Name;
use mbms_wire::Tmgi;
use tokio_stream::StreamExt;
use tracing::{info, warn};

use super::driver::{BearerEvent, CoreNotice};
use super::links::BmscLink;
use super::records::{self, abandon, amend, is_at};
use super::{BmscReconciler, ReconcileError, lock};
use crate::catalog::{ResourceCatalog, TmgiRecord};
use crate::violation::Violation;

impl BmscReconciler {
    pub(super) async fn listen(
        self,
        link: Weak<BmscLink>,
        mut notices: BoxStream<'static, CoreNotice>,
    ) {
        while let Some(notice) = notices.next().await
            && let Some(link) = link.upgrade()
        {
            if let Err(problem) = self.take_notice(&link, notice).await {
                warn!("cannot take a BM-SC's notice: {problem}");
                link.doubts.add_everything();
            }
        }
    }

    async fn take_notice(
        &self,
        link: &Arc<BmscLink>,
        notice: CoreNotice,
    ) -> Result<(), ReconcileError> {
        let (pool, bmsc) = (&link.settings.pool, &link.settings.bmsc.id);
        match notice {
            CoreNotice::Reachable => {
                info!(pool, "BM-SC {bmsc} answers");
                link.problem.send_replace(None);
                self.announce(link, api::EventKind::BmscReachable, String::new());
                // Whatever it had to tell while it was out of reach has been missed.
                link.doubts.add_everything();
            }
            CoreNotice::Unreachable(cause) => {
                warn!(pool, "BM-SC {bmsc} is lost: {cause}");
                link.problem.send_replace(Some(cause.clone()));
                self.announce(link, api::EventKind::BmscLost, cause);
            }
            CoreNotice::NoticesMayBeLost => link.doubts.add_everything(),
            CoreNotice::RestartCounter { node, counter } => {
                self.take_counter(link, node, counter).await?
            }
            CoreNotice::LateLease(lease) => self.take_late_lease(link, lease).await,
            CoreNotice::LateAnswer(tmgi) => self.take_late_answer(link, tmgi).await?,
            CoreNotice::Expired { node, tmgis } => self.take_expiry(link, node, tmgis).await?,
            CoreNotice::Bearer { node, tmgi, flow, event } => {
                self.take_event(link, node, link.name_of(tmgi), flow, event).await?;
            }
        }
        Ok(())
    }

    /// Only a greater counter from the same node is a restart (TS 23.007 29), in which that node
    /// has forgotten the TMGIs that it gave before.
    async fn take_counter(
        &self,
        link: &BmscLink,
        node: Option<String>,
        counter: u32,
    ) -> Result<(), ReconcileError> {
        let highest = lock(&link.memory).hear(node.as_deref(), Some(counter));
        if let Some(highest) = highest.filter(|&highest| counter <= highest) {
            if counter < highest {
                // It may have lost its counter with all the rest.
                link.doubts.add_everything();
            }
            return Ok(());
        }
        let (pool, bmsc) = (link.settings.pool.clone(), link.settings.bmsc.id.clone());
        let doubts = link.doubts.clone();
        let forgotten = move |catalog: &ResourceCatalog| -> Vec<Name> {
            let mut forgotten = Vec::new();
            for held in catalog.tmgis_in(&pool, "").filter(|held| held.resource.bmsc == bmsc) {
                let is_its_own = is_at(&held.resource, node.as_deref());
                match held.resource.bmsc_restart_counter {
                    Some(under) if under >= counter => {}
                    Some(_) if is_its_own => forgotten.push(held.name()),
                    // It may have been given since the restart, or by another node.
                    _ if highest.is_some()
                        && (is_its_own || held.resource.bmsc_host.is_empty()) =>
                    {
                        doubts.add(held)
                    }
                    _ => {}
                }
            }
            forgotten
        };
        if highest.is_none() && self.read(forgotten.clone()).await?.is_empty() {
            return Ok(());
        }
        warn!(pool = link.settings.pool, "BM-SC {} has restarted", link.settings.bmsc.id);
        self.announce(link, api::EventKind::BmscRestarted, String::new());
        self.note(move |catalog| {
            forgotten(catalog).iter().try_for_each(|name| catalog.remove_tmgi(name))
        })
        .await
    }

    /// The request may have been carried out late too, when the TMGI had been given to us anew.
    async fn take_late_answer(&self, link: &BmscLink, tmgi: Tmgi) -> Result<(), ReconcileError> {
        let (name, doubts) = (link.name_of(tmgi), link.doubts.clone());
        let activations = lock(&link.memory).unanswered(tmgi);
        self.note(move |catalog| {
            let Some(held) = catalog.tmgi(&name) else { return Ok(()) };
            // No check shows a second bearer. But a copy of the first is refused, since it overlaps.
            let granted = held.resource.activation.as_ref().and_then(|it| it.request.as_ref());
            if activations.iter().any(|asked| Some(asked) != granted) {
                return amend(catalog, &name, abandon);
            }
            doubts.add(held);
            Ok(())
        })
        .await
    }

    /// They are given back all the same, since a late notice may be about an earlier lease.
    async fn take_expiry(
        &self,
        link: &BmscLink,
        node: Option<String>,
        tmgis: Vec<Tmgi>,
    ) -> Result<(), ReconcileError> {
        let names: Vec<Name> = tmgis.into_iter().map(|tmgi| link.name_of(tmgi)).collect();
        let doubts = link.doubts.clone();
        self.note(move |catalog| {
            for name in &names {
                match catalog.tmgi(name) {
                    Some(held) if is_hearsay(held, node.as_deref()) => doubts.add(held),
                    _ => amend(catalog, name, abandon)?,
                }
            }
            Ok(())
        })
        .await
    }

    async fn take_event(
        &self,
        link: &BmscLink,
        node: Option<String>,
        name: Name,
        flow: u32,
        event: BearerEvent,
    ) -> Result<(), ReconcileError> {
        if let BearerEvent::Ended(problem) = &event {
            warn!("TMGI {name}: {problem}");
        }
        let doubts = link.doubts.clone();
        self.note(move |catalog| {
            let Some(held) = catalog.tmgi(&name) else { return Ok(()) };
            let is_harmless =
                held.resource.bmsc_host.is_empty() && !matches!(event, BearerEvent::Ended(_));
            if is_hearsay(held, node.as_deref()) && !is_harmless {
                doubts.add(held);
                return Ok(());
            }
            follow(catalog, &name, flow, event)
        })
        .await
    }

    fn announce(&self, link: &BmscLink, kind: api::EventKind, cause: String) {
        let (pool, bmsc) = (link.settings.pool.clone(), link.settings.bmsc.id.clone());
        self.0.event_log.announce(api::Event {
            kind: kind.into(),
            pool,
            bmsc,
            cause,
            ..api::Event::default()
        });
    }
}

/// Whether a node speaks of a TMGI that it is not known to have given.
fn is_hearsay(held: &TmgiRecord, node: Option<&str>) -> bool {
    node.is_some() && !is_at(&held.resource, node)
}

fn follow(
    catalog: &mut ResourceCatalog,
    name: &Name,
    flow: u32,
    event: BearerEvent,
) -> Result<(), Violation> {
    use api::TmgiState::{Active, Requested, Starting};
    let Some(held) = catalog.tmgi(name).map(|held| &held.resource) else { return Ok(()) };
    let is_ours = held.activation.as_ref().is_some_and(|active| active.flow == flow);
    match (event, held.state()) {
        // It has overtaken the answer, whose news is then out of date.
        (BearerEvent::Ended(_), Requested) => amend(catalog, name, abandon),
        (BearerEvent::Activated, Requested) => {
            amend(catalog, name, |held| held.activation = Some(Default::default()))
        }
        (BearerEvent::Activated, Starting) if is_ours => records::bring_on_air(catalog, name),
        (BearerEvent::Ended(_), Starting | Active) if is_ours => amend(catalog, name, records::end),
        (BearerEvent::Rohc(problem), _) if is_ours => amend(catalog, name, |held| {
            held.activation.get_or_insert_default().rohc_problem = problem;
        }),
        (BearerEvent::Fec(problem), _) if is_ours => amend(catalog, name, |held| {
            held.activation.get_or_insert_default().fec_problem = problem;
        }),
        _ => Ok(()),
    }
}
