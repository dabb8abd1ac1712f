//! The running cluster, and the drill's ways of waiting for it.

use std::sync::atomic::AtomicBool;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::ballast::Ballast;
use super::changes::ApiChanges;
use super::control;
use super::etcd::EtcdCluster;
use super::network::{FailoverNetwork, POOLS};
use super::owners::{ClusterView, PoolOwners};
use super::stalls::StallWatcher;
use crate::gateway::Gateway;
use crate::soak::traffic::TrafficState;
use crate::subcommand::stop_if;

pub(super) const LOOK_EVERY: Duration = Duration::from_millis(100);
/// How long the calls run on a whole cluster before the next fault.
pub(super) const CALM: Duration = Duration::from_secs(2);

pub(super) struct FailoverRig<'a> {
    pub(super) gateways: Vec<Gateway>,
    pub(super) etcd: EtcdCluster<'a>,
    pub(super) network: &'a FailoverNetwork,
    pub(super) pools: &'a [TrafficState; POOLS],
    pub(super) changes: &'a ApiChanges,
    pub(super) stalls: &'a StallWatcher,
    pub(super) interrupted: &'a AtomicBool,
    pub(super) ballast: Ballast,
    /// An older release has none, and is drilled all the same.
    pub(super) has_standbys: bool,
}

impl FailoverRig<'_> {
    /// Finds out whether these gateways have standbys at all. The pools must still be small, so
    /// that a long load is not taken for an older release.
    pub(super) fn look_for_standbys(&mut self) -> Result<()> {
        let any = || ClusterView::through(0).filter(|view| view.pools_with_standby() > 0);
        self.has_standbys = self.poll(control::PATIENCE, any)?.is_some();
        if !self.has_standbys {
            eprintln!("No standby after {:?}; going on without", control::PATIENCE);
        }
        Ok(())
    }

    /// Waits until every node is there, and every pool has an owner and a ready standby.
    pub(super) fn wait_until_ready(&self) -> Result<PoolOwners> {
        let (what, standbys) = match self.has_standbys {
            true => ("every node, and an owner and a standby for every pool", POOLS),
            false => ("every node, and an owner for every pool", 0),
        };
        self.wait_for(what, || {
            ClusterView::through(0).filter(|view| view.pools_with_standby() >= standbys)?.whole()
        })
    }

    pub(super) fn watch_for_stalls(&self) {
        self.stalls.watch(self.gateways.iter().map(Gateway::id).chain(self.etcd.ids()));
    }

    pub(super) fn sleep(&self, time: Duration) -> Result<()> {
        let end = Instant::now() + time;
        while let Some(left) = end.checked_duration_since(Instant::now()) {
            stop_if(self.interrupted)?;
            thread::sleep(left.min(LOOK_EVERY));
        }
        Ok(())
    }

    pub(super) fn patience(&self) -> Duration {
        control::PATIENCE + self.ballast.loading_time()
    }

    pub(super) fn wait_for<T>(&self, what: &str, found: impl Fn() -> Option<T>) -> Result<T> {
        let patience = self.patience();
        self.poll(patience, found)?.with_context(|| format!("waited {patience:?} for {what}"))
    }

    fn poll<T>(&self, patience: Duration, found: impl Fn() -> Option<T>) -> Result<Option<T>> {
        let deadline = Instant::now() + patience;
        loop {
            let found = found();
            if found.is_some() || Instant::now() > deadline {
                return Ok(found);
            }
            self.sleep(LOOK_EVERY)?;
        }
    }
}
