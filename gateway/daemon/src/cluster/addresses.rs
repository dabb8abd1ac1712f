//! Keeps the addresses of this node's pools on its interface, and listens for rivals.
//!
//! Each address has a short life that must be renewed, so that it leaves a node that has crashed
//! or is paused.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use mbms_io::Floating;
use tokio::sync::broadcast;
use tokio::time::timeout;
use tracing::warn;

use super::NodeParts;
use super::ownership::OwnershipEvent;
use crate::data_plane::LeaseStatus;
use crate::host::lock;

const LISTEN_EVERY: Duration = Duration::from_millis(10);
const RENEW_EVERY: Duration = Duration::from_millis(400);
/// A new owner announces itself with each renewal for this long, while the old one's address lasts.
const INSISTENCE: Duration = Duration::from_secs(4);
/// Afterwards it does so now and then, for a neighbour or a rival that was cut off.
const REMIND_EVERY: Duration = Duration::from_secs(5);

const PROBES: usize = 3;
const PROBE_EVERY: Duration = Duration::from_millis(70);

#[derive(Clone)]
pub(super) struct FloatingAddresses(Arc<OwnedAddresses>);

/// The interface has a lock of its own, since a change of addresses can wait long for the kernel.
struct OwnedAddresses {
    /// `None` where pools are on loopback addresses alone, which do not move.
    interface: Mutex<Option<Floating>>,
    /// Each with its pool.
    held: Mutex<BTreeMap<IpAddr, (String, AddressState)>>,
    /// Each address that another host says is its own.
    claims: broadcast::Sender<IpAddr>,
}

#[derive(Clone, Copy)]
enum AddressState {
    /// It is on the interface, and its pool is being loaded.
    Silent,
    /// Another node has its pool, and it stays for the packets that are on their way.
    Lost,
    Claimed {
        since: Instant,
        last: Instant,
        /// Set while it has been taken over, and etcd has not recorded that.
        needs_no_lease: bool,
    },
    /// Its pool has been handed over, and is served until the next owner is ready.
    Yielding,
}

impl FloatingAddresses {
    pub(super) fn new(interface: Option<Floating>) -> Self {
        let (held, claims) = (Mutex::default(), broadcast::Sender::new(4096));
        Self(Arc::new(OwnedAddresses { interface: interface.into(), held, claims }))
    }

