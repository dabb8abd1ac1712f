//! Three nodes, a link, a server that talks and a caller who makes changes, on a fake clock.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use mbms_engine::Time;

use super::etcd::ModelEtcd;
use super::node::ModelNode;
use super::{POOL, SERVER};
use crate::calls::CallBook;
use crate::cluster::heartbeat::{HeartbeatAction, PoolMessage, RelayedPacket};
use crate::data_plane::PoolMode;

pub(super) const NODES: [&str; 3] = ["a", "b", "c"];
const TICK: Duration = Duration::from_millis(5);
pub(super) const FRAME: Duration = Duration::from_millis(20);
/// The longest that a worker holds its packets.
const LONGEST_HOLD: Duration = Duration::from_millis(250);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum NodeFault {
    Crash,
    Pause,
    FrozenWorker,
    LinkCut,
    EtcdCut,
    /// Half of the messages to and from it are lost.
    Loss,
    /// It and the other nodes do not hear each other, while all hear the server.
    Partition,
}

pub(super) struct SimulatedCluster {
    pub(super) random: fastrand::Rng,
    pub(super) now: Time,
    pub(super) nodes: Vec<ModelNode>,
    pub(super) etcd: ModelEtcd,
    faults: BTreeMap<(usize, NodeFault), Time>,
    inboxes: [Vec<(usize, PoolMessage)>; 3],
    /// The nodes that the server's kernel has answered.
    answered: BTreeSet<usize>,
    /// To which node the server sends.
    pub(super) target: usize,
    pub(super) frames_sent: u64,
    pub(super) frames_heard: BTreeSet<u64>,
    indexes_used: BTreeSet<u64>,
    /// How often the pool has come to a node.
    pub(super) moves: u32,
    last_to_begin: usize,
    /// How often a worker has sent although another node had begun to serve since.
    pub(super) stale_turns: u32,
    /// The latest call state that a standby has confirmed, and the one that waits for that.
    kept_call: u64,
    pending_call: Option<(usize, u64, u64)>,
    /// How many takeovers have come with an older call state than that.
    pub(super) lost_calls: u32,
}

impl SimulatedCluster {
    pub(super) fn new(seed: u64) -> Self {
        Self {
            random: fastrand::Rng::with_seed(seed),
            now: Time::ZERO,
            nodes: NODES.map(ModelNode::new).into(),
            etcd: ModelEtcd::default(),
            faults: BTreeMap::new(),
            inboxes: Default::default(),
            answered: BTreeSet::new(),
            target: 0,
            frames_sent: 0,
            frames_heard: BTreeSet::new(),
            indexes_used: BTreeSet::new(),
            moves: 0,
            last_to_begin: 0,
            stale_turns: 0,
            kept_call: 0,
            pending_call: None,
            lost_calls: 0,
        }
    }

    pub(super) fn strike(&mut self, node: usize, fault: NodeFault, length: Duration) {
        self.faults.insert((node, fault), self.now + length);
        if fault == NodeFault::Crash {
            self.nodes[node] = ModelNode::new(NODES[node]);
            self.inboxes[node].clear();
        }
    }

    pub(super) fn run(&mut self, time: Duration) {
        for _ in 0..time.as_millis() / TICK.as_millis() {
            self.now = self.now + TICK;
            self.faults.retain(|_, end| self.now < *end);
            self.etcd.expire(self.now);
            if self.now.since(Time::ZERO).as_millis().is_multiple_of(FRAME.as_millis()) {
                self.frames_sent += 1;
                if !self.has(self.target, &[NodeFault::Crash, NodeFault::LinkCut]) {
                    self.nodes[self.target].queue.push_back(self.frames_sent);
                }
            }
            // The threads of all nodes, in any order.
            let mut threads: [usize; 9] = std::array::from_fn(|thread| thread);
            self.random.shuffle(&mut threads);
            for (node, thread) in threads.map(|it| (it / 3, it % 3)) {
                match thread {
                    _ if self.has(node, &[NodeFault::Crash, NodeFault::Pause]) => {}
                    0 => self.run_heartbeats(node),
                    1 if !self.has(node, &[NodeFault::FrozenWorker]) => self.run_worker(node),
                    2 if !self.has(node, &[NodeFault::EtcdCut]) && self.random.u8(..10) == 0 => {
                        self.run_control(node)
                    }
                    _ => {}
                }
            }
        }
    }

    fn has(&self, node: usize, faults: &[NodeFault]) -> bool {
        faults.iter().any(|&fault| self.faults.contains_key(&(node, fault)))
    }

