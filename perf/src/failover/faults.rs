//! What each fault does to the cluster, and how the drill knows that it is over.

use std::ops::Range;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};
use std::{array, mem, thread};

use anyhow::{Context, Result, bail, ensure};
use nix::sys::signal::Signal;
use serde::Serialize;

use super::changes::ApiChanges;
use super::control;
use super::etcd::EtcdCluster;
use super::network::{FailoverNetwork, NODES, POOLS, node_name, pool_id};
use super::stalls::StallWatcher;
use crate::gateway::Gateway;
use crate::soak::calls::{FrameTick, VoicePath};
use crate::soak::ledger::IN_FLIGHT;
use crate::soak::traffic::TrafficState;

const LOOK_EVERY: Duration = Duration::from_millis(100);
/// How long a node stays away once its pools have moved: enough for new floor states.
const ABSENCE: Duration = Duration::from_millis(1500);
/// How long the calls run on a whole cluster before the next fault.
pub(super) const CALM: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum FailoverFault {
    Crash,
    Drain,
    LinkCut,
    Pause,
    EtcdOutage,
}

/// A fault, and the time until the next.
pub(super) struct FaultRecord {
    pub(super) fault: FailoverFault,
    /// Each pool counts its own ticks.
    pub(super) ticks: [Range<FrameTick>; POOLS],
    pub(super) moved_pools: usize,
    pub(super) longest_delay: FrameTick,
    /// From the repair until every node had taken a change to every pool.
    pub(super) changes_back: Duration,
    pub(super) was_stalled: bool,
}

/// The owner of each pool.
type PoolOwners = [Option<usize>; POOLS];

pub(super) struct FailoverRig<'a> {
    pub(super) gateways: Vec<Gateway>,
    pub(super) etcd: EtcdCluster<'a>,
    pub(super) network: &'a FailoverNetwork,
    pub(super) pools: &'a [TrafficState; POOLS],
    pub(super) changes: &'a ApiChanges,
    pub(super) stalls: &'a StallWatcher,
    pub(super) interrupted: &'a AtomicBool,
}