    /// Asks the link whether any host has an address.
    pub(super) async fn is_answered(&self, address: IpAddr) -> bool {
        let mut claims = self.0.claims.subscribe();
        for _ in 0..PROBES {
            let Some(sent) = self.on_interface(|interface| interface.probe(address)) else { break };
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

    pub(super) fn next_hop(&self, to: IpAddr) -> Option<IpAddr> {
        self.on_interface(|interface| interface.next_hop(to))?
    }

    /// Lists a pool's address, which [`hold`](Self::hold) then puts on the interface.
    pub(super) fn expect(&self, pool: &str, address: IpAddr) {
        if !address.is_loopback() {
            lock(&self.0.held).insert(address, (pool.into(), AddressState::Silent));
        }
    }

    pub(super) fn hold(&self, address: IpAddr) -> Result<(), String> {
        if address.is_loopback() {
            return Ok(());
        }
        self.on_interface(|interface| interface.hold(address))
            .ok_or_else(|| format!("{address} has nowhere to go; set `cluster.interface`"))?
            .map_err(|error| format!("cannot add {address} to the interface: {error}"))
    }

    pub(super) fn claim(&self, address: IpAddr, needs_no_lease: bool) {
        let (since, last) = (Instant::now(), Instant::now());
        if self.set_state(address, AddressState::Claimed { since, last, needs_no_lease }) {
            self.announce(address);
        }
    }

    /// The address of a pool, while this node claims it.
    pub(super) fn claimed_for(&self, pool: &str) -> Option<IpAddr> {
        let held = lock(&self.0.held);
        let own = held
            .iter()
            .find(|(_, (of, it))| of == pool && matches!(it, AddressState::Claimed { .. }));
        own.map(|(address, _)| *address)
    }

    /// Leaves a pool's address on the interface, for the packets that are on their way, and returns it.
    pub(super) fn stop_claiming(&self, pool: &str) -> Option<IpAddr> {
        let mut held = lock(&self.0.held);
        let (address, (_, state)) = held.iter_mut().find(|(_, (of, _))| of == pool)?;
        *state = AddressState::Lost;
        Some(*address)
    }

    /// Says whether a successor's claim will be seen.
    pub(super) fn stop_defending(&self, address: IpAddr) -> bool {
        self.set_state(address, AddressState::Yielding)
    }

    pub(super) fn remove(&self, address: IpAddr) {
        if lock(&self.0.held).remove(&address).is_some() {
            // If this fails it has expired, or soon will.
            self.on_interface(|interface| drop(interface.release(address)));
        }
    }

    /// Whether packets can reach the pools' addresses, as far as this host can tell.
    pub(super) fn has_carrier(&self) -> bool {
        self.on_interface(Floating::has_carrier).unwrap_or(true)
    }

    /// The kernel would send them when the link returns, seconds after another node has gone on.
    pub(super) fn discard_waiting_packets(&self) {
        // It fails when an entry has just gone, and the next look finds the others.
        self.on_interface(|interface| drop(interface.discard_waiting_packets()));
    }

    pub(super) async fn tend(self, lease_status: Arc<LeaseStatus>, parts: NodeParts) {
        let (mut last, mut renewed) = (Instant::now(), Instant::now());
        let (mut had_lease, mut has_waited) = (true, false);
        loop {
            tokio::time::sleep(LISTEN_EVERY).await;
            let now = Instant::now();
            let pause = now - std::mem::replace(&mut last, now);
            // With etcd already gone a pause costs no lease, and perhaps no node could take over.
            // If one has, its claim is read below.
            if pause > lease_status.longest_pause() && had_lease {
                let addresses: Vec<IpAddr> = lock(&self.0.held).keys().copied().collect();
                addresses.iter().for_each(|&address| _ = self.stop_defending(address));
                parts.tell(OwnershipEvent::Paused);
            }
            had_lease = lease_status.is_confirmed();
            // A standby may have taken over, and its word is to be heard before any address is defended.
            if pause > 5 * LISTEN_EVERY && !std::mem::replace(&mut has_waited, true) {
                continue;
            }
            has_waited = false;
            while let Some(address) = self.on_interface(Floating::next_claim).flatten() {
                // It fails when nobody is probing.
                let _ = self.0.claims.send(address);
                self.answer_rival(address, lease_status.is_confirmed(), &parts);
            }
            if now - renewed >= RENEW_EVERY {
                renewed = now;
                self.renew(lease_status.is_confirmed(), now);
            }
        }
    }

    /// Defends an address that is ours beyond doubt, and gives any other up.
    fn answer_rival(&self, address: IpAddr, is_confirmed: bool, parts: &NodeParts) {
        let mut held = lock(&self.0.held);
        match held.get_mut(&address) {
            Some((pool, AddressState::Claimed { last, needs_no_lease, .. }))
                if is_confirmed || *needs_no_lease =>
            {
                if last.elapsed() >= 5 * LISTEN_EVERY {
                    *last = Instant::now();
                    let pool = pool.clone();
                    drop(held);
                    self.announce(address);
                    parts.heartbeat.roles().assert_term(&pool);
                }
            }
            None | Some((_, AddressState::Silent | AddressState::Lost)) => {}
            Some((_, state)) => {
                *state = AddressState::Lost;
                parts.tell(OwnershipEvent::AddressTaken(address));
            }
        }
    }

    fn renew(&self, is_confirmed: bool, now: Instant) {
        let addresses: Vec<IpAddr> = lock(&self.0.held).keys().copied().collect();
        for address in addresses {
            self.hold(address).err().inspect(|problem| warn!("{problem}"));
            let is_due = match lock(&self.0.held).get_mut(&address) {
                Some((_, AddressState::Claimed { since, last, needs_no_lease })) => {
                    let is_due = now - *since < INSISTENCE || now - *last >= REMIND_EVERY;
                    (is_due && (is_confirmed || *needs_no_lease)).then(|| *last = now).is_some()
                }
                _ => false,
            };
            is_due.then(|| self.announce(address));
        }
    }

    fn set_state(&self, address: IpAddr, new: AddressState) -> bool {
        let mut held = lock(&self.0.held);
        let state =
            held.get_mut(&address).filter(|(_, state)| !matches!(state, AddressState::Lost));
        state.map(|(_, state)| *state = new).is_some()
    }

    fn announce(&self, address: IpAddr) {
        if let Some(Err(error)) = self.on_interface(|interface| interface.announce(address)) {
            warn!("cannot announce {address}: {error}");
        }
    }

    fn on_interface<T>(&self, work: impl FnOnce(&mut Floating) -> T) -> Option<T> {
        lock(&self.0.interface).as_mut().map(work)
    }
}
