//! Decides, by heartbeats alone, which node forwards each pool. It has no sockets, threads or clock.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use mbms_engine::Time;

use super::message::{PoolMessage, PoolMessageBody, PoolTerm, RelayedPacket};
use super::owner::ServingRole;
use super::pulse::WorkerPulse;
use super::standby::{SilenceVerdict, StandbyOrders, StandbyRole};
use crate::calls::{CallBook, CallBooks};
use crate::settings::HeartbeatTiming;

/// The call state that one tick sends, so that it cannot crowd heartbeats out of a socket's buffer.
const BYTES_PER_TICK: usize = 24_000;
/// After a longer standstill, waiting packets are too old to be relayed.
const LONGEST_RELAYED_WAIT: Duration = Duration::from_millis(500);
/// For how long at least a deposed owner passes packets on, while the neighbours learn the new one.
const RELAY_TIME: Duration = Duration::from_millis(300);
/// After a longer standstill of its own, a standby cannot know who the owner is.
const LONGEST_OWN_STALL: Duration = Duration::from_secs(1);

/// What the caller is to do, in this order.
#[derive(Debug)]
pub(in crate::cluster) enum HeartbeatAction {
    /// To one node, or to all.
    Send(Option<String>, PoolMessage),
    /// Ask a neighbour by ARP or neighbour solicitation.
    Probe(IpAddr),
    Wake(usize),
    /// Until when a worker may send; `None` while none of its pools has a standby.
    Unchallenged(usize, Option<Time>),
    /// Serve the pool with these calls, and claim its address.
    TakeOver {
        pool: String,
        from: String,
        calls: CallBook,
    },
    /// Tell the neighbours again that the pool's address is here.
    Announce(String),
    /// Stop serving the pool at once.
    Yield {
        pool: String,
        relays: bool,
    },
    /// It has been yielded, and can be unloaded.
    Deposed(PoolLoss),
    /// Give the pool's worker a packet.
    Receive(String, RelayedPacket),
}

#[derive(Clone, Debug)]
pub(in crate::cluster) struct PoolLoss {
    pub(in crate::cluster) pool: String,
    pub(in crate::cluster) heir: String,
    /// Whether it was taken unasked, from an owner that was only slow.
    pub(in crate::cluster) was_needless: bool,
}

enum PoolRole {
    Serving(ServingRole),
    Standby(StandbyRole),
    Yielded { loss: PoolLoss, until: Time },
}

pub(in crate::cluster) struct PoolRoles {
    node: String,
    timing: HeartbeatTiming,
    pools: BTreeMap<String, PoolRole>,
    /// Who has last claimed each pool, for when etcd cannot say.
    claimants: BTreeMap<String, (PoolTerm, String)>,
    workers: Vec<WorkerPulse>,
    last_tick: Time,
    pub(in crate::cluster) actions: Vec<HeartbeatAction>,
}

impl PoolRoles {
    pub(in crate::cluster) fn new(node: String, timing: HeartbeatTiming, workers: usize) -> Self {
        let (pools, claimants, last_tick, actions) = Default::default();
        Self {
            node,
            timing,
            pools,
            claimants,
            workers: vec![WorkerPulse::default(); workers],
            last_tick,
            actions,
        }
    }

    /// Begins to serve under a claim in etcd.
    pub(in crate::cluster) fn serve(&mut self, pool: &str, claim: i64, worker: usize) {
        let term = PoolTerm { claim, is_taken: false };
        self.claimants.remove(pool);
        self.pools.insert(pool.into(), PoolRole::Serving(ServingRole::new(term, worker)));
    }

    /// etcd has just shown that this node's claim stands.
    pub(in crate::cluster) fn note_claim_stands(&mut self, pool: &str, now: Time) {
        if let Some(PoolRole::Serving(ServingRole { follower: Some(follower), .. })) =
            self.pools.get_mut(pool)
        {
            follower.cleared = now;
        }
    }

    /// Whether some standby may have taken over, without this node having heard of it.
    pub(in crate::cluster) fn may_be_deposed(&self, now: Time) -> bool {
        self.pools.values().any(|role| {
            matches!(role, PoolRole::Serving(ServingRole { follower: Some(it), .. }) if it.may_have_taken_over(self.timing.silence, now))
        })
    }

    /// Goes on serving under a new claim.
    pub(in crate::cluster) fn renew_term(&mut self, pool: &str, claim: i64) {
        if let Some(PoolRole::Serving(serving)) = self.pools.get_mut(pool) {
            serving.term = PoolTerm { claim, is_taken: false };
        }
    }

