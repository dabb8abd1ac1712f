//! A talk group, and all that happens to it.
//!
//! Each part keeps its state private, behind a few methods. [`AwakeGroup`] holds the parts, and
//! `wiring` passes each packet, command and timer among them. Outside a conversation a group is
//! [`resting`].

mod context;
mod conversation;
mod duplicates;
mod groups;
mod history;
mod numbering;
mod order;
mod replay;
mod reports;
mod resting;
mod servers;
mod state_log;
mod subchannels;
mod talkers;
mod unicast;
mod wiring;

use std::mem::offset_of;
use std::net::SocketAddr;
use std::sync::Arc;

pub(crate) use context::{GroupContext, SharedEngineState};
pub(crate) use groups::GroupTable;
pub(crate) use subchannels::SubchannelState;
pub(crate) use wiring::CopyWork;

use self::conversation::Conversation;
use self::duplicates::DuplicateFilter;
use self::history::PacketHistory;
use self::numbering::SequenceNumbers;
use self::order::FloorOrder;
use self::replay::FloorReplay;
use self::reports::SenderReports;
use self::servers::ControllingServers;
use self::state_log::{FloorStateLog, FloorStateSerial};
use self::subchannels::GroupSubchannels;
use self::talkers::{BurstEnds, GroupTalkers};
use self::unicast::UnicastDelivery;
use crate::arena::Arena;
use crate::bearer::{BearerRuntime, BurstId};
use crate::ids::GroupKey;
use crate::keyring::SealMode;
use crate::options::GroupOptions;
use crate::prefetch;
use crate::spec::{Class, Delivery, GroupSpec};
use crate::tap::TapTarget;
use crate::timer_kind::TimerKind;
use crate::wheel::TimerHandle;

/// The fields that a voice packet touches come first.
#[derive(Debug)]
#[repr(C, align(64))]
pub(crate) struct AwakeGroup {
    conversation: Conversation,
    /// Made with its first listener.
    unicast: Option<Box<UnicastDelivery>>,
    /// The protection of floor states on bearers.
    bearer_seal: SealMode,
    replay_timer: TimerHandle,
    silence_timer: TimerHandle,
    /// Whether a job to send the bearers' signalling is queued: for new messages, and for repeats.
    is_signal_queued: (bool, bool),
    call: GroupCall,
    duplicates: DuplicateFilter,
    history: PacketHistory,
    /// Makes it an odd number of cache lines, so that groups spread over all of the cache's sets.
    padding: [u8; 64],
}

/// The parts that unicast reads.
#[derive(Debug)]
#[repr(C)]
struct GroupCall {
    servers: ControllingServers,
    subchannels: GroupSubchannels,
    spec: Arc<GroupSpec>,
    key: GroupKey,
    options: GroupOptions,
    /// The lowest class that its bursts count as, set through the API.
    class: Class,
    /// Its delivery, if set through the API.
    delivery: Option<Delivery>,
    talkers: GroupTalkers,
    floor: GroupFloor,
}

/// The parts that only RTCP and timers touch.
#[derive(Debug, Default)]
#[repr(C)]
struct GroupFloor {
    replay: FloorReplay,
    log: FloorStateLog,
    /// The state that asks for Floor Ack when it first goes on a bearer.
    probe: Option<FloorStateSerial>,
    /// Whether the group is among those whose floor is to be saved.
    has_changed: bool,
    /// How many of the conversation's states have come by way of the group's last gateway.
    relayed_states: u8,
    /// Where a server last sent a floor message from.
    server: Option<SocketAddr>,
    order: FloorOrder,
    numbers: SequenceNumbers,
    reports: SenderReports,
    /// Bursts that have ended, and keep their slots until their queued voice has gone.
    draining: BurstEnds,
    /// The burst that has been reported as shed.
    shed: Option<BurstId>,
}

impl GroupFloor {
    /// The bytes to prefetch: up to the end of the log's first state, if that is of the usual length.
    const HOT_BYTES: usize = 176;
}

impl GroupCall {
    fn delivery(&self) -> Delivery {
        self.delivery.unwrap_or(self.spec.delivery)
    }
}

impl AwakeGroup {
    pub(crate) fn spec(&self) -> &GroupSpec {
        &self.call.spec
    }

    /// Whether a tap is shown what reaches this group.
    pub(crate) fn feeds(&self, target: TapTarget) -> bool {
        match target {
            TapTarget::Group(key) => key == self.call.key,
            TapTarget::Bearer(key) => self.call.subchannels.iter().any(|s| s.bearer() == key),
        }
    }

    /// Fetches the fields that any packet or timer touches.
    #[inline]
    pub(crate) fn prefetch(&self) {
        prefetch::fields(self, offset_of!(Self, call.talkers) + GroupTalkers::HOT_BYTES);
        prefetch::fields(&self.duplicates, DuplicateFilter::HOT_BYTES);
    }

    /// Prefetches what a voice packet reaches through the fields that `prefetch` has fetched.
    #[inline]
    pub(crate) fn prefetch_for_voice(&self, bearers: &Arena<BearerRuntime>) {
        self.duplicates.prefetch();
        self.prefetch_bearer(bearers);
    }

    /// Prefetches what a timer reaches through the fields that `prefetch` has fetched.
    #[inline]
    pub(crate) fn prefetch_for_timer(&self, kind: TimerKind, bearers: &Arena<BearerRuntime>) {
        prefetch::whole(&self.call.spec.timers);
        match kind {
            TimerKind::Mapping(_) => self.call.subchannels.prefetch_map(),
            _ => prefetch::fields(&self.call.floor, GroupFloor::HOT_BYTES),
        }
        self.prefetch_bearer(bearers).inspect(|bearer| prefetch::whole(&bearer.backlog));
    }

    #[inline]
    fn prefetch_bearer<'a>(&self, bearers: &'a Arena<BearerRuntime>) -> Option<&'a BearerRuntime> {
        let first = self.call.subchannels.iter().next()?;
        bearers.get(first.bearer().0).inspect(|bearer| bearer.prefetch())
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn groups_and_bearers_are_an_odd_number_of_lines() {
        let sizes = [size_of::<super::AwakeGroup>(), size_of::<super::BearerRuntime>()];
        assert_eq!(sizes.map(|size| size % 128), [64, 64], "adjust their padding: {sizes:?}");
    }
}
