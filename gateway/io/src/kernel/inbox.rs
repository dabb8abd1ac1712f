//! Reads several datagrams from one socket with one system call.

use std::net::SocketAddr;
use std::os::fd::RawFd;
use std::{array, mem, ptr};

use mbms_wire::{Datagram, DropReason, MAX_PAYLOAD};

use super::{NAME_SPACE, sender};

/// How many datagrams one socket gives in a round.
pub(crate) const DATAGRAMS_PER_SOCKET: usize = 16;
/// Room for one control message that holds an address.
const CONTROL_SPACE: usize = size_of::<libc::cmsghdr>() + NAME_SPACE.next_multiple_of(8);

/// Room for what one `recvmmsg` returns.
pub(crate) struct Inbox([Slot; DATAGRAMS_PER_SOCKET]);

pub(crate) struct Slot {
    name: [u8; NAME_SPACE],
    control: [u8; CONTROL_SPACE],
    /// The length on the wire, which may be more than `payload` holds.
    length: usize,
    payload: [u8; MAX_PAYLOAD],
}

impl Inbox {
    pub(crate) fn new() -> Self {
        Self(array::from_fn(|_| Slot {
            name: [0; NAME_SPACE],
            control: [0; CONTROL_SPACE],
            length: 0,
            payload: [0; MAX_PAYLOAD],
        }))
    }

    pub(crate) fn read(&mut self, socket: RawFd) -> &[Slot] {
        // SAFETY: these are integers and raw pointers, for which zero is valid.
        let (mut headers, mut vectors): (
            [libc::mmsghdr; DATAGRAMS_PER_SOCKET],
            [libc::iovec; DATAGRAMS_PER_SOCKET],
        ) = unsafe { mem::zeroed() };
        for ((slot, header), vector) in self.0.iter_mut().zip(&mut headers).zip(&mut vectors) {
            *vector =
                libc::iovec { iov_base: slot.payload.as_mut_ptr().cast(), iov_len: MAX_PAYLOAD };
            header.msg_hdr.msg_name = slot.name.as_mut_ptr().cast();
            header.msg_hdr.msg_namelen = NAME_SPACE as libc::socklen_t;
            header.msg_hdr.msg_control = slot.control.as_mut_ptr().cast();
            header.msg_hdr.msg_controllen = CONTROL_SPACE as _;
            header.msg_hdr.msg_iov = vector;
            header.msg_hdr.msg_iovlen = 1;
        }
        let (room, flags) = (headers.len() as u32, libc::MSG_DONTWAIT | libc::MSG_TRUNC);
        // SAFETY: each of the `room` headers points to a slot of its own, with that slot's sizes.
        let count =
            unsafe { libc::recvmmsg(socket, headers.as_mut_ptr(), room, flags, ptr::null_mut()) };
        let filled = self.0.get_mut(..count.max(0) as usize).unwrap_or_default();
        for (slot, header) in filled.iter_mut().zip(&headers) {
            slot.length = header.msg_len as usize;
        }
        filled
    }
}

impl Slot {
    /// Where it was sent. Only a [catch-all socket](super::catch_all_sockets) tells.
    pub(crate) fn original_destination(&self) -> Option<SocketAddr> {
        sender(self.control.get(size_of::<libc::cmsghdr>()..)?)
    }

    #[inline]
    pub(crate) fn datagram(&self, to: SocketAddr) -> Result<Datagram<'_>, DropReason> {
        let from = sender(&self.name).ok_or(DropReason::MalformedIp)?;
        let payload = self.payload.get(..self.length).ok_or(DropReason::Oversize)?;
        Ok(Datagram { from, to, payload })
    }
}
