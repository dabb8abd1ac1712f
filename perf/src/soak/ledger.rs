//! Judges each tick's voice, some seconds after it was sent. It has no sockets or clock.

use std::ops::RangeInclusive;

use serde::Serialize;

use super::calls::{self, FrameTick, GROUPS, SLOTS, TICKS_PER_SECOND, VoicePath};
use super::findings::{SoakFindings, SoakInvariant, seconds};
use crate::air::{ArrivalOrder, SeenVoicePackets};

/// How soon after a fault's end all voice must be back. ARP alone may take a second.
pub(crate) const RECOVERY: FrameTick = 3 * TICKS_PER_SECOND;
/// How long voice is awaited: long enough that a busy host's delays do not look like loss.
pub(crate) const PATIENCE: FrameTick = 10 * TICKS_PER_SECOND;
/// What was sent just before a fault may still be on its way.
pub(crate) const IN_FLIGHT: FrameTick = TICKS_PER_SECOND / 4;
/// A stall can let bursts lapse, and slots take this long to settle.
const AFTER_STALL: FrameTick = 2 * TICKS_PER_SECOND;

/// A copy is one voice packet on one path.
#[derive(Debug, Default, Serialize)]
pub(crate) struct SoakVoiceTotals {
    pub(crate) ticks: FrameTick,
    pub(crate) copies_delivered: u64,
    pub(crate) copies_lost_in_faults: u64,
    pub(crate) copies_lost_in_stalls: u64,
    pub(crate) ticks_near_stalls: FrameTick,
    pub(crate) longest_recovery_seconds: f64,
}

struct VoiceOutage {
    paths: &'static [VoicePath],
    start: FrameTick,
    end: Option<FrameTick>,
}

#[derive(Default)]
pub(crate) struct VoiceLedger {
    pub(crate) findings: SoakFindings,
    pub(crate) totals: SoakVoiceTotals,
    /// How many slots each bearer has beyond [`SLOTS`].
    pub(crate) spare_slots: u32,
    /// The tick of each copy that never came, whatever the cause, in order.
    pub(crate) losses: Vec<FrameTick>,
    /// The most ticks by which a copy has come late.
    pub(crate) longest_delay: FrameTick,
    /// How many ticks from `totals.ticks` on have been sent, and not yet judged.
    open: FrameTick,
    /// By path and group.
    voice: [[SeenVoicePackets; GROUPS]; 3],
    outages: Vec<VoiceOutage>,
    stalls: Vec<RangeInclusive<FrameTick>>,
    /// Whether a path has been losing voice ever since a fault.
    still_out: [bool; 3],
}

impl VoiceLedger {
    /// The next tick to be sent.
    pub(crate) fn now(&self) -> FrameTick {
        self.totals.ticks + self.open
    }

    pub(crate) fn note(&mut self, invariant: SoakInvariant, what: String) {
        self.findings.note(invariant, self.now(), what);
    }

    /// Opens a tick, and returns it.
    pub(crate) fn advance(&mut self) -> FrameTick {
        self.judge_all_but(PATIENCE);
        self.open += 1;
        self.now() - 1
    }

    pub(crate) fn begin_outage(&mut self, paths: &'static [VoicePath]) {
        self.outages.push(VoiceOutage {
            paths,
            start: self.now().saturating_sub(IN_FLIGHT),
            end: None,
        });
    }

    pub(crate) fn end_outage(&mut self) {
        let now = self.now();
        self.outages.iter_mut().for_each(|outage| outage.end = outage.end.or(Some(now)));
    }

    /// The host has held up the tester or the gateway, at some time since `since`.
    pub(crate) fn stall(&mut self, since: FrameTick) {
        self.stalls.push(since.saturating_sub(IN_FLIGHT)..=self.now() + AFTER_STALL);
    }

