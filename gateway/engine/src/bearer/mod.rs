//! A bearer: its slots, its bit rate and its way out.

mod admission;
mod backlog;
mod budget;
mod egress;
mod sequencer;

use std::mem::offset_of;
use std::sync::Arc;
use std::time::Duration;

use mbms_wire::{DropReason, srtcp};

pub(crate) use admission::{BurstId, ClaimRank, SlotChange, SlotClaim};
pub(crate) use backlog::{BacklogEntry, SignalKind, SignalUrgency};
pub(crate) use budget::LeakyBucket;
pub(crate) use egress::ChecksummedPayload;

use self::admission::SlotAdmission;
use self::backlog::SignallingBacklog;
use self::budget::BitrateBudget;
use self::egress::Encapsulator;
use crate::event::{BurstEnd, Event, EventKind};
use crate::ids::{BearerKey, GroupKey};
use crate::keyring::{Keyring, SealMode};
use crate::options::BearerOptions;
use crate::output::{CountingSink, Sink};
use crate::prefetch;
use crate::spec::{BearerSpec, MAX_TALKERS, Name};
use crate::status::BearerStatus;
use crate::time::Time;
use crate::timer_kind::TimerKind;
use crate::wheel::{TimerHandle, TimerWheel};

/// How an RTP stream shares the bit rate of its burst's slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SlotRole {
    /// The talker's own stream, which is served first.
    Holder,
    /// Another stream, such as DTMF or the last talker's tail. It gets what the holder leaves.
    Rider,
}

/// The fields that a voice packet touches come first.
#[derive(Debug)]
#[repr(C, align(64))]
pub(crate) struct BearerRuntime {
    egress: Encapsulator,
    budget: BitrateBudget,
    admission: SlotAdmission,
    pub(crate) backlog: SignallingBacklog,
    pub(crate) backlog_timer: TimerHandle,
    slots_timer: TimerHandle,
    sequence_timer: TimerHandle,
    /// A group is listed once for its Maps and once for its subchannel, if this bearer carries them.
    members: Vec<GroupKey>,
    spec: Arc<BearerSpec>,
    options: BearerOptions,
    /// The protection of Maps and Unmaps.
    pub(crate) seal: SealMode,
    /// The count of bytes when the last sequence ended.
    bytes_at_sequence: u64,
    /// Set while the caller says that its packets cannot leave the host.
    pub(crate) is_blocked: bool,
    /// Set while another gateway sends on it.
    pub(crate) is_standing_by: bool,
    subchannels: u32,
}

impl BearerRuntime {
    pub(crate) fn new(
        key: BearerKey,
        spec: Arc<BearerSpec>,
        options: BearerOptions,
        wheel: &mut TimerWheel<TimerKind>,
        keyring: &Keyring,
    ) -> Self {
        let mut bearer = Self {
            egress: Encapsulator::new(key, &spec),
            budget: BitrateBudget::default(),
            admission: SlotAdmission::default(),
            backlog: SignallingBacklog::default(),
            backlog_timer: wheel.create(TimerKind::Backlog(key)),
            slots_timer: wheel.create(TimerKind::Slots(key)),
            sequence_timer: wheel.create(TimerKind::Sequence(key)),
            members: Vec::new(),
            bytes_at_sequence: 0,
            seal: keyring.seal_for(spec.key.as_ref()),
            spec,
            options,
            is_blocked: false,
            is_standing_by: false,
            subchannels: 0,
        };
        bearer.budget.set_rates(&bearer.spec);
        bearer.admission.resize(slots(&bearer.spec), |_, _| {});
        bearer
    }

