//! Reads and writes raw frames. They are decoded by etherparse, not by the code under test.

use std::io::Read;
use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};
use std::{iter, thread};

use etherparse::{LinkHeader, NetHeaders, PacketHeaders, TransportHeader};
use mbms_lab::Namespace;
use nix::ifaddrs::getifaddrs;
use nix::sys::socket::{bind, setsockopt, sockopt};
use socket2::{Domain, Protocol, Socket, Type};

use crate::rig::DEADLINE;

/// A packet socket on one interface.
pub(crate) struct Tap(Socket);

/// A UDP datagram as it was on the wire.
#[derive(Debug)]
pub(crate) struct Frame {
    pub(crate) source_mac: [u8; 6],
    pub(crate) destination_mac: [u8; 6],
    pub(crate) from: SocketAddr,
    pub(crate) to: SocketAddr,
    pub(crate) ttl: u8,
    pub(crate) dscp: u8,
    pub(crate) checksum: u16,
    pub(crate) checksums_good: bool,
    pub(crate) payload: Vec<u8>,
}

impl Tap {
    pub(crate) fn new(namespace: &Namespace, interface: &str) -> Self {
        namespace.enter(|| {
            let all = Protocol::from(i32::from((libc::ETH_P_ALL as u16).to_be()));
            let socket = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), Some(all)).unwrap();
            let mut entries =
                getifaddrs().unwrap().filter(|entry| entry.interface_name == interface);
            let link = entries.find_map(|entry| entry.address?.as_link_addr().copied()).unwrap();
            bind(socket.as_raw_fd(), &link).unwrap();
            setsockopt(&socket, sockopt::RcvBufForce, &(32 << 20)).unwrap();
            Self(socket)
        })
    }

    pub(crate) fn inject(&self, frame: &[u8]) {
        self.0.send(frame).unwrap();
    }

    /// The frames of any kind that have been seen since the last call.
    pub(crate) fn raw_frames(&self) -> Vec<Vec<u8>> {
        let mut buffer = [0; 2048];
        iter::from_fn(|| (&self.0).read(&mut buffer).ok().map(|length| buffer[..length].to_vec()))
            .collect()
    }

    /// The UDP frames that have been seen since the last call.
    pub(crate) fn frames(&self) -> Vec<Frame> {
        self.raw_frames().iter().filter_map(|bytes| Frame::decode(bytes)).collect()
    }

    /// Waits for the frame with this payload, and discards all others.
    #[track_caller]
    pub(crate) fn find(&self, payload: &[u8]) -> Frame {
        let deadline = Instant::now() + DEADLINE;
        loop {
            if let Some(frame) = self.frames().into_iter().find(|frame| frame.payload == payload) {
                return frame;
            }
            assert!(Instant::now() < deadline, "the frame did not come");
            thread::sleep(Duration::from_millis(1));
        }
    }
}

impl Frame {
    fn decode(bytes: &[u8]) -> Option<Self> {
        let packet = PacketHeaders::from_ethernet_slice(bytes).ok()?;
        let LinkHeader::Ethernet2(link) = packet.link? else { return None };
        let TransportHeader::Udp(udp) = packet.transport? else { return None };
        let payload = packet.payload.slice();
        let (from, to, ttl, dscp, checksums_good) = match packet.net? {
            NetHeaders::Ipv4(ip, _) => (
                SocketAddr::from((ip.source, udp.source_port)),
                SocketAddr::from((ip.destination, udp.destination_port)),
                ip.time_to_live,
                ip.dscp.value(),
                ip.header_checksum == ip.calc_header_checksum()
                    && udp.calc_checksum_ipv4(&ip, payload) == Ok(udp.checksum),
            ),
            NetHeaders::Ipv6(ip, _) => (
                SocketAddr::from((ip.source, udp.source_port)),
                SocketAddr::from((ip.destination, udp.destination_port)),
                ip.hop_limit,
                ip.traffic_class >> 2,
                udp.calc_checksum_ipv6(&ip, payload) == Ok(udp.checksum),
            ),
            NetHeaders::Arp(_) => return None,
        };
        Some(Self {
            source_mac: link.source,
            destination_mac: link.destination,
            from,
            to,
            ttl,
            dscp,
            checksum: udp.checksum,
            checksums_good,
            payload: payload.to_vec(),
        })
    }
}
