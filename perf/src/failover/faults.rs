//! What each fault does to the cluster, and how the drill knows that it is over.

use std::ops::Range;
use std::time::{Duration, Instant};
use std::{array, mem};

use anyhow::{Context, Result, bail, ensure};
use nix::sys::signal::Signal;
use serde::Serialize;

use super::network::{NODES, POOLS, node_name};
use super::owners::{ClusterView, PoolOwners};
use super::rig::{CALM, FailoverRig};
use super::{ballast, control};
use crate::soak::calls::{FrameTick, VoicePath};
use crate::soak::ledger::IN_FLIGHT;
use crate::soak::traffic::STALL;

/// How long a node stays away once its pools have moved: enough for new floor states.
const ABSENCE: Duration = Duration::from_millis(1500);
/// Long enough for a standby to take over, and far shorter than a lease.
const BRIEF_STOP: Duration = Duration::from_millis(250);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum FailoverFault {
    Crash,
    Drain,
    LinkCut,
    Pause,
    Stall,
    MachineLoss,
    EtcdOutage,
}

impl FailoverFault {
    /// Those that strike an owner, in the drill's order.
    pub(super) const OF_OWNERS: [Self; 6] =
        [Self::Crash, Self::Drain, Self::LinkCut, Self::Pause, Self::Stall, Self::MachineLoss];

    pub(super) fn target_ms(self) -> u64 {
        match self {
            Self::Crash | Self::LinkCut | Self::Pause | Self::MachineLoss => 200,
            Self::Drain | Self::Stall | Self::EtcdOutage => 0,
        }
    }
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

impl FailoverRig<'_> {
    /// Strikes an owner, and brings it back once its pools have moved.
    pub(super) fn strike_owner(&mut self, fault: FailoverFault) -> Result<FaultRecord> {
        let before = self.wait_until_ready()?;
        let load = |node: &usize| before.iter().filter(|owner| **owner == Some(*node)).count();
        let busiest = (0..NODES).max_by_key(load);
        let node = if self.ballast.is_empty() { busiest } else { before[ballast::POOL] };
        let node = node.context("there is no node")?;
        eprintln!("{fault:?} of {}, which has {} of the pools", node_name(node), load(&node));
        let leader = (fault == FailoverFault::MachineLoss).then(|| self.find_etcd_leader());
        let leader = leader.transpose()?;

        // Only the struck node's pools may lose voice.
        let struck = self.pools.iter().zip(before).filter(|(_, owner)| *owner == Some(node));
        let start = self.begin();
        struck.for_each(|(pool, _)| pool.ledger().begin_outage(&VoicePath::ALL));
        self.inflict(fault, node, leader)?;
        // An owner that was only slow may keep its pools.
        let moved = (fault != FailoverFault::Stall).then(|| self.wait_for_pools_to_leave(node));
        let moved = moved.transpose()?;
        self.pools.iter().for_each(|pool| pool.ledger().end_outage());
        self.sleep(ABSENCE)?;
        self.repair(fault, node, leader)?;
        let episode = self.end(fault, start, before)?;
        self.etcd.wait_until_healthy()?;
        let after = self.wait_for("the node to be back", || ClusterView::through(node)?.whole())?;
        if let Some(moved) = moved {
            ensure!(
                after == moved || episode.was_stalled,
                "the owners went from {moved:?} to {after:?} when the node came back"
            );
        }
        Ok(episode)
    }

    pub(super) fn stop_etcd(&mut self, outage: Duration) -> Result<FaultRecord> {
        let before = self.wait_until_ready()?;
        eprintln!("{:?} of {}", FailoverFault::EtcdOutage, humantime::format_duration(outage));
        let start = self.begin();
        self.etcd.kill();
        self.sleep(outage)?;
        self.etcd.start()?;
        self.end(FailoverFault::EtcdOutage, start, before)
    }

    /// `member` is the one of etcd that shares the node's machine.
    fn inflict(&mut self, fault: FailoverFault, node: usize, member: Option<usize>) -> Result<()> {
        match fault {
            FailoverFault::Crash => self.gateways[node].kill(),
            FailoverFault::Drain => control::drain(witness(node), node, false, self.patience()),
            FailoverFault::LinkCut => self.network.set_link(node, false),
            FailoverFault::Pause => self.gateways[node].signal(Signal::SIGSTOP),
            FailoverFault::Stall => {
                self.gateways[node].signal(Signal::SIGSTOP)?;
                self.sleep(BRIEF_STOP)?;
                self.gateways[node].signal(Signal::SIGCONT)
            }
            FailoverFault::MachineLoss => {
                // The link goes first, so that no peer sees the gateway's connections close.
                self.network.set_link(node, false)?;
                member.map(|member| self.etcd.silence(member)).transpose()?;
                self.gateways[node].kill()
            }
            FailoverFault::EtcdOutage => bail!("etcd owns no pool"),
        }
    }

    fn repair(&mut self, fault: FailoverFault, node: usize, member: Option<usize>) -> Result<()> {
        match fault {
            FailoverFault::Crash => self.gateways[node].restart(&self.network.sites[node]),
            FailoverFault::Drain => control::drain(witness(node), node, true, self.patience()),
            FailoverFault::LinkCut => self.network.set_link(node, true),
            FailoverFault::Pause => self.gateways[node].signal(Signal::SIGCONT),
            FailoverFault::MachineLoss => {
                member.map(|member| self.etcd.restart(member)).transpose()?;
                self.network.set_link(node, true)?;
                self.gateways[node].restart(&self.network.sites[node])
            }
            FailoverFault::Stall | FailoverFault::EtcdOutage => Ok(()),
        }
    }

    fn find_etcd_leader(&self) -> Result<usize> {
        self.wait_for("etcd to have a leader", || self.etcd.leader())
    }

    fn wait_for_pools_to_leave(&self, node: usize) -> Result<PoolOwners> {
        self.wait_for("the pools to move", || {
            let owners = ClusterView::through(witness(node))?.owners();
            owners.iter().all(|owner| owner.is_some_and(|it| it != node)).then_some(owners)
        })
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
        self.wait_until_ready()?;
        self.sleep(CALM)?;
        let after = self.wait_until_ready()?;
        let delays = self.pools.iter().map(|pool| mem::take(&mut pool.ledger().longest_delay));
        let end = |pool: usize| self.pools[pool].ledger().now().saturating_sub(IN_FLIGHT);
        Ok(FaultRecord {
            fault,
            ticks: array::from_fn(|pool| start[pool]..end(pool)),
            moved_pools: before.iter().zip(after).filter(|(old, new)| *old != new).count(),
            longest_delay: delays.max().unwrap_or(0),
            changes_back,
            was_stalled: self.stalls.take() > STALL,
        })
    }
}

/// A node that the fault spares.
fn witness(struck: usize) -> usize {
    (struck + 1) % NODES
}
