//! Each pool's link to each BM-SC that it uses, and what those say unasked.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use futures_util::stream::BoxStream;
use mbms_control_api::v1 as api;
use mbms_engine::Name;
use mbms_wire::Tmgi;
use tokio::sync::{Semaphore, watch};
use tokio_stream::StreamExt;
use tracing::{info, warn};

use super::driver::{BearerEvent, CoreNetworkDriver, CoreNotice};
use super::scheduler::{BearerOrTmgi, ReconcileTrigger};
use super::{BmscReconciler, ReconcileError, amend, bearers, lock, mb2};
use crate::catalog::{ResourceCatalog, tmgi_name};
use crate::settings::BmscSettings;
use crate::violation::Violation;

/// So that a restart with thousands of bearers does not swamp a BM-SC.
const REQUESTS_AT_ONCE: usize = 32;

/// By pool and BM-SC.
pub(super) type BmscLinks = BTreeMap<(String, String), Arc<BmscLink>>;

/// All that one pool's link to one BM-SC depends on.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct BmscLinkSettings {
    pub(super) pool: String,
    pub(super) pool_address: std::net::IpAddr,
    pub(super) bmsc: Arc<BmscSettings>,
    pub(super) origin_host: String,
    pub(super) restart_counter: u32,
}

impl BmscLinkSettings {
    pub(super) fn of(catalog: &ResourceCatalog, pool: &str, bmsc: &str) -> Result<Self, Violation> {
        let (pool, bmsc) =
            (catalog.pool_named(&mut pool.into())?, Arc::clone(catalog.bmsc("bmsc", bmsc)?));
        let (id, restart_counter) = (pool.resource.id.clone(), pool.resource.restart_counter);
        let origin_host = match pool.resource.origin_host.as_str() {
            "" => bmsc.default_origin_host(&id),
            given => given.into(),
        };
        Ok(Self { pool: id, pool_address: pool.address, bmsc, origin_host, restart_counter })
    }
}

pub(super) struct BmscLink {
    pub(super) settings: BmscLinkSettings,
    pub(super) driver: Box<dyn CoreNetworkDriver>,
    room: Semaphore,
    /// Why the BM-SC does not answer; `None` while it does.
    problem: watch::Sender<Option<String>>,
}

impl BmscLink {
    /// Makes one request, when there is room for it.
    pub(super) async fn ask<T>(&self, request: impl Future<Output = T>) -> T {
        let _permit = self.room.acquire().await;
        request.await
    }

    fn name_of(&self, tmgi: Tmgi) -> Name {
        tmgi_name(&self.settings.pool, &self.settings.bmsc.id, &tmgi.to_string())
    }
}

impl BmscReconciler {
    pub(crate) fn link_statuses(&self) -> Vec<api::BmscStatus> {
        let status = |((pool, bmsc), link): (&(String, String), &Arc<BmscLink>)| api::BmscStatus {
            pool: pool.clone(),
            bmsc: bmsc.clone(),
            origin_host: link.settings.origin_host.clone(),
            reachable: link.problem.borrow().is_none(),
            problem: link.problem.borrow().clone().unwrap_or_default(),
        };
        lock(&self.0.links).iter().map(status).collect()
    }

    /// Takes leave of every BM-SC. The bearers stay, for the next run to resume.
    pub(crate) async fn disconnect(&self) {
        let links = std::mem::take(&mut *lock(&self.0.links));
        futures_util::future::join_all(links.values().map(|link| link.driver.disconnect())).await;
    }

    /// The link that has these settings, made if need be.
    pub(super) fn link(&self, settings: BmscLinkSettings) -> Result<Arc<BmscLink>, ReconcileError> {
        let (key, mut links) =
            ((settings.pool.clone(), settings.bmsc.id.clone()), lock(&self.0.links));
        if let Some(link) = links.get(&key).filter(|link| link.settings == settings) {
            return Ok(Arc::clone(link));
        }
        let (driver, notices) = mb2::connect(&settings)?;
        let (room, problem) =
            (Semaphore::new(REQUESTS_AT_ONCE), watch::Sender::new(Some("connecting".into())));
        let link = Arc::new(BmscLink { settings, driver, room, problem });
        tokio::spawn(self.for_pool(&key.0).listen(Arc::downgrade(&link), notices));
        links.insert(key, Arc::clone(&link));
        Ok(link)
    }

    /// Replaces the links whose settings have changed, and ends those whose pool or BM-SC is gone.
    pub(super) async fn renew_links(self) {
        let keys: Vec<(String, String)> = lock(&self.0.links).keys().cloned().collect();
        for key in keys {
            let (pool, bmsc) = key.clone();
            match self.read(move |catalog| BmscLinkSettings::of(catalog, &pool, &bmsc)).await {
                Ok(Ok(settings)) => {
                    self.link(settings).err().into_iter().for_each(|problem| warn!("{problem}"))
                }
                Ok(Err(_)) => drop(lock(&self.0.links).remove(&key)),
                // The next step for one of its bearers renews it.
                Err(_) => {}
            }
        }
    }

