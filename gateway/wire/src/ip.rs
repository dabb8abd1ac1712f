//! UDP (RFC 768) in IPv4 (RFC 791) and IPv6 (RFC 8200).

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use crate::checksum::Sum;
use crate::{Datagram, DropReason, Marking};

/// The length of the IPv6 and UDP headers together, the most that [`Headers`] holds.
pub const MAX_HEADERS: usize = IPV6_HEADER + UDP_HEADER;

const IPV4_HEADER: usize = 20;
const IPV6_HEADER: usize = 40;
const UDP_HEADER: usize = 8;
const UDP: u8 = 17;
const IPV6_FRAGMENT: u8 = 44;
const DONT_FRAGMENT: u16 = 0x4000;
const MORE_FRAGMENTS_AND_OFFSET: u16 = 0x3fff;

/// The bytes that IP and UDP headers add to a payload sent to `destination`.
#[inline]
pub fn overhead(destination: IpAddr) -> usize {
    match destination {
        IpAddr::V4(_) => IPV4_HEADER + UDP_HEADER,
        IpAddr::V6(_) => IPV6_HEADER + UDP_HEADER,
    }
}

/// Reads a UDP datagram from an IP packet, and verifies its checksums.
///
/// Lengths come from the headers, so link padding is ignored. IPv4 options are skipped. The UDP
/// checksum may also be zero (IPv4 only), or the bare pseudo-header sum that a sender's checksum
/// offload leaves on a virtual link.
#[inline]
pub fn parse(packet: &[u8]) -> Result<Datagram<'_>, DropReason> {
    let (source, destination, body) = match packet.first().map(|byte| byte >> 4) {
        Some(4) => parse_ipv4(packet)?,
        Some(6) => parse_ipv6(packet)?,
        _ => return Err(DropReason::MalformedIp),
    };
    let header: &[u8; UDP_HEADER] = body.first_chunk().ok_or(DropReason::MalformedIp)?;
    let word = u16::from_be_bytes;
    let length = word([header[4], header[5]]);
    let udp = body.get(..length.into()).ok_or(DropReason::MalformedIp)?;
    let payload = udp.get(UDP_HEADER..).ok_or(DropReason::MalformedIp)?;

    let pseudo_header = pseudo_header(source, destination, length);
    let accepted = match word([header[6], header[7]]) {
        0 => source.is_ipv4(),
        field => field == pseudo_header.fold() || (pseudo_header + Sum::of(udp)).fold() == 0xffff,
    };
    if !accepted {
        return Err(DropReason::BadChecksum);
    }
    Ok(Datagram {
        from: SocketAddr::new(source, word([header[0], header[1]])),
        to: SocketAddr::new(destination, word([header[2], header[3]])),
        payload,
    })
}

/// The IP and UDP headers of one packet, checksums included.
#[derive(Clone, Copy, Debug)]
pub struct Headers {
    bytes: [u8; MAX_HEADERS],
    length: usize,
}

impl Headers {
    /// Builds the headers for a payload of this length and sum. The family is that of `to`; a
    /// source of the other family is written as the unspecified address.
    #[inline]
    pub fn new(
        from: SocketAddr,
        to: SocketAddr,
        marking: Marking,
        payload_length: u16,
        payload_sum: Sum,
    ) -> Self {
        let udp_length = payload_length.saturating_add(UDP_HEADER as u16);
        let mut bytes = [0; MAX_HEADERS];
        let udp = |source: IpAddr| udp_header(source, from.port(), to, udp_length, payload_sum);
        match to.ip() {
            IpAddr::V4(destination) => {
                let source = match from.ip() {
                    IpAddr::V4(source) => source,
                    IpAddr::V6(_) => Ipv4Addr::UNSPECIFIED,
                };
                bytes[..20].copy_from_slice(&ipv4_header(source, destination, marking, udp_length));
                bytes[20..28].copy_from_slice(&udp(source.into()));
            }
            IpAddr::V6(destination) => {
                let source = match from.ip() {
                    IpAddr::V6(source) => source,
                    IpAddr::V4(_) => Ipv6Addr::UNSPECIFIED,
                };
                bytes[..40].copy_from_slice(&ipv6_header(source, destination, marking, udp_length));
                bytes[40..].copy_from_slice(&udp(source.into()));
            }
        }
        let length = overhead(to.ip());
        Self { bytes, length }
    }

