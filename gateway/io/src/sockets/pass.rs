//! Reads ready sockets into batches, a group's two in the order of arrival.

use arrayvec::ArrayVec;
use mbms_wire::DropCounts;

use crate::Handler;
use crate::kernel::{
    self, ArrivalTime, DATAGRAMS_PER_SOCKET, DatagramSlot, PortToken, ReadablePort, ReceiveBatch,
    SendmmsgSubmitter, SocketOutput,
};

/// Bounds a merge, at more than a socket holds: if the clock steps back, a flood always seems earlier.
const LONGEST_MERGE: usize = 16_384;

/// One call of `receive`.
pub(super) struct ReceivePass<'a, H> {
    pub(super) taken: usize,
    pub(super) is_far_behind: bool,
    batch: &'a mut ReceiveBatch,
    output: &'a mut SocketOutput<SendmmsgSubmitter>,
    handler: &'a mut H,
    dropped: &'a mut DropCounts,
}

impl<'a, H: Handler> ReceivePass<'a, H> {
    pub(super) fn new(
        batch: &'a mut ReceiveBatch,
        output: &'a mut SocketOutput<SendmmsgSubmitter>,
        handler: &'a mut H,
        dropped: &'a mut DropCounts,
    ) -> Self {
        Self { taken: 0, is_far_behind: false, batch, output, handler, dropped }
    }

    /// Reads a port that epoll has named, unless it has been read along with its partner.
    #[inline]
    pub(super) fn read(&mut self, token: PortToken) {
        let Some(port) = self.take_if_ready(token) else { return };
        match port.partner.and_then(|partner| self.take_if_ready(partner)) {
            Some(partner) => self.read_both(port, partner),
            None => self.read_ahead_of_partner(port),
        }
    }

    pub(super) fn deliver(&mut self) {
        self.taken += self.batch.deliver(self.handler, self.output, self.dropped);
    }

    fn take_if_ready(&mut self, token: PortToken) -> Option<ReadablePort> {
        let (port, reading) = self.output.ports.if_waiting(token)?;
        reading.is_waiting = false;
        Some(port)
    }

    /// A read cannot be undone, so this peeks at each datagram's arrival time before taking it.
    #[inline(never)]
    fn read_both(&mut self, one: ReadablePort, other: ReadablePort) {
        let mut heads = [one, other].map(|port| (port, ArrivalTime::of_next(port.socket)));
        for _ in 0..2 * DATAGRAMS_PER_SOCKET {
            let (port, head) = match &mut heads {
                [(_, None), (_, None)] => return,
                // It may have come after something at the port that was found empty before it.
                [(_, None), (port, _)] | [(port, _), (_, None)] => {
                    return self.read_and_merge(*port, 1);
                }
                [first, second] if first.1 <= second.1 => first,
                [_, second] => second,
            };
            *head = self.read_one(*port);
        }
        for (port, head) in heads {
            head.into_iter().for_each(|head| self.judge_backlog(port, head));
        }
    }

    /// The first datagram was there when the partner was seen empty, so alone it needs no check.
    #[inline]
    fn read_ahead_of_partner(&mut self, port: ReadablePort) {
        self.read_and_merge(port, 2);
    }

    /// Reads a port. With `doubtful` datagrams or more, its partner may have had an earlier one.
    #[inline]
    fn read_and_merge(&mut self, port: ReadablePort, doubtful: usize) {
        self.make_room();
        let slots = self.batch.read(port, DATAGRAMS_PER_SOCKET);
        let (count, Some(last)) = (slots.len(), slots.last().map(DatagramSlot::arrival)) else {
            return;
        };
        if count == DATAGRAMS_PER_SOCKET {
            self.judge_backlog(port, last);
        }
        if count >= doubtful
            && let Some((partner, _)) = port.partner.and_then(|p| self.output.ports.for_reading(p))
            && let Some(head) = ArrivalTime::of_next(partner.socket).filter(|&head| head < last)
        {
            self.merge(count, partner, head);
        }
    }

    /// Puts the partner's earlier datagrams among the last `count`. They are no more than came
    /// since it was seen empty.
    #[cold]
    fn merge(&mut self, count: usize, partner: ReadablePort, head: ArrivalTime) {
        let aside: ArrayVec<_, DATAGRAMS_PER_SOCKET> =
            self.batch.take_back(count).iter().cloned().collect();
        let (mut head, mut allowance) = (Some(head), LONGEST_MERGE);
        for slot in aside {
            while allowance > 0 && head.is_some_and(|head| head < slot.arrival()) {
                head = self.read_one(partner);
                allowance -= 1;
            }
            self.make_room();
            self.batch.put_back(slot);
        }
    }

    /// Returns the arrival of the datagram after it.
    fn read_one(&mut self, port: ReadablePort) -> Option<ArrivalTime> {
        self.make_room();
        self.batch.read(port, 1);
        ArrivalTime::of_next(port.socket)
    }

    fn judge_backlog(&mut self, port: ReadablePort, oldest: ArrivalTime) {
        self.is_far_behind =
            self.is_far_behind || oldest.is_overdue() || kernel::is_half_full(port.socket);
    }

    #[inline]
    fn make_room(&mut self) {
        if !self.batch.has_room() {
            self.deliver();
        }
    }
}