    /// Takes voice that came on a path, at the port of `owner` if that is any group's.
    pub(crate) fn voice(&mut self, path: VoicePath, owner: Option<usize>, packet: &[u8]) {
        let Some((group, tick)) = calls::identify(packet).filter(|it| it.1 < self.now()) else {
            return self.note(SoakInvariant::Intact, format!("{path:?} carried {packet:02x?}"));
        };
        if owner != Some(group) {
            return self
                .note(SoakInvariant::Placed, format!("group {group} at {owner:?} of {path:?}"));
        }
        self.longest_delay = self.longest_delay.max(self.now() - 1 - tick);
        if tick < self.totals.ticks {
            return self.note(SoakInvariant::Once, format!("{path:?} carried the old tick {tick}"));
        }
        let is_repeat =
            self.voice[path as usize][group].hear(tick.into()) == ArrivalOrder::Duplicate;
        let (bursts, slots) = (self.groups_heard(path, tick), SLOTS + self.spare_slots);
        // Floor messages go before a tick's voice, so a slot changes hands within one only after an
        // outage, when it is voice that claims it. Even then the next tick is within the limit.
        let is_talker_change = self.outages.iter().any(|outage| outage.start <= tick)
            && tick > self.totals.ticks
            && self.groups_heard(path, tick - 1) <= slots;
        if is_repeat {
            self.note(
                SoakInvariant::Once,
                format!("{path:?} repeated tick {tick} of group {group}"),
            );
        } else if path != VoicePath::Unicast && bursts > slots && !is_talker_change {
            self.note(SoakInvariant::Slots, format!("{path:?} carried {bursts} bursts"));
        }
    }

    fn groups_heard(&self, path: VoicePath, tick: FrameTick) -> u32 {
        self.voice[path as usize].iter().filter(|group| group.has(tick.into())).count() as u32
    }

    pub(crate) fn judge_all_but(&mut self, kept: FrameTick) {
        while self.open > kept {
            self.open -= 1;
            let tick = self.totals.ticks;
            self.outages.retain(|outage| outage.end.is_none_or(|end| tick <= end + RECOVERY));
            self.stalls.retain(|stall| tick <= *stall.end());
            let is_stalled = self.stalls.iter().any(|stall| stall.contains(&tick));
            for path in VoicePath::ALL {
                self.judge(tick, path, self.groups_heard(path, tick), is_stalled);
            }
            self.totals.ticks_near_stalls += FrameTick::from(is_stalled);
            self.totals.ticks += 1;
        }
    }

    fn judge(&mut self, tick: FrameTick, path: VoicePath, heard: u32, is_stalled: bool) {
        let (totals, still_out) = (&mut self.totals, &mut self.still_out[path as usize]);
        totals.copies_delivered += u64::from(heard);
        let lost = u64::from(due(tick, path, SLOTS + self.spare_slots).saturating_sub(heard));
        self.losses.extend((0..lost).map(|_| tick));
        let outage = self.outages.iter().rfind(|it| it.start <= tick && it.paths.contains(&path));
        if lost == 0 {
            *still_out &= heard == 0;
        } else if let Some(outage) = outage {
            let recovery = seconds((tick + 1).saturating_sub(outage.end.unwrap_or(FrameTick::MAX)));
            totals.longest_recovery_seconds = totals.longest_recovery_seconds.max(recovery);
            totals.copies_lost_in_faults += lost;
            *still_out = true;
        } else if is_stalled {
            totals.copies_lost_in_stalls += lost;
        } else {
            let invariant = if *still_out { SoakInvariant::Recovery } else { SoakInvariant::Loss };
            self.findings.note(invariant, tick, format!("{path:?} lacks {lost} packets"));
        }
    }
}

/// How many packets of a tick a path has to carry.
fn due(tick: FrameTick, path: VoicePath, slots: u32) -> u32 {
    let talking = (0..GROUPS).filter(|&group| calls::talker(group, tick).is_some());
    match path {
        VoicePath::Unicast => talking.count() as u32,
        _ => slots.min(talking.filter(|&group| calls::bearer(group) == path).count() as u32),
    }
}
