//! IP and UDP, compared with the `etherparse` crate.

use std::net::{IpAddr, SocketAddr};

use etherparse::{
    IpHeaders, Ipv4Header, NetSlice, PacketBuilder, SlicedPacket, TransportSlice, checksum,
};
use mbms_wire::checksum::Sum;
use mbms_wire::ip::{self, Headers};
use mbms_wire::{Datagram, DropReason, Marking};
use proptest::collection::vec;
use proptest::prelude::*;

const V4: (&str, &str) = ("192.0.2.1:5004", "239.1.0.1:41002");
const V6: (&str, &str) = ("[2001:db8::1]:5004", "[ff3e::1]:41002");

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn the_checksum_agrees_at_every_length(data in vec(any::<u8>(), 0..100)) {
        let theirs = checksum::Sum16BitWords::new().add_slice(&data).ones_complement().to_be();
        prop_assert_eq!(Sum::of(&data).checksum(), theirs);
    }

    #[test]
    fn sums_of_parts_add_up(data in vec(any::<u8>(), 40..100), words in 0..20_usize) {
        let (head, tail) = data.split_at(words * 2);
        prop_assert_eq!((Sum::of(head) + Sum::of(tail)).fold(), Sum::of(&data).fold());
    }

    #[test]
    fn our_headers_are_read_and_verified_by_etherparse(
        (from, to) in endpoints(),
        ttl in any::<u8>(),
        dscp in 0..64_u8,
        payload in vec(any::<u8>(), 0..200),
    ) {
        let packet = ours(from, to, Marking { ttl, dscp }, &payload);
        prop_assert_eq!(packet.len(), ip::overhead(to.ip()) + payload.len());
        let sliced = SlicedPacket::from_ip(&packet)?;
        let Some(TransportSlice::Udp(udp)) = sliced.transport else { panic!("not UDP") };
        let (source, destination, marking, checksum): (IpAddr, IpAddr, _, _) = match sliced.net {
            Some(NetSlice::Ipv4(net)) => {
                let net = net.header().to_header();
                prop_assert_eq!(net.header_checksum, net.calc_header_checksum());
                prop_assert!(net.dont_fragment);
                let checksum = udp.to_header().calc_checksum_ipv4(&net, &payload)?;
                let marking = (net.time_to_live, net.dscp.value());
                (net.source.into(), net.destination.into(), marking, checksum)
            }
            Some(NetSlice::Ipv6(net)) => {
                let net = net.header().to_header();
                let checksum = udp.to_header().calc_checksum_ipv6(&net, &payload)?;
                let marking = (net.hop_limit, net.traffic_class >> 2);
                (net.source.into(), net.destination.into(), marking, checksum)
            }
            _ => panic!("not IP"),
        };
        prop_assert_eq!(SocketAddr::new(source, udp.source_port()), from);
        prop_assert_eq!(SocketAddr::new(destination, udp.destination_port()), to);
        prop_assert_eq!(marking, (ttl, dscp));
        prop_assert_eq!(udp.checksum(), checksum);
        prop_assert_eq!(udp.payload(), &payload);
    }

    #[test]
    fn packets_of_etherparse_are_read((from, to) in endpoints(), payload in vec(any::<u8>(), 0..200)) {
        let packet = theirs(from, to, &payload);
        prop_assert_eq!(ip::parse(&packet), Ok(Datagram { from, to, payload: &payload }));
    }
}

#[test]
fn a_sum_of_zero_is_sent_as_all_ones() {
    for (from, to) in both_families() {
        // A payload that equals the checksum it would have had cancels the sum.
        let cancelling = udp_checksum(&theirs(from, to, &[0, 0]), to);
        let packet = ours(from, to, Marking::default(), &cancelling);
        assert_eq!(udp_checksum(&packet, to), [0xff, 0xff]);
        assert_eq!(udp_checksum(&theirs(from, to, &cancelling), to), [0xff, 0xff]);
        assert!(ip::parse(&packet).is_ok());
    }
}

#[test]
fn a_missing_udp_checksum_is_allowed_in_ipv4_only() {
    let [v4, v6] = both_families().map(|(from, to)| {
        let mut packet = theirs(from, to, b"voice");
        set_udp_checksum(&mut packet, to, [0, 0]);
        ip::parse(&packet).map(drop)
    });
    assert_eq!((v4, v6), (Ok(()), Err(DropReason::BadChecksum)));
}

#[test]
fn the_pseudo_header_sum_that_offload_leaves_is_accepted() {
    let octets = |address: SocketAddr| match address.ip() {
        IpAddr::V4(address) => address.octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    };
    for (from, to) in both_families() {
        let pseudo_header = [octets(from), octets(to), vec![0, 17, 0, 8 + 5]].concat();
        let sum = !checksum::Sum16BitWords::new().add_slice(&pseudo_header).ones_complement();
        let mut packet = theirs(from, to, b"voice");
        set_udp_checksum(&mut packet, to, sum.to_ne_bytes());
        assert_eq!(ip::parse(&packet), Ok(Datagram { from, to, payload: b"voice" }));
    }
}

#[test]
fn a_flipped_bit_in_the_last_odd_byte_is_a_bad_checksum() {
    for (from, to) in both_families() {
        let mut packet = theirs(from, to, b"voice");
        *packet.last_mut().unwrap() ^= 1;
        assert_eq!(ip::parse(&packet), Err(DropReason::BadChecksum));
    }
}

