//! Datagrams as sent or received, and their pcap file.

use std::io::Write;
use std::net::SocketAddr;
use std::time::{Duration, SystemTime};

use mbms_wire::{Marking, ip};
use pcap_file::DataLink;
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapWriter};

/// One UDP datagram, as a socket saw it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Packet {
    /// When, counted from the start of the run.
    pub at: Duration,
    /// The sender.
    pub from: SocketAddr,
    /// The receiver.
    pub to: SocketAddr,
    /// The UDP payload.
    pub payload: Vec<u8>,
}

/// Writes packets in the order of their times. A socket does not show the outermost IP and UDP
/// headers, so these are rebuilt from the addresses.
pub fn write_pcap<'a>(
    out: impl Write,
    start: SystemTime,
    packets: impl IntoIterator<Item = &'a Packet>,
) -> anyhow::Result<()> {
    let start = start.duration_since(SystemTime::UNIX_EPOCH)?;
    let mut packets = Vec::from_iter(packets);
    packets.sort_by_key(|packet| packet.at);
    let header = PcapHeader { datalink: DataLink::RAW, ..PcapHeader::default() };
    let mut writer = PcapWriter::with_header(out, header)?;
    for Packet { at, from, to, payload } in packets {
        let headers = ip::Headers::for_payload(*from, *to, Marking::default(), payload);
        let bytes = [headers.as_bytes(), payload].concat();
        writer.write_packet(&PcapPacket::new(start + *at, bytes.len().try_into()?, bytes)?)?;
    }
    Ok(writer.flush()?)
}
