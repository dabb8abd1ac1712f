//! Speech from ffmpeg in each mode that needs `mbms-direct`. `speech.rs` has it on the network.

#![expect(clippy::unwrap_used, reason = "helpers of tests")]

mod scene;
mod tap;

use std::io::Write;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::path::Path;

use mbms_lab::Namespace;
use mbms_perf::gateway::Gateway;
use mbms_perf::server::{Server, Talker};
use mbms_perf::site::{Host, PEER_INTERFACE, Site};
use mbms_wire::floor::{Indicator, Kind};
use mbms_wire::{Ssrc, rtp};
use nix::sys::signal::Signal;
use tempfile::NamedTempFile;

use self::scene::{Direct, Handset, allowed, link};
use self::tap::Tap;
use crate::prerequisites::installed;
use crate::setup::{FIRE, GENERAL_PORT, Group, NORTH, PEERS, Setup};
use crate::speech::{Speech, finish};

const WORDS: &str = "Engine one to all, the stairs to the basement are clear.";
const ADDRESS: Ipv4Addr = Ipv4Addr::new(239, 255, 0, 1);
const NEAR: &str = "--link 239.255.0.1:5000@radio1";
/// Only its interface tells it from the other.
const FAR: &str = "--link 239.255.0.1:5000@radio2";

#[test]
fn direct_speech_reaches_two_handsets_whole_among_junk_and_tshark_decodes_the_floor() {
    let Some(speech) = prepare() else { return };
    let hosts = [(); 3].map(|()| Namespace::new().unwrap());
    let _air = link("radio1", &hosts.each_ref());
    let tap = Tap::on(&hosts[2], "10.0.49.3");
    let options = format!("{NEAR} --group sip:crew@example.org");
    let ann = Handset::join(&hosts[0], "ann", &format!("{options} --priority 7 --imminent-peril"));
    let mut others =
        [Handset::join(&hosts[0], "bob", &options), Handset::join(&hosts[1], "cat", &options)];

    let sender = speech.send_from(&hosts[0], ann.talk);
    others[1].program.wait_for("sip:ann@example.org has the floor (imminent peril)");
    let stranger = hosts[2].enter(|| UdpSocket::bind("10.0.49.3:0")).unwrap();
    for junk in [&b"junk"[..], b"\x80\xcc\xff\xffjunk", &[0x80; 4000], &Talker::new(1).voice()] {
        stranger.send_to(junk, (ADDRESS, 5000)).unwrap();
    }
    finish(sender);
    for handset in &mut others {
        let packets = handset.hears(&speech);
        handset.program.wait_for("the floor is free\n");
        let drops = "malformed_rtp=1 malformed_rtcp=1 oversize=1 not_talker=1";
        let summary = format!("Voice packets: 0 sent, {packets} heard. Dropped: {drops}.");
        assert_eq!(handset.program.stop(), summary);
    }

    let fields = "rtcp.app.name rtcp.app.subtype rtcp.app_data.mcptt.user_id \
                  rtcp.app_data.mcptt.priority rtcp.app_data.mcptt.floor_ind";
    let rows =
        ["0,0 sip:ann@example.org 7", "2,0 sip:ann@example.org 7", "4,0 sip:ann@example.org"];
    let rows = rows.map(|row| format!("MCPT,MBDT {row} {}", Indicator::IMMINENT_PERIL.0));
    assert_eq!(tap.decode(Kind::RELEASE, fields), rows.into());
}

