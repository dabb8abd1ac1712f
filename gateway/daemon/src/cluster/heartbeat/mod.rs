//! Moves a pool's voice to its standby when the owner falls silent, without waiting for etcd.
//!
//! `roles` decides. This file runs it on a thread of its own, and does what it says.

mod link;
mod message;
mod owner;
mod pulse;
mod roles;
mod standby;

use std::os::fd::AsFd;
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread;
use std::time::{Duration, Instant};

use mbms_engine::Time;
use mbms_io::Floating;
use nix::poll::{PollFd, PollFlags, poll};
use tracing::{error, warn};

pub(super) use self::link::{HeartbeatEndpoint, HeartbeatLink};
#[cfg(test)]
pub(super) use self::message::PoolMessage;
pub(super) use self::message::RelayedPacket;
pub(super) use self::roles::{HeartbeatAction, PoolLoss, PoolRoles};
pub(super) use self::standby::StandbyOrders;
use super::ownership::OwnershipEvent;
use super::{ClusterHandle, ClusterView, NodeParts};
use crate::calls::CallBook;
use crate::data_plane::PoolMode;
use crate::host::lock;
use crate::settings::HeartbeatTiming;

const TICKS_PER_PERIOD: u32 = 4;
/// The most datagrams read between two ticks, so that a flood cannot stop the heartbeats.
const DATAGRAMS_PER_TICK: usize = 512;

/// The roles, for the other threads. What they decide is done at the next tick.
#[derive(Clone)]
pub(super) struct HeartbeatHandle {
    roles: Arc<Mutex<PoolRoles>>,
    epoch: Instant,
}

impl HeartbeatHandle {
    /// Without `timing` no thread runs, so the pools are only listed.
    pub(super) fn new(node: &str, timing: Option<HeartbeatTiming>, workers: usize) -> Self {
        let timing =
            timing.unwrap_or(HeartbeatTiming { period: Duration::ZERO, silence: Duration::ZERO });
        Self {
            roles: Mutex::new(PoolRoles::new(node.into(), timing, workers)).into(),
            epoch: Instant::now(),
        }
    }

    pub(super) fn roles(&self) -> MutexGuard<'_, PoolRoles> {
        lock(&self.roles)
    }

    pub(super) fn now(&self) -> Time {
        Time::ZERO + self.epoch.elapsed()
    }
}

pub(super) struct HeartbeatThread {
    pub(super) cluster: ClusterHandle,
    pub(super) parts: NodeParts,
    pub(super) link: HeartbeatLink,
    /// Its own, so that asking the witnesses never waits for a change of addresses.
    pub(super) neighbours: Floating,
    pub(super) timing: HeartbeatTiming,
}

impl HeartbeatThread {
    pub(super) fn run(mut self) {
        let (handle, mut views) = (self.parts.heartbeat.clone(), self.cluster.views());
        let (tick, mut buffer) = (self.timing.period / TICKS_PER_PERIOD, vec![0; 1 << 16]);
        let (mut next_tick, mut has_warned) = (Instant::now(), false);
        views.mark_changed();
        loop {
            if views.has_changed().unwrap_or(false) {
                let view = Arc::clone(&views.borrow_and_update());
                self.learn_peers(&view, &mut has_warned);
            }
            let wait = next_tick.saturating_duration_since(Instant::now()).as_millis() as u16 + 1;
            let _ = poll(&mut [PollFd::new(self.link.socket.as_fd(), PollFlags::POLLIN)], wait);
            // Read first, since a stall between this and the tick must not pass for the owner's silence.
            let (now, mut roles) = (handle.now(), handle.roles());
            for _ in 0..DATAGRAMS_PER_TICK {
                let Ok(length) = self.link.socket.recv(&mut buffer) else { break };
                let Some((node, messages)) = self.link.open_datagram(&buffer[..length]) else {
                    continue;
                };
                let books = self.parts.calls.books();
                messages.into_iter().for_each(|message| roles.receive(&node, message, &books, now));
            }
            if Instant::now() >= next_tick {
                next_tick = Instant::now() + tick - Duration::from_millis(1);
                self.tick(&mut roles, now);
            }
            let (actions, is_unheard) =
                (std::mem::take(&mut roles.actions), roles.may_be_deposed(now));
            drop(roles);
            actions.into_iter().for_each(|action| self.act(action, &handle));
            self.cluster.0.lease_status.set_unheard(is_unheard);
            self.link.flush();
        }
    }

