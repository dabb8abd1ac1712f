//! The sending half of the io_uring and sockets backends.

use mbms_wire::{DropReason, Flow, Outgoing};

use super::ports::PortSockets;
use super::{BatchSubmitter, SendBatch, SendSockets, SendmmsgSubmitter};
use crate::Transmit;
use crate::routing::{NextHop, NextHopCache};
use crate::unsent::UnsentPackets;

/// Finds the socket for each packet, and batches the sends.
pub(crate) struct SocketOutput<S> {
    /// The receiving ports. They are kept here because a reply leaves by the socket that received.
    pub(crate) ports: PortSockets,
    pub(crate) unsent: UnsentPackets,
    egress: SendSockets,
    batch: SendBatch,
    kernel: S,
    /// `None` if the host forbids netlink.
    next_hops: Option<NextHopCache>,
    /// For what a port's own socket has no room for, as when it is full of packets for silent
    /// neighbours that are yet to be found out. `None` without CAP_NET_RAW at the start.
    spillway: Option<(SendSockets, SendBatch)>,
}

impl<S: BatchSubmitter> SocketOutput<S> {
    pub(crate) fn new(kernel: S, next_hops: Option<NextHopCache>) -> Result<Self, String> {
        Ok(Self {
            ports: PortSockets::default(),
            unsent: UnsentPackets::new(),
            egress: SendSockets::udp()?,
            batch: SendBatch::new(),
            kernel,
            next_hops,
            spillway: SendSockets::raw().ok().map(|raw| (raw, SendBatch::new())),
        })
    }

    pub(crate) fn flush(&mut self) {
        self.batch.flush_with(&mut self.kernel, |packet, outcome| {
            let outcome = match (outcome, &mut self.spillway) {
                (Err(DropReason::SendQueueFull), Some((raw, spilled)))
                    if packet.flow.from.port() != 0 =>
                {
                    spilled.push_raw(raw, packet)
                }
                _ => outcome,
            };
            self.unsent.note(packet.flow, outcome);
        });
        if let Some((_, spilled)) = &mut self.spillway {
            spilled.flush(&mut SendmmsgSubmitter, &mut self.unsent);
        }
        self.next_hops.iter_mut().for_each(NextHopCache::exchange);
    }

    /// Takes the changes to next hops that came while the worker slept.
    #[inline]
    pub(crate) fn follow_routes(&mut self) {
        if self.next_hops.as_ref().is_some_and(NextHopCache::has_updates) {
            self.flush();
        }
    }

    #[inline]
    fn is_silent(&mut self, flow: &Flow) -> bool {
        self.next_hops.as_mut().is_some_and(|cache| cache.next_hop(flow, true) == NextHop::Silent)
    }
}

impl<S: BatchSubmitter> Transmit for SocketOutput<S> {
    fn send(&mut self, Outgoing { flow, header, payload }: Outgoing<'_>) {
        let socket = match flow.from.port() {
            0 => self.egress.toward(flow.to).ok_or(DropReason::NoRoute),
            _ if self.is_silent(flow) => Err(DropReason::Unreachable),
            _ => self.ports.bound_to(flow.from).ok_or(DropReason::SendFailed),
        };
        match socket.and_then(|socket| self.batch.push(socket, flow, &[header, payload])) {
            Ok(()) if self.batch.is_full() => self.flush(),
            Ok(()) => {}
            Err(reason) => self.unsent.note(flow, Err(reason)),
        }
    }
}