    pub(in crate::cluster) fn set_worker(&mut self, pool: &str, worker: usize) {
        if let Some(PoolRole::Serving(serving)) = self.pools.get_mut(pool) {
            serving.worker = worker;
        }
    }

    /// Says whose requests for heartbeats are granted.
    pub(in crate::cluster) fn set_standby(&mut self, pool: &str, standby: Option<&str>) {
        if let Some(PoolRole::Serving(serving)) = self.pools.get_mut(pool)
            && serving.standby.as_deref() != standby
        {
            serving.follower = None;
            if let Some(old) = std::mem::replace(&mut serving.standby, standby.map(String::from)) {
                self.send(Some(old), pool, PoolMessageBody::Dismissal(()));
            }
        }
    }

    /// The standby of a pool that is served here, and its faults, if it is ready.
    pub(in crate::cluster) fn ready_standby(&self, pool: &str, now: Time) -> Option<(String, u32)> {
        let Some(PoolRole::Serving(serving)) = self.pools.get(pool) else { return None };
        let follower = serving.follower.as_ref().filter(|follower| follower.is_ready(now))?;
        Some((serving.standby.clone()?, follower.faults))
    }

    /// Asks the standby to take over once it has this head, or with `None` no longer does.
    pub(in crate::cluster) fn hand_over(&mut self, pool: &str, head: Option<u64>) {
        if let Some(PoolRole::Serving(serving)) = self.pools.get_mut(pool) {
            serving.hand_over_at = head;
        }
    }

    /// Stands by for a pool, unless it has been taken over. Says whether it is ready to.
    pub(in crate::cluster) fn stand_by(&mut self, pool: &str, orders: StandbyOrders) -> bool {
        let role = self
            .pools
            .entry(pool.into())
            .or_insert_with(|| PoolRole::Standby(StandbyRole::default()));
        let PoolRole::Standby(standby) = role else { return false };
        if standby.orders.owner != orders.owner {
            *standby = StandbyRole::default();
        }
        standby.orders = orders;
        standby.is_ready()
    }

    pub(in crate::cluster) fn note_mirror_head(&mut self, pool: &str, head: u64) {
        if let Some(PoolRole::Standby(standby)) = self.pools.get_mut(pool) {
            standby.orders.head = head;
        }
    }

    /// Takes a pool over now, if this node is its standby and is ready. Says whether it did.
    pub(in crate::cluster) fn take_over_if_ready(&mut self, pool: &str) -> bool {
        let is_ready = matches!(self.pools.get(pool), Some(PoolRole::Standby(it)) if it.is_ready());
        is_ready.then(|| self.take_over(pool)).is_some()
    }

    /// Whether it has a role in a pool, though that may be only to pass its last packets on.
    pub(in crate::cluster) fn has_role(&self, pool: &str) -> bool {
        self.pools.contains_key(pool)
    }

    /// Stops standing by. Says whether it could: if not, the pool has just been taken over.
    pub(in crate::cluster) fn stand_down(&mut self, pool: &str) -> bool {
        let is_standby =
            self.pools.get(pool).is_none_or(|role| matches!(role, PoolRole::Standby(_)));
        is_standby.then(|| self.pools.remove(pool)).is_some()
    }

    /// Stops serving a pool, which `heir` has if that is known. Says whether it can be unloaded now;
    /// if not, [`HeartbeatAction::Deposed`] follows.
    pub(in crate::cluster) fn stop_serving(
        &mut self,
        pool: &str,
        heir: Option<&str>,
        now: Time,
    ) -> bool {
        match (self.pools.get(pool), heir) {
            (Some(PoolRole::Yielded { .. }), _) => false,
            (Some(PoolRole::Serving(serving)), Some(heir))
                if serving.standby.as_deref() == Some(heir) =>
            {
                self.yield_to(pool, heir, now);
                false
            }
            _ => {
                self.set_standby(pool, None);
                self.pools.remove(pool);
                true
            }
        }
    }

    /// Another host is using a pool's address, so the terms are to be compared.
    pub(in crate::cluster) fn assert_term(&mut self, pool: &str) {
        if let Some(PoolRole::Serving(serving)) = self.pools.get(pool) {
            self.send(None, pool, PoolMessageBody::Claim(serving.term));
        }
    }

    /// The node that has taken a pool from the holder of this claim, if one has said so.
    pub(in crate::cluster) fn taker(&self, pool: &str, claim: i64) -> Option<String> {
        let claimant =
            self.claimants.get(pool).filter(|(term, _)| term.claim == claim && term.is_taken);
        claimant.map(|(_, node)| node.clone())
    }

