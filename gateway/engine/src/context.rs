//! What a group works with while it handles one packet, command or timer.

use std::collections::VecDeque;
use std::time::Duration;

use mbms_wire::{DropCounts, DropReason, Outgoing, Ssrc};

use crate::arena::Arena;
use crate::bearer::Bearer;
use crate::keyring::{Keyring, Seal};
use crate::tap::{Taps, Target};
use crate::wheel::Wheel;
use crate::{Class, Event, EventKind, Notice, Tapped, Time, WallClock};

/// How many states a group numbers between one [`Notice::Numbered`] and the next.
pub const NUMBERS_PER_NOTICE: u16 = 64;

/// Takes what the engine puts out.
pub trait Sink {
    /// Sends a datagram.
    fn send(&mut self, packet: Outgoing<'_>);
    /// Reports an event.
    fn event(&mut self, event: Event);
    /// Reports something else.
    fn notice(&mut self, _: Notice) {}
    /// Reports that a floor state has been replayed, so long after it was due.
    fn replayed(&mut self, _lateness: Duration) {}
    /// Shows a packet to the tap of this number.
    fn tapped(&mut self, _tap: usize, _: Tapped<'_>) {}
}

/// An engine's totals. `received` is always `forwarded` plus the sum of `dropped`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    /// Datagrams taken in.
    pub received: u64,
    /// Those that went out at least once, or were accepted as a floor state.
    pub forwarded: u64,
    /// The others.
    pub dropped: DropCounts,
    /// Datagrams given to the sink: copies, repeats, Maps and answers.
    pub sent: u64,
    /// Copies that were due and did not go.
    pub unsent: DropCounts,
    /// The UDP payloads of those taken in.
    pub received_bytes: u64,
    /// Those of the datagrams given to the sink, with their tunnel headers.
    pub sent_bytes: u64,
    /// Bursts that lost a slot.
    pub preemptions: u64,
    /// Bursts that found no slot as they began.
    pub refusals: u64,
    /// Times that a listener in a bearer's coverage was brought to unicast.
    pub fallbacks: u64,
}

impl Counters {
    /// Adds another engine's.
    pub fn merge(&mut self, other: &Self) {
        self.received += other.received;
        self.forwarded += other.forwarded;
        self.dropped.merge(&other.dropped);
        self.sent += other.sent;
        self.unsent.merge(&other.unsent);
        self.received_bytes += other.received_bytes;
        self.sent_bytes += other.sent_bytes;
        self.preemptions += other.preemptions;
        self.refusals += other.refusals;
        self.fallbacks += other.fallbacks;
    }
}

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
    /// The groups that have copies left to make, each once.
    pub(crate) fanning_out: VecDeque<GroupKey>,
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
            fanning_out: &mut self.fanning_out,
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
    pub(crate) fanning_out: &'a mut VecDeque<GroupKey>,
    pub(crate) out: Output<'a, S>,
}

pub(crate) struct Bearers<'a>(pub(crate) &'a mut Arena<Bearer>);

impl Bearers<'_> {
    #[inline]
    pub(crate) fn get(&mut self, key: BearerKey) -> Option<&mut Bearer> {
        self.0.get_mut(key.0)
    }
}

/// The sink, with counting.
pub(crate) struct Output<'a, S> {
    sink: &'a mut S,
    counters: &'a mut Counters,
    pub(crate) clock: &'a WallClock,
    taps: &'a Taps,
    pub(crate) keyring: &'a mut Keyring,
    /// The group that is at work, for its tap.
    pub(crate) group: Option<GroupKey>,
}

impl<S: Sink> Output<'_, S> {
    #[inline(always)]
    pub(crate) fn send(&mut self, packet: Outgoing<'_>) {
        self.send_on(None, packet);
    }

    #[inline(always)]
    pub(crate) fn send_on(&mut self, bearer: Option<BearerKey>, packet: Outgoing<'_>) {
        self.counters.sent += 1;
        self.counters.sent_bytes += (packet.header.len() + packet.payload.len()) as u64;
        self.sink.send(packet);
        let targets = [self.group.map(Target::Group), bearer.map(Target::Bearer)];
        self.tap(|| Tapped::Out(packet), |target| targets.contains(&Some(target)));
    }

    #[inline(always)]
    pub(crate) fn tap<'p>(
        &mut self,
        packet: impl FnOnce() -> Tapped<'p>,
        concerns: impl Fn(Target) -> bool,
    ) {
        if self.taps.are_on {
            self.taps.show(packet(), concerns, self.sink);
        }
    }

    /// Gives `send` a message as it is to leave. One that cannot be protected is counted instead.
    #[inline]
    pub(crate) fn sealed<T>(
        &mut self,
        seal: Seal,
        message: &[u8],
        send: impl FnOnce(&mut Self, &[u8]) -> T,
    ) -> Result<T, DropReason> {
        let sealed = match seal {
            Seal::Plain => return Ok(send(self, message)),
            Seal::With(key) => self.keyring.seal(key, message, |name| {
                self.sink.notice(Notice::IndexesLow(name.clone()));
            }),
            Seal::Missing => Err(DropReason::NoKey),
        };
        sealed.as_ref().map(|sealed| send(self, sealed)).map_err(|&reason| {
            self.unsent(reason);
            reason
        })
    }

    pub(crate) fn replayed(&mut self, lateness: Duration) {
        self.sink.replayed(lateness);
    }

    pub(crate) fn fell_back(&mut self) {
        self.counters.fallbacks += 1;
    }

    #[inline]
    pub(crate) fn received(&mut self, bytes: usize, outcome: Result<(), DropReason>) {
        self.counters.received += 1;
        self.counters.received_bytes += bytes as u64;
        match outcome {
            Ok(()) => self.counters.forwarded += 1,
            Err(reason) => self.counters.dropped.count(reason),
        }
    }

    #[inline]
    pub(crate) fn unsent(&mut self, reason: DropReason) {
        self.counters.unsent.count(reason);
    }

    pub(crate) fn notice(&mut self, notice: Notice) {
        self.sink.notice(notice);
    }

    pub(crate) fn event(&mut self, event: Event) {
        self.counters.preemptions += u64::from(matches!(event.kind, EventKind::Preempted { .. }));
        self.counters.refusals += u64::from(event.kind == EventKind::Refused);
        self.sink.event(event);
    }
}

/// Joins the outcomes of a packet's copies or parts: it is forwarded if any is, and otherwise
/// dropped for the first reason met.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Verdict(Option<Result<(), DropReason>>);

impl Verdict {
    #[inline]
    pub(crate) fn add(&mut self, outcome: Result<(), DropReason>) {
        if self.0.is_none() || outcome.is_ok() {
            self.0 = Some(outcome);
        }
    }

    /// The joined outcome, or `reason` if there was nothing to join.
    #[inline]
    pub(crate) fn or(self, reason: DropReason) -> Result<(), DropReason> {
        self.0.unwrap_or(Err(reason))
    }
}
