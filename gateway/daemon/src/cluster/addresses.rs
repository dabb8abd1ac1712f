//! Keeps the addresses of this node's pools on its interface, and listens for rivals.
//!
//! Each address has a short life that must be renewed, so that it leaves a node that has crashed
//! or is paused.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use mbms_io::Floating;
use tokio::sync::{broadcast, mpsc};
use tokio::time::timeout;
use tracing::warn;

use crate::data_plane::LeaseStatus;

const LISTEN_EVERY: Duration = Duration::from_millis(10);
const RENEW_EVERY: Duration = Duration::from_millis(400);
/// A new owner announces itself with each renewal for this long, while the old one's address lasts.
const INSISTENCE: Duration = Duration::from_secs(4);
/// Afterwards it does so now and then, for a neighbour or a rival that was cut off.
const REMIND_EVERY: Duration = Duration::from_secs(5);

const PROBES: usize = 3;
const PROBE_EVERY: Duration = Duration::from_millis(70);

/// What the ownership controller must hear of at once.
#[derive(Clone, Copy, Debug)]
pub(super) enum AddressEvent {
    /// Another host claims an address that this one had no right to defend.
    Taken(IpAddr),
    /// The process has stood still for so long that the lease may have ended.
    Paused,
}

#[derive(Clone)]
pub(super) struct FloatingAddresses(Arc<Mutex<OwnedAddresses>>);

struct OwnedAddresses {
    /// `None` where pools are on loopback addresses alone, which do not move.
    interface: Option<Floating>,
    held: BTreeMap<IpAddr, AddressState>,
    /// Each address that another host says is its own.
    claims: broadcast::Sender<IpAddr>,
}

#[derive(Clone, Copy)]
enum AddressState {
    /// It is on the interface, and its ports are being opened.
    Silent,
    Claimed {
        since: Instant,
        last: Instant,
    },
    /// Its pool has been handed over, and is served until the next owner is ready.
    Yielding,
}

impl FloatingAddresses {
    pub(super) fn new(interface: Option<Floating>) -> Self {
        let (held, claims) = (BTreeMap::new(), broadcast::Sender::new(4096));
        Self(Arc::new(Mutex::new(OwnedAddresses { interface, held, claims })))
    }

    /// Asks the link whether any host has an address.
    pub(super) async fn is_answered(&self, address: IpAddr) -> bool {
        let mut claims = self.lock().claims.subscribe();
        for _ in 0..PROBES {
            let sent = self.lock().interface.as_ref().map(|interface| interface.probe(address));
            let Some(sent) = sent else { break };
            if let Err(error) = sent {
                warn!("cannot ask whether {address} is in use: {error}");
            }
            let answer = async { while claims.recv().await != Ok(address) {} };
            if timeout(PROBE_EVERY, answer).await.is_ok() {
                return true;
            }
        }
        false
    }

    pub(super) fn add(&self, address: IpAddr) -> Result<(), String> {
        let OwnedAddresses { interface, held, .. } = &mut *self.lock();
        if address.is_loopback() {
            return Ok(());
        }
        let interface = interface
            .as_mut()
            .ok_or_else(|| format!("{address} has nowhere to go; set `cluster.interface`"))?;
        interface
            .hold(address)
            .map_err(|error| format!("cannot add {address} to the interface: {error}"))?;
        held.insert(address, AddressState::Silent);
        Ok(())
    }

    pub(super) fn claim(&self, address: IpAddr) {
        let (OwnedAddresses { interface, held, .. }, now) = (&mut *self.lock(), Instant::now());
        if let (Some(interface), Some(held)) = (interface, held.get_mut(&address)) {
            *held = AddressState::Claimed { since: now, last: now };
            announce(interface, address);
        }
    }

    /// Says whether a successor's claim will be seen.
    pub(super) fn stop_defending(&self, address: IpAddr) -> bool {
        self.lock().held.get_mut(&address).map(|held| *held = AddressState::Yielding).is_some()
    }

    pub(super) fn remove(&self, address: IpAddr) {
        self.lock().remove(address);
    }

    /// Whether packets can reach the pools' addresses, as far as this host can tell.
    pub(super) fn has_carrier(&self) -> bool {
        self.lock().interface.as_mut().is_none_or(Floating::has_carrier)
    }

    pub(super) async fn tend(
        self,
        lease_status: Arc<LeaseStatus>,
        address_events: mpsc::UnboundedSender<AddressEvent>,
    ) {
        let (mut last, mut renewed) = (Instant::now(), Instant::now());
        let mut had_lease = true;
        loop {
            tokio::time::sleep(LISTEN_EVERY).await;
            let (now, mut owned) = (Instant::now(), self.lock());
            // With etcd already gone a pause costs no lease, and perhaps no node could take over.
            // If one has, its claim is read below.
            if now - std::mem::replace(&mut last, now) > lease_status.longest_pause() && had_lease {
                owned.held.clone().into_keys().for_each(|address| owned.remove(address));
                let _ = address_events.send(AddressEvent::Paused);
            }
            had_lease = lease_status.is_confirmed();
            while let Some(address) = owned.interface.as_mut().and_then(Floating::next_claim) {
                // It fails when nobody is probing.
                let _ = owned.claims.send(address);
                if owned.answer_rival(address, lease_status.is_confirmed(), now) {
                    let _ = address_events.send(AddressEvent::Taken(address));
                }
            }
            if now - renewed >= RENEW_EVERY {
                renewed = now;
                owned.renew(lease_status.is_confirmed(), now);
            }
        }
    }

    fn lock(&self) -> MutexGuard<'_, OwnedAddresses> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl OwnedAddresses {
    fn remove(&mut self, address: IpAddr) {
        if let (Some(interface), Some(_)) = (&mut self.interface, self.held.remove(&address)) {
            // If this fails it has expired, or soon will.
            drop(interface.release(address));
        }
    }

    /// Defends an address that is ours beyond doubt. Says whether it has been given up instead.
    fn answer_rival(&mut self, address: IpAddr, is_confirmed: bool, now: Instant) -> bool {
        match (self.held.get_mut(&address), &self.interface) {
            (Some(AddressState::Claimed { last, .. }), Some(interface)) if is_confirmed => {
                if now - *last >= 5 * LISTEN_EVERY {
                    *last = now;
                    announce(interface, address);
                }
                false
            }
            (None | Some(AddressState::Silent), _) => false,
            _ => {
                self.remove(address);
                true
            }
        }
    }

    fn renew(&mut self, is_confirmed: bool, now: Instant) {
        let Some(interface) = &mut self.interface else { return };
        for (&address, held) in &mut self.held {
            if let Err(error) = interface.hold(address) {
                warn!("cannot keep {address} on the interface: {error}");
            }
            if let AddressState::Claimed { since, last } = held
                && is_confirmed
                && (now - *since < INSISTENCE || now - *last >= REMIND_EVERY)
            {
                *last = now;
                announce(interface, address);
            }
        }
    }
}

fn announce(interface: &Floating, address: IpAddr) {
    if let Err(error) = interface.announce(address) {
        warn!("cannot announce {address}: {error}");
    }
}