    pub(crate) fn update(
        &mut self,
        spec: Arc<BearerSpec>,
        options: BearerOptions,
        now: Time,
        wheel: &mut TimerWheel<TimerKind>,
        out: &mut CountingSink<'_, impl Sink>,
    ) {
        self.egress.update(&spec);
        self.seal = out.keyring.seal_for(spec.key.as_ref());
        self.close_sequence(now, wheel, out);
        self.budget.set_rates(&spec);
        self.admission.resize(slots(&spec), reporter(&spec.name, out));
        (self.spec, self.options) = (spec, options);
        self.settle(None, now, wheel, out);
    }

    pub(crate) fn destroy(&self, wheel: &mut TimerWheel<TimerKind>) {
        wheel.destroy(self.backlog_timer);
        wheel.destroy(self.slots_timer);
        wheel.destroy(self.sequence_timer);
    }

    pub(crate) fn spec(&self) -> &Arc<BearerSpec> {
        &self.spec
    }

    pub(crate) fn options(&self) -> BearerOptions {
        self.options
    }

    /// Whether handsets can be taken to hear what is sent on it.
    pub(crate) fn is_on_air(&self) -> bool {
        self.spec.up && !self.is_blocked
    }

    pub(crate) fn status(&self) -> BearerStatus {
        self.admission.status(self.egress.bytes)
    }

    pub(crate) fn general_port(&self) -> u16 {
        self.egress.general_port
    }

    #[inline]
    pub(crate) fn prefetch(&self) {
        prefetch::fields(self, offset_of!(Self, admission) + SlotAdmission::HOT_BYTES);
    }

    pub(crate) fn members(&self) -> &[GroupKey] {
        &self.members
    }

    /// Starts to carry one kind of a group's signalling, and reserves the memory for it.
    pub(crate) fn add_member(&mut self, group: GroupKey, kind: SignalKind) {
        self.members.push(group);
        self.backlog.reserve(self.members.len());
        self.subchannels += u32::from(kind == SignalKind::Floor);
        self.admission.reserve(self.subchannels as usize * MAX_TALKERS);
    }

    pub(crate) fn remove_member(&mut self, group: GroupKey, kind: SignalKind) {
        self.subchannels -= u32::from(kind == SignalKind::Floor);
        if let Some(position) = self.members.iter().position(|&member| member == group) {
            self.members.swap_remove(position);
        }
    }

    /// Asks for a slot, or brings the request up to date.
    pub(crate) fn claim(
        &mut self,
        claim: SlotClaim,
        now: Time,
        wheel: &mut TimerWheel<TimerKind>,
        out: &mut CountingSink<'_, impl Sink>,
    ) {
        let burst = claim.burst;
        let newcomer =
            self.admission.put(claim, now, reporter(&self.spec.name, out)).then_some(burst);
        self.settle(newcomer, now, wheel, out);
    }

    /// Gives up a slot or a place in the line. `settle` must follow.
    pub(crate) fn release(
        &mut self,
        burst: BurstId,
        end: BurstEnd,
        now: Time,
        out: &mut CountingSink<'_, impl Sink>,
    ) {
        if let Some(claim) = self.admission.remove(burst, now) {
            reporter(&self.spec.name, out)(&claim, EventKind::Ended(end));
        }
        if end != BurstEnd::Floor {
            self.admission.forget(burst);
        }
    }

    /// Gives slots to the waiting bursts that can have them.
    pub(crate) fn settle(
        &mut self,
        newcomer: Option<BurstId>,
        now: Time,
        wheel: &mut TimerWheel<TimerKind>,
        out: &mut CountingSink<'_, impl Sink>,
    ) {
        match self.admission.settle(newcomer, now, reporter(&self.spec.name, out)) {
            Some(retry) => wheel.arm(self.slots_timer, retry),
            None => wheel.cancel(self.slots_timer),
        }
    }

    pub(crate) fn next_slot_change(&mut self) -> Option<(GroupKey, SlotChange)> {
        self.admission.next_change()
    }

    pub(crate) fn has_settled(&self, burst: BurstId, overlap: Duration, now: Time) -> bool {
        self.admission.has_settled(burst, overlap, now)
    }

