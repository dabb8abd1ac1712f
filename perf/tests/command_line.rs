//! The `mbms-perf` program, run as a user runs it.

use std::fs;
use std::io::{BufRead, BufReader, Lines};
use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};
use std::path::Path;
use std::process::{ChildStdout, Command, Stdio};
use std::time::Duration;

use mbms_lab::Process;
use mbms_perf::server::{Server, Talker, wanting_ack};
use mbms_perf::site::{Host, Layout, PEER_INTERFACE, Site};
use mbms_wire::floor::{self, Indicator, Kind};
use mbms_wire::subchannel::{Dialect, Message, Subchannel};
use mbms_wire::{Marking, Ssrc, ip};

const PROGRAM: &str = env!("CARGO_BIN_EXE_mbms-perf");
const PATIENCE: Duration = Duration::from_secs(20);
const GROUP: &str = "sip:fire-1@example.org";
const BEARER: IpAddr = IpAddr::V4(Ipv4Addr::new(239, 1, 0, 1));
const GENERAL: u16 = 5000;
const MEDIA: u16 = 5002;
const FLOOR: u16 = 5004;

#[test]
fn listen_names_the_talker_and_plays_only_its_own_group() {
    let (directory, player) = (tempfile::tempdir().unwrap(), socket());
    let play = player.local_addr().unwrap();
    let options = format!("--mb2u 127.0.0.1:0 --play {play} --sdp a.sdp");
    let listener = Listener::start(directory.path(), &options);
    let mut talker = Talker::new(7);
    let (taken, voice) =
        (Server::new(Ssrc(1)).taken(&talker, Indicator::EMERGENCY), talker.voice());
    player.send_to(b"not a packet", listener.addresses[0]).unwrap();
    let other = Talker::new(8).voice();
    let map = map(BEARER);
    for (port, payload) in [(GENERAL, &map), (FLOOR, &taken), (MEDIA + 4, &other), (MEDIA, &voice)]
    {
        player.send_to(&tunnelled(port, payload), listener.addresses[0]).unwrap();
    }
    assert_eq!(receive(&player), voice);

    let text = listener.stop();
    assert!(text.contains(" s  sip:unit-7@example.org is talking (emergency)"), "{text}");
    assert!(text.contains("4 on the bearer, 0 by unicast, 1 not MB2-U."), "{text}");
    let description = fs::read_to_string(directory.path().join("a.sdp")).unwrap();
    assert!(description.contains(&format!("m=audio {} RTP/AVP 97\r\n", play.port())));
}

#[test]
fn listen_merges_unicast_with_the_bearer_answers_a_probe_and_says_what_was_heard() {
    let (player, gateway) = (socket(), socket());
    let [play, acks] = [&player, &gateway].map(|socket| socket.local_addr().unwrap());
    // The buffer outlasts the test, so no stall can make a frame late.
    let options = "--mb2u 127.0.0.1:0 --media 127.0.0.1:0 --buffer 60000 --ssrc 77";
    let options = format!("{options} --play {play} --acks-to {acks}");
    let listener = Listener::start(Path::new("."), &options);
    let (mut talker, idle) = (Talker::new(7), wanting_ack(&Server::new(Ssrc(1)).idle()));
    let frames = [(); 5].map(|()| talker.voice());
    let unicast = vec![frames[2].clone(), frames[4].clone(), idle.clone()];
    let mut broadcast = vec![tunnelled(GENERAL, &map(BEARER))];
    broadcast.extend(frames[..3].iter().map(|frame| tunnelled(MEDIA, frame)));
    broadcast.push(tunnelled(FLOOR, &idle));
    for (path, packets) in [(1, unicast), (0, broadcast)] {
        for packet in packets {
            gateway.send_to(&packet, listener.addresses[path]).unwrap();
        }
        let ack = receive(&gateway);
        let ack = floor::Message::parse(&ack).unwrap();
        assert_eq!((ack.acknowledged(), ack.sender()), (Some(Kind::IDLE), Ssrc(77)));
    }

    let text = listener.stop();
    for frame in [0, 1, 2, 4] {
        assert_eq!(receive(&player), frames[frame]);
    }
    assert!(text.contains("4 played, 1 missed, 0 played twice, 1 spare or late."), "{text}");
    assert!(text.ends_with("Last floor state: the floor is idle."), "{text}");
}

