//! The sending half of AF_XDP: frames where the next hop is known, kernel sockets where not.

use std::net::SocketAddr;
use std::time::Duration;

use mbms_wire::ip::{self, Headers};
use mbms_wire::{DropReason, Flow, Outgoing};

use super::ETHERNET_HEADER;
use super::mailbox::MAX_QUEUES;
use super::queue::{LONGEST_FRAME, XdpSender};
use crate::Transmit;
use crate::kernel::{SendBatch, SendSockets, SendmmsgSubmitter, joint_sum};
use crate::routing::{FITS_EVERY_PATH, FrameRoute, NextHop, NextHopCache};
use crate::unsent::{SendDestination, UnsentPackets};

/// One worker's ways out.
pub(crate) struct XdpOutput {
    pub(crate) unsent: UnsentPackets,
    /// One for each interface on which the worker has a queue. Boxed, they move with no allocation.
    pub(super) senders: Vec<Box<XdpSender>>,
    next_hops: NextHopCache,
    egress: SendSockets,
    /// Frames use the ports of `egress`, so a flow looks the same whichever way it leaves.
    egress_ports: [u16; 2],
    raw: SendSockets,
    /// What is to go through the kernel.
    batch: SendBatch,
}

impl XdpOutput {
    pub(super) fn new(next_hops: NextHopCache) -> Result<Self, String> {
        let egress = SendSockets::udp()?;
        Ok(Self {
            unsent: UnsentPackets::new(),
            senders: Vec::with_capacity(MAX_QUEUES),
            next_hops,
            egress_ports: egress.ports(),
            egress,
            raw: SendSockets::raw()?,
            batch: SendBatch::new(),
        })
    }

    pub(crate) fn flush(&mut self) {
        // Between two flushes a flow can move only from the kernel to a ring, so this keeps order.
        self.batch.flush(&mut SendmmsgSubmitter, &mut self.unsent);
        for sender in &mut self.senders {
            sender.flush(&mut self.unsent);
        }
        self.next_hops.exchange();
    }

    /// Takes the changes to next hops that came while the worker slept.
    #[inline]
    pub(super) fn follow_routes(&mut self) {
        if self.next_hops.has_updates() {
            self.flush();
        }
    }

    /// How soon frames that are stuck in a ring need another flush.
    pub(super) fn retry_after(&self) -> Option<Duration> {
        self.senders.iter().filter_map(|sender| sender.retry_after()).min()
    }

    /// Queues a packet, and tells whether that leaves no room for another.
    #[inline]
    fn queue(&mut self, packet: Outgoing<'_>) -> Result<bool, DropReason> {
        let Flow { from, to, .. } = *packet.flow;
        let length = ip::overhead(to.ip()) + packet.header.len() + packet.payload.len();
        let hop = match self.next_hops.next_hop(packet.flow, length <= FITS_EVERY_PATH) {
            NextHop::Direct(hop) => hop,
            NextHop::Kernel => return self.queue_for_kernel(packet),
            NextHop::Silent => return Err(DropReason::Unreachable),
            NextHop::LinkDown => return Err(DropReason::NoRoute),
        };
        if length > hop.mtu.into() {
            return Err(DropReason::OverMtu);
        }
        let length = ETHERNET_HEADER + length;
        let sender = self.senders.iter_mut().find(|sender| sender.id.link == hop.interface);
        let Some(sender) = sender.filter(|_| length <= LONGEST_FRAME) else {
            return self.queue_for_kernel(packet);
        };
        let port = match (from.port(), self.egress_ports) {
            (0, [port, _]) if to.is_ipv4() => port,
            (0, [_, port]) | (port, _) => port,
        };
        // A NIC gives frames back some time after it has been given them, so look again.
        if sender.is_full() {
            sender.flush(&mut self.unsent);
        }
        let to = SendDestination::of(packet.flow);
        if let Err(reason) = sender.push(to, length, |frame| write_frame(frame, &hop, port, packet))
        {
            self.unsent.counts.count(reason);
            self.unsent.note_ring(to.as_slice(), Err(reason));
            return Ok(false);
        }
        Ok(sender.is_full())
    }

    #[inline(never)]
    fn queue_for_kernel(&mut self, packet: Outgoing<'_>) -> Result<bool, DropReason> {
        let Outgoing { flow, header, payload } = packet;
        if flow.from.port() == 0 {
            let socket = self.egress.toward(flow.to).ok_or(DropReason::NoRoute)?;
            self.batch.push(socket, flow, &[header, payload])?;
        } else {
            self.batch.push_raw(&self.raw, packet)?;
        }
        Ok(self.batch.is_full())
    }
}

impl Transmit for XdpOutput {
    #[inline]
    fn send(&mut self, packet: Outgoing<'_>) {
        match self.queue(packet) {
            Ok(false) => {}
            Ok(true) => self.flush(),
            Err(reason) => self.unsent.note(packet.flow, Err(reason)),
        }
    }
}

/// Fills a frame that is exactly as long as the packet with its headers.
#[inline]
fn write_frame(
    frame: &mut [u8],
    hop: &FrameRoute,
    source_port: u16,
    packet: Outgoing<'_>,
) -> Option<()> {
    let Outgoing { flow, header, payload } = packet;
    let (ethernet, rest) = frame.split_first_chunk_mut::<ETHERNET_HEADER>()?;
    let (ip_and_udp, body) = rest.split_at_mut_checked(ip::overhead(flow.to.ip()))?;
    let (tunnel, message) = body.split_at_mut_checked(header.len())?;
    tunnel.copy_from_slice(header);
    message.get_mut(..payload.len())?.copy_from_slice(payload);

    let ether_type = if flow.to.is_ipv4() { libc::ETH_P_IP } else { libc::ETH_P_IPV6 };
    ethernet[..6].copy_from_slice(&hop.destination_mac);
    ethernet[6..12].copy_from_slice(&hop.source_mac);
    ethernet[12..].copy_from_slice(&(ether_type as u16).to_be_bytes());
    let from = SocketAddr::new(hop.source, source_port);
    let headers =
        Headers::new(from, flow.to, flow.marking, body.len() as u16, joint_sum(header, payload));
    ip_and_udp.copy_from_slice(headers.as_bytes());
    Some(())
}
