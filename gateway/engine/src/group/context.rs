//! What a group works with while it handles one packet, command or timer.

use mbms_wire::Ssrc;

use super::CopyWork;
use crate::arena::Arena;
use crate::bearer::Bearer;
use crate::ids::{BearerKey, GroupKey};
use crate::keyring::Keyring;
use crate::output::{Counters, Output};
use crate::scheduler::Scheduler;
use crate::spec::Class;
use crate::tap::Taps;
use crate::time::{Time, WallClock};
use crate::timer_kind::TimerKind;
use crate::wheel::Wheel;

/// All of the engine but its groups.
#[derive(Debug)]
pub(crate) struct SharedState {
    pub(crate) bearers: Arena<Bearer>,
    pub(crate) wheel: Wheel<TimerKind>,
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
    pub(crate) scheduler: Scheduler<CopyWork>,
}

impl SharedState {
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
    pub(crate) wheel: &'a mut Wheel<TimerKind>,
    pub(crate) bursts_opened: &'a mut u64,
    pub(crate) scheduler: &'a mut Scheduler<CopyWork>,
    pub(crate) out: Output<'a, S>,
}

pub(crate) struct Bearers<'a>(pub(crate) &'a mut Arena<Bearer>);

impl Bearers<'_> {
    #[inline]
    pub(crate) fn get(&mut self, key: BearerKey) -> Option<&mut Bearer> {
        self.0.get_mut(key.0)
    }
}