#[test]
fn listen_joins_the_multicast_that_a_map_names() {
    if !mbms_lab::privileged_or_skip() {
        return;
    }
    let site = Site::linked(Layout::PLAIN).unwrap();
    let (gateway, player) =
        (site.bind(Host::Gateway, site.addresses.gateway[0]).unwrap(), site.on(Host::BmSc, socket));
    let play = player.local_addr().unwrap();
    let options =
        format!("--multicast {BEARER}:{GENERAL} --interface {PEER_INTERFACE} --play {play}");
    let mut listener = site.on(Host::BmSc, || Listener::start(Path::new("."), &options));
    for (address, news) in [(site.addresses.bmsc, "no multicast address"), (BEARER, "mapped to")] {
        gateway.send_to(&map(address), (BEARER, GENERAL)).unwrap();
        let line = listener.lines.next().unwrap().unwrap();
        assert!(line.contains(news), "{line}");
    }
    let voice = Talker::new(7).voice();
    gateway.send_to(&voice, (BEARER, MEDIA)).unwrap();
    assert_eq!(receive(&player), voice);
}

#[test]
fn a_demo_without_a_gateway_says_what_to_do_and_leaves_no_file() {
    let directory = tempfile::tempdir().unwrap();
    let mut demo = Command::new(PROGRAM);
    demo.args(["demo", "--loopback", "--gateway", "./absent"]).current_dir(&directory);
    let output = demo.env("TMPDIR", directory.path()).output().unwrap();
    let complaint = String::from_utf8(output.stderr).unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert!(complaint.contains("./absent") && complaint.contains("--gateway"), "{complaint}");
    assert_eq!(fs::read_dir(&directory).unwrap().count(), 0);
}

/// A running `mbms-perf listen`.
struct Listener {
    process: Process,
    lines: Lines<BufReader<ChildStdout>>,
    /// Where it says that it receives: the bearer first.
    addresses: Vec<SocketAddr>,
}

impl Listener {
    fn start(directory: &Path, options: &str) -> Self {
        let mut command = Command::new(PROGRAM);
        command.args(["listen", "--group", GROUP]).args(options.split(' '));
        command.current_dir(directory).stdout(Stdio::piped());
        let mut process = Process::spawn(&mut command).expect("the program");
        let mut lines = BufReader::new(process.stdout.take().expect("a pipe")).lines();
        let greeting = lines.next().and_then(Result::ok).expect("a first line");
        let addresses = greeting.split(' ').flat_map(str::parse).collect();
        Self { process, lines, addresses }
    }

    fn stop(mut self) -> String {
        assert!(self.process.terminate(PATIENCE).expect("an end").success());
        Vec::from_iter(self.lines.map_while(Result::ok)).join("\n")
    }
}

fn socket() -> UdpSocket {
    let socket = UdpSocket::bind("127.0.0.1:0").expect("a port");
    socket.set_read_timeout(Some(PATIENCE)).expect("a socket option");
    socket
}

fn receive(socket: &UdpSocket) -> Vec<u8> {
    let mut buffer = [0; 100];
    let length = mbms_lab::uninterrupted(|| socket.recv(&mut buffer)).expect("a datagram");
    buffer[..length].to_vec()
}

fn map(address: IpAddr) -> Vec<u8> {
    let subchannel =
        Subchannel { address, media_port: MEDIA, floor_port: FLOOR, audio_line: 1, floor_line: 2 };
    let tmgi = "000001".parse().expect("a TMGI");
    let map = Message::Map { group: GROUP.as_bytes(), tmgi, subchannel };
    map.build(Dialect::Mcmc, Ssrc(2)).finish().expect("a short message").to_vec()
}

fn tunnelled(port: u16, payload: &[u8]) -> Vec<u8> {
    let (from, to) = (([192, 0, 2, 1], port).into(), (BEARER, port).into());
    [ip::Headers::for_payload(from, to, Marking::default(), payload).as_bytes(), payload].concat()
}