impl FailoverRig<'_> {
    /// Strikes the node that has the most pools, and brings it back once they have moved.
    pub(super) fn strike_owner(&mut self, fault: FailoverFault) -> Result<FaultRecord> {
        let before = self.wait_for("every pool to have an owner", || whole(0))?;
        let load = |node: &usize| before.iter().filter(|owner| **owner == Some(*node)).count();
        let node = (0..NODES).max_by_key(load).context("there is no node")?;
        let witness = (node + 1) % NODES;
        eprintln!("{fault:?} of {}, which has {} of the pools", node_name(node), load(&node));

        // Only the struck node's pools may lose voice.
        let struck = self.pools.iter().zip(before).filter(|(_, owner)| *owner == Some(node));
        let start = self.begin();
        struck.for_each(|(pool, _)| pool.ledger().begin_outage(&VoicePath::ALL));
        match fault {
            FailoverFault::Crash => self.gateways[node].kill()?,
            FailoverFault::Drain => control::drain(witness, node, false)?,
            FailoverFault::LinkCut => self.network.set_link(node, false)?,
            FailoverFault::Pause => self.gateways[node].signal(Signal::SIGSTOP)?,
            FailoverFault::EtcdOutage => bail!("etcd owns no pool"),
        }
        let moved = self.wait_for("the pools to move", || {
            let (_, owners) = look(witness)?;
            owners.iter().all(|owner| owner.is_some_and(|it| it != node)).then_some(owners)
        })?;
        self.pools.iter().for_each(|pool| pool.ledger().end_outage());
        self.sleep(ABSENCE)?;
        match fault {
            FailoverFault::Crash => self.gateways[node].restart(&self.network.sites[node])?,
            FailoverFault::Drain => control::drain(witness, node, true)?,
            FailoverFault::LinkCut => self.network.set_link(node, true)?,
            _ => self.gateways[node].signal(Signal::SIGCONT)?,
        }
        let episode = self.end(fault, start, before)?;
        let after = self.wait_for("the node to be back", || whole(node))?;
        ensure!(
            after == moved || episode.was_stalled,
            "the owners went from {moved:?} to {after:?} when the node came back"
        );
        Ok(episode)
    }

    pub(super) fn stop_etcd(&mut self, outage: Duration) -> Result<FaultRecord> {
        let before = self.wait_for("every pool to have an owner", || whole(0))?;
        eprintln!("{:?} of {}", FailoverFault::EtcdOutage, humantime::format_duration(outage));
        let start = self.begin();
        self.etcd.kill();
        self.sleep(outage)?;
        self.etcd.start()?;
        self.end(FailoverFault::EtcdOutage, start, before)
    }

    pub(super) fn watch_for_stalls(&self) {
        self.stalls.watch(self.gateways.iter().map(Gateway::id).chain(self.etcd.ids()));
    }

    pub(super) fn sleep(&self, time: Duration) -> Result<()> {
        let end = Instant::now() + time;
        while let Some(left) = end.checked_duration_since(Instant::now()) {
            crate::subcommand::stop_if(self.interrupted)?;
            thread::sleep(left.min(LOOK_EVERY));
        }
        Ok(())
    }

    pub(super) fn wait_for<T>(&self, what: &str, found: impl Fn() -> Option<T>) -> Result<T> {
        let deadline = Instant::now() + control::PATIENCE;
        loop {
            if let Some(found) = found() {
                return Ok(found);
            }
            ensure!(Instant::now() < deadline, "waited {:?} for {what}", control::PATIENCE);
            self.sleep(LOOK_EVERY)?;
        }
    }

    fn begin(&self) -> [FrameTick; POOLS] {
        self.stalls.take();
        self.pools.each_ref().map(|pool| {
            let mut ledger = pool.ledger();
            ledger.longest_delay = 0;
            ledger.now().saturating_sub(IN_FLIGHT)
        })
    }

    /// Follows the repair until the cluster is whole and calm.
    fn end(
        &self,
        fault: FailoverFault,
        start: [FrameTick; POOLS],
        before: PoolOwners,
    ) -> Result<FaultRecord> {
        let repaired = Instant::now();
        self.watch_for_stalls();
        self.wait_for("every node to take changes", || {
            self.changes.record().all_answered_since(repaired).then_some(())
        })?;
        let changes_back = repaired.elapsed();
        self.wait_for("every node to be back", || whole(0))?;
        self.sleep(CALM)?;
        let after = self.wait_for("every pool to have an owner", || whole(0))?;
        let delays = self.pools.iter().map(|pool| mem::take(&mut pool.ledger().longest_delay));
        let end = |pool: usize| self.pools[pool].ledger().now().saturating_sub(IN_FLIGHT);
        Ok(FaultRecord {
            fault,
            ticks: array::from_fn(|pool| start[pool]..end(pool)),
            moved_pools: before.iter().zip(after).filter(|(old, new)| *old != new).count(),
            longest_delay: delays.max().unwrap_or(0),
            changes_back,
            was_stalled: self.stalls.take(),
        })
    }
}

/// How many nodes there are, and who owns what, as one node sees it.
fn look(through: usize) -> Option<(usize, PoolOwners)> {
    let nodes = control::nodes(through).ok()?;
    let owner = |pool| {
        let owner = nodes.iter().find(|node| node.pools.contains(&pool_id(pool)))?;
        (0..NODES).find(|&node| node_name(node) == owner.name)
    };
    Some((nodes.len(), array::from_fn(owner)))
}

/// The owners, if every node is there and every pool has one.
fn whole(through: usize) -> Option<PoolOwners> {
    let (nodes, owners) = look(through)?;
    (nodes == NODES && owners.iter().all(Option::is_some)).then_some(owners)
}