    /// Keeps SYNC's sequences going, empty ones too, if the bearer has them.
    pub(crate) fn close_sequence(
        &mut self,
        now: Time,
        wheel: &mut TimerWheel<TimerKind>,
        out: &mut CountingSink<'_, impl Sink>,
    ) {
        match self.egress.close_sequence(now, out) {
            Some(next) => wheel.arm(self.sequence_timer, next),
            None => wheel.cancel(self.sequence_timer),
        }
    }

    /// Like `close_sequence`, but a gateway that may have lost the bearer skips empty sequences.
    pub(crate) fn end_sequence(
        &mut self,
        is_confirmed: bool,
        now: Time,
        wheel: &mut TimerWheel<TimerKind>,
        out: &mut CountingSink<'_, impl Sink>,
    ) {
        let has_sent =
            std::mem::replace(&mut self.bytes_at_sequence, self.egress.bytes) != self.egress.bytes;
        match self.egress.next_boundary(now, out.clock) {
            Some(next) if self.is_standing_by || !is_confirmed && !has_sent => {
                wheel.arm(self.sequence_timer, next)
            }
            _ => self.close_sequence(now, wheel, out),
        }
    }

    pub(crate) fn carries(&mut self, burst: BurstId) -> bool {
        self.admission.share_of(burst).is_some()
    }

    /// Sends a packet in the slot of `burst`.
    #[inline]
    pub(crate) fn send_in_slot(
        &mut self,
        (burst, role): (BurstId, SlotRole),
        port: u16,
        payload: ChecksummedPayload<'_>,
        now: Time,
        out: &mut CountingSink<'_, impl Sink>,
    ) -> Result<(), DropReason> {
        let share = self.admission.share_of(burst).ok_or(DropReason::NoSlot)?;
        let length = self.egress.inner_length(payload.bytes.len())?;
        let has_room = match role {
            SlotRole::Holder => self.budget.spend_share(share, length, now),
            SlotRole::Rider => self.budget.spend_remainder(share, length, now),
        };
        if !has_room {
            return Err(DropReason::OverShare);
        }
        self.egress.send(port, payload, now, out);
        Ok(())
    }

    /// Sends a signalling message, or says when there will be room for it.
    pub(crate) fn send_signalling(
        &mut self,
        urgency: SignalUrgency,
        port: u16,
        (message, seal): (&[u8], SealMode),
        now: Time,
        out: &mut CountingSink<'_, impl Sink>,
    ) -> Result<(), Time> {
        let growth = if seal == SealMode::Plain { 0 } else { srtcp::OVERHEAD };
        match self.egress.inner_length(message.len() + growth) {
            Ok(_) if !self.egress.is_open => {}
            Ok(length) => {
                self.budget.spend_signalling(urgency, length, now)?;
                // A failure has been counted.
                let _ = out.sealed(seal, message, |out, message| {
                    self.egress.send(port, ChecksummedPayload::new(message), now, out);
                });
            }
            Err(reason) => out.unsent(reason),
        }
        Ok(())
    }

    /// Notes a new floor state on its group's meter, and says whether the group floods.
    pub(crate) fn floods(&self, group: &mut LeakyBucket, message: &[u8], now: Time) -> bool {
        let length = self.egress.inner_length(message.len());
        length.is_ok_and(|length| self.budget.floods(group, length, now))
    }
}

fn slots(spec: &BearerSpec) -> usize {
    if spec.up { spec.max_bursts.into() } else { 0 }
}

fn reporter(
    bearer: &Name,
    out: &mut CountingSink<'_, impl Sink>,
) -> impl FnMut(&SlotClaim, EventKind) {
    |claim: &SlotClaim, kind: EventKind| {
        let (group, bearer) = (claim.group.clone(), bearer.clone());
        let (burst, talker, class) = (claim.burst.0, claim.talker, claim.rank.class);
        out.event(Event { kind, group, bearer, burst, talker, class });
    }
}
