//! What a link knows of the nodes behind its peers: which hold its TMGIs, which peer leads to each,
//! and whether each answers. The caller keeps the clock.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use mbms_wire::Tmgi;
use tokio::time::Instant;

/// For one link. Requests still reach further nodes, but heartbeats do not.
const MAX_NODES: usize = 256;
/// For one node. They serve only to tell when it holds none.
const MAX_TMGIS: usize = 65_536;
/// How long a TMGI is taken to live while no answer has told its lifetime.
const PRESUMED_LIFETIME: Duration = Duration::from_secs(3600);
/// How many beats in a row must fail for a node to count as lost.
const MISSED_BEATS: u32 = 3;
/// After so many heartbeats have failed where the next probe did not, probes take their place.
const IGNORED_HEARTBEATS: u32 = 2;
/// Even then, a heartbeat is tried after so many probes.
const PROBES_BETWEEN_TRIALS: u32 = 20;

/// How a node is asked whether it is there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Beat {
    Heartbeat,
    /// An action that changes nothing.
    Probe,
    /// A heartbeat whose failure is expected, and so tells nothing.
    Trial,
}

#[derive(Default)]
struct Node {
    /// As it is sent in Destination-Host.
    name: Option<String>,
    /// When each expires.
    tmgis: HashMap<Tmgi, Option<Instant>>,
    /// The place of the peer that is tried first.
    working: usize,
    /// Whether a delivery has failed since its last answer.
    is_in_doubt: bool,
    missed: u32,
    problem: String,
    has_missed_heartbeat: bool,
    ignored: u32,
    probes: u32,
    lacks_heartbeats: bool,
}

/// A node of `None` is wherever the settings lead: the configured host, or any in the realm.
pub(crate) struct Nodes {
    host: Option<String>,
    default: Node,
    /// By name, in lower case.
    named: BTreeMap<String, Node>,
    counters: HashMap<Option<String>, u32>,
    /// Whether notices may have been lost in a way that concerns every node.
    is_in_doubt: bool,
    /// Whether delivery has worked again after a failure, and the owner is still to be told.
    pub(crate) has_recovered: bool,
    /// Whether the latest request found no peer that delivers.
    pub(crate) is_failing: bool,
}

impl Nodes {
    pub(crate) fn new(host: Option<String>) -> Self {
        Self {
            host,
            default: Node::default(),
            named: BTreeMap::new(),
            counters: HashMap::new(),
            is_in_doubt: false,
            has_recovered: false,
            is_failing: false,
        }
    }

    fn is_host(&self, name: &str) -> bool {
        self.host.as_ref().is_some_and(|host| host.eq_ignore_ascii_case(name))
    }

    fn node(&mut self, name: Option<&str>) -> Option<&mut Node> {
        let Some(name) = name.filter(|name| !self.is_host(name)) else {
            return Some(&mut self.default);
        };
        let key = name.to_ascii_lowercase();
        if self.named.len() >= MAX_NODES && !self.named.contains_key(&key) {
            self.named.retain(|_, node| !node.tmgis.is_empty());
            (self.named.len() < MAX_NODES).then_some(())?;
        }
        let new =
            || Node { name: Some(name.into()), working: self.default.working, ..Node::default() };
        Some(self.named.entry(key).or_insert_with(new))
    }

    fn all(&mut self) -> impl Iterator<Item = &mut Node> {
        self.named.values_mut().chain([&mut self.default])
    }

    /// Whether the link is configured for this node, or has had dealings with it.
    pub(crate) fn knows(&self, name: &str) -> bool {
        self.is_host(name) || self.named.contains_key(&name.to_ascii_lowercase())
    }

    pub(crate) fn hold(&mut self, name: Option<&str>, tmgi: Tmgi, until: Option<Instant>) {
        if let Some(node) = name.and_then(|name| self.node(Some(name)))
            && (node.tmgis.len() < MAX_TMGIS || node.tmgis.contains_key(&tmgi))
        {
            node.tmgis.insert(tmgi, until);
        }
    }

    /// The owner asks after a TMGI, which it may have from an earlier run.
    pub(crate) fn presume(&mut self, name: Option<&str>, tmgi: Tmgi, now: Instant) {
        if self.node(name).is_some_and(|node| !node.tmgis.contains_key(&tmgi)) {
            self.hold(name, tmgi, Some(now + PRESUMED_LIFETIME));
        }
    }

    pub(crate) fn forget(&mut self, name: Option<&str>, tmgi: Tmgi) {
        match name {
            Some(_) => drop(self.node(name).map(|node| node.tmgis.remove(&tmgi))),
            None => self.all().for_each(|node| _ = node.tmgis.remove(&tmgi)),
        }
    }

    pub(crate) fn expire(&mut self, now: Instant) {
        self.all().for_each(|node| node.tmgis.retain(|_, until| until.is_none_or(|at| at > now)));
    }

