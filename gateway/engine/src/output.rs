//! The engine's output: the caller's sink, and the packet counters.

use std::time::Duration;

use mbms_wire::{DropCounts, DropReason, Outgoing};

use crate::event::{Event, EventKind, Notice, SheddingEvent};
use crate::ids::{BearerKey, GroupKey};
use crate::keyring::{Keyring, SealMode};
use crate::saved_call::ChangedCalls;
use crate::scheduler::CopyClass;
use crate::tap::{CaptureTaps, TapTarget, Tapped};
use crate::time::WallClock;

/// How many states a group numbers between one [`Notice::Numbered`] and the next.
pub const NUMBERS_PER_NOTICE: u16 = 64;

/// Takes what the engine puts out.
pub trait Sink {
    /// Sends a datagram.
    fn send(&mut self, packet: Outgoing<'_>);
    /// Reports an event.
    fn event(&mut self, event: Event);
    /// Reports a change that does not concern a burst.
    fn notice(&mut self, _: Notice) {}
    /// Reports that a floor state has been replayed, and how late that was.
    fn replayed(&mut self, _lateness: Duration) {}
    /// Reports that a packet was queued, and how long after its arrival its last copy was made.
    fn delayed(&mut self, _: CopyClass, _delay: Duration) {}
    /// Reports packets that were dropped because the worker is overloaded.
    fn shed(&mut self, _: CopyClass, _packets: u32) {}
    /// Reports that a burst has been given up, or is heard again.
    fn shedding(&mut self, _: SheddingEvent) {}
    /// Shows a packet to the tap of this number.
    fn tapped(&mut self, _tap: usize, _: Tapped<'_>) {}
}

/// An engine's totals. `received` is always `forwarded` plus the sum of `dropped`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    /// Datagrams taken in.
    pub received: u64,
    /// Those that went out at least once, or were accepted as a floor state or to be copied later.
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

/// The sink, with counting.
pub(crate) struct CountingSink<'a, S> {
    pub(crate) sink: &'a mut S,
    pub(crate) counters: &'a mut Counters,
    pub(crate) clock: &'a WallClock,
    pub(crate) taps: &'a CaptureTaps,
    pub(crate) keyring: &'a mut Keyring,
    pub(crate) changed_calls: &'a mut ChangedCalls,
    /// The group being handled, so that its tap sees what is sent.
    pub(crate) group: Option<GroupKey>,
}

impl<S: Sink> CountingSink<'_, S> {
    #[inline(always)]
    pub(crate) fn send(&mut self, packet: Outgoing<'_>) {
        self.send_on(None, packet);
    }

    #[inline(always)]
    pub(crate) fn send_on(&mut self, bearer: Option<BearerKey>, packet: Outgoing<'_>) {
        self.counters.sent += 1;
        self.counters.sent_bytes += (packet.header.len() + packet.payload.len()) as u64;
        self.sink.send(packet);
        let targets = [self.group.map(TapTarget::Group), bearer.map(TapTarget::Bearer)];
        self.tap(|| Tapped::Out(packet), |target| targets.contains(&Some(target)));
    }

    #[inline(always)]
    pub(crate) fn tap<'p>(
        &mut self,
        packet: impl FnOnce() -> Tapped<'p>,
        concerns: impl Fn(TapTarget) -> bool,
    ) {
        if self.taps.are_on {
            show_to_taps(self.taps, packet(), concerns, self.sink);
        }
    }

    /// Protects a message if `seal` says so, and gives it to `send`. A failure is counted as unsent.
    #[inline]
    pub(crate) fn sealed<T>(
        &mut self,
        seal: SealMode,
        message: &[u8],
        send: impl FnOnce(&mut Self, &[u8]) -> T,
    ) -> Result<T, DropReason> {
        let sealed = match seal {
            SealMode::Plain => return Ok(send(self, message)),
            SealMode::With(key) => self.keyring.seal(key, message, |name| {
                self.sink.notice(Notice::IndexesLow(name.clone()));
            }),
            SealMode::Missing => Err(DropReason::NoKey),
        };
        sealed.as_ref().map(|sealed| send(self, sealed)).map_err(|&reason| {
            self.unsent(reason);
            reason
        })
    }

    /// Counts queued packets that were dropped because the worker is overloaded.
    pub(crate) fn given_up(&mut self, class: CopyClass, packets: u32) {
        self.counters.unsent.add(DropReason::Overload, packets.into());
        self.sink.shed(class, packets);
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

    /// Has the group's own call state saved.
    pub(crate) fn call_changed(&mut self) {
        self.changed_calls.note(self.group, false);
    }

    /// Has the call state saved of those of its listeners that are marked as changed.
    pub(crate) fn listener_changed(&mut self) {
        self.changed_calls.note(self.group, true);
    }

    pub(crate) fn event(&mut self, event: Event) {
        self.counters.preemptions += u64::from(matches!(event.kind, EventKind::Preempted { .. }));
        self.counters.refusals += u64::from(event.kind == EventKind::Refused);
        self.sink.event(event);
    }
}

#[cold]
#[inline(never)]
fn show_to_taps(
    taps: &CaptureTaps,
    packet: Tapped<'_>,
    concerns: impl Fn(TapTarget) -> bool,
    sink: &mut impl Sink,
) {
    let taps = taps.targets.iter().enumerate();
    taps.filter(|(_, target)| target.is_some_and(&concerns))
        .for_each(|(tap, _)| sink.tapped(tap, packet));
}

/// Joins the outcomes of a packet's copies or parts: it is forwarded if any is, and otherwise
/// dropped for the first reason met.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct PacketVerdict(Option<Result<(), DropReason>>);

impl PacketVerdict {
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
