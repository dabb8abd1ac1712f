//! What a group works with while it handles one packet, command or timer.

use mbms_wire::Ssrc;

use super::CopyWork;
use crate::arena::Arena;
use crate::bearer::BearerRuntime;
use crate::ids::{BearerKey, GroupKey};
use crate::keyring::Keyring;
use crate::output::{Counters, CountingSink};
use crate::saved_call::ChangedCalls;
use crate::scheduler::CopyScheduler;
use crate::spec::Class;
use crate::tap::CaptureTaps;
use crate::time::{Time, WallClock};
use crate::timer_kind::TimerKind;
use crate::wheel::TimerWheel;

/// All of the engine but its groups.
#[derive(Debug)]
pub(crate) struct SharedEngineState {
    pub(crate) bearers: Arena<BearerRuntime>,
    pub(crate) wheel: TimerWheel<TimerKind>,
    pub(crate) counters: Counters,
    pub(crate) clock: WallClock,
    pub(crate) taps: CaptureTaps,
    pub(crate) keyring: Keyring,
    /// False while another gateway may have taken this one's groups.
    pub(crate) is_confirmed: bool,
    /// The groups whose floor has changed, each once, for a caller who saves them.
    pub(crate) changed_floors: Option<Vec<GroupKey>>,
    pub(crate) changed_calls: ChangedCalls,
    /// Voice of a lower class is dropped.
    pub(crate) least_class: Class,
    /// The SSRC of the gateway's own messages.
    pub(crate) ssrc: Ssrc,
    pub(crate) bursts_opened: u64,
    pub(crate) scheduler: CopyScheduler<CopyWork>,
}

impl SharedEngineState {
    #[inline]
    pub(crate) fn context<'a, S>(&'a mut self, now: Time, sink: &'a mut S) -> GroupContext<'a, S> {
        GroupContext {
            now,
            ssrc: self.ssrc,
            least_class: self.least_class,
            is_confirmed: self.is_confirmed,
            changed_floors: &mut self.changed_floors,
            bearers: BearerLookup(&mut self.bearers),
            wheel: &mut self.wheel,
            bursts_opened: &mut self.bursts_opened,
            scheduler: &mut self.scheduler,
            out: CountingSink {
                sink,
                counters: &mut self.counters,
                clock: &self.clock,
                taps: &self.taps,
                keyring: &mut self.keyring,
                changed_calls: &mut self.changed_calls,
                group: None,
            },
        }
    }
}

pub(crate) struct GroupContext<'a, S> {
    pub(crate) now: Time,
    pub(crate) ssrc: Ssrc,
    pub(crate) least_class: Class,
    pub(crate) is_confirmed: bool,
    pub(crate) changed_floors: &'a mut Option<Vec<GroupKey>>,
    pub(crate) bearers: BearerLookup<'a>,
    pub(crate) wheel: &'a mut TimerWheel<TimerKind>,
    pub(crate) bursts_opened: &'a mut u64,
    pub(crate) scheduler: &'a mut CopyScheduler<CopyWork>,
    pub(crate) out: CountingSink<'a, S>,
}

pub(crate) struct BearerLookup<'a>(pub(crate) &'a mut Arena<BearerRuntime>);

impl BearerLookup<'_> {
    #[inline]
    pub(crate) fn get(&mut self, key: BearerKey) -> Option<&mut BearerRuntime> {
        self.0.get_mut(key.0)
    }
}
