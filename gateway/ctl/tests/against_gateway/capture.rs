//! Capturing packets.

use std::fs;
use std::io::Read;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::mpsc::Receiver;
use std::thread;
use std::time::{Duration, Instant};

use mbms_lab::Process;
use pcap_file::pcapng::{Block, PcapNgReader};
use tempfile::TempDir;

use crate::explain::{VOICE, send};
use crate::rig::{Gateway, PATIENCE, assert_fails, lines, success};

#[test]
fn tshark_reads_both_directions_and_the_reason_for_a_drop() {
    let gateway = Gateway::with_group();
    let directory = TempDir::new().unwrap();
    let file = directory.path().join("fire.pcapng");
    let flags = format!("--group fire --count 6 -w {}", file.display());
    let (mut capture, notes) = start(&gateway, &flags);
    send(&gateway, "127.0.0.9", b"hello");
    send(&gateway, "127.0.0.1", VOICE);
    assert!(capture.wait_for(PATIENCE).unwrap().success());
    assert_eq!(notes.recv().unwrap(), "note: 6 packets written, 0 missed; --count is reached");
    assert_eq!(fs::metadata(&file).unwrap().permissions().mode() & 0o777, 0o600);

    let inbound = tshark(&file, "frame.packet_flags_direction == 1");
    assert_eq!(inbound.len(), 2, "{inbound:?}");
    assert!(inbound[0].starts_with("127.0.0.9\t20000\tdropped: stranger. The"), "{inbound:?}");
    assert_eq!(inbound[1], "127.0.0.1\t20000\t");
    let outbound = tshark(&file, r#"frame.packet_flags_direction == 2 && frame contains "speech""#);
    assert_eq!(outbound.len(), 1, "{outbound:?}");
    assert!(outbound[0].contains(&gateway.bmsc.local_addr().unwrap().port().to_string()));
}

#[test]
fn a_pipe_gets_each_packet_at_once() {
    let gateway = Gateway::with_group();
    let (mut capture, _notes) = start(&gateway, "--bearer north");
    send(&gateway, "127.0.0.9", b"hello");
    let mut reader = PcapNgReader::new(capture.stdout.take().unwrap()).unwrap();
    let packet = loop {
        if let Block::EnhancedPacket(packet) = reader.next_block().unwrap().unwrap().0 {
            break packet.data.to_vec();
        }
    };
    assert!(packet.ends_with(b"hello"));
    assert!(capture.try_wait().unwrap().is_none());
}

#[test]
fn the_duration_ends_a_silent_capture_with_a_valid_file() {
    let gateway = Gateway::with_group();
    let (mut capture, _notes) = start(&gateway, "--group fire --duration 200ms");
    assert!(capture.wait_for(Duration::from_secs(30)).unwrap().success());
    let mut file = Vec::new();
    capture.stdout.take().unwrap().read_to_end(&mut file).unwrap();
    let mut reader = PcapNgReader::new(&file[..]).unwrap();
    assert!(matches!(reader.next_block().unwrap().unwrap().0, Block::InterfaceDescription(_)));
    assert!(reader.next_block().is_none());
}

#[test]
fn a_refused_capture_leaves_its_file_alone() {
    let gateway = Gateway::with_group();
    let directory = TempDir::new().unwrap();
    let file = directory.path().join("earlier.pcapng");
    fs::write(&file, "earlier").unwrap();
    for (flags, code, complaint) in [
        ("--group police", 4, "police"),
        ("--bearer south", 4, "south"),
        ("--group fire --count 1000001", 6, "max_packets"),
        ("--group fire --duration 2h", 6, "an hour"),
        ("--group fire --bearer north", 2, "cannot be used with"),
    ] {
        assert_fails(gateway.command(&format!("capture {flags} -w")).arg(&file), code, complaint);
    }
    assert_eq!(fs::read(&file).unwrap(), b"earlier");
}

#[test]
fn a_fifth_capture_is_refused_until_one_closes() {
    let gateway = Gateway::with_group();
    let mut captures: Vec<_> = (0..4).map(|_| start(&gateway, "--group fire")).collect();
    let mut fifth = gateway.command("capture --bearer north --duration 10ms");
    assert_fails(&mut fifth, 7, "4 captures");
    captures[0].0.kill().unwrap();
    let deadline = Instant::now() + Duration::from_secs(20);
    while !fifth.output().unwrap().status.success() {
        assert!(Instant::now() < deadline, "the closed capture keeps its place");
        thread::sleep(Duration::from_millis(20));
    }
}

/// Returns once it has begun, with its later notes.
fn start(gateway: &Gateway, flags: &str) -> (Process, Receiver<String>) {
    let mut command = gateway.command(&format!("capture {flags}"));
    let mut process =
        Process::spawn(command.stdout(Stdio::piped()).stderr(Stdio::piped())).unwrap();
    let notes = lines(process.stderr.take().unwrap());
    let first = notes.recv_timeout(PATIENCE).unwrap();
    assert!(first.starts_with("note: capturing"), "{first}");
    (process, notes)
}

fn tshark(file: &Path, filter: &str) -> Vec<String> {
    let mut command = Command::new("tshark");
    command.args("-n -T fields -e ip.src -e udp.dstport -e frame.comment".split(' '));
    success(command.args(["-Y", filter, "-r"]).arg(file)).lines().map(Into::into).collect()
}
