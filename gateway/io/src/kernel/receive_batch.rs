//! Reads datagrams from sockets, several with one system call, and gathers them into a batch.

use std::net::SocketAddr;
use std::os::fd::RawFd;
use std::{mem, ptr};

use arrayvec::ArrayVec;
use mbms_wire::{Datagram, DropCounts, DropReason, MAX_PAYLOAD};

use super::ports::ReadablePort;
use super::{ArrivalTime, NAME_SPACE, sender};
use crate::{Handler, Transmit};

/// The most datagrams that one read gives.
pub(crate) const DATAGRAMS_PER_SOCKET: usize = 16;
const BATCH: usize = 64;
/// Room for one control message that holds an address or a time.
const CONTROL_SPACE: usize = size_of::<libc::cmsghdr>() + NAME_SPACE.next_multiple_of(8);

/// Datagrams that have been read, in the order in which the handler is to see them.
pub(crate) struct ReceiveBatch {
    slots: Box<[DatagramSlot]>,
    length: usize,
}

#[derive(Clone)]
pub(crate) struct DatagramSlot {
    /// `None` from a [catch-all socket](super::catch_all_sockets), which tells it in `control`.
    to: Option<SocketAddr>,
    name: [u8; NAME_SPACE],
    control: [u8; CONTROL_SPACE],
    /// The length on the wire, which may be more than `payload` holds.
    length: usize,
    payload: [u8; MAX_PAYLOAD],
}

impl ReceiveBatch {
    pub(crate) fn new() -> Self {
        let (name, control, payload) = ([0; NAME_SPACE], [0; CONTROL_SPACE], [0; MAX_PAYLOAD]);
        let blank = DatagramSlot { to: None, name, control, length: 0, payload };
        Self { slots: vec![blank; BATCH].into(), length: 0 }
    }

    /// Whether a whole read fits.
    pub(crate) fn has_room(&self) -> bool {
        self.length + DATAGRAMS_PER_SOCKET <= BATCH
    }

    /// Adds up to `most` datagrams from a port, and returns them.
    #[inline]
    pub(crate) fn read(&mut self, source: ReadablePort, most: usize) -> &[DatagramSlot] {
        self.fill(source.socket, Some(source.local), most)
    }

    pub(crate) fn read_catch_all(&mut self, socket: RawFd) -> &[DatagramSlot] {
        self.fill(socket, None, DATAGRAMS_PER_SOCKET)
    }

    /// Takes the last `count` datagrams out again.
    pub(crate) fn take_back(&mut self, count: usize) -> &[DatagramSlot] {
        let end = self.length;
        self.length = end.saturating_sub(count);
        self.slots.get(self.length..end).unwrap_or_default()
    }

    /// Adds one that was taken back. There must be [room](Self::has_room).
    pub(crate) fn put_back(&mut self, slot: DatagramSlot) {
        if let Some(free) = self.slots.get_mut(self.length) {
            *free = slot;
            self.length += 1;
        }
    }

    /// Empties itself into `handler`, and returns how many datagrams it had.
    #[inline]
    pub(crate) fn deliver(
        &mut self,
        handler: &mut impl Handler,
        out: &mut impl Transmit,
        dropped: &mut DropCounts,
    ) -> usize {
        let count = mem::take(&mut self.length);
        let mut datagrams = ArrayVec::<_, BATCH>::new();
        for slot in self.slots.iter().take(count) {
            match slot.datagram() {
                Ok(datagram) => datagrams.push(datagram),
                Err(reason) => dropped.count(reason),
            }
        }
        if !datagrams.is_empty() {
            handler.batch(&datagrams, out);
        }
        count
    }

    fn fill(&mut self, socket: RawFd, to: Option<SocketAddr>, most: usize) -> &[DatagramSlot] {
        let free = self.slots.get_mut(self.length..).unwrap_or_default();
        let room = free.len().min(most).min(DATAGRAMS_PER_SOCKET);
        // SAFETY: these are integers and raw pointers, for which zero is valid.
        let (mut headers, mut vectors): (
            [libc::mmsghdr; DATAGRAMS_PER_SOCKET],
            [libc::iovec; DATAGRAMS_PER_SOCKET],
        ) = unsafe { mem::zeroed() };
        for ((slot, header), vector) in
            free.iter_mut().zip(&mut headers).zip(&mut vectors).take(room)
        {
            *vector =
                libc::iovec { iov_base: slot.payload.as_mut_ptr().cast(), iov_len: MAX_PAYLOAD };
            header.msg_hdr.msg_name = slot.name.as_mut_ptr().cast();
            header.msg_hdr.msg_namelen = NAME_SPACE as libc::socklen_t;
            header.msg_hdr.msg_control = slot.control.as_mut_ptr().cast();
            header.msg_hdr.msg_controllen = CONTROL_SPACE as _;
            header.msg_hdr.msg_iov = vector;
            header.msg_hdr.msg_iovlen = 1;
        }
        let (room, flags) = (room as u32, libc::MSG_DONTWAIT | libc::MSG_TRUNC);
        // SAFETY: each of the `room` headers points to a slot of its own, with that slot's sizes.
        let count =
            unsafe { libc::recvmmsg(socket, headers.as_mut_ptr(), room, flags, ptr::null_mut()) };
        let filled = free.get_mut(..count.max(0) as usize).unwrap_or_default();
        for (slot, header) in filled.iter_mut().zip(&headers) {
            (slot.to, slot.length) = (to, header.msg_len as usize);
        }
        self.length += filled.len();
        filled
    }
}

impl DatagramSlot {
    #[inline]
    pub(crate) fn arrival(&self) -> ArrivalTime {
        ArrivalTime::read(&self.control)
    }

    #[inline]
    fn datagram(&self) -> Result<Datagram<'_>, DropReason> {
        let to = self.to.or_else(|| sender(self.control.get(size_of::<libc::cmsghdr>()..)?));
        let (from, to) = sender(&self.name).zip(to).ok_or(DropReason::MalformedIp)?;
        let payload = self.payload.get(..self.length).ok_or(DropReason::Oversize)?;
        Ok(Datagram { from, to, payload })
    }
}
