//! The ports at which groups receive.

use std::net::SocketAddr;

use mbms_control_api::v1 as api;
use mbms_engine::Name;

use super::{PoolRecord, ResourceCatalog, fields};
use crate::violation::Violation;

/// The host, as far as it has a say in which ports can be used.
pub(crate) trait PortOpener {
    /// Makes sure that `worker` can receive at `local`. Asking twice does no harm.
    fn open(&mut self, worker: usize, local: SocketAddr) -> Result<(), PortRefusal>;
}

pub(crate) struct PortRefusal {
    /// Whether another port may do.
    pub(crate) in_use: bool,
    pub(crate) message: String,
}

/// A host on which every port is free, for validating without binding.
pub(crate) struct AllPortsFree;

impl PortOpener for AllPortsFree {
    fn open(&mut self, _: usize, _: SocketAddr) -> Result<(), PortRefusal> {
        Ok(())
    }
}

/// One group's request for its ports.
struct PortRequest<'a> {
    name: &'a Name,
    pool: &'a PoolRecord,
    /// How many ports it has after its first.
    extra: u16,
}

impl ResourceCatalog {
    /// Until `commit`, keeps a group's own ports from being handed to one that is put before it.
    pub(crate) fn reserve_ports(&mut self, group: &api::Group) {
        let address = self.pool(super::name(&group.pool, "").pool()).map(|pool| pool.address);
        if let (Some(address), Ok(port @ 1..)) = (address, u16::try_from(group.port)) {
            let second = if group.mux { port } else { port.saturating_add(1) };
            self.reserved_ports.extend([(address, port), (address, second)]);
        }
    }

    /// Checks the port that a group asks for, or finds it one: by preference the `previous`.
    pub(super) fn port_for(
        &mut self,
        name: &Name,
        group: &api::Group,
        previous: Option<u32>,
        pool: &PoolRecord,
        host: &mut dyn PortOpener,
    ) -> Result<u16, Violation> {
        let request = PortRequest { name, pool, extra: u16::from(!group.mux) };
        let highest = u16::MAX - request.extra;
        let barred = self.barred_ports(pool);
        let is_barred = |catalog: &Self, first: u16| {
            let is_held = |port: &u16| catalog.ports.get(&(pool.address, *port)) == Some(name);
            let mut new = (first..=first + request.extra).filter(|port| !is_held(port));
            new.any(|port| catalog.is_barred(&barred, pool, port))
        };
        if group.port != 0 {
            let port = fields::number("port", group.port, 1..=highest.into())?;
            self.check_unowned(&request, port)?;
            if is_barred(self, port) {
                let problem = "another pool has a claim to it; choose one of the pool's own `ports`, or leave it out";
                return Err(Violation::conflict("port", problem));
            }
            return request.open(port, host).map(|()| port).map_err(|refusal| refusal.blame(name));
        }
        let previous = previous.and_then(|port| u16::try_from(port).ok());
        if let Some(port) = previous.filter(|&port| {
            (1..=highest).contains(&port) && self.is_free(&request, port) && !is_barred(self, port)
        }) {
            // Its server knows this port, so failing is better than moving it unasked.
            return request.open(port, host).map(|()| port).map_err(|refusal| refusal.blame(name));
        }

        // Going on from the last port, rather than from the lowest, keeps a deleted group's late
        // packets from reaching its successor.
        let (first, last) = (*pool.ports.start(), pool.ports.end() - request.extra);
        let cursor = self.port_cursors.get(name.pool()).map_or(first, |&next| next.max(first));
        for port in (cursor..=last).chain((first..=last).take_while(|&port| port < cursor)) {
            if !(group.mux || port.is_multiple_of(2))
                || !self.is_free(&request, port)
                || is_barred(self, port)
            {
                continue;
            }
            match request.open(port, host) {
                Err(refusal) if refusal.in_use => {}
                Err(refusal) => return Err(refusal.blame(name)),
                Ok(()) => {
                    self.port_cursors
                        .insert(name.pool().into(), port.saturating_add(request.extra + 1));
                    return Ok(port);
                }
            }
        }
        let (id, last) = (name.pool(), pool.ports.end());
        let mend = "widen its `ports`, or add a pool with another address";
        Err(Violation::exhausted(
            "port",
            format!("pool {id} has no port left in {first}-{last}; {mend}"),
        ))
    }

    fn check_unowned(&self, request: &PortRequest<'_>, port: u16) -> Result<(), Violation> {
        let Some((taken, owner)) = self.owner(request, port) else { return Ok(()) };
        let owner = if owner.pool() == request.name.pool() {
            format!("group {}", owner.id())
        } else {
            "another pool".into()
        };
        let problem = format!(
            "{owner} already has port {taken} (a group has `port` and the next, unless it sets \
             `mux`); choose another, or leave `port` out"
        );
        Err(Violation::conflict("port", problem))
    }

    fn is_free(&self, request: &PortRequest<'_>, port: u16) -> bool {
        let reserved = |port: u16| self.reserved_ports.contains(&(request.pool.address, port));
        !(port..=port + request.extra).any(reserved) && self.owner(request, port).is_none()
    }

    /// The first of these ports that another group has.
    fn owner(&self, request: &PortRequest<'_>, port: u16) -> Option<(u16, &Name)> {
        let owner = |port: u16| Some((port, self.ports.get(&(request.pool.address, port))?));
        (port..=port + request.extra).filter_map(owner).find(|(_, owner)| *owner != request.name)
    }
}

impl PortRequest<'_> {
    fn open(&self, port: u16, host: &mut dyn PortOpener) -> Result<(), PortRefusal> {
        let PoolRecord { worker, address, .. } = *self.pool;
        (port..=port + self.extra).try_for_each(|port| host.open(worker, (address, port).into()))
    }
}

impl PortRefusal {
    fn blame(self, group: &Name) -> Violation {
        Violation::conflict("port", format!("group {} {}", group.id(), self.message))
    }
}
