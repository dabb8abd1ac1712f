//! Prepares a caller's request for the registry: its line, its author, and in a cluster what must
//! first be learned from etcd and from the network.

use std::net::IpAddr;
use std::sync::{Arc, Mutex};

use mbms_engine::MAX_TAPS;
use rustc_hash::FxHashMap;
use tonic::Status;

use super::ApiService;
use super::resources::ApiResource;
use super::shares::FairSemaphore;
use super::watchers::MAX_WATCHERS;
use crate::catalog::{self, EditAuthor, StoredResources, fields};
use crate::host::lock;
use crate::registry::{COST_PER_ROUND, RegistryHandle};
use crate::settings::{ClientRights, PoolScope};
use crate::violation::Violation;

/// About so many bytes of a request are as much work as one small resource.
const BYTES_PER_COST: usize = 128;

/// What the API's callers have in common.
pub(crate) struct SharedLimits {
    pub(super) watchers: FairSemaphore,
    /// For each worker.
    pub(super) captures: Vec<FairSemaphore>,
    /// A client reads the whole cluster's state for one request at a time.
    lookups: Mutex<FxHashMap<String, Arc<tokio::sync::Mutex<()>>>>,
}

impl SharedLimits {
    pub(crate) fn new(workers: usize) -> Self {
        let captures = (0..workers).map(|_| FairSemaphore::new(MAX_TAPS)).collect();
        Self { watchers: FairSemaphore::new(MAX_WATCHERS), captures, lookups: Mutex::default() }
    }
}

/// What a change must know of the pools at other nodes.
pub(super) enum ClusterLookup<'a> {
    Nothing,
    /// Where their bearers send.
    Bearers,
    /// Whether anything is known by this address.
    Address(&'a str),
}

impl ApiService {
    /// The registry, for a request about one pool.
    pub(super) fn registry_for(&self, caller: &ClientRights, pool: &str) -> RegistryHandle {
        let author =
            EditAuthor { client: caller.clone(), cluster_wide: StoredResources::default() };
        self.registry.for_pool(catalog::name(pool, "").pool()).by(author)
    }

    /// The registry, for a long read of any of the caller's pools.
    pub(super) fn registry_for_listing(&self, scope: &PoolScope, pool: &str) -> RegistryHandle {
        let pool = match scope {
            PoolScope::Pools(own) if pool.is_empty() => own.first().map_or("", String::as_str),
            // No pool has this name, and the gateway's own line is kept free.
            PoolScope::All if pool.is_empty() => "*",
            _ => pool,
        };
        self.registry.for_pool(pool).costing(COST_PER_ROUND / 4)
    }

    /// The registry, for putting these resources.
    pub(super) fn registry_for_batch<T: ApiResource>(
        &self,
        caller: &ClientRights,
        batch: &[T],
    ) -> RegistryHandle {
        let cost = batch.iter().map(|it| it.encoded_len().div_ceil(BYTES_PER_COST)).sum();
        match batch.first() {
            Some(first) => self.registry_for(caller, first.name().pool()).costing(cost),
            None => self.registry_for_listing(&caller.scope, ""),
        }
    }

    /// The registry, for putting one resource, of which an update sets the fields in `paths`.
    pub(super) async fn registry_for_change<T: ApiResource>(
        &self,
        caller: &ClientRights,
        resource: &T,
        paths: &[String],
    ) -> Result<RegistryHandle, Status> {
        let (registry, name) =
            (self.registry_for_batch(caller, std::slice::from_ref(resource)), resource.name());
        let lookup = resource.lookup(paths);
        // Judging an address takes a look at every listener.
        let is_costly = matches!(lookup, ClusterLookup::Address(_)) && caller.is_scoped();
        let registry = if is_costly { registry.costing(COST_PER_ROUND) } else { registry };
        let Some(cluster) = self.other_nodes.as_ref().map(|nodes| &nodes.cluster) else {
            return Ok(registry);
        };
        let (kinds, address): (&[&str], _) = match lookup {
            ClusterLookup::Bearers if caller.is_scoped() => (&["bearers/", "tmgis/"], None),
            ClusterLookup::Address(text) => match self
                .address_to_claim(caller, text, &registry)
                .await?
            {
                Some(address) => (&["bearers/", "tmgis/", "groups/", "listeners/"], Some(address)),
                None => return Ok(registry),
            },
            _ => return Ok(registry),
        };
        let user = if caller.is_scoped() { name.pool() } else { "" };
        let turn = Arc::clone(lock(&self.limits.lookups).entry(user.into()).or_default());
        let _turn = turn.lock().await;
        if let Some(address) = address
            && cluster.is_in_use(address).await
        {
            return Err(Violation::address_in_use(address).within(T::KIND).into());
        }
        let stored = cluster.stored(kinds).await;
        let cluster_wide = stored.map_err(|error| Status::unavailable(error.to_string()))?;
        Ok(registry.by(EditAuthor { client: caller.clone(), cluster_wide }))
    }

    /// `None` where nothing is to be claimed, or the catalog will refuse the address in any case.
    async fn address_to_claim(
        &self,
        caller: &ClientRights,
        text: &str,
        registry: &RegistryHandle,
    ) -> Result<Option<IpAddr>, Status> {
        let address = fields::host("address", text).ok().filter(|&address| {
            caller.may_use(address) && (caller.is_scoped() || !address.is_loopback())
        });
        let is_new =
            registry.read(move |it| it.catalog.pools().all(|it| Some(it.address) != address));
        Ok(if is_new.await? { address } else { None })
    }
}