    pub(in crate::cluster) fn relay(&mut self, pool: &str, packet: RelayedPacket) {
        if let Some(PoolRole::Yielded { loss, .. }) = self.pools.get(pool) {
            self.send(Some(loss.heir.clone()), pool, PoolMessageBody::Packet(packet));
        }
    }

    /// A neighbour has been heard on the link.
    pub(in crate::cluster) fn take_answer(&mut self, neighbour: IpAddr, now: Time) {
        for role in self.pools.values_mut() {
            if let PoolRole::Standby(standby) = role {
                standby.take_answer(neighbour, now);
            }
        }
    }

    pub(in crate::cluster) fn receive(
        &mut self,
        from: &str,
        message: PoolMessage,
        books: &CallBooks,
        now: Time,
    ) {
        let (PoolMessage { pool, body: Some(body) }, sender) = (message, Some(from.to_owned()))
        else {
            return;
        };
        self.excuse_own_stall(now);
        match (body, self.pools.get_mut(&pool)) {
            (PoolMessageBody::Heartbeat(beat), Some(PoolRole::Standby(standby)))
                if standby.orders.owner == from =>
            {
                let is_asked = standby.take_heartbeat(&pool, beat, now);
                let (receipt, worker) = (standby.receipt(), standby.orders.worker);
                self.send(sender, &pool, PoolMessageBody::Receipt(receipt));
                if is_asked && self.workers[worker].is_running(now) {
                    self.take_over(&pool);
                }
            }
            (PoolMessageBody::Heartbeat(beat), _) => self.take_claim(&pool, beat.term, from, now),
            (PoolMessageBody::Claim(term), _) => self.take_claim(&pool, term, from, now),
            (PoolMessageBody::Receipt(receipt), Some(PoolRole::Serving(serving)))
                if serving.standby == sender =>
            {
                books.get(&pool).inspect(|book| serving.take_receipt(&receipt, book, now));
            }
            (PoolMessageBody::Receipt(_), _) => {
                self.send(sender, &pool, PoolMessageBody::Dismissal(()))
            }
            (PoolMessageBody::Dismissal(()), Some(PoolRole::Standby(standby)))
                if standby.orders.owner == from =>
            {
                standby.heard = None;
            }
            (PoolMessageBody::Packet(packet), Some(PoolRole::Serving(_))) => {
                self.actions.push(HeartbeatAction::Receive(pool, packet));
            }
            (PoolMessageBody::Dismissal(()) | PoolMessageBody::Packet(_), _) => {}
        }
    }

    /// To be called several times in a period, after all that has come is received. `turns` has each
    /// worker's count of turns.
    pub(in crate::cluster) fn tick(&mut self, turns: &[u64], books: &mut CallBooks, now: Time) {
        self.excuse_own_stall(now);
        let (timing, mut room) = (self.timing, BYTES_PER_TICK);
        let due: Vec<bool> = self
            .workers
            .iter_mut()
            .zip(turns)
            .map(|(it, &turns)| it.is_due(turns, timing, now))
            .collect();
        let (mut messages, mut witnesses, mut silent) = (Vec::new(), BTreeSet::new(), Vec::new());
        let (mut has_pool, mut has_follower) = (vec![false; due.len()], vec![false; due.len()]);
        for (pool, role) in &mut self.pools {
            match role {
                PoolRole::Serving(serving) => {
                    let worker = serving.worker;
                    if due[worker] && serving.claims_left > 0 {
                        serving.claims_left -= 1;
                        messages.push((None, pool.clone(), PoolMessageBody::Claim(serving.term)));
                        self.actions.push(HeartbeatAction::Announce(pool.clone()));
                    }
                    let book = books
                        .get_mut(pool)
                        .filter(|_| self.workers[worker].is_beating(timing, now));
                    let beats = book.map(|book| {
                        serving.beat(book, (due[worker], timing.silence), &mut room, now)
                    });
                    let beats = beats.into_iter().flatten().map(PoolMessageBody::Heartbeat);
                    messages
                        .extend(beats.map(|beat| (serving.standby.clone(), pool.clone(), beat)));
                    has_pool[worker] |= serving.standby.is_some() || serving.claims_left > 0;
                    has_follower[worker] |= serving.follower.is_some();
                }
                PoolRole::Standby(standby) => {
                    let (verdict, worker) = (standby.judge(now), standby.orders.worker);
                    has_pool[worker] = true;
                    match verdict {
                        SilenceVerdict::TakeOver if self.workers[worker].is_running(now) => {
                            silent.push(pool.clone())
                        }
                        _ if now < standby.next_question => {}
                        SilenceVerdict::AskWitnesses => {
                            standby.next_question = now + timing.period / 2;
                            witnesses.extend(&standby.orders.witnesses);
                        }
                        SilenceVerdict::NotListening => {
                            standby.next_question = now + 2 * timing.period;
                            let receipt = PoolMessageBody::Receipt(standby.receipt());
                            messages.push((
                                Some(standby.orders.owner.clone()),
                                pool.clone(),
                                receipt,
                            ));
                        }
                        SilenceVerdict::OwnerIsAlive | SilenceVerdict::TakeOver => {}
                    }
                }
                PoolRole::Yielded { .. } => {}
            }
        }
        messages.into_iter().for_each(|(to, pool, body)| self.send(to, &pool, body));
        silent.iter().for_each(|pool| self.take_over(pool));
        self.actions.extend(witnesses.into_iter().map(HeartbeatAction::Probe));
        let is_over = |_: &String, role: &mut PoolRole| matches!(role, PoolRole::Yielded { until, .. } if *until <= now);
        for (_, role) in self.pools.extract_if(.., is_over) {
            if let PoolRole::Yielded { loss, .. } = role {
                self.actions.push(HeartbeatAction::Deposed(loss));
            }
        }
        for (worker, pulse) in self.workers.iter().enumerate() {
            let until = has_follower[worker].then(|| pulse.unchallenged_until(timing, now));
            self.actions.push(HeartbeatAction::Unchallenged(worker, until));
            let needs_turn = due[worker] || !pulse.is_beating(timing, now);
            self.actions
                .extend((has_pool[worker] && needs_turn).then_some(HeartbeatAction::Wake(worker)));
        }
    }

