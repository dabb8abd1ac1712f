//! Opens and closes the groups' ports.
//!
//! A group that comes from another node keeps its ports, whatever this host has at them. One that
//! cannot be opened is *missing*: it counts as open, is reported, and is tried again.

use std::net::SocketAddr;

use mbms_io::Port;
use tracing::{info, warn};

use super::{DataPlane, WorkerUpdate};
use crate::catalog::{PortOpener, PortRefusal};

impl DataPlane {
    /// Opens a port that a group already has, at an address that the host may not have yet.
    pub(crate) fn open_or_miss(&mut self, worker: usize, local: SocketAddr) {
        if !self.open.contains_key(&local) {
            let port = self.network.open_awaiting(local).inspect_err(|error| {
                warn!("a group is silent on this node until its port is free: {error}");
                self.health.missing_ports().insert(local, error.to_string());
            });
            self.note_open(worker, local, port.ok());
        }
    }

    pub(crate) fn has_missing_ports(&self) -> bool {
        !self.health.missing_ports().is_empty()
    }

    pub(crate) fn retry_missing_ports(&mut self) {
        let missing: Vec<SocketAddr> = self.health.missing_ports().keys().copied().collect();
        let attach = |local: SocketAddr| {
            let port = self.network.open_awaiting(local).ok()?;
            self.health.missing_ports().remove(&local);
            info!("{local} is free, and its group has it");
            Some((usize::from(*self.open.get(&local)?), WorkerUpdate::Attach(port)))
        };
        let steps = missing.into_iter().filter_map(attach).collect();
        self.run_steps(steps);
    }

    /// Closes the ports that were opened for a change that is not going to be made.
    pub(crate) fn close_unattached(&mut self) {
        for (local, _) in std::mem::take(&mut self.unattached) {
            self.close(local);
        }
    }

    pub(super) fn close(&mut self, local: SocketAddr) -> Option<usize> {
        self.network.close(local);
        self.health.missing_ports().remove(&local);
        let worker = self.open.remove(&local)?;
        let ports = self.addresses.entry(local.ip()).or_insert(1);
        *ports -= 1;
        if *ports == 0 {
            self.addresses.remove(&local.ip());
            self.watched.follow_address(local.ip(), false);
        }
        Some(worker.into())
    }

    fn note_open(&mut self, worker: usize, local: SocketAddr, port: Option<Port>) {
        let ports = self.addresses.entry(local.ip()).or_default();
        if *ports == 0 {
            self.watched.follow_address(local.ip(), true);
        }
        *ports += 1;
        self.open.insert(local, worker as u8);
        self.unattached.insert(local, port);
    }
}

impl PortOpener for DataPlane {
    fn open(&mut self, worker: usize, local: SocketAddr) -> Result<(), PortRefusal> {
        match self.open.get(&local) {
            Some(&owner) if usize::from(owner) == worker => return Ok(()),
            Some(_) => {
                let message = format!(
                    "cannot take {local} from another worker; free it first, in a change of its own"
                );
                return Err(PortRefusal { in_use: true, message });
            }
            None => {}
        }
        // Later, only an address that is in use is waited for: a new one is more likely mistyped.
        let port = if self.is_starting || self.addresses.contains_key(&local.ip()) {
            self.network.open_awaiting(local)
        } else {
            self.network.open(local)
        };
        let port = port
            .map_err(|error| PortRefusal { in_use: error.in_use(), message: error.to_string() })?;
        self.note_open(worker, local, Some(port));
        Ok(())
    }
}
