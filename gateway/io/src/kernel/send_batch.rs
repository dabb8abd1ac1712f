//! Outgoing messages, gathered so that few system calls send them all.

use std::net::{IpAddr, SocketAddr};
use std::os::fd::RawFd;
use std::{io, mem};

use arrayvec::ArrayVec;
use mbms_wire::checksum::Sum;
use mbms_wire::ip::Headers;
use mbms_wire::{DropReason, Flow, Marking, Outgoing};
use socket2::SockAddr;

use super::SendSockets;
use crate::unsent::UnsentPackets;

/// The longest message: the largest payload taken in, with room for tunnel headers.
const LONGEST: usize = 2048;
/// Room for the TTL, the traffic class and the packet information of IPv6.
const CONTROL_SPACE: usize = 24 + 24 + 40;

/// Messages that own their bytes, in the order in which they are to leave.
pub(crate) struct SendBatch {
    messages: Box<[OutgoingMessage]>,
    length: usize,
}

/// A way to hand messages to the kernel.
pub(crate) trait BatchSubmitter {
    /// Sends each message on its socket, in order and without blocking, and gives `failed` the
    /// position and reason of each that fails.
    ///
    /// # Safety
    /// Each message must have one vector, and its pointers must be valid until this returns.
    unsafe fn submit(
        &mut self,
        sockets: &[RawFd],
        messages: &mut [libc::mmsghdr],
        failed: impl FnMut(usize, DropReason),
    );
}

/// Submits with one `sendmmsg` for each run of messages on the same socket.
pub(crate) struct SendmmsgSubmitter;

struct OutgoingMessage {
    socket: RawFd,
    flow: Flow,
    destination: SockAddr,
    /// The kernel copies control messages before it reads them, so they need no alignment.
    control: ArrayVec<u8, CONTROL_SPACE>,
    bytes: ArrayVec<u8, LONGEST>,
}

impl SendBatch {
    pub(crate) const CAPACITY: usize = 64;

    pub(crate) fn new() -> Self {
        let nowhere = SocketAddr::from(([0; 4], 0));
        let message = |_| OutgoingMessage {
            socket: -1,
            flow: Flow { from: nowhere, to: nowhere, marking: Marking::default(), interface: None },
            destination: nowhere.into(),
            control: ArrayVec::new(),
            bytes: ArrayVec::new(),
        };
        Self { messages: (0..Self::CAPACITY).map(message).collect(), length: 0 }
    }

    #[inline]
    pub(crate) fn is_full(&self) -> bool {
        self.length == Self::CAPACITY
    }

    /// Queues the concatenation of `parts`.
    #[inline]
    pub(crate) fn push(
        &mut self,
        socket: RawFd,
        flow: &Flow,
        parts: &[&[u8]],
    ) -> Result<(), DropReason> {
        if flow.from.is_ipv4() != flow.to.is_ipv4() && !flow.from.ip().is_unspecified() {
            return Err(DropReason::NoRoute);
        }
        let message = self.messages.get_mut(self.length).ok_or(DropReason::SendQueueFull)?;
        message.bytes.clear();
        for part in parts {
            message.bytes.try_extend_from_slice(part).map_err(|_| DropReason::OverMtu)?;
        }
        (message.socket, message.flow) = (socket, *flow);
        message.destination = flow.to.into();
        message.describe(flow);
        self.length += 1;
        Ok(())
    }

    /// Queues a packet with its IP and UDP headers, for one of the [raw](SendSockets::raw) sockets.
    pub(crate) fn push_raw(
        &mut self,
        raw: &SendSockets,
        Outgoing { flow, header, payload }: Outgoing<'_>,
    ) -> Result<(), DropReason> {
        if flow.from.ip().is_unspecified() {
            return Err(DropReason::SendFailed);
        }
        let socket = raw.toward(flow.to).ok_or(DropReason::NoRoute)?;
        let length =
            u16::try_from(header.len() + payload.len()).map_err(|_| DropReason::OverMtu)?;
        let headers =
            Headers::new(flow.from, flow.to, flow.marking, length, joint_sum(header, payload));
        // The port stays zero, since a raw socket would read it as a protocol number.
        let mut flow = *flow;
        flow.to.set_port(0);
        self.push(socket, &flow, &[headers.as_bytes(), header, payload])
    }

    /// Sends everything.
    #[inline]
    pub(crate) fn flush(&mut self, kernel: &mut impl BatchSubmitter, unsent: &mut UnsentPackets) {
        self.flush_with(kernel, |packet, outcome| unsent.note(packet.flow, outcome));
    }