    /// The owner may have stood still for the same cause, so that time is not held against it.
    fn excuse_own_stall(&mut self, now: Time) {
        let stall = now
            .since(std::mem::replace(&mut self.last_tick, now))
            .saturating_sub(self.timing.period);
        for role in self.pools.values_mut().filter(|_| !stall.is_zero()) {
            if let PoolRole::Standby(standby) = role {
                standby.heard =
                    standby.heard.filter(|_| stall < LONGEST_OWN_STALL).map(|at| at + stall);
            }
        }
    }

    fn take_claim(&mut self, pool: &str, term: PoolTerm, from: &str, now: Time) {
        match self.pools.get_mut(pool) {
            Some(PoolRole::Serving(serving)) if (term, from) > (serving.term, &self.node) => {
                self.yield_to(pool, from, now)
            }
            Some(PoolRole::Serving(serving)) => {
                let own = serving.term;
                self.send(Some(from.into()), pool, PoolMessageBody::Claim(own));
                return self.actions.push(HeartbeatAction::Announce(pool.into()));
            }
            Some(PoolRole::Standby(standby))
                if standby.orders.owner != from && term > standby.term =>
            {
                standby.heard = None
            }
            _ => {}
        }
        self.claimants.insert(pool.into(), (term, from.into()));
    }

    fn take_over(&mut self, pool: &str) {
        let Some(PoolRole::Standby(StandbyRole { orders, term, calls, .. })) =
            self.pools.remove(pool)
        else {
            return;
        };
        let term = PoolTerm { is_taken: true, ..term };
        self.pools.insert(pool.into(), PoolRole::Serving(ServingRole::new(term, orders.worker)));
        self.actions.push(HeartbeatAction::TakeOver {
            pool: pool.into(),
            from: orders.owner,
            calls,
        });
        self.send(None, pool, PoolMessageBody::Claim(term));
    }

    fn yield_to(&mut self, pool: &str, heir: &str, now: Time) {
        let Some(PoolRole::Serving(serving)) = self.pools.remove(pool) else { return };
        // Without a standby no heartbeats were due, and the new owner has come by way of etcd.
        let pulse = serving.follower.is_some().then(|| &self.workers[serving.worker]);
        let waited = pulse.map_or(Duration::ZERO, |pulse| pulse.standstill(self.timing, now));
        let relays = waited <= LONGEST_RELAYED_WAIT;
        let was_needless =
            relays && serving.hand_over_at.is_none() && serving.standby.as_deref() == Some(heir);
        let loss = PoolLoss { pool: pool.into(), heir: heir.into(), was_needless };
        let until = if relays { now + RELAY_TIME.max(LONGEST_RELAYED_WAIT - waited) } else { now };
        self.pools.insert(pool.into(), PoolRole::Yielded { loss, until });
        self.actions.push(HeartbeatAction::Yield { pool: pool.into(), relays });
    }

    fn send(&mut self, to: Option<String>, pool: &str, body: PoolMessageBody) {
        self.actions
            .push(HeartbeatAction::Send(to, PoolMessage { pool: pool.into(), body: Some(body) }));
    }
}
