//! The way of a datagram into a worker's engine, and of all that comes out.

use std::time::Duration;

use arrayvec::ArrayVec;
use mbms_engine::{CopyClass, Engine, Event, Notice, Shedding, Sink, Tapped, Time};
use mbms_io::{Handler, Transmit};
use mbms_wire::{Datagram, Outgoing};

use super::Totals;
use super::capture::Captures;
use super::events::{News, Outbox};
use super::hand_over::{HandOver, Parcel};

const BATCH: usize = 64;
/// A parcel has room for the longest packet, so few fit the cache.
const PARCEL_BATCH: usize = 8;
const PARCELS_PER_ROUND: usize = 256;

/// All that a received datagram passes through.
pub(super) struct Pipeline {
    pub(super) engine: Engine,
    pub(super) hand_over: HandOver,
    pub(super) notes: Notes,
}

/// Where all that the engine tells, other than packets, goes.
pub(super) struct Notes {
    /// Read once for each turn of the loop.
    pub(super) now: Time,
    pub(super) events: Outbox,
    /// While set, the engine's packets and events go nowhere.
    pub(super) is_muted: bool,
    pub(super) captures: Captures,
    /// Its counters are filled in only when they are asked for.
    pub(super) totals: Totals,
}

impl Pipeline {
    /// Takes in packets that other workers have left, and says how many.
    #[inline]
    pub(super) fn receive_parcels(&mut self, out: &mut impl Transmit) -> usize {
        let (now, exits) = (self.notes.now, &mut Exits { out, notes: &mut self.notes });
        let (mut parcels, mut count) = (ArrayVec::<Parcel, PARCEL_BATCH>::new(), 0);
        while count < PARCELS_PER_ROUND {
            parcels.extend(std::iter::from_fn(|| self.hand_over.collect()).take(PARCEL_BATCH));
            if parcels.is_empty() {
                break;
            }
            let datagrams = parcels.iter().map(Parcel::datagram);
            self.engine.receive_batch(
                now,
                &datagrams.collect::<ArrayVec<_, PARCEL_BATCH>>(),
                exits,
            );
            count += parcels.len();
            parcels.clear();
        }
        count
    }
}

impl Handler for Pipeline {
    #[inline]
    fn datagram(&mut self, datagram: Datagram<'_>, out: &mut impl Transmit) {
        self.batch(&[datagram], out);
    }

    #[inline]
    fn batch(&mut self, datagrams: &[Datagram<'_>], out: &mut impl Transmit) {
        let (now, exits) = (self.notes.now, &mut Exits { out, notes: &mut self.notes });
        if self.hand_over.is_alone() {
            return self.engine.receive_batch(now, datagrams, exits);
        }
        for datagrams in datagrams.chunks(BATCH) {
            let own = datagrams.iter().copied().filter(|&datagram| !self.hand_over.take(datagram));
            self.engine.receive_batch(now, &own.collect::<ArrayVec<_, BATCH>>(), exits);
        }
    }
}

/// Counts datagrams, and does nothing else.
pub(super) struct Discard(pub(super) u64);

impl Handler for Discard {
    fn datagram(&mut self, _: Datagram<'_>, _: &mut impl Transmit) {
        self.0 += 1;
    }
}

/// Where the engine's output goes.
pub(super) struct Exits<'a, T> {
    pub(super) out: &'a mut T,
    pub(super) notes: &'a mut Notes,
}

impl<T: Transmit> Sink for Exits<'_, T> {
    #[inline]
    fn send(&mut self, packet: Outgoing<'_>) {
        if !self.notes.is_muted {
            self.out.send(packet);
        }
    }

    fn event(&mut self, event: Event) {
        if !self.notes.is_muted {
            self.notes.events.push(News::Burst(event));
        }
    }

    fn notice(&mut self, notice: Notice) {
        self.notes.events.push(News::Other(notice));
    }

    fn replayed(&mut self, lateness: Duration) {
        self.notes.totals.note_replay(lateness);
    }

    fn delayed(&mut self, class: CopyClass, delay: Duration) {
        self.notes.totals.note_delay(class, delay);
    }

    fn shed(&mut self, class: CopyClass, packets: u32) {
        self.notes.totals.note_shed(class, packets);
    }

    fn shedding(&mut self, shedding: Shedding) {
        if !self.notes.is_muted {
            self.notes.events.push(News::Shedding(shedding));
        }
    }

    fn tapped(&mut self, tap: usize, packet: Tapped<'_>) {
        self.notes.captures.add(tap, self.notes.now, packet);
    }
}
