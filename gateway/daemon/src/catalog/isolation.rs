//! Refuses what a caller of the API could do to another pool through the settings of its own.
//!
//! Only a value that an edit changes is judged. So the file and the store always load, and a
//! resource that is already there can still be updated. `docs/security.md` has the rules as a table.

use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;

use mbms_control_api::v1 as api;
use mbms_engine::{GroupSpec, ListenerSpec, Name};

use super::bearer::PORTS_PER_SUBCHANNEL;
use super::port_sharing::overlap;
use super::tmgi::granted_destinations;
use super::{BearerRecord, PoolRecord, ResourceCatalog, StoredResources, fields};
use crate::settings::{ClientRights, DiameterPeer};
use crate::violation::Violation;

/// Who asks for an edit.
#[derive(Debug)]
pub(crate) struct EditAuthor {
    pub(crate) client: ClientRights,
    /// In a cluster: what the pools of all nodes hold, as far as this edit must know it.
    pub(crate) cluster_wide: StoredResources,
}

/// An endpoint that a resource sends to, with the field that gives it.
type SendTarget = (&'static str, SocketAddr);

impl ResourceCatalog {
    pub(super) fn client(&self) -> Option<&ClientRights> {
        self.author.as_ref().map(|author| &author.client)
    }

    /// Whether a pool is not one of the author's.
    pub(super) fn is_foreign(&self, pool: &str) -> bool {
        self.client().is_some_and(|client| !client.scope.includes(pool))
    }

    pub(super) fn check_pool_reach(&self, new: &PoolRecord) -> Result<(), Violation> {
        let Some(author) = &self.author else { return Ok(()) };
        let old = self.pool(&new.resource.id);
        if old.is_none_or(|old| old.address != new.address) {
            self.check_pool_address(author, new)?;
        }
        if old.is_none_or(|old| (old.address, &old.ports) != (new.address, &new.ports)) {
            self.check_port_range(new)?;
        }
        if old.is_none_or(|old| old.resource.origin_host != new.resource.origin_host) {
            self.check_origin_host("origin_host", &new.resource)?;
        }
        Ok(())
    }

    pub(super) fn check_bearer_reach(
        &self,
        new: &BearerRecord,
        pool: &PoolRecord,
    ) -> Result<(), Violation> {
        let Some(author) = &self.author else { return Ok(()) };
        let (old, resource) = (self.bearer(&new.spec.name), &new.resource);
        if !resource.bmsc.is_empty() && old.is_none_or(|old| old.resource.bmsc != resource.bmsc) {
            self.check_stored_identity(&author.client, &resource.pool)?;
        }
        let old_sources = old.map(|old| sources(&old.resource)).unwrap_or_default();
        for (field, source) in sources(resource).into_iter().filter(|it| !old_sources.contains(it))
        {
            if source != pool.address && self.foreign_pools_at(source).next().is_some() {
                return Err(Violation::conflict(
                    field,
                    "it is another pool's address; give the pool's own",
                ));
            }
            (source != pool.address).then(|| self.check_allowed(field, source)).transpose()?;
        }
        let Some(way) = BearerDestination::of(resource) else { return Ok(()) };
        // What a BM-SC gave the bearer was not its author's to choose.
        let old_targets = old.filter(|old| old.resource.bmsc.is_empty()).map(bearer_targets);
        self.check_targets(&new.spec.name, bearer_targets(new), old_targets)?;
        if old.and_then(|old| BearerDestination::of(&old.resource)).as_ref() == Some(&way)
            || !author.client.is_scoped()
        {
            return Ok(());
        }
        let bearers = self.bearers().map(|it| &it.resource).chain(&author.cluster_wide.bearers);
        let mut others =
            bearers.filter(|it| self.is_foreign(&it.pool)).filter_map(BearerDestination::of);
        let tmgis = self.tmgis().map(|it| &it.resource).chain(&author.cluster_wide.tmgis);
        let mut granted =
            tmgis.filter(|it| self.is_foreign(&it.pool)).flat_map(granted_destinations);
        if others.any(|other| way.meets(&other)) || granted.any(|to| to == way.to) {
            let problem = "its packets would go on a bearer of another pool; give it its own TMGI, multicast address and destination";
            return Err(Violation::conflict("egress", problem));
        }
        Ok(())
    }

    pub(super) fn check_group_reach(&self, new: &GroupSpec) -> Result<(), Violation> {
        let old = self.group(&new.name).map(|old| &*old.spec);
        for server in
            new.servers.iter().filter(|it| old.is_none_or(|old| !old.servers.contains(it)))
        {
            self.check_allowed("server", server.address)?;
        }
        self.check_targets(&new.name, group_targets(new), old.map(group_targets))
    }

    pub(super) fn check_listener_reach(
        &self,
        name: &Name,
        new: &ListenerSpec,
    ) -> Result<(), Violation> {
        let old = self.listener(name).map(|old| listener_targets(&old.spec));
        self.check_targets(name, listener_targets(new), old)
    }

    /// Before a scoped client has a BM-SC asked: its pool's `origin_host` may date from the first
    /// release, or from before that BM-SC was in the file.
    pub(crate) fn check_stored_identity(
        &self,
        client: &ClientRights,
        pool: &str,
    ) -> Result<(), Violation> {
        let pool =
            self.pool(pool).filter(|it| client.is_scoped() && !it.resource.origin_host.is_empty());
        pool.map_or(Ok(()), |pool| self.check_origin_host("bmsc", &pool.resource))
    }

    /// Keeps `local_targets` true. Only a gateway with scoped clients needs it.
    pub(super) fn move_targets(
        &mut self,
        name: &Name,
        [old, new]: [Option<impl IntoIterator<Item = SendTarget>>; 2],
    ) {
        if self.defaults.client_pools.is_empty() {
            return;
        }
        for (_, to) in old.into_iter().flatten() {
            self.local_targets.remove(&(to, name.clone()));
        }
        let own = self.pool(name.pool()).map(|pool| pool.address);
        let local = new
            .into_iter()
            .flatten()
            .filter(|(_, to)| to.ip().is_loopback() || Some(to.ip()) == own);
        self.local_targets.extend(local.map(|(_, to)| (to, name.clone())));
    }

    fn check_allowed(&self, field: &str, address: IpAddr) -> Result<(), Violation> {
        if self.client().is_none_or(|client| client.may_use(address)) {
            return Ok(());
        }
        let problem = format!(
            "{address} is outside this client's `addresses`; give one within, or have them widened"
        );
        Err(Violation::forbidden(field, problem))
    }

    fn check_targets<T>(&self, sender: &Name, new: T, old: Option<T>) -> Result<(), Violation>
    where
        T: AsRef<[SendTarget]>,
    {
        let old = old.as_ref().map_or(&[][..], T::as_ref);
        for &(field, to) in
            new.as_ref().iter().filter(|it| self.author.is_some() && !old.contains(it))
        {
            self.check_allowed(field, to.ip())?;
            if self.is_of_another_pool(to, sender.pool()) {
                let problem = format!(
                    "{to} is a port of another pool, and no pool feeds another; give the peer's own"
                );
                return Err(Violation::conflict(field, problem));
            }
        }
        Ok(())
    }

    fn is_of_another_pool(&self, to: SocketAddr, own: &str) -> bool {
        if let Some(holder) = self.ports.get(&(to.ip(), to.port())) {
            return holder.pool() != own;
        }
        let has_port = |pool: &PoolRecord| pool.ports.contains(&to.port());
        // In a cluster a pool has its address to itself, and its groups may be at another node.
        let mut others = self.pools().filter(|it| it.address == to.ip() && it.resource.id != own);
        self.defaults.is_clustered && others.any(|pool| has_port(pool) || !to.ip().is_loopback())
            || !self.may_aim_at(own, to)
    }

    /// A pool receives what is sent to its address, and in a cluster takes the address away from
    /// whoever has it.
    fn check_pool_address(&self, author: &EditAuthor, pool: &PoolRecord) -> Result<(), Violation> {
        let (address, is_scoped) = (pool.address, author.client.is_scoped());
        if address != self.defaults.address {
            self.check_allowed("address", address)?;
        }
        let must_be_unknown = match self.defaults.is_clustered {
            true => is_scoped || !address.is_loopback(),
            false => {
                is_scoped && !address.is_loopback() && self.pools().all(|it| it.address != address)
            }
        };
        if must_be_unknown && self.is_peer_address(address, &pool.resource.id, &author.cluster_wide)
        {
            return Err(Violation::address_in_use(address));
        }
        Ok(())
    }

    /// Whether a BM-SC has the address, or a server, listener or destination of another pool.
    fn is_peer_address(&self, address: IpAddr, own: &str, cluster_wide: &StoredResources) -> bool {
        let is_it =
            |text: &String| fields::peer("", text).is_ok_and(|peer| peer.address == address);
        let in_group = |group: &api::Group| {
            let uplink = group.uplink.iter().flat_map(|it| [&it.media, &it.floor]);
            group.pool != own && group.server.iter().chain(uplink).any(is_it)
        };
        let mut listeners = self.listeners().map(|it| &it.resource).chain(&cluster_wide.listeners);
        let mut bearers = self.bearers().map(|it| &it.resource).chain(&cluster_wide.bearers);
        let tmgis = self.tmgis().map(|it| &it.resource).chain(&cluster_wide.tmgis);
        self.defaults
            .bmscs
            .iter()
            .flat_map(|bmsc| &bmsc.peers)
            .flat_map(DiameterPeer::addresses)
            .any(|peer| peer == address)
            || self.groups().any(|it| in_group(&it.resource.unpack()))
            || cluster_wide.groups.iter().any(in_group)
            || listeners.any(|it| it.pool != own && (is_it(&it.media) || is_it(&it.floor)))
            || bearers
                .any(|it| it.pool != own && it.egress.as_ref().is_some_and(|it| is_it(&it.to)))
            || tmgis.flat_map(granted_destinations).any(|to| to.ip() == address)
    }

    /// A BM-SC takes two pools under one Diameter identity for one that has restarted.
    fn check_origin_host(&self, field: &str, pool: &api::Pool) -> Result<(), Violation> {
        let plain = |host: &str| host.trim_end_matches('.').to_lowercase();
        let identities = |id: &str, given: &str| -> Vec<String> {
            let bmscs = self.defaults.bmscs.iter().filter(|_| given.is_empty());
            let defaults = bmscs.map(|bmsc| bmsc.default_origin_host(id));
            let given = (!given.is_empty()).then(|| given.to_owned());
            defaults.chain(given).map(|host| plain(&host)).collect()
        };
        let others = self.pools().map(|it| (&it.resource.id, it.resource.origin_host.as_str()));
        // A pool that is yet to be made will have the default.
        let awaited = self
            .defaults
            .client_pools
            .iter()
            .filter(|id| self.pool(id).is_none() && self.is_foreign(id));
        let others = others.chain(awaited.map(|id| (id, ""))).filter(|(id, _)| **id != pool.id);
        let of_bmscs =
            self.defaults.bmscs.iter().filter_map(|bmsc| bmsc.host.as_deref().map(plain));
        let own = identities(&pool.id, &pool.origin_host);
        if others
            .flat_map(|(id, given)| identities(id, given))
            .chain(of_bmscs)
            .any(|it| own.contains(&it))
        {
            let problem = "another pool or a BM-SC has this pool's Diameter identity; give the pool an `origin_host` of its own";
            return Err(Violation::conflict(field, problem));
        }
        Ok(())
    }
}

/// Where the packets of a bearer without a BM-SC end up.
#[derive(PartialEq)]
struct BearerDestination<'a> {
    /// For plain multicast, the multicast address with port 0.
    to: SocketAddr,
    teid: Option<u32>,
    tmgi: &'a str,
    multicast: &'a str,
    ports: RangeInclusive<u32>,
}

