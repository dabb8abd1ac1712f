//! Wraps a bearer's packets for the way out.

use mbms_wire::checksum::Sum;
use mbms_wire::ip::{self, Template};
use mbms_wire::{DropReason, Flow, Outgoing};

use crate::context::Output;
use crate::{BearerSpec, Egress, Encapsulation, Sink};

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
    /// The inner headers, if there is a tunnel.
    inner: Option<Template>,
    overhead: u16,
    max_inner_length: u16,
    pub(super) general_port: u16,
}

impl Exit {
    pub(super) fn new(spec: &BearerSpec) -> Self {
        let Egress { encapsulation, mut flow, mtu } = spec.egress;
        let (inner, tunnel) = match encapsulation {
            Encapsulation::Mb2u { inner_source } => {
                let inner = Template::new(inner_source, spec.multicast, flow.marking);
                (Some(inner), ip::overhead(flow.to.ip()) as u16)
            }
            Encapsulation::None => {
                flow.to.set_ip(spec.multicast);
                (None, 0)
            }
        };
        Self {
            flow,
            inner,
            overhead: ip::overhead(spec.multicast) as u16,
            max_inner_length: mtu.saturating_sub(tunnel),
            general_port: spec.general_port,
        }
    }

    /// The length of the IP packet that goes on the air, if it fits the way out.
    #[inline]
    pub(super) fn inner_length(&self, payload: &[u8]) -> Result<usize, DropReason> {
        let length = usize::from(self.overhead) + payload.len();
        if length <= self.max_inner_length.into() { Ok(length) } else { Err(DropReason::OverMtu) }
    }

    #[inline]
    pub(super) fn send(&self, port: u16, payload: Payload<'_>, out: &mut Output<'_, impl Sink>) {
        let Payload { bytes, sum } = payload;
        if let Some(inner) = &self.inner {
            let inner = inner.headers(port, bytes.len() as u16, sum);
            out.send(Outgoing { flow: &self.flow, header: inner.as_bytes(), payload: bytes });
        } else {
            let mut flow = self.flow;
            flow.to.set_port(port);
            out.send(Outgoing { flow: &flow, header: &[], payload: bytes });
        }
    }
}
