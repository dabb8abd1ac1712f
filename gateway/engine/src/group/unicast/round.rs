//! Fan-out: one task for each of a group's listeners, done at once or in the scheduler's slices.

use std::ops::Range;
use std::time::Duration;

use arrayvec::ArrayVec;
use mbms_wire::floor::Kind;
use mbms_wire::{DropReason, Ssrc};

use super::listener::Listener;
use super::roster::Index;
use super::visit::Visit;
use super::{Unicast, flow};
use crate::group::subchannels::{Coverage, Stream};
use crate::group::{Call, Context, Work};
use crate::output::Sink;
use crate::scheduler::{Progress, Queue};
use crate::spec::{Delivery, MAX_TALKERS};
use crate::time::Time;

const RESEND_AFTER: Duration = Duration::from_millis(100);
/// Skipping this many listeners takes as long as making one copy.
const SKIPS_PER_COPY: usize = 16;

/// What is to be done for each listener.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Task {
    /// Send a burst's packet. With one burst alone, not getting it means being on a bearer.
    Media { stream: Stream, talker: Option<Ssrc>, is_alone: bool },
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
pub(super) enum Pass {
    All,
    /// Those whom no bearer serves.
    Needed,
    /// Those who get unicast only until they have surely found their bearer.
    Overlap,
}

/// Room for the speakers before and after a state, and one more.
type Few = ArrayVec<Index, { 2 * MAX_TALKERS + 1 }>;

/// Who gets a packet by unicast, as things stood when its round began.
#[derive(Clone, Debug)]
pub(in crate::group) struct Reach {
    pub(super) coverage: Coverage,
    /// `coverage`, plus the subchannels that carry the burst but that handsets may not have found yet.
    pub(super) carrying: Coverage,
    /// Whether those whom no bearer covers get it.
    pub(super) falls_back: bool,
    pub(super) always: Few,
    pub(super) never: Few,
    pub(super) at: Time,
}

impl Reach {
    /// All who are beyond this coverage.
    pub(super) fn beyond((coverage, carrying): (Coverage, Coverage), at: Time) -> Self {
        let (always, never) = Default::default();
        Self { coverage, carrying, falls_back: true, always, never, at }
    }

    pub(super) fn leaves_to_bearer(&self, index: Index, listener: &Listener) -> bool {
        listener.is_covered(&self.coverage, self.at) && !self.always.contains(&index)
    }

    #[inline]
    pub(super) fn includes(&self, index: Index, listener: &Listener) -> bool {
        let falls_back = self.falls_back && !listener.is_covered(&self.coverage, self.at);
        (falls_back || self.always.contains(&index)) && !self.never.contains(&index)
    }

    /// Whether a recipient would be left to its bearer but for the overlap.
    #[inline]
    pub(super) fn is_overlap(&self, index: Index, listener: &Listener) -> bool {
        listener.is_covered(&self.carrying, Time::NEVER) && !self.always.contains(&index)
    }
}

/// One task for every listener, and how far it has come.
#[derive(Clone, Debug)]
pub(in crate::group) struct Round {
    task: Task,
    reach: Reach,
    pass: Pass,
    has_overlap: bool,
    next: usize,
}

impl Round {
    pub(super) fn new(task: Task, reach: Reach) -> Self {
        Self { task, reach, pass: Pass::Needed, has_overlap: false, next: 0 }
    }

    /// Whether its state is to ask for Floor Ack on the bearers.
    pub(in crate::group) fn probes(&self) -> bool {
        matches!(self.task, Task::State { probes: true, .. })
    }

    pub(in crate::group) fn forget_coverage(&mut self) {
        (self.reach.coverage, self.reach.carrying) = Default::default();
    }
}

/// The fan-outs that are queued at most once, since each uses the state at the time it begins.
#[derive(Debug, Default)]
pub(super) struct QueuedRounds {
    review: bool,
    catch_up: bool,
    resend: bool,
}

impl QueuedRounds {
    fn of(&mut self, task: Task) -> Option<&mut bool> {
        match task {
            Task::Review => Some(&mut self.review),
            Task::CatchUp => Some(&mut self.catch_up),
            Task::Resend => Some(&mut self.resend),
            _ => None,
        }
    }
}

impl Unicast {
    /// One past the highest place that a round must look at.
    #[inline]
    pub(in crate::group) fn end(&self) -> usize {
        self.roster.end()
    }

    /// About what a frame costs, in copies, while it has its slots.
    pub(in crate::group) fn usual_cost(&self, call: &Call) -> usize {
        let beyond_bearers = self.count().saturating_sub(call.subchannels.listeners());
        if call.delivery() == Delivery::Broadcast {
            0
        } else {
            beyond_bearers.max(self.end() / SKIPS_PER_COPY)
        }
    }