impl<'a> BearerDestination<'a> {
    fn of(bearer: &'a api::Bearer) -> Option<Self> {
        let egress = bearer.egress.as_ref().filter(|_| bearer.bmsc.is_empty())?;
        let to = match egress.kind() {
            api::EgressKind::Multicast => SocketAddr::new(bearer.multicast.parse().ok()?, 0),
            _ => fields::any_endpoint("", &egress.to).ok()?,
        };
        let ports = bearer.general_port
            ..=bearer.general_port + PORTS_PER_SUBCHANNEL * bearer.max_groups + 1;
        Some(Self {
            to,
            teid: egress.teid,
            tmgi: &bearer.tmgi,
            multicast: &bearer.multicast,
            ports,
        })
    }

    /// Bearers may share a destination, or a multicast address, if a handset can tell them apart.
    fn meets(&self, other: &Self) -> bool {
        let share_ports = overlap(&self.ports, &other.ports);
        let is_tunnel = self.to.port() != 0;
        (self.to, self.teid) == (other.to, other.teid)
            && (self.teid.is_some()
                || self.tmgi == other.tmgi
                || self.multicast == other.multicast && (is_tunnel || share_ports))
    }
}

fn sources(bearer: &api::Bearer) -> Vec<(&'static str, IpAddr)> {
    let texts = bearer
        .egress
        .iter()
        .flat_map(|it| [("egress.source", &it.source), ("egress.inner_source", &it.inner_source)]);
    texts.filter_map(|(field, text)| Some((field, fields::host(field, text).ok()?))).collect()
}

pub(super) fn bearer_targets(bearer: &BearerRecord) -> [SendTarget; 1] {
    let to = bearer.spec.egress.flow.to;
    [(if to.port() == 0 { "multicast" } else { "egress.to" }, to)]
}

/// Without an uplink, a server gets its listeners' packets at the port that it sends from.
pub(super) fn group_targets(group: &GroupSpec) -> Vec<SendTarget> {
    let servers =
        group.servers.iter().filter_map(|it| Some(("server", (it.address, it.port?).into())));
    let uplink =
        group.uplink.iter().flat_map(|it| [("uplink.media", it.media), ("uplink.floor", it.floor)]);
    servers.chain(uplink).collect()
}

pub(super) fn listener_targets(listener: &ListenerSpec) -> [SendTarget; 2] {
    [("media", listener.media), ("floor", listener.floor)]
}
