//! Delivers what the ring has received, in the order of arrival.
//!
//! The kernel empties one socket after another, so completions are not in that order. But once it
//! holds nothing back, it has emptied every socket that still has a receive. So all completions are
//! collected and sorted, and only a socket whose receive has ended can hold anything earlier.

use std::cmp::Reverse;

use arrayvec::ArrayVec;
use io_uring::cqueue;
use mbms_wire::{DropCounts, DropReason};

use super::{ROUND, UringBackend, WAKE, WakePoll};
use crate::Handler;
use crate::kernel::{self, ArrivalTime, PortSockets, PortToken, ReadablePort};

const BATCH: usize = 64;

/// A buffer that the kernel has filled.
#[derive(Clone, Copy)]
pub(super) struct FilledBuffer {
    arrival: ArrivalTime,
    token: PortToken,
    /// Its place among the completions, which settles a tie.
    position: u16,
    buffer: u16,
    length: u32,
}

impl UringBackend {
    pub(crate) fn receive(
        &mut self,
        handler: &mut impl Handler,
        dropped: &mut DropCounts,
    ) -> usize {
        self.output.follow_routes();
        if self.received.is_empty() {
            self.arm();
            self.collect();
        }
        let (mut taken, mut steps) = (0, 0);
        while steps < ROUND
            && let Some(&next) = self.received.last()
        {
            let count = match earlier_partner(&mut self.output.ports, next) {
                Some(partner) => self.catch_up(partner, next.arrival, handler, dropped),
                None => self.deliver_batch(handler, dropped),
            };
            taken += count;
            steps += count.max(1);
        }
        self.buffers.publish();
        self.is_behind =
            !self.received.is_empty() || !self.ring.completion().is_empty() && taken > ROUND / 2;
        taken
    }

    /// Takes every completion. There are no more with a datagram than there are buffers.
    fn collect(&mut self) {
        self.is_far_behind = false;
        loop {
            loop {
                let Some(completion) = self.ring.completion().next() else { break };
                self.note(&completion);
            }
            if !self.fetch_held_back() {
                break;
            }
        }
        self.received.sort_unstable_by_key(|it| Reverse((it.arrival, it.position)));
        self.is_far_behind |= self.received.len() > ROUND
            && self.received.last().is_some_and(|earliest| earliest.arrival.is_overdue());
    }

    #[inline]
    fn note(&mut self, completion: &cqueue::Entry) {
        let (token, flags) = (completion.user_data(), completion.flags());
        if token == WAKE {
            self.waker.reset();
            self.wake_poll = WakePoll::Fired;
        }
        // Running out of buffers or of completions ends a multishot receive. Nothing is lost
        // until the socket's own buffer is full too.
        if !cqueue::more(flags)
            && let Some((port, _)) = self.output.ports.for_reading(token)
        {
            self.is_far_behind = self.is_far_behind || kernel::is_half_full(port.socket);
            self.note_unarmed(token);
        }
        let Some(buffer) = cqueue::buffer_select(flags) else { return };
        let Ok(length) = u32::try_from(completion.result()) else {
            return self.buffers.give_back(buffer);
        };
        // SAFETY: this completion names the buffer, and it has not been given back.
        let mut arrival =
            self.layout.arrival(unsafe { self.buffers.filled(buffer, length as usize) });
        // One socket's datagrams keep their order, whatever the clock does.
        if let Some(reading) = self.output.ports.reading(token) {
            arrival = arrival.max(reading.latest);
            reading.latest = arrival;
        }
        let position = self.received.len() as u16;
        self.received.push(FilledBuffer { arrival, token, position, buffer, length });
    }

    /// Delivers the next datagram, and those after it that need not wait for a partner.
    #[inline]
    fn deliver_batch(&mut self, handler: &mut impl Handler, dropped: &mut DropCounts) -> usize {
        let (mut datagrams, mut used) = (ArrayVec::<_, BATCH>::new(), ArrayVec::<_, BATCH>::new());
        let ports = &mut self.output.ports;
        while !used.is_full()
            && let Some(next) = self
                .received
                .pop_if(|next| used.is_empty() || earlier_partner(ports, *next).is_none())
        {
            used.push(next.buffer);
            let Some((port, reading)) = ports.for_reading(next.token) else {
                dropped.count(DropReason::UnknownPort);
                continue;
            };
            reading.latest = ArrivalTime::default();
            // SAFETY: a completion named the buffer, and it is given back only below.
            let bytes = unsafe { self.buffers.filled(next.buffer, next.length as usize) };
            match self.layout.read(bytes, port.local) {
                Ok(datagram) => datagrams.push(datagram),
                Err(reason) => dropped.count(reason),
            }
        }
        handler.batch(&datagrams, &mut self.output);
        drop(datagrams);
        used.iter().for_each(|&buffer| self.buffers.give_back(buffer));
        used.len()
    }

    /// Delivers a batch of what a socket with no receive had before `limit`.
    #[cold]
    fn catch_up(
        &mut self,
        port: ReadablePort,
        limit: ArrivalTime,
        handler: &mut impl Handler,
        dropped: &mut DropCounts,
    ) -> usize {
        while self.batch.has_room()
            && !self.batch.read(port, 1).is_empty()
            && ArrivalTime::of_next(port.socket).is_some_and(|head| head < limit)
        {}
        self.batch.deliver(handler, &mut self.output, dropped)
    }
}

/// The other port of a datagram's group, if an earlier one is still in its socket.
#[inline]
fn earlier_partner(ports: &mut PortSockets, datagram: FilledBuffer) -> Option<ReadablePort> {
    let partner = ports.for_reading(datagram.token)?.0.partner?;
    let (partner, reading) = ports.if_waiting(partner)?;
    // What it has in the ring comes before what it has in its socket.
    let may_be_earlier = reading.latest < datagram.arrival;
    (may_be_earlier && ArrivalTime::of_next(partner.socket)? < datagram.arrival).then_some(partner)
}