    pub(crate) fn is_new_counter(&mut self, name: Option<&str>, counter: u32) -> bool {
        let key = name.map(str::to_ascii_lowercase);
        // What is forgotten is only told once more.
        if self.counters.len() >= MAX_NODES && !self.counters.contains_key(&key) {
            self.counters.clear();
        }
        self.counters.insert(key, counter) != Some(counter)
    }

    pub(crate) fn working(&mut self, name: Option<&str>) -> usize {
        self.node(name).map_or(0, |node| node.working)
    }

    /// The peer at `place` has delivered where another did not. Those that were `silent` would
    /// cost a timeout for other nodes too.
    pub(crate) fn prefer(&mut self, name: Option<&str>, place: usize, silent: &[usize]) {
        self.all()
            .filter(|node| silent.contains(&node.working))
            .for_each(|node| node.working = place);
        self.node(name).into_iter().for_each(|node| node.working = place);
    }

    pub(crate) fn doubt(&mut self, name: Option<&str>) {
        self.node(name).into_iter().for_each(|node| node.is_in_doubt = true);
    }

    pub(crate) fn doubt_all(&mut self) {
        self.is_in_doubt = true;
    }

    /// The owner is about to be told that notices may be lost.
    pub(crate) fn settle(&mut self) {
        (self.is_in_doubt, self.has_recovered) = (false, false);
    }

    /// Returns whether that changes anything.
    pub(crate) fn answered(&mut self, name: Option<&str>) -> bool {
        let was_missed = self.node(name).is_some_and(|node| {
            std::mem::take(&mut node.is_in_doubt) | (std::mem::take(&mut node.missed) > 0)
        });
        let has_recovered = was_missed | std::mem::take(&mut self.is_in_doubt);
        self.has_recovered |= has_recovered;
        has_recovered | std::mem::take(&mut self.is_failing)
    }

    /// The nodes that hold our TMGIs, or else wherever the settings lead.
    fn watched_nodes(&self) -> Vec<&Node> {
        let all = self.named.values().chain([&self.default]);
        let holders: Vec<&Node> = all.filter(|node| !node.tmgis.is_empty()).collect();
        if holders.is_empty() { vec![&self.default] } else { holders }
    }

    pub(crate) fn watched(&self) -> Vec<Option<String>> {
        self.watched_nodes().iter().map(|node| node.name.clone()).collect()
    }

    /// Those in use that are not reached by the first peer.
    pub(crate) fn diverted(&self) -> Vec<Option<String>> {
        let in_use = self.named.values().filter(|node| !node.tmgis.is_empty());
        let diverted = in_use.chain([&self.default]).filter(|node| node.working > 0);
        diverted.map(|node| node.name.clone()).collect()
    }

    /// Why the link counts as lost, if every node that is watched is.
    pub(crate) fn problem(&self) -> Option<String> {
        let watched = self.watched_nodes();
        let lost =
            watched.first().filter(|_| watched.iter().all(|node| node.missed >= MISSED_BEATS));
        lost.map(|node| format!("heartbeat: {}", node.problem))
    }

    pub(crate) fn answers_heartbeats(&mut self, name: Option<&str>) -> bool {
        self.node(name).is_some_and(|node| !node.lacks_heartbeats && node.ignored == 0)
    }

    /// A node that says that it lacks heartbeats is left alone while all is well.
    pub(crate) fn next_beat(&mut self, name: Option<&str>) -> Option<Beat> {
        let is_in_doubt = self.is_in_doubt;
        let node = self.node(name)?;
        if node.lacks_heartbeats {
            return (is_in_doubt || node.is_in_doubt || node.missed > 0).then_some(Beat::Probe);
        }
        if node.ignored < IGNORED_HEARTBEATS {
            return Some(if node.has_missed_heartbeat { Beat::Probe } else { Beat::Heartbeat });
        }
        node.probes = (node.probes + 1) % (PROBES_BETWEEN_TRIALS + 1);
        Some(if node.probes == 0 { Beat::Trial } else { Beat::Probe })
    }

    /// `lacks_heartbeats` is what the answer says of the node's features.
    pub(crate) fn beat_answered(&mut self, name: Option<&str>, beat: Beat, lacks_heartbeats: bool) {
        let Some(node) = self.node(name) else { return };
        let follows_a_miss = std::mem::take(&mut node.has_missed_heartbeat);
        node.ignored = match beat {
            Beat::Probe => node.ignored + u32::from(follows_a_miss),
            Beat::Heartbeat | Beat::Trial => 0,
        };
        node.lacks_heartbeats = lacks_heartbeats;
    }

    pub(crate) fn beat_missed(&mut self, name: Option<&str>, beat: Beat, problem: String) {
        if let Some(node) = self.node(name).filter(|_| beat != Beat::Trial) {
            node.has_missed_heartbeat = beat == Beat::Heartbeat;
            (node.missed, node.problem) = (node.missed.saturating_add(1), problem);
        }
    }
}
