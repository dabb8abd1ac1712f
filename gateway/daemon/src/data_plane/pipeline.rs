//! The way of a datagram into a worker's engine, and of all that comes out.

use std::time::Duration;

use arrayvec::ArrayVec;
use mbms_engine::{CopyClass, Engine, Event, Notice, SheddingEvent, Sink, Tapped, Time};
use mbms_io::{Handler, Transmit};
use mbms_wire::{Datagram, Outgoing};

use super::WorkerTotals;
use super::capture::WorkerCaptures;
use super::events::{EventSender, WorkerEvent};
use super::redirect::{PacketRedirector, RedirectedPacket};

const BATCH: usize = 64;
/// Each has room for the longest packet, so few fit the cache.
const REDIRECTED_BATCH: usize = 8;
const REDIRECTED_PER_ROUND: usize = 256;

/// All that a received datagram passes through.
pub(super) struct PacketPipeline {
    pub(super) engine: Engine,
    pub(super) redirector: PacketRedirector,
    pub(super) telemetry: WorkerTelemetry,
}

/// Takes the engine's events, captures and timings.
pub(super) struct WorkerTelemetry {
    /// Read once for each turn of the loop.
    pub(super) now: Time,
    pub(super) events: EventSender,
    /// While set, the engine's packets and events go nowhere.
    pub(super) is_muted: bool,
    pub(super) captures: WorkerCaptures,
    /// Its counters are filled in only when they are asked for.
    pub(super) totals: WorkerTotals,
}

impl PacketPipeline {
    /// Takes in packets that other workers have left, and says how many.
    #[inline]
    pub(super) fn receive_redirected(&mut self, out: &mut impl Transmit) -> usize {
        let (now, sink) =
            (self.telemetry.now, &mut WorkerSink { out, telemetry: &mut self.telemetry });
        let (mut redirected, mut count) =
            (ArrayVec::<RedirectedPacket, REDIRECTED_BATCH>::new(), 0);
        while count < REDIRECTED_PER_ROUND {
            redirected
                .extend(std::iter::from_fn(|| self.redirector.collect()).take(REDIRECTED_BATCH));
            if redirected.is_empty() {
                break;
            }
            let datagrams = redirected.iter().map(RedirectedPacket::datagram);
            let datagrams = datagrams.filter(|&it| !self.redirector.take_if_passive(it));
            self.engine.receive_batch(
                now,
                &datagrams.collect::<ArrayVec<_, REDIRECTED_BATCH>>(),
                sink,
            );
            count += redirected.len();
            redirected.clear();
        }
        count
    }
}

impl Handler for PacketPipeline {
    #[inline]
    fn datagram(&mut self, datagram: Datagram<'_>, out: &mut impl Transmit) {
        self.batch(&[datagram], out);
    }

    #[inline]
    fn batch(&mut self, datagrams: &[Datagram<'_>], out: &mut impl Transmit) {
        let (now, sink) =
            (self.telemetry.now, &mut WorkerSink { out, telemetry: &mut self.telemetry });
        if self.redirector.takes_none(datagrams) {
            return self.engine.receive_batch(now, datagrams, sink);
        }
        for datagrams in datagrams.chunks(BATCH) {
            let own = datagrams.iter().copied().filter(|&datagram| !self.redirector.take(datagram));
            self.engine.receive_batch(now, &own.collect::<ArrayVec<_, BATCH>>(), sink);
        }
    }
}

/// Counts datagrams, and does nothing else.
pub(super) struct DiscardingHandler(pub(super) u64);

impl Handler for DiscardingHandler {
    fn datagram(&mut self, _: Datagram<'_>, _: &mut impl Transmit) {
        self.0 += 1;
    }
}

/// Where the engine's output goes.
pub(super) struct WorkerSink<'a, T> {
    pub(super) out: &'a mut T,
    pub(super) telemetry: &'a mut WorkerTelemetry,
}

impl<T: Transmit> Sink for WorkerSink<'_, T> {
    #[inline]
    fn send(&mut self, packet: Outgoing<'_>) {
        if !self.telemetry.is_muted {
            self.out.send(packet);
        }
    }

    fn event(&mut self, event: Event) {
        if !self.telemetry.is_muted {
            self.telemetry.events.push(WorkerEvent::Burst(event));
        }
    }

    fn notice(&mut self, notice: Notice) {
        if !self.telemetry.is_muted {
            self.telemetry.events.push(WorkerEvent::Other(notice));
        }
    }

    fn replayed(&mut self, lateness: Duration) {
        self.telemetry.totals.note_replay(lateness);
    }

    fn delayed(&mut self, class: CopyClass, delay: Duration) {
        self.telemetry.totals.note_delay(class, delay);
    }

    fn shed(&mut self, class: CopyClass, packets: u32) {
        self.telemetry.totals.note_shed(class, packets);
    }

    fn shedding(&mut self, shedding: SheddingEvent) {
        if !self.telemetry.is_muted {
            self.telemetry.events.push(WorkerEvent::Shedding(shedding));
        }
    }

    fn tapped(&mut self, tap: usize, packet: Tapped<'_>) {
        self.telemetry.captures.add(tap, self.telemetry.now, packet);
    }
}
