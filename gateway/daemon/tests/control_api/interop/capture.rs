//! Payloads from sockets, put behind made-up IP, TCP and UDP headers for tshark to read.

use std::collections::BTreeSet;
use std::process::Command;
use std::time::Duration;

use pcap_file::DataLink;
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapWriter};

const TCP: u8 = 6;
const UDP: u8 = 17;
const PUSH_AND_ACK: u8 = 0x18;

#[derive(Clone, Default)]
pub(super) struct Capture {
    packets: Vec<Vec<u8>>,
    /// Tell tshark what it cannot guess.
    options: &'static str,
}

impl Capture {
    pub(super) fn with_options(options: &'static str) -> Self {
        Self { packets: Vec::new(), options }
    }

    pub(super) fn add_udp(&mut self, port: u16, payload: &[u8]) {
        let header = [port, port, 8 + payload.len() as u16, 0].map(u16::to_be_bytes);
        self.add(UDP, &[header.as_flattened(), payload].concat());
    }

    /// `ports` and `sent`, the count of bytes so far, each name the sender first.
    pub(super) fn add_tcp(&mut self, ports: [u16; 2], sent: [u32; 2], payload: &[u8]) {
        let (ports, numbers) = (ports.map(u16::to_be_bytes), sent.map(|n| (n + 1).to_be_bytes()));
        let rest = [5 << 4, PUSH_AND_ACK, 0xff, 0xff, 0, 0, 0, 0];
        self.add(TCP, &[ports.as_flattened(), numbers.as_flattened(), &rest, payload].concat());
    }

    fn add(&mut self, protocol: u8, payload: &[u8]) {
        let [high, low] = (20 + payload.len() as u16).to_be_bytes();
        let header = [0x45, 0, high, low, 0, 0, 0x40, 0, 64, protocol, 0, 0];
        self.packets.push([&header[..], &[127, 0, 0, 1], &[127, 0, 0, 1], payload].concat());
    }

    /// What tshark says of the packets that it finds malformed or warns of.
    pub(super) fn complaints(&self, filter: &str) -> BTreeSet<String> {
        let faulty = format!("({filter}) && (_ws.malformed || _ws.expert.severity >= \"Warning\")");
        let output = self.tshark(&faulty, "-T fields -E aggregator=| -e _ws.expert.message");
        output.lines().flat_map(|line| line.split('|')).map(Into::into).collect()
    }

    /// Each value that a field has in these packets.
    pub(super) fn values(&self, filter: &str, field: &str) -> BTreeSet<String> {
        let rows = self.rows(filter, field);
        rows.iter().flat_map(|row| row.split(',')).map(Into::into).collect()
    }

    /// A line for each packet, with empty fields left out.
    pub(super) fn rows(&self, filter: &str, fields: &str) -> Vec<String> {
        let output = self.tshark(filter, &format!("-T fields -e {}", fields.replace(' ', " -e ")));
        let rows = output.lines().map(|row| Vec::from_iter(row.split_whitespace()).join(" "));
        rows.filter(|row| !row.is_empty()).collect()
    }

    pub(super) fn tshark(&self, filter: &str, arguments: &str) -> String {
        let file = tempfile::NamedTempFile::new().unwrap();
        let header = PcapHeader { datalink: DataLink::RAW, ..PcapHeader::default() };
        let mut writer = PcapWriter::with_header(&file, header).unwrap();
        for packet in &self.packets {
            let packet = PcapPacket::new(Duration::ZERO, packet.len() as u32, packet).unwrap();
            writer.write_packet(&packet).unwrap();
        }
        let mut tshark = Command::new("tshark");
        tshark.args(["-n", "-Y", filter, "-r"]).arg(file.path());
        tshark.args(self.options.split_whitespace()).args(arguments.split_whitespace());
        let output = tshark.output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8_lossy(&output.stdout).into()
    }
}
