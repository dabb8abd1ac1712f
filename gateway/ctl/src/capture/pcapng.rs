//! Captured datagrams as pcapng. The gateway reports payloads, so IP and UDP headers are rebuilt.

use std::fmt::Display;
use std::mem;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use etherparse::PacketBuilder;
use mbms_control_api::v1 as api;
use pcap_file::DataLink;
use pcap_file::pcapng::PcapNgWriter;
use pcap_file::pcapng::blocks::enhanced_packet::{EnhancedPacketBlock, EnhancedPacketOption};
use pcap_file::pcapng::blocks::interface_description::{
    InterfaceDescriptionBlock, InterfaceDescriptionOption,
};
use pcap_file::pcapng::blocks::opt_common::CommonOption;

use crate::failure::{CommandFailure, CtlExitCode};
use crate::values;

const INBOUND: u32 = 1;
const OUTBOUND: u32 = 2;
const TTL: u8 = 64;

pub(super) struct PcapngEncoder {
    writer: PcapNgWriter<Vec<u8>>,
    /// Missed packets that wait for the next packet to tell of them.
    missed: u64,
}

impl PcapngEncoder {
    /// Wireshark shows `name` as the interface.
    pub(super) fn new(name: &str) -> Result<Self, CommandFailure> {
        let mut writer = PcapNgWriter::new(Vec::new()).map_err(failure)?;
        let mut interface = InterfaceDescriptionBlock::new(DataLink::RAW, 0);
        interface.options.push(InterfaceDescriptionOption::IfName(name.into()));
        writer.write_pcapng_block(interface).map_err(failure)?;
        Ok(Self { writer, missed: 0 })
    }

    /// The next bytes of the file. The first call's begin with its headers.
    pub(super) fn encode(
        &mut self,
        batch: &api::CapturedPackets,
    ) -> Result<Vec<u8>, CommandFailure> {
        self.missed += batch.missed;
        for packet in &batch.packets {
            let direction = if packet.outgoing { OUTBOUND } else { INBOUND };
            let mut options = vec![EnhancedPacketOption::Flags(direction)];
            if !packet.drop_reason.is_empty() {
                let help = values::drop_help(&packet.drop_reason);
                options.push(comment(format!("dropped: {}. {help}", packet.drop_reason)));
            }
            if let missed @ 1.. = mem::take(&mut self.missed) {
                options.push(EnhancedPacketOption::DropCount(missed));
                options.push(comment(format!("the capture missed {missed} packets near here")));
            }
            let time = packet.time.unwrap_or_default().normalized();
            let data = ip_packet(packet)?;
            let block = EnhancedPacketBlock {
                interface_id: 0,
                timestamp: Duration::new(time.seconds.max(0) as u64, time.nanos as u32),
                original_len: data.len() as u32,
                data: data.into(),
                options,
            };
            self.writer.write_pcapng_block(block).map_err(failure)?;
        }
        Ok(mem::take(self.writer.get_mut()))
    }
}

fn comment(text: String) -> EnhancedPacketOption<'static> {
    EnhancedPacketOption::Common(CommonOption::Comment(text.into()))
}

fn ip_packet(packet: &api::CapturedPacket) -> Result<Vec<u8>, CommandFailure> {
    let source: SocketAddr = packet.source.parse().map_err(failure)?;
    let destination: SocketAddr = packet.destination.parse().map_err(failure)?;
    let ip = match (source.ip(), destination.ip()) {
        (IpAddr::V4(from), IpAddr::V4(to)) => PacketBuilder::ipv4(from.octets(), to.octets(), TTL),
        (from, to) => PacketBuilder::ipv6(as_ipv6(from).octets(), as_ipv6(to).octets(), TTL),
    };
    let mut data = Vec::new();
    ip.udp(source.port(), destination.port()).write(&mut data, &packet.payload).map_err(failure)?;
    Ok(data)
}

fn as_ipv6(address: IpAddr) -> Ipv6Addr {
    match address {
        IpAddr::V4(address) => address.to_ipv6_mapped(),
        IpAddr::V6(address) => address,
    }
}

fn failure(error: impl Display) -> CommandFailure {
    let mend = "check that the gateway is of this version";
    CtlExitCode::Other.because(format!("cannot put a packet into pcapng: {error}; {mend}"))
}

#[cfg(test)]
mod tests {
    use etherparse::{NetSlice, SlicedPacket};
    use pcap_file::pcapng::{Block, PcapNgParser};

    use super::*;

    #[test]
    fn the_next_packet_tells_once_of_those_that_were_missed() {
        let packet = api::CapturedPacket {
            source: "0.0.0.0:0".into(),
            destination: "[::1]:5000".into(),
            ..Default::default()
        };
        let mut encoder = PcapngEncoder::new("group fire").ok().unwrap();
        let batches = [(vec![], 3), (vec![packet; 2], 4)];
        let file = batches.map(|(packets, missed)| {
            encoder.encode(&api::CapturedPackets { packets, missed }).ok().unwrap()
        });
        let file = file.concat();

        let (mut rest, mut parser) = PcapNgParser::new(&file).unwrap();
        let mut told = Vec::new();
        while !rest.is_empty() {
            let block;
            (rest, block) = parser.next_block(rest).unwrap();
            if let Block::EnhancedPacket(block) = block {
                let sliced = SlicedPacket::from_ip(&block.data).unwrap();
                assert!(matches!(sliced.net, Some(NetSlice::Ipv6(_))));
                told.push(block.options.contains(&EnhancedPacketOption::DropCount(7)));
            }
        }
        assert_eq!(told, [true, false]);
    }
}