#[test]
fn an_emergency_pre_empts_by_a_signal_and_the_player_gets_one_stream() {
    if !(allowed() && installed("tshark", "--version", "TShark")) {
        return;
    }
    let hosts = [(); 2].map(|()| Namespace::new().unwrap());
    let _air = link("radio1", &hosts.each_ref());
    let mut tap = Tap::on(&hosts[1], "10.0.49.2");
    let ann = Handset::join(&hosts[0], "ann", &format!("{NEAR} --priority 255"));
    let mut bob = Handset::join(&hosts[0], "bob", &format!("{NEAR} --release-after 60s"));
    let cat = Handset::join(&hosts[0], "cat", NEAR);
    let raw = Handset::join(&hosts[1], "dan", &format!("{NEAR} --keep-headers"));
    let microphone = hosts[0].enter(|| UdpSocket::bind("127.0.0.1:0")).unwrap();
    bob.program.signal(Signal::SIGUSR1);
    bob.program.wait_for("now emergency calls");

    let [first, second] = [1, 2].map(|unit| Talker::new(unit).voice());
    microphone.send_to(&first, ann.talk).unwrap();
    assert_eq!(cat.next_packet(), first);
    microphone.send_to(&second, bob.talk).unwrap();
    cat.program.wait_for("sip:bob@example.org has the floor (emergency)");
    let (spliced, last) = (cat.next_packet(), rtp::Header::parse(&first).unwrap().0);
    let (header, payload) = rtp::Header::parse(&spliced).unwrap();
    assert_eq!((header.ssrc, header.sequence), (last.ssrc, last.sequence.wrapping_add(1)));
    assert!(second.ends_with(payload));
    assert_eq!([raw.next_packet(), raw.next_packet()], [first, second]);

    // The talker answers one whom it outranks, and says so when it ends.
    let stranger = hosts[1].enter(|| UdpSocket::bind("10.0.49.2:0")).unwrap();
    stranger.send_to(&Talker::new(3).request(Indicator::NORMAL), (ADDRESS, 5000)).unwrap();
    tap.wait_for(Kind::DENY);
    bob.program.stop();
    assert!(bob.program.output().contains("you have released the floor"));
    let rows = tap.decode(
        Kind::RELEASE,
        "rtcp.app.subtype rtcp.app_data.mcptt.user_id rtcp.app_data.mcptt.rej_cause.floor_deny",
    );
    assert!(rows.contains("3,0 sip:unit-3@example.org 1"), "{rows:?}");
    assert!(rows.contains("4,0 sip:bob@example.org"), "{rows:?}");
}

#[test]
fn a_handset_tells_of_a_dead_link_and_of_another_key_and_rejoins_a_new_interface() {
    if !allowed() {
        return;
    }
    let host = Namespace::new().unwrap();
    let _air = link("radio1", &[&host]);
    let key = key_file();
    let ann = Handset::join(&host, "ann", &format!("{NEAR} --release-after 60s"));
    let bob = Handset::join(&host, "bob", &format!("{NEAR} --key 1:{}", key.path().display()));
    host.ip("link delete radio1").unwrap();
    let microphone = host.enter(|| UdpSocket::bind("127.0.0.1:0")).unwrap();
    microphone.send_to(&Talker::new(1).voice(), ann.talk).unwrap();
    ann.program.wait_for("nothing can be sent on 239.255.0.1:5000@radio1");

    let _air = link("radio1", &[&host]);
    ann.program.wait_for("works again");
    bob.program.wait_for("all need the same --key");
}

#[test]
fn speech_reaches_a_handset_in_range_and_one_behind_a_relay_frame_for_frame() {
    through_relays(1, NEAR, FAR, "");
}

#[test]
fn two_relays_side_by_side_make_no_loop_over_ipv6_and_under_a_key() {
    let key = key_file();
    let [near, far] = [1, 2].map(|link| format!("--link [ff12::1]:5000@radio{link}"));
    through_relays(2, &near, &far, &format!("--key 0x40000001:{}", key.path().display()));
}

#[test]
fn speech_from_a_server_crosses_the_gateway_and_a_relay_on_multicast_frame_for_frame() {
    from_the_network(Setup::AF_XDP.multicast());
}

#[test]
fn speech_from_a_server_crosses_the_gateway_and_a_relay_on_mb2u_frame_for_frame() {
    from_the_network(Setup::AF_XDP.two_links());
}