    /// Builds the headers for `payload`.
    #[inline]
    pub fn for_payload(from: SocketAddr, to: SocketAddr, marking: Marking, payload: &[u8]) -> Self {
        let length = u16::try_from(payload.len()).unwrap_or(u16::MAX);
        Self::new(from, to, marking, length, Sum::of(payload))
    }

    /// The headers as they go on the wire.
    #[inline]
    pub fn as_bytes(&self) -> &[u8] {
        self.bytes.get(..self.length).unwrap_or_default()
    }
}

/// Headers prepared for many packets between two addresses, which differ in port and payload.
#[derive(Clone, Copy, Debug)]
pub struct Template {
    /// For port 0 and an empty payload.
    empty: [u8; MAX_HEADERS],
    is_ipv4: bool,
    ipv4_sum: u16,
    udp_sum: u16,
}

impl Template {
    /// Prepares the headers from `from` to `to`.
    pub fn new(from: IpAddr, to: IpAddr, marking: Marking) -> Self {
        let empty = Headers::for_payload((from, 0).into(), (to, 0).into(), marking, &[]).bytes;
        let sum = |high: u8, low: u8| !u16::from_be_bytes([high, low]);
        let udp_sum =
            if to.is_ipv4() { sum(empty[26], empty[27]) } else { sum(empty[46], empty[47]) };
        Self { empty, is_ipv4: to.is_ipv4(), ipv4_sum: sum(empty[10], empty[11]), udp_sum }
    }

    /// Gives `take` the headers for a payload of this length and sum, from `port` to the same
    /// port. Where it is inlined it knows their length, and copies them from registers.
    #[inline(always)]
    pub fn with_headers<T>(
        &self,
        port: u16,
        payload_length: u16,
        payload_sum: Sum,
        take: impl FnOnce(&[u8]) -> T,
    ) -> T {
        // Only what has changed is added to the prepared sums (RFC 1624).
        let (port_sum, growth) = (Sum::of_word(port), Sum::of_word(payload_length));
        let sum = Sum::of_word(self.udp_sum) + port_sum + port_sum + growth + growth + payload_sum;
        let udp_length = payload_length.saturating_add(UDP_HEADER as u16);
        let udp = udp_fields([port, port, udp_length], sum);

        let mut headers = self.empty;
        if self.is_ipv4 {
            let total_length = udp_length.saturating_add(IPV4_HEADER as u16);
            let checksum = (Sum::of_word(self.ipv4_sum) + growth).checksum();
            headers[2..4].copy_from_slice(&total_length.to_be_bytes());
            headers[10..12].copy_from_slice(&checksum.to_be_bytes());
            headers[20..28].copy_from_slice(&udp);
            take(&headers[..28])
        } else {
            headers[4..6].copy_from_slice(&udp_length.to_be_bytes());
            headers[40..].copy_from_slice(&udp);
            take(&headers)
        }
    }
}

#[inline]
fn parse_ipv4(packet: &[u8]) -> Result<(IpAddr, IpAddr, &[u8]), DropReason> {
    let fixed: &[u8; IPV4_HEADER] = packet.first_chunk().ok_or(DropReason::MalformedIp)?;
    let header_length = usize::from(fixed[0] & 0x0f) * 4;
    let total_length = usize::from(u16::from_be_bytes([fixed[2], fixed[3]]));
    let (header, body) = packet
        .get(..total_length)
        .and_then(|packet| packet.split_at_checked(header_length))
        .filter(|_| header_length >= IPV4_HEADER && fixed[9] == UDP)
        .ok_or(DropReason::MalformedIp)?;
    if Sum::of(header).fold() != 0xffff {
        return Err(DropReason::BadChecksum);
    }
    if u16::from_be_bytes([fixed[6], fixed[7]]) & MORE_FRAGMENTS_AND_OFFSET != 0 {
        return Err(DropReason::Fragment);
    }
    let source = [fixed[12], fixed[13], fixed[14], fixed[15]];
    let destination = [fixed[16], fixed[17], fixed[18], fixed[19]];
    Ok((source.into(), destination.into(), body))
}

