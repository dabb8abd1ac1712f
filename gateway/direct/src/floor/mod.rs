//! Distributed floor control (TS 24.380 clause 7).
//!
//! ```text
//!          press            floor free,           requests
//! Resting ───────► Waiting ────────────► Requesting ──────────► Talking ─────────► Muted
//!                   ▲  ▲   or outranked      │      unanswered     │    talk limit
//!                   │  └──── a talker ───────┘                     │
//!                   └───────────────── a better claim ─────────────┘
//! ```
//!
//! Letting go leads from any state to Resting. Leaving Talking sends Floor Release.

mod others;

use std::time::Duration;

use arrayvec::ArrayVec;
use mbms_wire::Ssrc;
use mbms_wire::floor::Kind;

use self::others::FloorPeers;
use crate::drops::ForwardOrDrop;
use crate::message::FloorPacket;
use crate::{Class, Event, Rank, Settings, Talker};

/// More than any one call gives rise to.
const MAX_ACTIONS: usize = 8;

pub(crate) struct FloorMachine {
    ssrc: Ssrc,
    settings: Settings,
    /// Of the user's latest press.
    rank: Rank,
    state: FloorMachineState,
    others: FloorPeers,
    /// No request is made before this. It is set when the first time is known.
    listening_until: Option<Duration>,
    /// The Floor Releases that are still to be sent.
    releases: PendingResends,
    /// Rivals are answered no sooner than this, so that a flood draws no flood of answers.
    next_answer: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum FloorMachineState {
    Resting,
    Waiting { told: bool },
    Requesting(PendingResends),
    Talking { next_taken: Duration, limit: Duration },
    Muted,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct PendingResends {
    left: u8,
    due: Duration,
}

/// What settles a conflict: the higher rank, then the higher SSRC.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct FloorClaim(Option<Rank>, Ssrc);

impl FloorClaim {
    fn of(talker: &Talker) -> Self {
        Self(talker.rank, talker.ssrc)
    }
}

/// What the floor wants done, in order.
#[derive(Default)]
pub(crate) struct FloorActions(pub(crate) ArrayVec<FloorAction, MAX_ACTIONS>);

#[expect(clippy::large_enum_variant, reason = "a box would allocate on the packet path")]
pub(crate) enum FloorAction {
    /// A Floor Deny answers the message just heard. All others speak for the user.
    Send(Kind),
    Tell(Event),
}

impl FloorActions {
    fn send(&mut self, kind: Kind) {
        drop(self.0.try_push(FloorAction::Send(kind)));
    }

    fn tell(&mut self, event: Event) {
        drop(self.0.try_push(FloorAction::Tell(event)));
    }
}

impl FloorMachine {
    /// With `trusts_voice`, RTP alone shows that someone has the floor.
    pub(crate) fn new(ssrc: Ssrc, settings: Settings, trusts_voice: bool) -> Self {
        Self {
            ssrc,
            settings,
            rank: Rank::default(),
            state: FloorMachineState::Resting,
            others: FloorPeers::new(&settings, trusts_voice),
            listening_until: None,
            releases: PendingResends::default(),
            next_answer: Duration::ZERO,
        }
    }

    pub(crate) fn rank(&self) -> Rank {
        self.rank
    }

    pub(crate) fn is_talking(&self) -> bool {
        matches!(self.state, FloorMachineState::Talking { .. })
    }

    pub(crate) fn is_muted(&self) -> bool {
        self.state == FloorMachineState::Muted
    }

    /// Whether the user waits for someone else to finish.
    pub(crate) fn is_busy(&self) -> bool {
        matches!(self.state, FloorMachineState::Waiting { .. }) && !self.may_request()
    }

    /// Presses the button, or holds it at another rank.
    pub(crate) fn press(&mut self, now: Duration, rank: Rank) {
        match &mut self.state {
            FloorMachineState::Resting => self.state = FloorMachineState::Waiting { told: false },
            // The talk limit must not silence a call that has become more urgent.
            FloorMachineState::Muted if rank.class > self.rank.class => {
                self.state = FloorMachineState::Waiting { told: false };
            }
            FloorMachineState::Talking { next_taken, limit } if rank != self.rank => {
                *next_taken = now;
                if rank.class > self.rank.class {
                    *limit = now + self.settings.talk_limit;
                }
            }
            _ => {}
        }
        self.rank = rank;
    }

    pub(crate) fn release(&mut self, now: Duration, actions: &mut FloorActions) {
        if self.is_talking() {
            self.stop_talking(now, Event::Released, actions);
        }
        self.state = FloorMachineState::Resting;
    }

    /// Takes a message from someone else in the group. `names_us` is whether it has our user's ID.
    pub(crate) fn hear(
        &mut self,
        now: Duration,
        notice: &FloorPacket<'_>,
        names_us: bool,
        actions: &mut FloorActions,
    ) -> ForwardOrDrop {
        self.others.hear(now, notice, self.held_claim(), actions)?;
        let rival = FloorClaim(notice.rank(), notice.origin);
        match (self.state, notice.kind()) {
            // The loser restarts its requests, so the winner finishes first and takes the floor.
            (FloorMachineState::Requesting(_), Some(Kind::REQUEST)) if rival > self.claim() => {
                let left = self.settings.requests.saturating_sub(1).max(1);
                let due = now + self.settings.request_interval;
                self.state = FloorMachineState::Requesting(PendingResends { left, due });
            }
            (FloorMachineState::Requesting(_), Some(Kind::DENY)) if names_us => {
                self.listen_again(now)
            }
            (FloorMachineState::Talking { .. }, Some(Kind::REQUEST))
                if notice.rank() > Some(self.rank) =>
            {
                self.give_way(now, actions);
            }
            (
                FloorMachineState::Talking { limit, .. },
                Some(kind @ (Kind::REQUEST | Kind::TAKEN)),
            ) if now >= self.next_answer && self.others.talker().is_none() => {
                self.next_answer = now + self.settings.request_interval / 2;
                self.state = FloorMachineState::Talking { next_taken: now, limit };
                if kind == Kind::REQUEST {
                    actions.send(Kind::DENY);
                }
            }
            _ => {}
        }
        Ok(())
    }

    /// Refuses voice that is not to be played.
    pub(crate) fn hear_voice(
        &mut self,
        now: Duration,
        voice: Ssrc,
        actions: &mut FloorActions,
    ) -> ForwardOrDrop {
        self.others.hear_voice(now, voice, self.held_claim(), actions)
    }

    /// When [`FloorMachine::advance`] next has something to do.
    pub(crate) fn deadline(&self) -> Option<Duration> {
        let own = match self.state {
            FloorMachineState::Resting | FloorMachineState::Muted => None,
            FloorMachineState::Waiting { .. } => {
                self.listening_until.filter(|_| self.may_request())
            }
            FloorMachineState::Requesting(requests) => Some(requests.due),
            FloorMachineState::Talking { next_taken, limit } => Some(next_taken.min(limit)),
        };
        let release = (self.releases.left > 0).then_some(self.releases.due);
        [own, release, self.others.deadline()].into_iter().flatten().min()
    }

    /// Acts on the time, and on all that has been heard and pressed. It follows every other call.
    pub(crate) fn advance(&mut self, now: Duration, actions: &mut FloorActions) {
        self.listening_until.get_or_insert(now + self.settings.listen);
        self.others.advance(now, actions);
        self.heed_talker(now, actions);
        self.run_timers(now, actions);
        if self.releases.left > 0 && self.releases.due <= now {
            self.releases = self.releases.after_one(now + self.settings.release_interval);
            actions.send(Kind::RELEASE);
        }
    }

    fn heed_talker(&mut self, now: Duration, actions: &mut FloorActions) {
        match self.state {
            FloorMachineState::Talking { .. } if self.others.talker().is_some() => {
                self.give_way(now, actions)
            }
            FloorMachineState::Requesting(_) | FloorMachineState::Waiting { told: false }
                if !self.may_request() =>
            {
                self.state = FloorMachineState::Waiting { told: true };
                actions.tell(Event::Waiting);
            }
            FloorMachineState::Waiting { .. }
                if self.may_request() && self.listening_until <= Some(now) =>
            {
                self.state = FloorMachineState::Requesting(PendingResends {
                    left: self.settings.requests,
                    due: now,
                });
                self.releases.left = 0;
            }
            _ => {}
        }
    }

    fn run_timers(&mut self, now: Duration, actions: &mut FloorActions) {
        let Settings { request_interval, taken_interval, talk_limit, .. } = self.settings;
        match self.state {
            FloorMachineState::Requesting(PendingResends { left: 0, due }) if due <= now => {
                let (next_taken, limit) = (now + taken_interval, now + talk_limit);
                self.state = FloorMachineState::Talking { next_taken, limit };
                self.others.override_talker();
                actions.send(Kind::TAKEN);
                actions.tell(Event::Granted);
            }
            FloorMachineState::Requesting(requests) if requests.due <= now => {
                self.state =
                    FloorMachineState::Requesting(requests.after_one(now + request_interval));
                actions.send(Kind::REQUEST);
            }
            FloorMachineState::Talking { limit, .. } if limit <= now => {
                self.stop_talking(now, Event::TalkLimit, actions);
                self.state = FloorMachineState::Muted;
            }
            FloorMachineState::Talking { next_taken, limit } if next_taken <= now => {
                self.state = FloorMachineState::Talking { next_taken: now + taken_interval, limit };
                actions.send(Kind::TAKEN);
            }
            _ => {}
        }
    }

    /// Whether the floor is free, or the user outranks the one who has it. Only an urgent call
    /// interrupts a talker whose rank is unknown.
    fn may_request(&self) -> bool {
        self.others.talker().is_none_or(|talker| match talker.rank {
            Some(rank) => self.rank > rank,
            None => self.rank.class > Class::Normal,
        })
    }

    fn give_way(&mut self, now: Duration, actions: &mut FloorActions) {
        self.stop_talking(now, Event::Overridden, actions);
        self.listen_again(now);
    }

    fn listen_again(&mut self, now: Duration) {
        self.state = FloorMachineState::Waiting { told: self.is_talking() };
        self.listening_until = Some(now + self.settings.listen);
    }

    fn stop_talking(&mut self, now: Duration, why: Event, actions: &mut FloorActions) {
        self.releases = PendingResends { left: self.settings.releases, due: now };
        actions.tell(why);
    }

    fn claim(&self) -> FloorClaim {
        FloorClaim(Some(self.rank), self.ssrc)
    }

    fn held_claim(&self) -> Option<FloorClaim> {
        self.is_talking().then(|| self.claim())
    }
}

impl PendingResends {
    fn after_one(self, due: Duration) -> Self {
        Self { left: self.left.saturating_sub(1), due }
    }
}
