//! Goes through a group's listeners, a few at a time if they are many.

use std::ops::Range;
use std::time::Duration;

use arrayvec::ArrayVec;
use mbms_wire::floor::Kind;
use mbms_wire::{DropReason, Flow, MAX_PAYLOAD, Outgoing, Ssrc};

use super::listener::{Listener, Owed};
use super::requests::Requests;
use super::roster::Index;
use super::speakers::ROUND_TRIP;
use super::{Unicast, flow, note_move, tell};
use crate::context::{Context, Output};
use crate::group::state_log::Relayed;
use crate::group::subchannels::{Coverage, Stream};
use crate::group::{Call, MAX_TALKERS};
use crate::{GroupSpec, Sink, Time};

/// How many listeners a group goes through before others get a turn.
const LISTENERS_PER_TURN: usize = 64;
/// Over a second of voice.
const MAX_JOBS: usize = 64;
/// A new state is sent this many times more, this far apart.
const RESENDS: u8 = 2;
const RESEND_AFTER: Duration = Duration::from_millis(100);

/// What is to be done for each listener.
#[derive(Clone, Copy, Debug)]
pub(super) enum Task {
    /// Send a burst's packet. With one burst alone, not getting it means being on a bearer.
    Media { stream: Stream, talker: Ssrc, is_alone: bool },
    /// Send a new state.
    State { kind: Kind, sender: Ssrc, probes: bool },
    /// Send the current state to those who have come to unicast.
    Review,
    /// Send it to those who are owed another copy.
    Resend,
    /// Count unanswered probes.
    Judge,
}

/// Room for the speakers before and after a state, and one more.
type Few = ArrayVec<Index, { 2 * MAX_TALKERS + 1 }>;

/// Who gets a packet by unicast, as things stood when it came.
#[derive(Clone, Debug)]
pub(in crate::group) struct Reach {
    pub(super) coverage: Coverage,
    /// Whether those whom no bearer covers get it.
    pub(super) falls_back: bool,
    pub(super) always: Few,
    pub(super) never: Few,
    at: Time,
}

impl Reach {
    /// All who are beyond this coverage.
    pub(super) fn beyond(coverage: Coverage, at: Time) -> Self {
        Self { coverage, falls_back: true, always: ArrayVec::new(), never: ArrayVec::new(), at }
    }

    pub(super) fn leaves_to_bearer(&self, index: Index, listener: &Listener) -> bool {
        listener.is_covered(&self.coverage, self.at) && !self.always.contains(&index)
    }

    #[inline]
    fn includes(&self, index: Index, listener: &Listener) -> bool {
        let falls_back = self.falls_back && !listener.is_covered(&self.coverage, self.at);
        (falls_back || self.always.contains(&index)) && !self.never.contains(&index)
    }
}

/// A fan-out that is under way.
#[derive(Debug)]
pub(super) struct Job {
    task: Task,
    reach: Reach,
    next: usize,
    packet: ArrayVec<u8, MAX_PAYLOAD>,
}

impl Job {
    /// The subchannels have changed places, so send to all rather than to the wrong ones.
    pub(super) fn forget_coverage(&mut self) {
        self.reach.coverage = Coverage::default();
    }
}

impl Unicast {
    pub(super) fn reserve_jobs(&mut self) {
        if self.roster.end() > LISTENERS_PER_TURN {
            self.jobs.reserve(MAX_JOBS.saturating_sub(self.jobs.len()));
        }
    }

    /// Does a task for every listener: at once, or over the next turns of the loop.
    pub(super) fn fan_out(
        &mut self,
        task: Task,
        reach: Reach,
        packet: &[u8],
        call: &Call,
        cx: &mut Context<'_, impl Sink>,
    ) -> Result<(), DropReason> {
        let end = self.roster.end();
        if end <= LISTENERS_PER_TURN {
            let copies = self.visit((task, &reach, packet), 0..end, call, cx);
            return if copies > 0 { Ok(()) } else { Err(DropReason::NoSlot) };
        }
        if let (Task::Review, Some(last @ Job { task: Task::Review, next: 0, .. })) =
            (task, self.jobs.back_mut())
        {
            last.reach = reach;
            return Ok(());
        }
        // Voice leaves some room, so that a flood of it cannot crowd out a floor state.
        let room = if matches!(task, Task::Media { .. }) { MAX_JOBS - 8 } else { MAX_JOBS };
        let (true, Ok(packet)) = (self.jobs.len() < room, packet.try_into()) else {
            cx.out.unsent(DropReason::FanOutBacklog);
            return Err(DropReason::FanOutBacklog);
        };
        if self.jobs.is_empty() {
            cx.fanning_out.push_back(call.key);
        }
        self.jobs.push_back(Job { task, reach, next: 0, packet });
        Ok(())
    }

    /// Takes one turn at the oldest fan-out, and says whether there is more to do.
    pub(in crate::group) fn continue_fan_out(
        &mut self,
        call: &Call,
        cx: &mut Context<'_, impl Sink>,
    ) -> bool {
        let (mut jobs, end) = (std::mem::take(&mut self.jobs), self.roster.end());
        if let Some(job) = jobs.front_mut() {
            let listeners = job.next..end.min(job.next + LISTENERS_PER_TURN);
            job.next = listeners.end;
            self.visit((job.task, &job.reach, &job.packet), listeners, call, cx);
            if job.next == end {
                jobs.pop_front();
            }
        }
        self.jobs = jobs;
        !self.jobs.is_empty()
    }