#[inline]
fn parse_ipv6(packet: &[u8]) -> Result<(IpAddr, IpAddr, &[u8]), DropReason> {
    let malformed = DropReason::MalformedIp;
    let (fixed, rest) = packet.split_first_chunk::<8>().ok_or(malformed)?;
    let (source, rest) = rest.split_first_chunk::<16>().ok_or(malformed)?;
    let (destination, rest) = rest.split_first_chunk::<16>().ok_or(malformed)?;
    let length = u16::from_be_bytes([fixed[4], fixed[5]]);
    let body = rest.get(..length.into()).ok_or(malformed)?;
    match fixed[6] {
        UDP => Ok(((*source).into(), (*destination).into(), body)),
        IPV6_FRAGMENT => Err(DropReason::Fragment),
        _ => Err(DropReason::IpExtension),
    }
}

#[inline]
fn pseudo_header(source: IpAddr, destination: IpAddr, udp_length: u16) -> Sum {
    Sum::of_address(source)
        + Sum::of_address(destination)
        + Sum::of_word(UDP.into())
        + Sum::of_word(udp_length)
}

#[inline]
fn ipv4_header(
    source: Ipv4Addr,
    destination: Ipv4Addr,
    marking: Marking,
    udp_length: u16,
) -> [u8; IPV4_HEADER] {
    let version_and_class = u16::from_be_bytes([0x45, marking.traffic_class()]);
    let total_length = udp_length.saturating_add(IPV4_HEADER as u16);
    let ttl_and_protocol = u16::from_be_bytes([marking.ttl, UDP]);
    let sum = Sum::of_word(version_and_class)
        + Sum::of_word(total_length)
        + Sum::of_word(DONT_FRAGMENT)
        + Sum::of_word(ttl_and_protocol)
        + Sum::of_address(source.into())
        + Sum::of_address(destination.into());

    // The identification stays zero: the packet is never fragmented (RFC 6864 4.1).
    let mut header = [0; IPV4_HEADER];
    header[0..2].copy_from_slice(&version_and_class.to_be_bytes());
    header[2..4].copy_from_slice(&total_length.to_be_bytes());
    header[6..8].copy_from_slice(&DONT_FRAGMENT.to_be_bytes());
    header[8..10].copy_from_slice(&ttl_and_protocol.to_be_bytes());
    header[10..12].copy_from_slice(&sum.checksum().to_be_bytes());
    header[12..16].copy_from_slice(&source.octets());
    header[16..20].copy_from_slice(&destination.octets());
    header
}

#[inline]
fn ipv6_header(
    source: Ipv6Addr,
    destination: Ipv6Addr,
    marking: Marking,
    udp_length: u16,
) -> [u8; IPV6_HEADER] {
    let version_and_class = 6 << 28 | u32::from(marking.traffic_class()) << 20;
    let mut header = [0; IPV6_HEADER];
    header[0..4].copy_from_slice(&version_and_class.to_be_bytes());
    header[4..6].copy_from_slice(&udp_length.to_be_bytes());
    header[6] = UDP;
    header[7] = marking.ttl;
    header[8..24].copy_from_slice(&source.octets());
    header[24..40].copy_from_slice(&destination.octets());
    header
}

#[inline]
fn udp_header(
    source: IpAddr,
    source_port: u16,
    to: SocketAddr,
    udp_length: u16,
    payload_sum: Sum,
) -> [u8; UDP_HEADER] {
    let sum = pseudo_header(source, to.ip(), udp_length)
        + Sum::of_word(source_port)
        + Sum::of_word(to.port())
        + Sum::of_word(udp_length)
        + payload_sum;
    udp_fields([source_port, to.port(), udp_length], sum)
}

#[inline]
fn udp_fields([source_port, destination_port, length]: [u16; 3], sum: Sum) -> [u8; UDP_HEADER] {
    // Zero would mean "no checksum" (RFC 768).
    let checksum = match sum.checksum() {
        0 => 0xffff,
        checksum => checksum,
    };
    let fields = [source_port, destination_port, length, checksum];
    fields.iter().fold(0, |header, &field| header << 16 | u64::from(field)).to_be_bytes()
}
