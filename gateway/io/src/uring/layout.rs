//! What the kernel writes into a receive buffer.

use std::mem;
use std::net::SocketAddr;

use io_uring::types::RecvMsgOut;
use mbms_wire::{Datagram, DropReason, MAX_PAYLOAD};

use crate::kernel::{self, ArrivalTime, NAME_SPACE, STAMP_SPACE};

/// Tells the kernel how much of each buffer to keep for the sender's name and the time.
pub(super) struct BufferLayout(pub(super) libc::msghdr);

// SAFETY: every pointer in the header is null.
unsafe impl Send for BufferLayout {}

impl BufferLayout {
    pub(super) fn new() -> Self {
        // SAFETY: the header is integers and raw pointers, for which zero is valid.
        let mut header: libc::msghdr = unsafe { mem::zeroed() };
        header.msg_namelen = NAME_SPACE as libc::socklen_t;
        header.msg_controllen = STAMP_SPACE as _;
        Self(header)
    }

    #[inline]
    pub(super) fn arrival(&self, bytes: &[u8]) -> ArrivalTime {
        let message = RecvMsgOut::parse(bytes, &self.0);
        message.map(|message| ArrivalTime::read(message.control_data())).unwrap_or_default()
    }

    #[inline]
    pub(super) fn read<'a>(
        &self,
        bytes: &'a [u8],
        to: SocketAddr,
    ) -> Result<Datagram<'a>, DropReason> {
        let message = RecvMsgOut::parse(bytes, &self.0).map_err(|()| DropReason::MalformedIp)?;
        let from = kernel::sender(message.name_data()).ok_or(DropReason::MalformedIp)?;
        // The payload ends the buffer. Taken from there it outlives `message`.
        let start = bytes.len().saturating_sub(message.payload_data().len());
        let payload = bytes.get(start..).filter(|payload| payload.len() <= MAX_PAYLOAD);
        Ok(Datagram { from, to, payload: payload.ok_or(DropReason::Oversize)? })
    }
}