    /// Sends everything, and tells `ended` how each packet fared.
    #[inline]
    pub(crate) fn flush_with(
        &mut self,
        kernel: &mut impl BatchSubmitter,
        ended: impl FnMut(Outgoing<'_>, Result<(), DropReason>),
    ) {
        if self.length > 0 {
            self.submit(kernel, ended);
        }
    }

    fn submit(
        &mut self,
        kernel: &mut impl BatchSubmitter,
        mut ended: impl FnMut(Outgoing<'_>, Result<(), DropReason>),
    ) {
        let queued = self.messages.get(..mem::take(&mut self.length)).unwrap_or_default();
        let sockets: ArrayVec<_, { Self::CAPACITY }> = queued.iter().map(|m| m.socket).collect();
        let vectors: ArrayVec<_, { Self::CAPACITY }> =
            queued.iter().map(OutgoingMessage::vector).collect();
        let mut headers: ArrayVec<_, { Self::CAPACITY }> =
            queued.iter().zip(&vectors).map(|(message, vector)| message.header(vector)).collect();
        let mut outcomes = [Ok(()); Self::CAPACITY];
        let failed = |position: usize, reason| {
            outcomes.get_mut(position).into_iter().for_each(|outcome| *outcome = Err(reason));
        };
        // SAFETY: the headers point into `queued` and `vectors`, which outlive the call.
        unsafe { kernel.submit(&sockets, &mut headers, failed) };
        for (sent, outcome) in queued.iter().zip(outcomes) {
            ended(Outgoing { flow: &sent.flow, header: &[], payload: &sent.bytes }, outcome);
        }
    }
}

impl BatchSubmitter for SendmmsgSubmitter {
    unsafe fn submit(
        &mut self,
        sockets: &[RawFd],
        messages: &mut [libc::mmsghdr],
        mut failed: impl FnMut(usize, DropReason),
    ) {
        let mut next = 0;
        for run in sockets.chunk_by(RawFd::eq) {
            let end = next + run.len();
            while let (Some(&socket), Some(rest @ [_, ..])) =
                (run.first(), messages.get_mut(next..end))
            {
                let count = rest.len() as u32;
                // SAFETY: `rest` holds `count` headers, whose pointers the caller vouches for.
                let sent =
                    unsafe { libc::sendmmsg(socket, rest.as_mut_ptr(), count, libc::MSG_DONTWAIT) };
                // The kernel stops at a failure, and tells its cause only if it came first.
                if sent < 1 {
                    failed(next, failure(&io::Error::last_os_error()));
                }
                next += sent.max(1) as usize;
            }
        }
    }
}

/// The reason under which a failed send is counted.
pub(crate) fn failure(error: &io::Error) -> DropReason {
    match error.raw_os_error() {
        Some(libc::EMSGSIZE) => DropReason::OverMtu,
        Some(libc::EAGAIN | libc::ENOBUFS | libc::ENOMEM) => DropReason::SendQueueFull,
        Some(libc::ENETUNREACH | libc::EHOSTUNREACH | libc::ENETDOWN | libc::ENODEV) => {
            DropReason::NoRoute
        }
        _ => DropReason::SendFailed,
    }
}

impl OutgoingMessage {
    /// Writes the flow's settings as control messages, since many flows share one socket.
    fn describe(&mut self, flow: &Flow) {
        self.control.clear();
        // The sending sockets have these settings already, which spares the kernel an allocation.
        let leaves_source_open = flow.from.port() == 0 && flow.from.ip().is_unspecified();
        if leaves_source_open && flow.interface.is_none() && flow.marking == Marking::default() {
            return;
        }
        let ttl = i32::from(flow.marking.ttl).to_ne_bytes();
        let class = i32::from(flow.marking.traffic_class()).to_ne_bytes();
        let interface = flow.interface.map_or(0, u32::from).to_ne_bytes();
        let (source_v4, source_v6) = match flow.from.ip() {
            IpAddr::V4(source) => (source.octets(), [0; 16]),
            IpAddr::V6(source) => ([0; 4], source.octets()),
        };
        if flow.to.is_ipv4() {
            self.add_control(libc::IPPROTO_IP, libc::IP_TTL, &[&ttl]);
            self.add_control(libc::IPPROTO_IP, libc::IP_TOS, &[&class]);
            self.add_control(
                libc::IPPROTO_IP,
                libc::IP_PKTINFO,
                &[&interface, &source_v4, &[0; 4]],
            );
        } else {
            self.add_control(libc::IPPROTO_IPV6, libc::IPV6_HOPLIMIT, &[&ttl]);
            self.add_control(libc::IPPROTO_IPV6, libc::IPV6_TCLASS, &[&class]);
            self.add_control(libc::IPPROTO_IPV6, libc::IPV6_PKTINFO, &[&source_v6, &interface]);
        }
    }

    #[inline]
    fn add_control(&mut self, level: i32, kind: i32, fields: &[&[u8]]) {
        let length = size_of::<libc::cmsghdr>() + fields.iter().map(|f| f.len()).sum::<usize>();
        let padding = [0; size_of::<usize>()];
        let padding = padding.get(..length.wrapping_neg() % padding.len()).unwrap_or_default();
        let header: [&[u8]; 3] = [&length.to_ne_bytes(), &level.to_ne_bytes(), &kind.to_ne_bytes()];
        for part in header.iter().chain(fields).chain([&padding]) {
            // `CONTROL_SPACE` is the most that `describe` writes.
            let _ = self.control.try_extend_from_slice(part);
        }
    }

    fn vector(&self) -> libc::iovec {
        libc::iovec { iov_base: self.bytes.as_ptr().cast_mut().cast(), iov_len: self.bytes.len() }
    }

    fn header(&self, vector: &libc::iovec) -> libc::mmsghdr {
        // SAFETY: the header is integers and raw pointers, for which zero is valid.
        let mut header: libc::mmsghdr = unsafe { mem::zeroed() };
        header.msg_hdr.msg_name = self.destination.as_ptr().cast_mut().cast();
        header.msg_hdr.msg_namelen = self.destination.len();
        header.msg_hdr.msg_iov = std::ptr::from_ref(vector).cast_mut();
        header.msg_hdr.msg_iovlen = 1;
        header.msg_hdr.msg_control = self.control.as_ptr().cast_mut().cast();
        header.msg_hdr.msg_controllen = self.control.len() as _;
        header
    }
}

/// The sum of `header` followed by `payload`.
#[inline]
pub(crate) fn joint_sum(header: &[u8], payload: &[u8]) -> Sum {
    let payload = Sum::of(payload);
    // After an odd number of bytes, each byte falls in the other half of its word (RFC 1071 2B).
    let shifted = || Sum::of_word(payload.fold().swap_bytes());
    Sum::of(header) + if header.len().is_multiple_of(2) { payload } else { shifted() }
}