fn through_relays(relays: usize, near: &str, far: &str, options: &str) {
    let Some(speech) = prepare() else { return };
    let [talker, neighbour, between, beyond] = [(); 4].map(|()| Namespace::new().unwrap());
    let _air =
        [link("radio1", &[&talker, &neighbour, &between]), link("radio2", &[&between, &beyond])];
    let relay = |_| Direct::start(&between, &format!("relay {near} {far}"));
    let relays = Vec::from_iter((0..relays).map(relay));
    let [near, far] = [near, far].map(|link| format!("{link} {options}"));
    let ann = Handset::join(&talker, "ann", &near);
    let mut others = [Handset::join(&neighbour, "bob", &near), Handset::join(&beyond, "cat", &far)];

    finish(speech.send_from(&talker, ann.talk));
    let packets = others.each_ref().map(|handset| handset.hears(&speech))[0];
    others.iter().for_each(|handset| handset.program.wait_for("the floor is free\n"));
    // The answer comes the other way.
    let answer = Talker::new(1).voice();
    let microphone = beyond.enter(|| UdpSocket::bind("127.0.0.1:0")).unwrap();
    microphone.send_to(&answer, others[1].talk).unwrap();
    assert_eq!(ann.next_packet(), answer);
    ann.program.wait_for("sip:cat@example.org has the floor");

    assert!(others[1].program.stop().contains(&format!("1 sent, {packets} heard")));
    for mut relay in relays {
        let summary = relay.stop();
        let relayed: usize = summary.split(' ').nth(1).unwrap().parse().unwrap();
        assert!((packets..2 * packets).contains(&relayed), "{summary}");
    }
}

fn from_the_network(setup: Setup) {
    let Some(speech) = prepare() else { return };
    let (site, crew) = (Site::linked(setup.layout()).unwrap(), Namespace::new().unwrap());
    let (addresses, covered) = (site.addresses, site.namespace(Host::BmSc).unwrap());
    let _air = link("radio1", &[covered, &crew]);
    let tap = Tap::on(&crew, "10.0.49.2");
    let bmsc = SocketAddr::new(addresses.bmsc, 9470);
    let listeners = [9, 11].map(|port| SocketAddr::new(addresses.handsets, port));
    let configuration = setup.configuration(addresses, site.interfaces(), bmsc, listeners);
    let program = Path::new(env!("CARGO_BIN_EXE_mbms-gateway"));
    let mut gateway = Gateway::start(program, &site, &configuration).unwrap();
    let bearer = match setup.multicast {
        true => format!("--bearer {}:{GENERAL_PORT}@{PEER_INTERFACE}", setup.address_of(NORTH)),
        false => format!("--mb2u {bmsc}"),
    };
    let group = format!("--group {}", FIRE.uri());
    let mut relay = Direct::start(covered, &format!("relay {NEAR} {bearer} {group}"));
    let mut handset = Handset::join(&crew, "ann", &format!("{NEAR} {group}"));

    let (socket, mut server) =
        (site.bind(Host::Server, addresses.server).unwrap(), Server::new(Ssrc(1)));
    let send =
        |group: Group, datagram: &[u8]| socket.send_to(datagram, group.address(addresses)).unwrap();
    send(PEERS[1], &Server::new(Ssrc(2)).taken(&Talker::new(2), Indicator::NORMAL));
    send(PEERS[1], &Talker::new(2).voice());
    // The conversation begins with voice, which follows its first Map at once.
    finish(speech.send(&site, FIRE.address(addresses)));
    let packets = handset.hears(&speech);
    let mut talker = Talker::new(1);
    send(FIRE, &server.taken(&talker, Indicator::EMERGENCY));
    handset.program.wait_for("sip:unit-1@example.org has the floor (emergency)");
    let frame = talker.voice();
    send(FIRE, &frame);
    assert!(handset.next_packet().ends_with(&frame[rtp::FIXED_HEADER..]));
    send(FIRE, &server.idle());
    handset.program.wait_for("the floor is free\n");
    gateway.stop().unwrap();
    relay.wait_for("is unmapped");

    assert!(relay.stop().contains("other_group="));
    // Nothing of the other group came, or it would be among the drops.
    let summary = format!("Voice packets: 0 sent, {} heard. Dropped: none.", packets + 1);
    assert_eq!(handset.program.stop(), summary);
    let fields = "rtcp.app.name rtcp.app.subtype rtcp.app_data.mcptt.msg_seq_num rtcp.mcptt.granted_partys_id";
    let rows = ["MBDT 0", "MCPT,MBDT 2,0 1 sip:unit-1@example.org", "MCPT,MBDT 5,0 2"];
    assert_eq!(tap.decode(Kind::IDLE, fields), rows.map(String::from).into());
}

fn prepare() -> Option<Speech> {
    Speech::of(WORDS).filter(|_| allowed() && installed("tshark", "--version", "TShark"))
}

fn key_file() -> NamedTempFile {
    let mut key = NamedTempFile::new().unwrap();
    write!(key, "key = {}\nsalt = {}", "07".repeat(16), "09".repeat(12)).unwrap();
    key
}