    fn run_worker(&mut self, index: usize) {
        let is_on_link = !self.has(index, &[NodeFault::LinkCut]);
        let node = &mut self.nodes[index];
        node.turns += 1;
        if node.unchallenged.is_some_and(|until| until <= self.now)
            && !node.has_held_for(LONGEST_HOLD, self.now)
        {
            return;
        }
        node.held_since = None;
        self.stale_turns +=
            u32::from(node.mode == PoolMode::Serving && is_on_link && self.last_to_begin != index);
        for frame in std::mem::take(&mut node.queue) {
            match node.mode {
                PoolMode::Serving if is_on_link => {
                    node.next_index += 1;
                    assert!(self.indexes_used.insert(node.next_index), "an index was used twice");
                    assert!(self.frames_heard.insert(frame), "frame {frame} went out twice");
                }
                PoolMode::Relaying => node.roles.relay(
                    POOL,
                    RelayedPacket { payload: frame.to_be_bytes().into(), ..Default::default() },
                ),
                _ => {}
            }
        }
    }

    fn run_control(&mut self, index: usize) {
        if self.nodes[index].round(&mut self.etcd, self.now) {
            self.begin(index);
            self.kept_call = 0;
        }
        let node = &mut self.nodes[index];
        if node
            .tenure
            .as_ref()
            .is_some_and(|it| it.revision != 0 && self.etcd.has_claim(it.revision))
        {
            assert_eq!(
                node.head, self.etcd.head,
                "{} writes without an answered change",
                node.name
            );
            (node.head, self.etcd.head) = (node.head + 1, node.head + 1);
        }
        if self.last_to_begin == index && self.pending_call.is_none_or(|(by, ..)| by != index) {
            self.pending_call =
                node.set_call(self.frames_sent).map(|number| (index, number, self.frames_sent));
        }
    }

    fn run_heartbeats(&mut self, index: usize) {
        let (node, now) = (&mut self.nodes[index], self.now);
        for (from, message) in std::mem::take(&mut self.inboxes[index]) {
            node.roles.receive(NODES[from], message, &node.books, now);
        }
        self.answered.remove(&index).then(|| node.roles.take_answer(SERVER, now));
        node.roles.tick(&[node.turns], &mut node.books, now);
        let copied = node.books.get(POOL).and_then(|book| book.copied);
        if let Some((.., value)) =
            self.pending_call.take_if(|(by, number, _)| *by == index && copied >= Some(*number))
        {
            self.kept_call = value;
        }
        for action in std::mem::take(&mut node.roles.actions) {
            self.act(index, action);
        }
    }

    fn act(&mut self, index: usize, action: HeartbeatAction) {
        let is_on_link = !self.has(index, &[NodeFault::LinkCut]);
        let node = &mut self.nodes[index];
        match action {
            HeartbeatAction::Send(to, message) => {
                for other in (0..NODES.len())
                    .filter(|&it| it != index && to.as_ref().is_none_or(|to| to == NODES[it]))
                {
                    self.send(index, other, message.clone());
                }
            }
            HeartbeatAction::Probe(_) if is_on_link => _ = self.answered.insert(index),
            HeartbeatAction::Announce(_) if is_on_link && node.mode == PoolMode::Serving => {
                self.target = index
            }
            HeartbeatAction::Unchallenged(_, until) => node.unchallenged = until,
            HeartbeatAction::TakeOver { from, calls, .. } => {
                node.take_over(from, &calls);
                self.lost_calls += u32::from(call_in(&calls) < self.kept_call);
                self.begin(index);
            }
            HeartbeatAction::Yield { relays, .. } => {
                node.mode = if relays { PoolMode::Relaying } else { PoolMode::Discarding };
                node.books.clear();
            }
            HeartbeatAction::Deposed(loss) => node.note_loss(loss.heir),
            HeartbeatAction::Receive(_, packet) => {
                node.queue.extend(packet.payload.first_chunk().copied().map(u64::from_be_bytes))
            }
            HeartbeatAction::Probe(_) | HeartbeatAction::Announce(_) | HeartbeatAction::Wake(_) => {
            }
        }
    }

    fn send(&mut self, from: usize, to: usize, message: PoolMessage) {
        let either = |faults: &[NodeFault]| self.has(from, faults) || self.has(to, faults);
        let (is_cut, is_lossy) = (
            either(&[NodeFault::Crash, NodeFault::LinkCut, NodeFault::Partition]),
            either(&[NodeFault::Loss]),
        );
        if !(is_cut || is_lossy && self.random.bool()) {
            self.inboxes[to].push((from, message));
        }
    }

    fn begin(&mut self, index: usize) {
        (self.moves, self.last_to_begin, self.pending_call) = (self.moves + 1, index, None);
        self.act(index, HeartbeatAction::Announce(POOL.into()));
    }

    /// An owner reminds the server of its address now and then.
    pub(super) fn remind(&mut self) {
        for index in
            (0..NODES.len()).filter(|&it| !self.has(it, &[NodeFault::Pause])).collect::<Vec<_>>()
        {
            self.act(index, HeartbeatAction::Announce(POOL.into()));
        }
    }
}

fn call_in(book: &CallBook) -> u64 {
    let states = book.since(0).filter_map(|(_, record)| record.state.first_chunk().copied());
    states.map(u64::from_be_bytes).max().unwrap_or(0)
}
