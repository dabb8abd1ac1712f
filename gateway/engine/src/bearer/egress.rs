//! Puts the IP, UDP, SYNC and GTP-U headers on a bearer's packets, and sends them.

use arrayvec::ArrayVec;
use mbms_wire::checksum::Sum;
use mbms_wire::gtp::{self, Teid};
use mbms_wire::ip::{self, Template};
use mbms_wire::{DropReason, Flow, Outgoing, sync};

use super::sequencer::SyncSequencer;
use crate::ids::BearerKey;
use crate::output::{CountingSink, Sink};
use crate::spec::{BearerSpec, Egress, Encapsulation};
use crate::time::{Time, WallClock};

const MAX_HEADERS: usize = gtp::HEADER + sync::DATA_HEADER + ip::MAX_HEADERS;

/// A UDP payload, summed once for all its copies.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ChecksummedPayload<'a> {
    pub(crate) bytes: &'a [u8],
    pub(crate) sum: Sum,
}

impl<'a> ChecksummedPayload<'a> {
    #[inline]
    pub(crate) fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, sum: Sum::of(bytes) }
    }
}

#[derive(Debug)]
pub(super) struct Encapsulator {
    flow: Flow,
    /// The inner headers, if there is a tunnel.
    inner: Option<Template>,
    framing: Option<Box<TunnelFraming>>,
    /// The total length of the IP packets that have gone on the air.
    pub(super) bytes: u64,
    key: BearerKey,
    overhead: u16,
    max_inner_length: u16,
    pub(super) general_port: u16,
    /// False while the bearer has no TMGI, and so nowhere to send.
    pub(super) is_open: bool,
}

/// What goes between a tunnel's UDP header and the inner packet.
#[derive(Debug)]
struct TunnelFraming {
    bearer: BearerKey,
    teid: Option<Teid>,
    sequencer: Option<SyncSequencer>,
}

impl Encapsulator {
    pub(super) fn new(key: BearerKey, spec: &BearerSpec) -> Self {
        let Egress { encapsulation, mut flow, mtu } = spec.egress;
        let (mut inner, mut framing, mut tunnel) = (None, None, 0);
        if let Encapsulation::Tunnel { inner_source, teid, sync } = encapsulation {
            inner = Some(Template::new(inner_source, spec.multicast, flow.marking));
            let extra = teid.map_or(0, |_| gtp::HEADER) + sync.map_or(0, |_| sync::DATA_HEADER);
            let sequencer = sync.map(SyncSequencer::new);
            framing = (extra > 0).then(|| Box::new(TunnelFraming { bearer: key, teid, sequencer }));
            tunnel = (ip::overhead(flow.to.ip()) + extra) as u16;
        } else {
            flow.to.set_ip(spec.multicast);
        }
        Self {
            flow,
            inner,
            framing,
            bytes: 0,
            key,
            overhead: ip::overhead(spec.multicast) as u16,
            max_inner_length: mtu.saturating_sub(tunnel),
            general_port: spec.general_port,
            is_open: spec.tmgi.is_some(),
        }
    }

    /// Takes new settings. SYNC's counts go on if its settings and its destination stay.
    pub(super) fn update(&mut self, spec: &BearerSpec) {
        let old = std::mem::replace(self, Self { bytes: self.bytes, ..Self::new(self.key, spec) });
        let same_place = old.flow.to == self.flow.to;
        if let (Some(old), Some(new)) = (old.framing, &mut self.framing)
            && same_place
            && old.teid == new.teid
            && old.sequencer.as_ref().map(|s| s.spec) == new.sequencer.as_ref().map(|s| s.spec)
        {
            *new = old;
        }
    }

    /// The length of the IP packet that goes on the air, if it fits the MTU with its tunnel headers.
    #[inline]
    pub(super) fn inner_length(&self, payload: usize) -> Result<usize, DropReason> {
        let length = usize::from(self.overhead) + payload;
        if length <= self.max_inner_length.into() { Ok(length) } else { Err(DropReason::OverMtu) }
    }

    #[inline]
    pub(super) fn send(
        &mut self,
        port: u16,
        payload: ChecksummedPayload<'_>,
        now: Time,
        out: &mut CountingSink<'_, impl Sink>,
    ) {
        let (ChecksummedPayload { bytes, sum }, bearer) = (payload, Some(self.key));
        self.bytes += u64::from(self.overhead) + bytes.len() as u64;
        let Some(inner) = &self.inner else {
            let mut flow = self.flow;
            flow.to.set_port(port);
            return out.send_on(bearer, Outgoing { flow: &flow, header: &[], payload: bytes });
        };
        let (flow, length) = (&self.flow, bytes.len() as u16);
        match &mut self.framing {
            None => inner.with_headers(
                port,
                length,
                sum,
                #[inline(always)]
                |header| {
                    out.send_on(bearer, Outgoing { flow, header, payload: bytes });
                },
            ),
            Some(framing) => inner.with_headers(port, length, sum, |inner| {
                framing.send(flow, inner, bytes, now, out);
            }),
        }
    }

    /// Closes SYNC's sequence if it is over, and says when the next will be.
    pub(super) fn close_sequence(
        &mut self,
        now: Time,
        out: &mut CountingSink<'_, impl Sink>,
    ) -> Option<Time> {
        let framing = self.framing.as_mut()?;
        framing.close_sequence(&self.flow, now, out);
        self.next_boundary(now, out.clock)
    }

    pub(super) fn next_boundary(&self, now: Time, clock: &WallClock) -> Option<Time> {
        Some(self.framing.as_ref()?.sequencer.as_ref()?.next_boundary(now, clock))
    }
}

impl TunnelFraming {
    #[inline(never)]
    fn send(
        &mut self,
        flow: &Flow,
        inner: &[u8],
        payload: &[u8],
        now: Time,
        out: &mut CountingSink<'_, impl Sink>,
    ) {
        self.close_sequence(flow, now, out);
        let stamp = self.sequencer.as_mut().map(|sequencer| sequencer.stamp([inner, payload]));
        let stamp = stamp.as_ref().map_or(&[][..], |stamp| stamp);
        let mut header = self.gtp_header(stamp.len() + inner.len() + payload.len());
        header.extend(stamp.iter().chain(inner).copied());
        out.send_on(Some(self.bearer), Outgoing { flow, header: &header, payload });
    }

    #[inline]
    fn close_sequence(&mut self, flow: &Flow, now: Time, out: &mut CountingSink<'_, impl Sink>) {
        let Some(sequencer) = &mut self.sequencer else { return };
        let Some(closing) = sequencer.advance(now, out.clock) else { return };
        for _ in 0..sequencer.spec.closing_copies {
            let header = &self.gtp_header(closing.len());
            out.send_on(Some(self.bearer), Outgoing { flow, header, payload: &closing });
        }
    }

    fn gtp_header(&self, payload_length: usize) -> ArrayVec<u8, MAX_HEADERS> {
        self.teid.into_iter().flat_map(|teid| gtp::header(teid, payload_length as u16)).collect()
    }
}