    /// Does a task for some of the listeners, and says how many got the packet.
    pub(super) fn visit(
        &mut self,
        (task, reach, packet): (Task, &Reach, &[u8]),
        listeners: Range<usize>,
        call: &Call,
        cx: &mut Context<'_, impl Sink>,
    ) -> usize {
        let Call { spec, floor, talkers, .. } = call;
        let stream = if let Task::Media { stream, .. } = task { stream } else { Stream::Floor };
        let mut visit = Visit {
            group: spec,
            flow: flow(spec, stream, spec.address),
            reach,
            packet,
            current: floor.replay.current().and_then(|state| floor.log.relayed(state)),
            requests: floor.replay.is_taken().then_some(&self.requests),
            current_speaker: talkers.latest().and_then(|turn| self.speakers.of(turn)),
            latest: floor.log.latest(),
            copies: 0,
            owes_more: false,
        };
        for index in listeners.map(Index) {
            let Some(listener) = self.roster.get_mut(index) else { continue };
            match task {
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
                Task::Resend => visit.resend(index, listener, &mut cx.out),
                Task::Judge => visit.judge(index, listener, &mut cx.out),
            }
        }
        if visit.owes_more && !std::mem::replace(&mut self.resend_is_armed, true) {
            cx.wheel.arm(self.resend_timer, cx.now + RESEND_AFTER);
        }
        visit.copies
    }
}

struct Visit<'a> {
    group: &'a GroupSpec,
    /// Made once for all copies of media, which then differ only in where they go.
    flow: Flow,
    reach: &'a Reach,
    packet: &'a [u8],
    /// The latest Taken or Idle, while it is true.
    current: Option<Relayed<'a>>,
    /// Set if that is a Taken, which those who are asking for the floor could take for a refusal.
    requests: Option<&'a Requests>,
    /// The listener whose own Taken that is.
    current_speaker: Option<Index>,
    /// The latest state of any kind.
    latest: Option<Relayed<'a>>,
    copies: usize,
    owes_more: bool,
}

impl Visit<'_> {
    #[inline]
    fn media(
        &mut self,
        index: Index,
        listener: &mut Listener,
        stream: Stream,
        talker: Ssrc,
        is_alone: bool,
        out: &mut Output<'_, impl Sink>,
    ) {
        if !self.reach.includes(index, listener) {
            listener.on_unicast &= !is_alone || self.reach.never.contains(&index);
            return;
        }
        // Its own voice can come back before anything has said who talks.
        let is_own = listener
            .voice_ssrc
            .is_some_and(|own| own.ssrc == talker && self.reach.at < own.at + ROUND_TRIP);
        if is_own && self.reach.never.is_empty() {
            return;
        }
        self.arrive(index, listener, out);
        self.flow.to = if stream == Stream::Voice { listener.media } else { listener.floor };
        out.send(Outgoing { flow: &self.flow, header: &[], payload: self.packet });
        self.copies += 1;
    }

    fn state(
        &mut self,
        index: Index,
        listener: &mut Listener,
        (kind, sender): (Kind, Ssrc),
        probes: bool,
        out: &mut Output<'_, impl Sink>,
    ) {
        if probes {
            listener.awaits_ack =
                listener.spec.connected && self.reach.leaves_to_bearer(index, listener);
        }
        listener.owed = Owed::default();
        // With no fallback, one who was told of a talker must still be told that the turn is over.
        let is_left_behind =
            !self.reach.falls_back && listener.on_unicast && !self.reach.never.contains(&index);
        let gets_it = self.reach.includes(index, listener) || is_left_behind;
        listener.on_unicast = gets_it && (self.reach.falls_back || kind != Kind::IDLE);
        // A Floor Granted does not wait in line, and must not be followed by an older state.
        let is_overtaken = kind != Kind::RELEASE_MULTI_TALKER
            && listener.granted.is_some_and(|at| at > self.reach.at);
        if gets_it && !is_overtaken {
            // A failure has been counted.
            let _ = tell(self.group, listener, Relayed { bytes: self.packet, sender }, out);
            listener.owed =
                Owed { copies: RESENDS, is_release: kind == Kind::RELEASE_MULTI_TALKER };
            (self.copies, self.owes_more) = (self.copies + 1, true);
        }
    }

    /// Brings a listener to unicast, if it is not there.
    #[inline]
    fn arrive(&mut self, index: Index, listener: &mut Listener, out: &mut Output<'_, impl Sink>) {
        if !std::mem::replace(&mut listener.on_unicast, true) {
            if !listener.places().is_empty() {
                out.fell_back();
            }
            listener.owed = Owed { copies: RESENDS + 1, is_release: false };
            self.resend(index, listener, out);
        }
    }

    fn resend(&mut self, index: Index, listener: &mut Listener, out: &mut Output<'_, impl Sink>) {
        let current = self.current.filter(|_| self.current_speaker != Some(index));
        let state = if listener.owed.is_release { self.latest } else { current };
        let is_asking = || self.requests.is_some_and(|all| all.is_asking(index, self.reach.at));
        match state.zip(listener.owed.copies.checked_sub(1)) {
            Some(_) if is_asking() => self.owes_more = true,
            Some((state, left)) => {
                // A failure has been counted.
                let _ = tell(self.group, listener, state, out);
                listener.owed.copies = left;
                self.owes_more |= left > 0;
            }
            None => listener.owed = Owed::default(),
        }
    }

    fn judge(&mut self, index: Index, listener: &mut Listener, out: &mut Output<'_, impl Sink>) {
        if !std::mem::take(&mut listener.awaits_ack)
            || !self.reach.leaves_to_bearer(index, listener)
        {
            return;
        }
        listener.missed_probes = listener.missed_probes.saturating_add(1);
        if self.group.probe.is_some_and(|probe| listener.missed_probes >= probe.misses) {
            listener.give_up_on_bearers();
            note_move(self.group, listener, out);
            self.arrive(index, listener, out);
        }
    }
}
