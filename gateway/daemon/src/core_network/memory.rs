//! What one link has learnt that is not stored: its BM-SC's nodes, and the activations in limbo.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use mbms_control_api::v1 as api;
use mbms_wire::Tmgi;
use tokio::time::Instant;

use super::driver::TmgiLease;

/// Further nodes serve as well, but each of their counters is taken as the first.
const MAX_NODES: usize = 64;
const MAX_UNANSWERED: usize = 1024;
/// How long a request may still be on its way (RFC 6733 3).
const LIMBO: Duration = Duration::from_secs(240);

#[derive(Default)]
pub(super) struct LinkMemory {
    /// The highest Restart-Counter of each node, by its name in lower case. Empty is nameless.
    nodes: BTreeMap<String, Option<u32>>,
    unanswered: VecDeque<(Instant, Tmgi, api::Bearer)>,
}

impl LinkMemory {
    /// Takes in a node's counter, and returns its highest before.
    pub(super) fn hear(&mut self, node: Option<&str>, counter: Option<u32>) -> Option<u32> {
        let node = node.unwrap_or_default().to_ascii_lowercase();
        if self.nodes.len() >= MAX_NODES && !self.nodes.contains_key(&node) {
            return None;
        }
        let highest = self.nodes.entry(node).or_default();
        std::mem::replace(highest, counter.max(*highest))
    }

    /// Raises a lease's counter to its node's highest, so that a return to that is no restart.
    pub(super) fn vet(&mut self, mut lease: TmgiLease) -> TmgiLease {
        let highest = self.hear(lease.node.as_deref(), None);
        lease.restart_counter = lease.restart_counter.and(lease.restart_counter.max(highest));
        lease
    }

    pub(super) fn nodes(&self) -> Vec<String> {
        self.nodes.keys().filter(|node| !node.is_empty()).cloned().collect()
    }

    pub(super) fn note_unanswered(&mut self, tmgi: Tmgi, activation: api::Bearer) {
        if self.unanswered.len() >= MAX_UNANSWERED {
            self.unanswered.pop_front();
        }
        self.unanswered.push_back((Instant::now(), tmgi, activation));
    }

    /// The activations under a TMGI that a late answer may belong to.
    pub(super) fn unanswered(&self, tmgi: Tmgi) -> Vec<api::Bearer> {
        let recent = self.unanswered.iter().filter(|(at, ..)| at.elapsed() < LIMBO);
        recent.filter(|(_, it, _)| *it == tmgi).map(|(.., it)| it.clone()).collect()
    }
}
