//! Checks, byte for byte, that a relay does the job whose cost is measured.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, anyhow, ensure};
use mbms_wire::{Datagram, ip};

use super::Contender;
use super::link::{FLOWS, Link, flow_of, voice};
use super::ours::{self, BURSTS};

const ETHERNET_HEADER: usize = 14;

/// Every packet of a sweep must come once, whole, and to the right place.
pub(super) fn output(link: &mut Link, contender: Contender) -> Result<()> {
    let tickets = (0..FLOWS.into()).map(|offset| link.ticket.wrapping_add(offset));
    let mut awaited: BTreeMap<_, _> = tickets.map(|it| (voice(it).to_vec(), flow_of(it))).collect();
    let frames = link.capture()?;
    ensure!(!frames.is_empty(), "it delivered nothing");
    let mut subchannels = BTreeSet::new();
    for frame in &frames {
        let outer = parse(frame.get(ETHERNET_HEADER..).unwrap_or_default())?;
        let inner = if contender.is_gateway() { parse(outer.payload)? } else { outer };
        let flow = awaited.remove(inner.payload);
        let flow = flow.ok_or_else(|| anyhow!("it altered or repeated {:02x?}", inner.payload))?;
        let arrived = match contender {
            Contender::Bare => outer.to == link.source(flow),
            Contender::Nat => outer.to.ip() == link.destination(flow).ip(),
            Contender::Rtpengine | Contender::OsmoMgw => outer.to == link.destination(flow),
            Contender::AfXdp | Contender::IoUring | Contender::Sockets => {
                outer.to.ip() == link.destination(flow).ip()
                    && inner.to.ip() == ours::multicast((flow / BURSTS).into())
                    && subchannels.insert(inner.to)
            }
        };
        let relayed = outer.from.ip() == link.site.addresses.gateway[0];
        ensure!(arrived && relayed, "it sent flow {flow} from {} to {}", outer.from, inner.to);
    }
    ensure!(awaited.is_empty(), "it lost {} of {FLOWS} packets", awaited.len());
    Ok(())
}

/// The gateway must have signalled, and must drop the last sweep if it comes again.
pub(super) fn features(link: &mut Link) -> Result<()> {
    ensure!(link.sink.unmarked()? >= 2 * u64::from(FLOWS), "it sent too few Maps and floor states");
    link.ticket = link.ticket.wrapping_sub(FLOWS.into());
    let passed = link.sweep()?;
    ensure!(passed == 0, "it forwarded {passed} duplicates");
    Ok(())
}

fn parse(packet: &[u8]) -> Result<Datagram<'_>> {
    ip::parse(packet).map_err(|reason| anyhow!("it sent a bad packet: {}", reason.label()))
}
