//! Checks, byte for byte, that a relay does the job whose cost is measured.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, anyhow, ensure};
use mbms_wire::{Datagram, ip};

use super::Contender;
use super::link::{BenchmarkLink, ETHERNET};
use super::ours;
use crate::air::{ArrivalOrder, SeenVoicePackets};

const ETHERNET_HEADER: usize = 14;

/// Every packet of a sweep must come whole, and once to each of its places.
pub(super) fn output(link: &mut BenchmarkLink, contender: Contender) -> Result<()> {
    let load = link.load;
    let tickets = (0..load.sweep().into()).map(|offset| link.ticket.wrapping_add(offset));
    let sent: BTreeMap<_, _> =
        tickets.map(|it| (load.voice(it).to_vec(), load.flow_of(it))).collect();
    let frames = link.capture()?;
    ensure!(!frames.is_empty(), "it delivered nothing");
    let (mut subchannels, mut copies) = (BTreeSet::new(), BTreeMap::<u16, SeenVoicePackets>::new());
    for frame in &frames {
        ensure!(frame.get(..6) == ETHERNET.get(6..12), "it sent a frame to the wrong MAC address");
        let outer = parse(frame.get(ETHERNET_HEADER..).unwrap_or_default())?;
        let is_tunnelled = contender.is_gateway() && !load.is_unicast();
        let inner = if is_tunnelled { parse(outer.payload)? } else { outer };
        let flow =
            *sent.get(inner.payload).ok_or_else(|| anyhow!("it altered {:02x?}", inner.payload))?;
        let destination = link.destination(flow);
        // Which of the flow's copies this is, by where it went.
        let copy = match contender {
            Contender::Bare => (outer.to == link.source(flow)).then_some(0),
            Contender::Nat => (outer.to.ip() == destination.ip()).then_some(0),
            Contender::Rtpengine | Contender::OsmoMgw => (outer.to == destination).then_some(0),
            _ if load.is_unicast() => {
                (0..load.copies()).position(|copy| outer.to == load.listener(flow, copy))
            }
            _ => ours::bearers_of(load, flow)
                .position(|bearer| inner.to.ip() == ours::multicast(bearer))
                .filter(|_| outer.to.ip() == destination.ip() && subchannels.insert(inner.to)),
        };
        let copy = copy.filter(|_| outer.from.ip() == link.site.addresses.gateway[0]);
        let copy =
            copy.ok_or_else(|| anyhow!("it sent flow {flow} from {} to {}", outer.from, inner.to))?;
        let arrival = copies.entry(flow).or_default().hear(copy as u64);
        ensure!(arrival != ArrivalOrder::Duplicate, "it repeated a packet of flow {flow}");
    }
    let due = link.sweep_size();
    ensure!(frames.len() as u64 == due, "it delivered {} of {due} packets", frames.len());
    Ok(())
}

/// The gateway must have signalled on its bearers, and must drop the last sweep if it comes again.
pub(super) fn features(link: &mut BenchmarkLink) -> Result<()> {
    let has_signalled = link.load.is_unicast() || link.sink.unmarked()? >= 2 * link.sweep_size();
    ensure!(has_signalled, "it sent too few Maps and floor states");
    link.ticket = link.ticket.wrapping_sub(link.load.sweep().into());
    let passed = link.sweep()?;
    ensure!(passed == 0, "it forwarded {passed} duplicates");
    Ok(())
}

fn parse(packet: &[u8]) -> Result<Datagram<'_>> {
    ip::parse(packet).map_err(|reason| anyhow!("it sent a bad packet: {}", reason.label()))
}
