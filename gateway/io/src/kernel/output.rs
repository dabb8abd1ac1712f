//! The sending half of the io_uring and sockets backends.

use mbms_wire::{DropReason, Outgoing};

use super::ports::Ports;
use super::{Batch, SendSockets, Submit};
use crate::Transmit;
use crate::unsent::Unsent;

/// Finds the socket for each packet, and batches the sends.
pub(crate) struct Output<S> {
    /// They live here because a reply leaves by the socket that received.
    pub(crate) ports: Ports,
    pub(crate) unsent: Unsent,
    egress: SendSockets,
    batch: Batch,
    kernel: S,
}

impl<S: Submit> Output<S> {
    pub(crate) fn new(kernel: S) -> Result<Self, String> {
        Ok(Self {
            ports: Ports::default(),
            unsent: Unsent::new(),
            egress: SendSockets::udp()?,
            batch: Batch::new(),
            kernel,
        })
    }

    pub(crate) fn flush(&mut self) {
        self.batch.flush(&mut self.kernel, &mut self.unsent);
    }
}

impl<S: Submit> Transmit for Output<S> {
    fn send(&mut self, Outgoing { flow, header, payload }: Outgoing<'_>) {
        let socket = match flow.from.port() {
            0 => self.egress.toward(flow.to).ok_or(DropReason::NoRoute),
            _ => self.ports.bound_to(flow.from).ok_or(DropReason::SendFailed),
        };
        match socket.and_then(|socket| self.batch.push(socket, flow, &[header, payload])) {
            Ok(()) if self.batch.is_full() => self.flush(),
            Ok(()) => {}
            Err(reason) => self.unsent.note(flow, Err(reason)),
        }
    }
}
