//! A group outside a conversation, which keeps only what must last.

use std::mem;
use std::net::SocketAddr;
use std::sync::Arc;

use super::conversation::Conversation;
use super::duplicates::DuplicateFilter;
use super::history::PacketHistory;
use super::numbering::SequenceNumbers;
use super::servers::ControllingServers;
use super::subchannels::GroupSubchannels;
use super::talkers::GroupTalkers;
use super::unicast::UnicastDelivery;
use super::{AwakeGroup, GroupCall, GroupFloor};
use crate::ids::GroupKey;
use crate::keyring::SealMode;
use crate::options::GroupOptions;
use crate::spec::{Class, Delivery, GroupSpec};
use crate::timer_kind::TimerKind;
use crate::wheel::{TimerHandle, TimerWheel};

/// Each field is that of [`AwakeGroup`] with the same name.
#[derive(Debug)]
pub(super) struct RestingGroup {
    pub(super) spec: Arc<GroupSpec>,
    pub(super) servers: ControllingServers,
    pub(super) subchannels: GroupSubchannels,
    pub(super) unicast: Option<Box<UnicastDelivery>>,
    pub(super) numbers: SequenceNumbers,
    pub(super) class: Class,
    pub(super) delivery: Option<Delivery>,
    conversation: Conversation,
    options: GroupOptions,
    bearer_seal: SealMode,
    replay_timer: TimerHandle,
    silence_timer: TimerHandle,
    is_signal_queued: (bool, bool),
    has_changed: bool,
    server: Option<SocketAddr>,
}

impl RestingGroup {
    /// Makes a group that is on no bearer until `update`.
    pub(super) fn new(
        key: GroupKey,
        spec: Arc<GroupSpec>,
        wheel: &mut TimerWheel<TimerKind>,
    ) -> Self {
        Self {
            spec,
            servers: ControllingServers::default(),
            subchannels: GroupSubchannels::default(),
            unicast: None,
            numbers: SequenceNumbers::default(),
            class: Class::Normal,
            delivery: None,
            conversation: Conversation::new(key, wheel),
            options: GroupOptions::default(),
            bearer_seal: SealMode::Missing,
            replay_timer: wheel.create(TimerKind::Replay(key)),
            silence_timer: wheel.create(TimerKind::Silence(key)),
            is_signal_queued: (false, false),
            has_changed: false,
            server: None,
        }
    }

    pub(super) fn wake(self, key: GroupKey, history: PacketHistory) -> AwakeGroup {
        let Self { spec, servers, mut subchannels, class, delivery, options, .. } = self;
        let Self { numbers, has_changed, server, .. } = self;
        let floor = GroupFloor { numbers, has_changed, server, ..GroupFloor::default() };
        subchannels.skip_states(&floor.log);
        let talkers = GroupTalkers::default();
        let call =
            GroupCall { servers, subchannels, talkers, spec, key, options, class, delivery, floor };
        AwakeGroup {
            duplicates: DuplicateFilter::new(),
            conversation: self.conversation,
            unicast: self.unicast,
            call,
            bearer_seal: self.bearer_seal,
            replay_timer: self.replay_timer,
            silence_timer: self.silence_timer,
            is_signal_queued: self.is_signal_queued,
            history,
            padding: [0; 64],
        }
    }
}

impl AwakeGroup {
    /// Whether it has nothing that [`RestingGroup`] would lose.
    #[inline]
    pub(super) fn may_rest(&self) -> bool {
        let GroupCall { floor, subchannels, .. } = &self.call;
        !self.conversation.is_on()
            && floor.reports.deadline().is_none()
            && floor.draining.is_empty()
            && !subchannels.owe_states(&floor.log)
    }

    /// Moves the lasting state out, and leaves `blank` as the spec. What is left owns no heap memory.
    pub(super) fn rest(&mut self, blank: Arc<GroupSpec>) -> RestingGroup {
        let GroupCall { servers, subchannels, spec, options, class, delivery, floor, .. } =
            &mut self.call;
        RestingGroup {
            spec: mem::replace(spec, blank),
            servers: mem::take(servers),
            subchannels: mem::take(subchannels),
            unicast: self.unicast.take(),
            numbers: mem::take(&mut floor.numbers),
            class: *class,
            delivery: *delivery,
            conversation: self.conversation,
            options: *options,
            bearer_seal: self.bearer_seal,
            replay_timer: self.replay_timer,
            silence_timer: self.silence_timer,
            is_signal_queued: self.is_signal_queued,
            has_changed: floor.has_changed,
            server: floor.server,
        }
    }
}