#[test]
fn a_damaged_ipv4_header_is_a_bad_checksum() {
    let mut packet = ipv4_with(|_| ());
    packet[8] ^= 1;
    assert_eq!(ip::parse(&packet), Err(DropReason::BadChecksum));
}

#[test]
fn ipv4_options_are_skipped() {
    let router_alert = [0x94, 4, 0, 0];
    let packet = ipv4_with(|header| header.options = router_alert.into());
    assert_eq!(packet[0], 0x46);
    assert_eq!(ip::parse(&packet).unwrap().payload, b"voice");
}

#[test]
fn first_and_later_fragments_are_refused() {
    let first = ipv4_with(|header| header.more_fragments = true);
    let later = ipv4_with(|header| header.fragment_offset = 185.try_into().unwrap());
    assert_eq!(ip::parse(&first), Err(DropReason::Fragment));
    assert_eq!(ip::parse(&later), Err(DropReason::Fragment));
}

#[test]
fn ipv6_fragments_and_extension_headers_have_their_own_reasons() {
    let [_, (from, to)] = both_families();
    for (next_header, reason) in [(44, DropReason::Fragment), (0, DropReason::IpExtension)] {
        let mut packet = theirs(from, to, b"voice");
        packet[6] = next_header;
        assert_eq!(ip::parse(&packet), Err(reason));
    }
}

#[test]
fn link_padding_is_not_payload() {
    for (from, to) in both_families() {
        let mut packet = theirs(from, to, b"v");
        packet.extend([0xaa; 17]);
        assert_eq!(ip::parse(&packet).unwrap().payload, b"v");
    }
}

#[test]
fn a_packet_cut_anywhere_is_malformed() {
    for (from, to) in both_families() {
        let packet = theirs(from, to, b"voice");
        for length in 0..packet.len() {
            assert_eq!(ip::parse(&packet[..length]), Err(DropReason::MalformedIp), "{length}");
        }
    }
}

#[test]
fn a_udp_length_outside_the_packet_is_malformed() {
    for length in [0, 7, 8 + 5 + 1] {
        let mut packet = ipv4_with(|_| ());
        packet[25] = length;
        packet.extend([0; 8]);
        assert_eq!(ip::parse(&packet), Err(DropReason::MalformedIp), "{length}");
    }
}

fn both_families() -> [(SocketAddr, SocketAddr); 2] {
    [V4, V6].map(|(from, to)| (from.parse().expect("address"), to.parse().expect("address")))
}

fn endpoints() -> impl Strategy<Value = (SocketAddr, SocketAddr)> {
    prop_oneof![
        any::<[([u8; 4], u16); 2]>().prop_map(|[from, to]| (from.into(), to.into())),
        any::<[([u8; 16], u16); 2]>().prop_map(|[from, to]| (from.into(), to.into())),
    ]
}

fn ours(from: SocketAddr, to: SocketAddr, marking: Marking, payload: &[u8]) -> Vec<u8> {
    [Headers::for_payload(from, to, marking, payload).as_bytes(), payload].concat()
}

fn theirs(from: SocketAddr, to: SocketAddr, payload: &[u8]) -> Vec<u8> {
    let builder = match (from.ip(), to.ip()) {
        (IpAddr::V4(from), IpAddr::V4(to)) => PacketBuilder::ipv4(from.octets(), to.octets(), 9),
        (IpAddr::V6(from), IpAddr::V6(to)) => PacketBuilder::ipv6(from.octets(), to.octets(), 9),
        _ => panic!("mixed families"),
    };
    let mut packet = Vec::new();
    builder.udp(from.port(), to.port()).write(&mut packet, payload).expect("a short payload");
    packet
}

fn ipv4_with(change: impl FnOnce(&mut Ipv4Header)) -> Vec<u8> {
    let mut header = Ipv4Header {
        source: [192, 0, 2, 1],
        destination: [192, 0, 2, 2],
        dont_fragment: false,
        ..Ipv4Header::default()
    };
    change(&mut header);
    let builder = PacketBuilder::ip(IpHeaders::Ipv4(header, Default::default())).udp(1, 2);
    let mut packet = Vec::new();
    builder.write(&mut packet, b"voice").expect("a short payload");
    packet
}

fn udp_checksum(packet: &[u8], to: SocketAddr) -> [u8; 2] {
    let end = ip::overhead(to.ip());
    [packet[end - 2], packet[end - 1]]
}

fn set_udp_checksum(packet: &mut [u8], to: SocketAddr, checksum: [u8; 2]) {
    let end = ip::overhead(to.ip());
    packet[end - 2..end].copy_from_slice(&checksum);
}

#[test]
fn a_template_gives_the_same_headers_as_building_each() {
    use mbms_wire::checksum::Sum;
    use mbms_wire::ip::{Headers, Template};

    for (from, to) in [("192.0.2.1", "239.1.0.1"), ("2001:db8::1", "ff3e::1")] {
        let (from, to, marking) = (from.parse().unwrap(), to.parse().unwrap(), Default::default());
        let template = Template::new(from, to, marking);
        // Every port is tried, so every checksum occurs, that of zero included.
        for port in 0..=u16::MAX {
            let payload = &[0xa5; 40][..usize::from(port >> 15) * 33];
            let built =
                Headers::for_payload((from, port).into(), (to, port).into(), marking, payload);
            let prepared =
                template.with_headers(port, payload.len() as u16, Sum::of(payload), <[u8]>::to_vec);
            assert_eq!(prepared, built.as_bytes());
        }
    }
}
