//! The `mbms-perf` program, run as a user runs it.

use std::fs;
use std::io::{BufRead, BufReader};
use std::net::{SocketAddr, UdpSocket};
use std::process::{Command, Stdio};
use std::time::Duration;

use mbms_lab::Process;
use mbms_perf::server::{Server, Talker};
use mbms_wire::floor::Indicator;
use mbms_wire::subchannel::{Dialect, Message, Subchannel};
use mbms_wire::{Marking, Ssrc, ip};

const PROGRAM: &str = env!("CARGO_BIN_EXE_mbms-perf");
const PATIENCE: Duration = Duration::from_secs(20);
const GROUP: &str = "sip:fire-1@example.org";

#[test]
fn listen_names_the_talker_and_plays_only_its_own_group() {
    let directory = tempfile::tempdir().unwrap();
    let player = UdpSocket::bind("127.0.0.1:0").unwrap();
    player.set_read_timeout(Some(PATIENCE)).unwrap();
    let play = player.local_addr().unwrap();
    let arguments = format!("listen --mb2u 127.0.0.1:0 --group {GROUP} --play {play} --sdp a.sdp");
    let mut command = Command::new(PROGRAM);
    command.args(arguments.split(' ')).current_dir(&directory).stdout(Stdio::piped());
    let mut listener = Process::spawn(&mut command).unwrap();
    let mut lines = BufReader::new(listener.stdout.take().unwrap()).lines().map(Result::unwrap);
    let mb2u: SocketAddr = lines.next().unwrap().split(' ').nth(2).unwrap().parse().unwrap();

    let address = [239, 1, 0, 1].into();
    let subchannel =
        Subchannel { address, media_port: 5002, floor_port: 5004, audio_line: 1, floor_line: 2 };
    let map = Message::Map { group: GROUP.as_bytes(), tmgi: "000001".parse().unwrap(), subchannel };
    let mut talker = Talker::new(7);
    let (taken, voice) =
        (Server::new(Ssrc(1)).taken(&talker, Indicator::EMERGENCY), talker.voice());
    player.send_to(b"not a packet", mb2u).unwrap();
    for (port, payload) in [
        (5000, map.build(Dialect::Mcmc, Ssrc(2)).finish().unwrap()),
        (5004, &taken),
        (5006, &Talker::new(8).voice()),
        (5002, &voice),
    ] {
        let to = SocketAddr::new(address, port);
        let headers = ip::Headers::for_payload(play, to, Marking::default(), payload);
        player.send_to(&[headers.as_bytes(), payload].concat(), mb2u).unwrap();
    }
    let mut played = [0; 100];
    let length = player.recv(&mut played).unwrap();
    assert_eq!(played[..length], voice);

    assert!(listener.terminate(PATIENCE).unwrap().success());
    let text = Vec::from_iter(lines).join("\n");
    assert!(text.contains("sip:unit-7@example.org is talking (emergency)"), "{text}");
    assert!(text.ends_with("Datagrams: 5; the group's voice: 1; not MB2-U: 1."), "{text}");
    let description = fs::read_to_string(directory.path().join("a.sdp")).unwrap();
    assert!(description.contains(&format!("m=audio {} RTP/AVP 97\r\n", play.port())));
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
