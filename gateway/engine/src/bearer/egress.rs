//! Wraps a bearer's packets for the way out.

use std::net::{IpAddr, SocketAddr};

use mbms_wire::checksum::Sum;
use mbms_wire::ip::{self, Headers};
use mbms_wire::{DropReason, Flow, Outgoing};

use crate::context::Output;
use crate::{BearerSpec, Encapsulation, Sink};

/// A UDP payload, summed once for all its copies.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Payload<'a> {
    pub(crate) bytes: &'a [u8],
    pub(crate) sum: Sum,
}

impl<'a> Payload<'a> {
    #[inline]
    pub(crate) fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, sum: Sum::of(bytes) }
    }
}

#[derive(Debug)]
pub(super) struct Exit {
    flow: Flow,
    encapsulation: Encapsulation,
    multicast: IpAddr,
    max_inner_length: u16,
    pub(super) general_port: u16,
}

impl Exit {
    pub(super) fn new(spec: &BearerSpec) -> Self {
        let egress = spec.egress;
        let tunnel = match egress.encapsulation {
            Encapsulation::Mb2u { .. } => ip::overhead(egress.flow.to.ip()) as u16,
            Encapsulation::None => 0,
        };
        Self {
            flow: egress.flow,
            encapsulation: egress.encapsulation,
            multicast: spec.multicast,
            max_inner_length: egress.mtu.saturating_sub(tunnel),
            general_port: spec.general_port,
        }
    }

    /// The length of the IP packet that goes on the air, if it fits the way out.
    #[inline]
    pub(super) fn inner_length(&self, payload: &[u8]) -> Result<usize, DropReason> {
        let length = ip::overhead(self.multicast) + payload.len();
        if length <= self.max_inner_length.into() { Ok(length) } else { Err(DropReason::OverMtu) }
    }

    #[inline]
    pub(super) fn send(&self, port: u16, payload: Payload<'_>, out: &mut Output<'_, impl Sink>) {
        let to = SocketAddr::new(self.multicast, port);
        let Payload { bytes, sum } = payload;
        match self.encapsulation {
            Encapsulation::Mb2u { inner_source } => {
                let from = SocketAddr::new(inner_source, port);
                let inner = Headers::new(from, to, self.flow.marking, bytes.len() as u16, sum);
                out.send(Outgoing { flow: &self.flow, header: inner.as_bytes(), payload: bytes });
            }
            Encapsulation::None => {
                out.send(Outgoing { flow: &Flow { to, ..self.flow }, header: &[], payload: bytes });
            }
        }
    }
}
