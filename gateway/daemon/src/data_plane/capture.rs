//! Holds what the engine's taps show, until the control plane collects it between two turns.

use std::net::SocketAddr;
use std::ops::Range;
use std::sync::Weak;

use mbms_engine::{MAX_TAPS, Tapped, Time};
use mbms_wire::DropReason;

const MAX_PACKETS: usize = 4096;
const MAX_BYTES: usize = 1 << 20;

#[derive(Clone, Debug)]
pub(crate) struct CapturedPacket {
    pub(crate) time: Time,
    pub(crate) is_outgoing: bool,
    pub(crate) from: SocketAddr,
    pub(crate) to: SocketAddr,
    /// Where in [`CaptureBuffer::bytes`] it is.
    pub(crate) payload: Range<usize>,
    pub(crate) drop_reason: Option<DropReason>,
}

/// The packets since the last collection. It never grows, so filling it does not allocate.
#[derive(Debug)]
pub(crate) struct CaptureBuffer {
    pub(crate) packets: Vec<CapturedPacket>,
    pub(crate) bytes: Vec<u8>,
    pub(crate) missed: u64,
    /// The packet whose outcome is still to come.
    open: Option<usize>,
}

impl CaptureBuffer {
    pub(crate) fn new() -> Self {
        let (packets, bytes) = (Vec::with_capacity(MAX_PACKETS), Vec::with_capacity(MAX_BYTES));
        Self { packets, bytes, missed: 0, open: None }
    }

    pub(crate) fn clear(&mut self) {
        self.packets.clear();
        self.bytes.clear();
        self.missed = 0;
    }

    fn add(&mut self, time: Time, tapped: Tapped<'_>) {
        let (is_outgoing, from, to, parts) = match tapped {
            Tapped::In(datagram) => (false, datagram.from, datagram.to, [&[], datagram.payload]),
            Tapped::Out(out) => (true, out.flow.from, out.flow.to, [out.header, out.payload]),
            Tapped::Outcome(outcome) => {
                if let Some(packet) = self.open.take().and_then(|index| self.packets.get_mut(index))
                {
                    packet.drop_reason = outcome.err();
                }
                return;
            }
        };
        let payload = self.bytes.len()..self.bytes.len() + parts[0].len() + parts[1].len();
        if self.packets.len() == MAX_PACKETS || payload.end > MAX_BYTES {
            self.missed += 1;
            return;
        }
        if !is_outgoing {
            self.open = Some(self.packets.len());
        }
        parts.iter().for_each(|part| self.bytes.extend_from_slice(part));
        self.packets.push(CapturedPacket {
            time,
            is_outgoing,
            from,
            to,
            payload,
            drop_reason: None,
        });
    }
}

/// One worker's captures, by the numbers of their taps. Each lasts while its owner does.
#[derive(Debug, Default)]
pub(super) struct WorkerCaptures([Option<(Weak<()>, CaptureBuffer)>; MAX_TAPS]);

impl WorkerCaptures {
    pub(super) fn free_tap(&self) -> Option<usize> {
        self.0.iter().position(Option::is_none)
    }

    pub(super) fn open(&mut self, tap: usize, owner: Weak<()>, buffer: CaptureBuffer) {
        self.0[tap] = Some((owner, buffer));
    }

    /// Closes one whose owner has gone, and returns its tap.
    pub(super) fn close_abandoned(&mut self) -> Option<usize> {
        self.0
            .iter_mut()
            .position(|open| open.take_if(|(owner, _)| owner.strong_count() == 0).is_some())
    }

    pub(super) fn buffer(&mut self, tap: usize) -> Option<&mut CaptureBuffer> {
        self.0.get_mut(tap)?.as_mut().map(|(_, buffer)| buffer)
    }

    pub(super) fn add(&mut self, tap: usize, time: Time, tapped: Tapped<'_>) {
        self.buffer(tap).into_iter().for_each(|buffer| buffer.add(time, tapped));
    }
}