    fn learn_peers(&mut self, view: &ClusterView, has_warned: &mut bool) {
        for (node, endpoint) in &view.heartbeats {
            if !self.link.learn(node, endpoint) && !std::mem::replace(has_warned, true) {
                warn!(
                    "the heartbeats of node {node} cannot be read; give every node the same `state.key_file`"
                );
            }
        }
    }

    fn tick(&mut self, roles: &mut PoolRoles, now: Time) {
        let NodeParts { workers, calls, .. } = &self.parts;
        let answers = std::iter::from_fn(|| self.neighbours.next_claim()).take(DATAGRAMS_PER_TICK);
        answers.for_each(|neighbour| roles.take_answer(neighbour, now));
        let mut waiting = std::iter::from_fn(|| workers.next_to_relay()).peekable();
        let passive = waiting.peek().map(|_| workers.passive_pools()).unwrap_or_default();
        for packet in waiting.take(DATAGRAMS_PER_TICK) {
            let mbms_wire::Datagram { from, to, payload } = packet.datagram();
            if let Some((pool, _)) = passive.iter().find(|(_, address)| **address == to.ip()) {
                roles.relay(
                    pool,
                    RelayedPacket {
                        from: from.to_string(),
                        to: to.to_string(),
                        payload: payload.into(),
                    },
                );
            }
        }
        let turns: Vec<u64> = (0..workers.count()).map(|worker| workers.turns(worker)).collect();
        roles.tick(&turns, &mut calls.books(), now);
    }

    fn act(&mut self, action: HeartbeatAction, handle: &HeartbeatHandle) {
        let NodeParts { workers, addresses, calls, .. } = &self.parts;
        match action {
            HeartbeatAction::Send(to, message) => self.link.send(to, &message),
            // A probe that fails gets no answer, which is the right outcome.
            HeartbeatAction::Probe(neighbour) => drop(self.neighbours.probe(neighbour)),
            HeartbeatAction::Wake(worker) => workers.wake(worker),
            HeartbeatAction::Unchallenged(worker, until) => {
                workers.set_unchallenged(
                    worker,
                    until.map(|until| handle.epoch + until.since(Time::ZERO)),
                );
            }
            HeartbeatAction::TakeOver { pool, from, calls } => self.take_over(pool, from, calls),
            HeartbeatAction::Announce(pool) => {
                addresses
                    .claimed_for(&pool)
                    .inspect(|&address| drop(self.neighbours.announce(address)));
            }
            HeartbeatAction::Yield { pool, relays } => {
                if let Some(address) = addresses.stop_claiming(&pool) {
                    let mode = if relays { PoolMode::Relaying } else { PoolMode::Discarding };
                    workers.set_pool_mode(&pool, address, mode);
                }
                calls.books().remove(&pool);
                self.cluster.stop_answering_for(&pool);
            }
            HeartbeatAction::Deposed(loss) => self.parts.tell(OwnershipEvent::Deposed(loss)),
            HeartbeatAction::Receive(pool, RelayedPacket { from, to, payload }) => {
                if let (Ok(from), Ok(to)) = (from.parse(), to.parse()) {
                    workers.receive_relayed(&pool, from, to, payload);
                }
            }
        }
    }

    /// The rest waits for the kernel and the worker, and so has a thread of its own.
    fn take_over(&self, pool: String, from: String, book: CallBook) {
        let parts = self.parts.clone();
        let Some(address) = parts.workers.passive_address(&pool) else {
            return parts.tell(OwnershipEvent::TookOver { pool, from });
        };
        parts.addresses.expect(&pool, address);
        parts.workers.set_pool_mode(&pool, address, PoolMode::Serving);
        let work = move || {
            // AF_XDP needs only the announcement, and the address is tried again with each renewal.
            parts.addresses.hold(address).err().inspect(|problem| error!("{problem}"));
            parts.calls.restore(&pool, book, true, || parts.addresses.claim(address, true));
            parts.tell(OwnershipEvent::TookOver { pool, from });
        };
        if let Err(error) = thread::Builder::new().name("takeover".into()).spawn(work) {
            // The supervisor restarts a gateway that ends, and meanwhile the lease moves its pools.
            error!("cannot start a thread to take a pool over: {error}");
            std::process::abort();
        }
    }
}
