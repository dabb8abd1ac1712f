//! Fan-out: one task for each of a group's listeners, done at once or in the scheduler's slices.

use std::ops::Range;
use std::time::Duration;

use arrayvec::ArrayVec;
use mbms_wire::floor::Kind;
use mbms_wire::{DropReason, Ssrc};

use super::listener::UnicastListener;
use super::roster::RosterIndex;
use super::sender::UnicastSender;
use super::{UnicastDelivery, flow};
use crate::group::subchannels::{StreamKind, SubchannelSet};
use crate::group::{CopyWork, GroupCall, GroupContext};
use crate::output::Sink;
use crate::scheduler::{GroupQueueKind, JobProgress};
use crate::spec::{Delivery, MAX_TALKERS};
use crate::time::Time;

const RESEND_AFTER: Duration = Duration::from_millis(100);
/// Skipping this many listeners takes as long as making one copy.
const SKIPS_PER_COPY: usize = 16;

/// What is to be done for each listener.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum FanOutTask {
    /// Send a burst's packet. With one burst alone, not getting it means being on a bearer.
    Media { stream: StreamKind, talker: Option<Ssrc>, is_alone: bool },
    /// Send a new state.
    State { kind: Kind, sender: Ssrc, probes: bool },
    /// Send the current state to those who have come to unicast.
    Review,
    /// Send it to all who are on unicast, who have missed some states.
    CatchUp,
    /// Send it to those who have repeats pending.
    Resend,
    /// Count unanswered probes.
    Judge,
}

/// Which of the recipients a pass of a fan-out is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum FanOutPass {
    All,
    /// Those whom no bearer serves.
    Needed,
    /// Those who get unicast only until they have surely found their bearer.
    Overlap,
}

/// Room for the speakers before and after a state, and one more.
type SpeakerIndexes = ArrayVec<RosterIndex, { 2 * MAX_TALKERS + 1 }>;

/// Who gets a packet by unicast, as things stood when its fan-out began.
#[derive(Clone, Debug)]
pub(in crate::group) struct UnicastRecipients {
    pub(super) coverage: SubchannelSet,
    /// `coverage`, plus the subchannels that carry the burst but that handsets may not have found yet.
    pub(super) carrying: SubchannelSet,
    /// Whether those whom no bearer covers get it.
    pub(super) falls_back: bool,
    pub(super) always: SpeakerIndexes,
    pub(super) never: SpeakerIndexes,
    pub(super) at: Time,
}

impl UnicastRecipients {
    /// All who are beyond this coverage.
    pub(super) fn beyond((coverage, carrying): (SubchannelSet, SubchannelSet), at: Time) -> Self {
        let (always, never) = Default::default();
        Self { coverage, carrying, falls_back: true, always, never, at }
    }

    pub(super) fn leaves_to_bearer(&self, index: RosterIndex, listener: &UnicastListener) -> bool {
        listener.is_covered(&self.coverage, self.at) && !self.always.contains(&index)
    }

    #[inline]
    pub(super) fn includes(&self, index: RosterIndex, listener: &UnicastListener) -> bool {
        let falls_back = self.falls_back && !listener.is_covered(&self.coverage, self.at);
        (falls_back || self.always.contains(&index)) && !self.never.contains(&index)
    }

    /// Whether a recipient would be left to its bearer but for the overlap.
    #[inline]
    pub(super) fn is_overlap(&self, index: RosterIndex, listener: &UnicastListener) -> bool {
        listener.is_covered(&self.carrying, Time::NEVER) && !self.always.contains(&index)
    }
}

/// One task for every listener, and how far it has come.
#[derive(Clone, Debug)]
pub(in crate::group) struct FanOut {
    task: FanOutTask,
    recipients: UnicastRecipients,
    pass: FanOutPass,
    has_overlap: bool,
    next: usize,
}

impl FanOut {
    pub(super) fn new(task: FanOutTask, recipients: UnicastRecipients) -> Self {
        Self { task, recipients, pass: FanOutPass::Needed, has_overlap: false, next: 0 }
    }

    /// Whether its state is to ask for Floor Ack on the bearers.
    pub(in crate::group) fn probes(&self) -> bool {
        matches!(self.task, FanOutTask::State { probes: true, .. })
    }

    pub(in crate::group) fn forget_coverage(&mut self) {
        (self.recipients.coverage, self.recipients.carrying) = Default::default();
    }
}

/// The fan-outs that are queued at most once, since each uses the state at the time it begins.
#[derive(Debug, Default)]
pub(super) struct QueuedFanOuts {
    review: bool,
    catch_up: bool,
    resend: bool,
}

impl QueuedFanOuts {
    fn of(&mut self, task: FanOutTask) -> Option<&mut bool> {
        match task {
            FanOutTask::Review => Some(&mut self.review),
            FanOutTask::CatchUp => Some(&mut self.catch_up),
            FanOutTask::Resend => Some(&mut self.resend),
            _ => None,
        }
    }
}

impl UnicastDelivery {
    /// One past the highest place that a fan-out must look at.
    #[inline]
    pub(in crate::group) fn end(&self) -> usize {
        self.roster.end()
    }

    /// About what a frame costs, in copies, while it has its slots.
    pub(in crate::group) fn usual_cost(&self, call: &GroupCall) -> usize {
        let beyond_bearers = self.count().saturating_sub(call.subchannels.listeners());
        let cost = beyond_bearers.max(self.end() / SKIPS_PER_COPY);
        if call.delivery() == Delivery::Broadcast { 0 } else { cost }
    }

