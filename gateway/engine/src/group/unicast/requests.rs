//! What listeners have asked of the server, so that an answer that names nobody finds its way.

use std::time::Duration;

use super::roster::RosterIndex;
use super::speakers::ROUND_TRIP;
use crate::time::Time;

/// How long a request counts as unanswered.
const ANSWER_TIME: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum FloorRequestStage {
    /// It has asked for the floor.
    Asking,
    Queued,
    /// It is queued, and has asked for its place.
    AskingPosition,
    /// It has released before its answer came, which may be on its way.
    Withdrawn,
    /// It was queued until the floor fell idle. Its Floor Granted may yet follow.
    Lapsing,
}

#[derive(Clone, Copy, Debug)]
struct OpenFloorRequest {
    listener: RosterIndex,
    stage: FloorRequestStage,
    since: Time,
    /// Whether a Floor Taken has named the listener since.
    has_won: bool,
}

impl OpenFloorRequest {
    fn is_open(&self, now: Time) -> bool {
        match self.stage {
            FloorRequestStage::Asking => now < self.since + ANSWER_TIME,
            FloorRequestStage::Withdrawn | FloorRequestStage::Lapsing => {
                now < self.since + ROUND_TRIP
            }
            FloorRequestStage::Queued | FloorRequestStage::AskingPosition => true,
        }
    }

    fn is_unanswered(&self, now: Time) -> bool {
        let awaits_answer =
            !matches!(self.stage, FloorRequestStage::Queued | FloorRequestStage::Lapsing)
                && !self.has_won;
        awaits_answer && self.is_open(now) && now < self.since + ANSWER_TIME
    }
}

/// At most one for each listener, the oldest first.
#[derive(Debug, Default)]
pub(super) struct OpenFloorRequests {
    open: Vec<OpenFloorRequest>,
    /// The last listener to ask for a Floor Ack, and when.
    wants_ack: Option<(RosterIndex, Time)>,
}

impl OpenFloorRequests {
    /// Makes room for one request from each of so many listeners.
    pub(super) fn reserve(&mut self, listeners: usize) {
        self.open.reserve(listeners.saturating_sub(self.open.len()));
    }

    /// Notes a Floor Request. A retry keeps its place and its time.
    pub(super) fn ask(&mut self, listener: RosterIndex, now: Time) {
        self.open.retain(|request| request.is_open(now));
        if !self.is_asking(listener, now) {
            self.put(listener, FloorRequestStage::Asking, now);
        }
    }

    pub(super) fn ask_position(&mut self, listener: RosterIndex, now: Time) {
        self.put(listener, FloorRequestStage::AskingPosition, now);
    }

    pub(super) fn ask_for_ack(&mut self, listener: RosterIndex, now: Time) {
        self.wants_ack = Some((listener, now));
    }

    pub(super) fn queue(&mut self, listener: RosterIndex, now: Time) {
        self.put(listener, FloorRequestStage::Queued, now);
    }

    pub(super) fn note_winner(&mut self, listener: Option<RosterIndex>) {
        self.open.iter_mut().for_each(|r| r.has_won = Some(r.listener) == listener);
    }

    /// Notes a Floor Release.
    pub(super) fn withdraw(&mut self, listener: RosterIndex, now: Time) {
        self.open.retain(|r| {
            r.listener != listener || r.stage == FloorRequestStage::Asking && r.is_open(now)
        });
        for request in self.open.iter_mut().filter(|request| request.listener == listener) {
            (request.stage, request.since) = (FloorRequestStage::Withdrawn, now);
        }
    }

    /// An idle floor has no queue.
    pub(super) fn note_idle(&mut self, now: Time) {
        for request in &mut self.open {
            request.has_won = false;
            if matches!(
                request.stage,
                FloorRequestStage::Queued | FloorRequestStage::AskingPosition
            ) {
                (request.stage, request.since) = (FloorRequestStage::Lapsing, now);
            }
        }
    }

    pub(super) fn close(&mut self, listener: RosterIndex) {
        self.open.retain(|request| request.listener != listener);
    }

    pub(super) fn forget(&mut self, listener: RosterIndex) {
        self.close(listener);
        self.wants_ack.take_if(|(wanting, _)| *wanting == listener);
    }

    pub(super) fn clear(&mut self) {
        self.open.clear();
    }

    /// Whether a Floor Taken could pass for the answer that the listener awaits.
    pub(super) fn is_asking(&self, listener: RosterIndex, now: Time) -> bool {
        let mut own = self.open.iter().filter(|request| request.listener == listener);
        own.any(|request| request.stage == FloorRequestStage::Asking && request.is_open(now))
    }

    /// Until when any listener's Floor Request is unanswered.
    pub(super) fn unanswered_until(&self) -> Option<Time> {
        let latest = self.open.iter().rfind(|request| request.stage == FloorRequestStage::Asking);
        latest.map(|request| request.since + ANSWER_TIME)
    }

    /// Those who are asking or queued.
    pub(super) fn contenders(&self, now: Time) -> impl Iterator<Item = RosterIndex> + Clone {
        self.open.iter().filter(move |request| request.is_open(now)).map(|request| request.listener)
    }

    pub(super) fn winner(&self, now: Time) -> Option<RosterIndex> {
        self.open.iter().find(|r| r.has_won && r.is_open(now)).map(|request| request.listener)
    }

    pub(super) fn oldest_unanswered(&self, now: Time) -> Option<RosterIndex> {
        self.open.iter().find(|request| request.is_unanswered(now)).map(|request| request.listener)
    }

    pub(super) fn awaiting_ack(&self, now: Time) -> Option<RosterIndex> {
        self.wants_ack.filter(|&(_, at)| now < at + ANSWER_TIME).map(|(listener, _)| listener)
    }

    fn put(&mut self, listener: RosterIndex, stage: FloorRequestStage, now: Time) {
        self.close(listener);
        self.open.push(OpenFloorRequest { listener, stage, since: now, has_won: false });
    }
}
