//! A group outside a conversation, which keeps only what must last.

use std::mem;
use std::net::SocketAddr;
use std::sync::Arc;

use super::conversation::Conversation;
use super::duplicates::Duplicates;
use super::numbering::Numbers;
use super::record::Record;
use super::servers::Servers;
use super::subchannels::Subchannels;
use super::talkers::Talkers;
use super::unicast::Unicast;
use super::{Call, Floor, Group};
use crate::ids::GroupKey;
use crate::keyring::Seal;
use crate::options::GroupOptions;
use crate::spec::{Class, Delivery, GroupSpec};
use crate::timer_kind::Alarm;
use crate::wheel::{Timer, Wheel};

/// Each field is that of [`Group`] with the same name.
#[derive(Debug)]
pub(super) struct Resting {
    pub(super) spec: Arc<GroupSpec>,
    pub(super) servers: Servers,
    pub(super) subchannels: Subchannels,
    pub(super) unicast: Option<Box<Unicast>>,
    pub(super) numbers: Numbers,
    pub(super) class: Class,
    pub(super) delivery: Option<Delivery>,
    conversation: Conversation,
    options: GroupOptions,
    bearer_seal: Seal,
    replay_timer: Timer,
    silence_timer: Timer,
    is_signal_queued: (bool, bool),
    has_changed: bool,
    server: Option<SocketAddr>,
}

impl Resting {
    /// Makes a group that is on no bearer until `update`.
    pub(super) fn new(key: GroupKey, spec: Arc<GroupSpec>, wheel: &mut Wheel<Alarm>) -> Self {
        Self {
            spec,
            servers: Servers::default(),
            subchannels: Subchannels::default(),
            unicast: None,
            numbers: Numbers::default(),
            class: Class::Normal,
            delivery: None,
            conversation: Conversation::new(key, wheel),
            options: GroupOptions::default(),
            bearer_seal: Seal::Missing,
            replay_timer: wheel.create(Alarm::Replay(key)),
            silence_timer: wheel.create(Alarm::Silence(key)),
            is_signal_queued: (false, false),
            has_changed: false,
            server: None,
        }
    }

    pub(super) fn wake(self, key: GroupKey, record: Record) -> Group {
        let Self { spec, servers, mut subchannels, class, delivery, options, .. } = self;
        let Self { numbers, has_changed, server, .. } = self;
        let floor = Floor { numbers, has_changed, server, ..Floor::default() };
        subchannels.skip_states(&floor.log);
        let talkers = Talkers::default();
        let call =
            Call { servers, subchannels, talkers, spec, key, options, class, delivery, floor };
        Group {
            duplicates: Duplicates::new(),
            conversation: self.conversation,
            unicast: self.unicast,
            call,
            bearer_seal: self.bearer_seal,
            replay_timer: self.replay_timer,
            silence_timer: self.silence_timer,
            is_signal_queued: self.is_signal_queued,
            record,
        }
    }
}

impl Group {
    /// Whether it has nothing that [`Resting`] would lose.
    #[inline]
    pub(super) fn may_rest(&self) -> bool {
        let Call { floor, subchannels, .. } = &self.call;
        !self.conversation.is_on()
            && floor.reports.deadline().is_none()
            && floor.draining.is_empty()
            && !subchannels.owe_states(&floor.log)
    }

    /// Moves the lasting state out, and leaves `blank` as the spec. What is left owns no heap memory.
    pub(super) fn rest(&mut self, blank: Arc<GroupSpec>) -> Resting {
        let Call { servers, subchannels, spec, options, class, delivery, floor, .. } =
            &mut self.call;
        Resting {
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
