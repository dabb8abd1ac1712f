//! Each pool's link to each BM-SC that it uses.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use futures_util::stream::BoxStream;
use mbms_control_api::v1 as api;
use mbms_engine::Name;
use mbms_wire::Tmgi;
use tokio::sync::{Semaphore, watch};
use tracing::warn;

use super::doubts::Doubts;
use super::driver::DriverFault::{Refused, Transient};
use super::driver::RefusalCause::{NotAuthorised, UnknownTmgi};
use super::driver::{CoreNetworkDriver, CoreNotice, DriverError};
use super::memory::LinkMemory;
use super::scheduler::ReconcileTrigger;
use super::{BmscReconciler, ReconcileError, lock};
use crate::catalog::{ResourceCatalog, tmgi_name};
use crate::registry::RegistryError;
use crate::settings::BmscSettings;
use crate::violation::Violation;

/// So that a restart with thousands of bearers does not swamp a BM-SC.
const REQUESTS_AT_ONCE: usize = 32;
/// How often a request goes to any node, in search of one that has not been heard yet.
const BLIND_TRIES: usize = 8;
const WHILE_BUSY: Duration = Duration::from_millis(100);

/// A driver, and what its core network says unasked.
pub(super) type Connection = (Box<dyn CoreNetworkDriver>, BoxStream<'static, CoreNotice>);
/// Makes the driver of a link.
pub(super) type Connector =
    Box<dyn Fn(&BmscLinkSettings) -> Result<Connection, Violation> + Send + Sync>;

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
    pub(super) doubts: Doubts,
    pub(super) memory: Mutex<LinkMemory>,
    /// By the node that is asked, so that a silent one holds up no other.
    rooms: Mutex<BTreeMap<Option<String>, Weak<Semaphore>>>,
    /// Why the BM-SC does not answer; `None` while it does.
    pub(super) problem: watch::Sender<Option<String>>,
}

impl BmscLink {
    /// Makes one request, when there is room for it.
    pub(super) async fn ask<T>(&self, node: Option<&str>, request: impl Future<Output = T>) -> T {
        let room = self.room_at(node);
        let _permit = room.acquire().await;
        request.await
    }

    fn room_at(&self, node: Option<&str>) -> Arc<Semaphore> {
        let mut rooms = lock(&self.rooms);
        rooms.retain(|_, room| room.strong_count() > 0);
        let known = rooms.entry(node.map(Into::into)).or_default();
        let room = known.upgrade().unwrap_or_else(|| Arc::new(Semaphore::new(REQUESTS_AT_ONCE)));
        *known = Arc::downgrade(&room);
        room
    }

    /// Makes a request about a TMGI at its node. If the record names none, one node's word that it
    /// does not know the TMGI proves nothing, so the others are asked too.
    pub(super) async fn ask_about<T, F: Future<Output = Result<T, DriverError>>>(
        &self,
        held: &api::Tmgi,
        request: impl Fn(Option<String>) -> F,
    ) -> Result<T, DriverError> {
        if !held.bmsc_host.is_empty() {
            return self.ask(Some(&held.bmsc_host), request(Some(held.bmsc_host.clone()))).await;
        }
        let is_miss =
            |error: &DriverError| matches!(error.fault, Refused(UnknownTmgi | NotAuthorised));
        let mut failure = match self.ask(None, request(None)).await {
            Err(error) if is_miss(&error) && self.settings.bmsc.host.is_none() => error,
            outcome => return outcome,
        };
        let heard = lock(&self.memory).nodes();
        for node in heard.into_iter().map(Some).chain(vec![None; BLIND_TRIES]) {
            match self.ask(node.as_deref(), request(node.clone())).await {
                Err(error) if is_miss(&error) => {}
                Err(error) if error.fault == Transient => failure = error,
                outcome => return outcome,
            }
        }
        Err(failure)
    }

    pub(super) fn name_of(&self, tmgi: Tmgi) -> Name {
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
        let (driver, notices) = (self.0.connect)(&settings)?;
        let (rooms, problem) = (Mutex::default(), watch::Sender::new(Some("connecting".into())));
        let doubts = Doubts::start(self.for_pool(&key.0), key.0.clone(), key.1.clone());
        let memory = Mutex::default();
        let link = Arc::new(BmscLink { settings, driver, doubts, memory, rooms, problem });
        tokio::spawn(self.for_pool(&key.0).listen(Arc::downgrade(&link), notices));
        links.insert(key, Arc::clone(&link));
        // The settings may have been read just before their pool went to another gateway.
        self.trigger(ReconcileTrigger::Settings);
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
                Ok(Err(_)) => {
                    // Steps under way still hold it, and the pool's next owner needs its identity.
                    if let Some(link) = lock(&self.0.links).remove(&key) {
                        tokio::spawn(async move { link.driver.disconnect().await });
                    }
                }
                Err(ReconcileError::Gateway(RegistryError::Busy)) => {
                    tokio::time::sleep(WHILE_BUSY).await;
                    return self.trigger(ReconcileTrigger::Settings);
                }
                // The gateway is stopping.
                Err(_) => return,
            }
        }
    }
}