    /// Does a round other than voice, or queues it.
    pub(in crate::group) fn begin_round(
        &mut self,
        mut round: Round,
        packet: &[u8],
        call: &Call,
        cx: &mut Context<'_, impl Sink>,
    ) {
        if self.end() == 0 || cx.scheduler.may_copy_now(self.end()) {
            self.visit_all(round, packet, call, cx);
            return;
        }
        // A flood of states must not take the time of every call, and only its last state matters.
        if matches!(round.task, Task::State { .. })
            && (self.queued.catch_up || cx.scheduler.floods(call.key))
        {
            cx.out.unsent(DropReason::FanOutBacklog);
            round.task = Task::CatchUp;
        }
        let queue = match round.task {
            Task::State { .. } | Task::Review => Queue::Floor,
            _ => Queue::Repeats,
        };
        let is_queued = self.queued.of(round.task);
        if is_queued.as_deref() != Some(&true) {
            match cx.scheduler.push(call.key, queue, Work::for_listeners(round), packet, cx.now) {
                Ok(()) => is_queued.into_iter().for_each(|is_queued| *is_queued = true),
                Err(reason) => cx.out.unsent(reason),
            }
        }
    }

    /// Does one slice of a round. Returns what that cost, in copies, and what is left.
    pub(in crate::group) fn continue_round(
        &mut self,
        round: &mut Round,
        packet: &[u8],
        limit: usize,
        call: &Call,
        cx: &mut Context<'_, impl Sink>,
    ) -> (usize, Progress) {
        if let Some(is_queued) = self.queued.of(round.task).filter(|_| round.next == 0) {
            *is_queued = false;
            round.reach = self.reach_of_state(call, cx);
        }
        let listeners = round.next..self.end().min(round.next + limit);
        round.next = listeners.end;
        let cost = self
            .visit(round, packet, listeners.clone(), call, cx)
            .max(listeners.len() / SKIPS_PER_COPY);
        if round.next < self.end() {
            (cost, Progress::More)
        } else if round.has_overlap && round.pass == Pass::Needed {
            (round.pass, round.next) = (Pass::Overlap, 0);
            (cost, Progress::Overlap)
        } else {
            (cost, Progress::Done)
        }
    }

    /// The scheduler has let go of all that the group had waiting.
    pub(in crate::group) fn forget_rounds(&mut self) {
        self.queued = QueuedRounds::default();
    }

    /// Does a whole round at once, and says how many copies that made.
    pub(super) fn visit_all(
        &mut self,
        round: Round,
        packet: &[u8],
        call: &Call,
        cx: &mut Context<'_, impl Sink>,
    ) -> usize {
        self.visit(&mut Round { pass: Pass::All, ..round }, packet, 0..self.end(), call, cx)
    }

    pub(super) fn visit(
        &mut self,
        Round { task, reach, pass, has_overlap, .. }: &mut Round,
        packet: &[u8],
        listeners: Range<usize>,
        call: &Call,
        cx: &mut Context<'_, impl Sink>,
    ) -> usize {
        let Call { spec, floor, talkers, .. } = call;
        let stream = if let Task::Media { stream, .. } = *task { stream } else { Stream::Floor };
        let mut visit = Visit {
            group: spec,
            flow: flow(spec, stream, spec.address),
            reach,
            packet,
            current: floor.replay.current().and_then(|state| floor.log.relayed(state)),
            requests: floor.replay.is_taken().then_some(&self.requests),
            current_speaker: talkers.latest().and_then(|turn| self.speakers.of(turn)),
            latest: floor.log.latest(),
            pass: *pass,
            has_overlap: false,
            copies: 0,
            owes_more: false,
        };
        for index in listeners.map(Index) {
            let Some(listener) = self.roster.get_mut(index) else { continue };
            match *task {
                Task::Media { stream, talker, is_alone } => {
                    visit.media(index, listener, stream, talker, is_alone, &mut cx.out)
                }
                Task::State { kind, sender, probes } => {
                    visit.state(index, listener, (kind, sender), probes, &mut cx.out)
                }
                Task::Review if reach.includes(index, listener) => {
                    visit.arrive(index, listener, &mut cx.out)
                }
                Task::Review => listener.on_unicast &= !reach.falls_back,
                Task::CatchUp => visit.catch_up(index, listener, &mut cx.out),
                Task::Resend => visit.resend(index, listener, &mut cx.out),
                Task::Judge => visit.judge(index, listener, &mut cx.out),
            }
        }
        if visit.owes_more && !std::mem::replace(&mut self.resend_is_armed, true) {
            cx.wheel.arm(self.resend_timer, cx.now + RESEND_AFTER);
        }
        *has_overlap |= visit.has_overlap;
        visit.copies
    }
}