    /// Does a fan-out other than voice, or queues it.
    pub(in crate::group) fn begin_fan_out(
        &mut self,
        mut fan_out: FanOut,
        packet: &[u8],
        call: &GroupCall,
        cx: &mut GroupContext<'_, impl Sink>,
    ) {
        if self.end() == 0 || cx.scheduler.may_copy_now(self.end()) {
            self.run_all(fan_out, packet, call, cx);
            return;
        }
        // A flood of states must not take the time of every call, and only its last state matters.
        if matches!(fan_out.task, FanOutTask::State { .. })
            && (self.queued.catch_up || cx.scheduler.floods(call.key))
        {
            cx.out.unsent(DropReason::FanOutBacklog);
            fan_out.task = FanOutTask::CatchUp;
        }
        let queue = match fan_out.task {
            FanOutTask::State { .. } | FanOutTask::Review => GroupQueueKind::Floor,
            _ => GroupQueueKind::Repeats,
        };
        let is_queued = self.queued.of(fan_out.task);
        if is_queued.as_deref() != Some(&true) {
            let work = CopyWork::for_listeners(fan_out);
            match cx.scheduler.push(call.key, queue, work, packet, cx.now) {
                Ok(()) => is_queued.into_iter().for_each(|is_queued| *is_queued = true),
                Err(reason) => cx.out.unsent(reason),
            }
        }
    }

    /// Does one slice of a fan-out. Returns what that cost, in copies, and what is left.
    pub(in crate::group) fn continue_fan_out(
        &mut self,
        fan_out: &mut FanOut,
        packet: &[u8],
        limit: usize,
        call: &GroupCall,
        cx: &mut GroupContext<'_, impl Sink>,
    ) -> (usize, JobProgress) {
        if let Some(is_queued) = self.queued.of(fan_out.task).filter(|_| fan_out.next == 0) {
            *is_queued = false;
            fan_out.recipients = self.state_recipients(call, cx);
        }
        let listeners = fan_out.next..self.end().min(fan_out.next + limit);
        fan_out.next = listeners.end;
        let copies = self.run_range(fan_out, packet, listeners.clone(), call, cx);
        let cost = copies.max(listeners.len() / SKIPS_PER_COPY);
        if fan_out.next < self.end() {
            (cost, JobProgress::More)
        } else if fan_out.has_overlap && fan_out.pass == FanOutPass::Needed {
            (fan_out.pass, fan_out.next) = (FanOutPass::Overlap, 0);
            (cost, JobProgress::Overlap)
        } else {
            (cost, JobProgress::Done)
        }
    }

    /// The scheduler has let go of all that the group had waiting.
    pub(in crate::group) fn forget_fan_outs(&mut self) {
        self.queued = QueuedFanOuts::default();
    }

    /// Does a whole fan-out at once, and says how many copies that made.
    pub(super) fn run_all(
        &mut self,
        fan_out: FanOut,
        packet: &[u8],
        call: &GroupCall,
        cx: &mut GroupContext<'_, impl Sink>,
    ) -> usize {
        let mut fan_out = FanOut { pass: FanOutPass::All, ..fan_out };
        self.run_range(&mut fan_out, packet, 0..self.end(), call, cx)
    }

    pub(super) fn run_range(
        &mut self,
        FanOut { task, recipients, pass, has_overlap, .. }: &mut FanOut,
        packet: &[u8],
        listeners: Range<usize>,
        call: &GroupCall,
        cx: &mut GroupContext<'_, impl Sink>,
    ) -> usize {
        let GroupCall { spec, floor, talkers, .. } = call;
        let stream =
            if let FanOutTask::Media { stream, .. } = *task { stream } else { StreamKind::Floor };
        let mut each = UnicastSender {
            group: spec,
            flow: flow(spec, stream, spec.address),
            recipients,
            packet,
            current: floor.replay.current().and_then(|state| floor.log.relayed(state)),
            requests: floor.replay.is_taken().then_some(&self.requests),
            current_speaker: talkers.latest().and_then(|turn| self.speakers.of(turn)),
            latest: floor.log.latest(),
            pass: *pass,
            has_overlap: false,
            copies: 0,
            repeats_remain: false,
        };
        for index in listeners.map(RosterIndex) {
            let Some(listener) = self.roster.get_mut(index) else { continue };
            match *task {
                FanOutTask::Media { stream, talker, is_alone } => {
                    each.media(index, listener, stream, talker, is_alone, &mut cx.out)
                }
                FanOutTask::State { kind, sender, probes } => {
                    each.state(index, listener, (kind, sender), probes, &mut cx.out)
                }
                FanOutTask::Review if recipients.includes(index, listener) => {
                    each.arrive(index, listener, &mut cx.out)
                }
                FanOutTask::Review => listener.on_unicast &= !recipients.falls_back,
                FanOutTask::CatchUp => each.catch_up(index, listener, &mut cx.out),
                FanOutTask::Resend => each.resend(index, listener, &mut cx.out),
                FanOutTask::Judge => each.judge(index, listener, &mut cx.out),
            }
        }
        if each.repeats_remain && !std::mem::replace(&mut self.resend_is_armed, true) {
            cx.wheel.arm(self.resend_timer, cx.now + RESEND_AFTER);
        }
        *has_overlap |= each.has_overlap;
        each.copies
    }
}