    async fn listen(self, link: Weak<BmscLink>, mut notices: BoxStream<'static, CoreNotice>) {
        let mut restart_counter = None;
        while let Some(notice) = notices.next().await
            && let Some(link) = link.upgrade()
        {
            let outcome = match notice {
                CoreNotice::Reachable => self.reached(&link).await,
                CoreNotice::Unreachable(cause) => {
                    let BmscLinkSettings { pool, bmsc, .. } = &link.settings;
                    warn!(pool, "BM-SC {} is lost: {cause}", bmsc.id);
                    link.problem.send_replace(Some(cause.clone()));
                    self.announce(&link, api::EventKind::BmscLost, cause);
                    Ok(())
                }
                CoreNotice::RestartCounter { counter, .. } => {
                    let has_changed = restart_counter.replace(counter).is_some();
                    self.check_restart(&link, counter, has_changed).await
                }
                CoreNotice::LateLease(_)
                | CoreNotice::LateAnswer(_)
                | CoreNotice::NoticesMayBeLost => Ok(()),
                CoreNotice::Expired { tmgis, .. } => {
                    let names: Vec<Name> =
                        tmgis.into_iter().map(|tmgi| link.name_of(tmgi)).collect();
                    self.note(move |catalog| {
                        names.iter().try_for_each(|name| catalog.remove_tmgi(name))
                    })
                    .await
                }
                CoreNotice::Bearer { tmgi, flow, event, .. } => {
                    let name = link.name_of(tmgi);
                    if let BearerEvent::Ended(problem) = &event {
                        warn!("TMGI {name}: {problem}");
                    }
                    self.note(move |catalog| follow(catalog, &name, flow, event)).await
                }
            };
            if let Err(problem) = outcome {
                warn!("cannot take a BM-SC's notice: {problem}");
            }
        }
    }

    /// Whatever the BM-SC had to tell while it was out of reach has been missed.
    async fn reached(&self, link: &BmscLink) -> Result<(), ReconcileError> {
        let (pool, bmsc) = (link.settings.pool.clone(), link.settings.bmsc.id.clone());
        info!(pool, "BM-SC {bmsc} answers");
        link.problem.send_replace(None);
        self.announce(link, api::EventKind::BmscReachable, String::new());
        let subjects = self.read(move |catalog| {
            let tmgis = catalog.tmgis_in(&pool, "").filter(|held| held.resource.bmsc == bmsc);
            let bearers =
                catalog.bearers_in(&pool, "").filter(|bearer| bearer.resource.bmsc == bmsc);
            let tmgis = tmgis.map(|held| BearerOrTmgi::Tmgi(held.name()));
            tmgis
                .chain(bearers.map(|bearer| BearerOrTmgi::Bearer(bearer.spec.name.clone())))
                .collect::<Vec<_>>()
        });
        subjects
            .await?
            .into_iter()
            .for_each(|subject| self.trigger(ReconcileTrigger::Doubt(subject)));
        Ok(())
    }

    /// A BM-SC that has restarted has forgotten the TMGIs that it gave before (TS 29.468 5.6).
    async fn check_restart(
        &self,
        link: &BmscLink,
        counter: u32,
        has_changed: bool,
    ) -> Result<(), ReconcileError> {
        let (pool, bmsc) = (link.settings.pool.clone(), link.settings.bmsc.id.clone());
        let forgotten = move |catalog: &ResourceCatalog| -> Vec<Name> {
            let given = catalog.tmgis_in(&pool, "").filter(|held| held.resource.bmsc == bmsc);
            let is_older = |under: Option<u32>| under.map_or(has_changed, |under| under != counter);
            let older = given.filter(|held| is_older(held.resource.bmsc_restart_counter));
            older.map(|held| held.name()).collect()
        };
        if !has_changed && self.read(forgotten.clone()).await?.is_empty() {
            return Ok(());
        }
        warn!(pool = link.settings.pool, "BM-SC {} has restarted", link.settings.bmsc.id);
        self.announce(link, api::EventKind::BmscRestarted, String::new());
        self.note(move |catalog| {
            forgotten(catalog).iter().try_for_each(|name| catalog.remove_tmgi(name))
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

fn follow(
    catalog: &mut ResourceCatalog,
    name: &Name,
    flow: u32,
    event: BearerEvent,
) -> Result<(), Violation> {
    use api::TmgiState::{Active, Releasing, Requested, Starting};
    let Some(held) = catalog.tmgi(name).map(|held| &held.resource) else { return Ok(()) };
    let is_ours = held.activation.as_ref().is_some_and(|active| active.flow == flow);
    match (event, held.state()) {
        // It has overtaken the answer, whose news is then out of date.
        (BearerEvent::Ended(_), Requested) => {
            amend(catalog, name, |held| held.set_state(Releasing))
        }
        (BearerEvent::Activated, Requested) => {
            amend(catalog, name, |held| held.activation = Some(Default::default()))
        }
        (BearerEvent::Activated, Starting) if is_ours => bearers::bring_on_air(catalog, name),
        (BearerEvent::Ended(_), Starting | Active) if is_ours => amend(catalog, name, bearers::end),
        (BearerEvent::Rohc(problem), _) if is_ours => amend(catalog, name, |held| {
            held.activation.get_or_insert_default().rohc_problem = problem;
        }),
        (BearerEvent::Fec(problem), _) if is_ours => amend(catalog, name, |held| {
            held.activation.get_or_insert_default().fec_problem = problem;
        }),
        _ => Ok(()),
    }
}
