//! What a group works with while it handles one packet, command or timer.

use mbms_wire::Ssrc;

use crate::arena::Arena;
use crate::bearer::Bearer;
use crate::group::Work;
use crate::keyring::Keyring;
use crate::output::Output;
use crate::scheduler::Scheduler;
use crate::tap::Taps;
use crate::wheel::Wheel;
use crate::{Class, Counters, Time, WallClock};

/// A group's place in the engine.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct GroupKey(pub(crate) u32);

/// A bearer's place in the engine.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct BearerKey(pub(crate) u32);

/// What a timer is for.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Alarm {
    /// A burst or the conversation may have gone silent, or a held report has had its time.
    Silence(GroupKey),
    /// A Map or an Unmap is due.
    Mapping(GroupKey),
    /// The floor state is due again.
    Replay(GroupKey),
    /// The floor state is due again on unicast.
    Resend(GroupKey),
    /// The answers to a probe have had their time.
    Probe(GroupKey),
    /// A Floor Granted has waited long enough for the Taken that names its listener.
    Grant(GroupKey),
    /// The bearer has room for signalling that waits.
    Backlog(BearerKey),
    /// A burst has lost or gained a slot, or has had the time that protects it from a larger audience.
    Slots(BearerKey),
    /// A SYNC sequence is over.
    Sequence(BearerKey),
}

impl Alarm {
    pub(crate) fn group(self) -> Option<GroupKey> {
        match self {
            Self::Silence(group)
            | Self::Mapping(group)
            | Self::Replay(group)
            | Self::Resend(group)
            | Self::Probe(group)
            | Self::Grant(group) => Some(group),
            Self::Backlog(_) | Self::Slots(_) | Self::Sequence(_) => None,
        }
    }
}

/// All of the engine but its groups.
#[derive(Debug)]
pub(crate) struct Shared {
    pub(crate) bearers: Arena<Bearer>,
    pub(crate) wheel: Wheel<Alarm>,
    pub(crate) counters: Counters,
    pub(crate) clock: WallClock,
    pub(crate) taps: Taps,
    pub(crate) keyring: Keyring,
    /// False while another gateway may have taken this one's groups.
    pub(crate) is_confirmed: bool,
    /// The groups whose floor has changed, each once, for a caller who saves them.
    pub(crate) changed_floors: Option<Vec<GroupKey>>,
    /// Voice of a lower class is dropped.
    pub(crate) least_class: Class,
    /// The SSRC of the gateway's own messages.
    pub(crate) ssrc: Ssrc,
    pub(crate) bursts_opened: u64,
    pub(crate) scheduler: Scheduler<Work>,
}

impl Shared {
    #[inline]
    pub(crate) fn context<'a, S>(&'a mut self, now: Time, sink: &'a mut S) -> Context<'a, S> {
        Context {
            now,
            ssrc: self.ssrc,
            least_class: self.least_class,
            is_confirmed: self.is_confirmed,
            changed_floors: &mut self.changed_floors,
            bearers: Bearers(&mut self.bearers),
            wheel: &mut self.wheel,
            bursts_opened: &mut self.bursts_opened,
            scheduler: &mut self.scheduler,
            out: Output {
                sink,
                counters: &mut self.counters,
                clock: &self.clock,
                taps: &self.taps,
                keyring: &mut self.keyring,
                group: None,
            },
        }
    }
}

pub(crate) struct Context<'a, S> {
    pub(crate) now: Time,
    pub(crate) ssrc: Ssrc,
    pub(crate) least_class: Class,
    pub(crate) is_confirmed: bool,
    pub(crate) changed_floors: &'a mut Option<Vec<GroupKey>>,
    pub(crate) bearers: Bearers<'a>,
    pub(crate) wheel: &'a mut Wheel<Alarm>,
    pub(crate) bursts_opened: &'a mut u64,
    pub(crate) scheduler: &'a mut Scheduler<Work>,
    pub(crate) out: Output<'a, S>,
}

pub(crate) struct Bearers<'a>(pub(crate) &'a mut Arena<Bearer>);

impl Bearers<'_> {
    #[inline]
    pub(crate) fn get(&mut self, key: BearerKey) -> Option<&mut Bearer> {
        self.0.get_mut(key.0)
    }
}
