//! Real AMR-WB speech, encoded and sent by programs that are not ours.

use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};

use mbms_lab::Process;
use mbms_perf::site::Host;
use mbms_wire::rtp;

use crate::prerequisites::{allow, installed};
use crate::process::site_for;
use crate::run::{PATIENCE, Run};
use crate::setup::{FIRE, NORTH, Setup};

/// A frame at 12.65 kbit/s, after its one-byte header.
const FRAME_BYTES: usize = 32;

#[test]
fn speech_from_ffmpeg_crosses_af_xdp_frame_for_frame() {
    if !(allow(Setup::AF_XDP)
        && installed("espeak-ng", "--version", "eSpeak NG")
        && installed("ffmpeg", "-encoders", "libvo_amrwbenc"))
    {
        return;
    }
    let directory = tempfile::tempdir().unwrap();
    let folder = directory.path();
    let words = "Engine one to control, we are at the north gate.";
    finish(Process::spawn(tool(folder, "espeak-ng -w speech.wav").arg(words)));
    let encode = "-i speech.wav -ar 16000 -ac 1 -c:a libvo_amrwbenc -b:a 12650 speech.amr";
    finish(Process::spawn(&mut tool(folder, &format!("ffmpeg -v error {encode}"))));
    let file = fs::read(folder.join("speech.amr")).unwrap();
    let stored = Vec::from_iter(file.strip_prefix(b"#!AMR-WB\n").unwrap().chunks(1 + FRAME_BYTES));
    // ffmpeg holds each frame back until it has read the next, and so never sends the last.
    let sent = &stored[..stored.len() - 1];
    assert!(sent.len() > 100, "only {} frames of speech", sent.len());

    let site = site_for(Setup::AF_XDP);
    let mut run = Run::on(Setup::AF_XDP, &site);
    let send = "-re -i speech.amr -c copy -max_delay 20000 -f rtp";
    let mut sender = tool(folder, &format!("ffmpeg -v error {send} rtp://{}", run.port(FIRE, 0)));
    finish(site.on(Host::Server, || Process::spawn(&mut sender)));
    run.wait("all the speech", |run| frames(run).len() >= sent.len());

    run.stop(&[FIRE]);
    assert_eq!(frames(&run), sent);
}

/// The frames on the bearer as a file stores them: from RFC 4867 4.4 to 5.3.
fn frames(run: &Run) -> Vec<Vec<u8>> {
    let mut frames = Vec::new();
    for packet in run.voice(FIRE, NORTH) {
        let (_, payload) = rtp::Header::parse(packet).expect("RTP");
        let (contents, speech) = payload[1..].split_at((payload.len() - 1) / (1 + FRAME_BYTES));
        for (entry, frame) in contents.iter().zip(speech.chunks(FRAME_BYTES)) {
            frames.push([&[entry & 0x7f], frame].concat());
        }
    }
    frames
}

fn tool(folder: &Path, line: &str) -> Command {
    let mut words = line.split(' ');
    let mut command = Command::new(words.next().expect("a program"));
    command.args(words).current_dir(folder).stdin(Stdio::null()).stdout(Stdio::null());
    command
}

fn finish(process: std::io::Result<Process>) {
    let status = process.and_then(|mut process| process.wait_for(3 * PATIENCE));
    assert!(status.expect("a program that runs and ends").success());
}
