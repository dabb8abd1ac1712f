//! Real AMR-WB speech, encoded and sent by programs that are not ours.

use std::net::SocketAddr;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;
use std::{fs, io};

use mbms_lab::{Namespace, Process};
use mbms_perf::handset::{BUFFER, Handset, Tally};
use mbms_perf::site::{Host, Site};
use mbms_wire::floor::Indicator;
use mbms_wire::{Datagram, rtp};
use tempfile::TempDir;

use crate::prerequisites::{allow, installed};
use crate::process::site_for;
use crate::run::{PATIENCE, Run};
use crate::setup::{FIRE, Listener, NORTH, OVERLAPPING, SOUTH, SOUTHERN, Setup};

/// A frame at 12.65 kbit/s, after its one-byte header.
const FRAME_BYTES: usize = 32;

#[test]
fn speech_from_ffmpeg_crosses_af_xdp_frame_for_frame_with_its_first_report() {
    let Some(speech) = Speech::of("Engine one to control, we are at the north gate.") else {
        return;
    };
    let site = site_for(Setup::AF_XDP);
    let mut run = Run::on(Setup::AF_XDP, &site);
    finish(speech.send(&site, run.port(FIRE, 0)));
    run.wait("all the speech", |run| frames(run.voice(FIRE, NORTH)).len() >= speech.frames.len());

    let counters = run.stop(&[FIRE]);
    assert_eq!(frames(run.voice(FIRE, NORTH)), speech.frames);
    // ffmpeg's first sender report comes just before its first RTP, and so counts no packet.
    let packet_counts = Vec::from_iter(run.reports(FIRE, NORTH).into_iter().map(|it| &it[20..24]));
    assert_eq!(packet_counts.first(), Some(&&[0; 4][..]));
    assert_eq!(counters.forwarded, counters.received, "{:?}", counters.dropped);
}

#[test]
fn speech_that_is_pre_empted_and_promoted_reaches_a_handset_frame_for_frame() {
    const PACKETS_IN_EACH_PART: usize = 25;
    let words = "Engine one to control, we are at the north gate and the road behind us is \
                 blocked, so send the second ladder round by the river and wait at the bridge.";
    let Some(speech) = Speech::of(words) else { return };
    let site = site_for(Setup::AF_XDP);
    let mut run = Run::warmed_up(Setup::AF_XDP, &site);
    let sender = speech.send(&site, run.port(OVERLAPPING, 0));
    run.wait("speech on the bearer alone", |run| by_one_path(run).0.len() >= PACKETS_IN_EACH_PART);
    let mut emergency = run.call(SOUTHERN, Indicator::EMERGENCY);
    run.wait("speech by unicast alone", |run| by_one_path(run).1.len() >= PACKETS_IN_EACH_PART);
    run.end(&mut emergency);
    finish(sender);
    run.wait("all the speech", |run| {
        let total = run.voice(OVERLAPPING, SOUTH).into_iter().chain(by_one_path(run).1);
        frames(total).len() >= speech.frames.len()
    });
    run.stop(&[OVERLAPPING, SOUTHERN]);

    // All of one path comes before any of the other, which is the worst that skew can do.
    let mut handset = Handset::new(&OVERLAPPING.uri(), Listener::Covered.talker().ssrc());
    for packet in run.unicast_voice(Listener::Covered) {
        handset.receive_unicast(Duration::ZERO, packet);
    }
    for (to, payload) in &run.air {
        let from = run.port(OVERLAPPING, 0);
        handset.receive_broadcast(Duration::ZERO, &Datagram { from, to: *to, payload });
    }
    let played = Vec::from_iter(handset.play(BUFFER));
    assert_eq!(frames(played.iter().map(Vec::as_slice)), speech.frames);
    assert!(matches!(handset.tally(), Tally { missed: 0, played_twice: 0, discarded: 1.., .. }));
    let (bearer_alone, unicast_alone) = by_one_path(&run);
    assert!(unicast_alone.len() >= PACKETS_IN_EACH_PART, "the burst was not pre-empted");
    assert_eq!(bearer_alone.last().copied(), played.last().map(Vec::as_slice), "nor promoted");
}

/// An encoded sentence.
pub(crate) struct Speech {
    directory: TempDir,
    /// Those that ffmpeg sends, as the file stores them.
    pub(crate) frames: Vec<Vec<u8>>,
}

impl Speech {
    pub(crate) fn of(words: &str) -> Option<Self> {
        if !(allow(Setup::AF_XDP)
            && installed("espeak-ng", "--version", "eSpeak NG")
            && installed("ffmpeg", "-encoders", "libvo_amrwbenc"))
        {
            return None;
        }
        let directory = tempfile::tempdir().expect("a temporary directory");
        let folder = directory.path();
        finish(Process::spawn(tool(folder, "espeak-ng -w speech.wav").arg(words)));
        let encode = "-i speech.wav -ar 16000 -ac 1 -c:a libvo_amrwbenc -b:a 12650 speech.amr";
        finish(Process::spawn(&mut tool(folder, &format!("ffmpeg -v error {encode}"))));
        let file = fs::read(folder.join("speech.amr")).expect("the encoded speech");
        let stored = file.strip_prefix(b"#!AMR-WB\n").expect("AMR-WB").chunks(1 + FRAME_BYTES);
        let mut frames = Vec::from_iter(stored.map(<[u8]>::to_vec));
        // ffmpeg holds each frame back until it has read the next, and so never sends the last.
        frames.pop();
        assert!(frames.len() > 100, "only {} frames of speech", frames.len());
        Some(Self { directory, frames })
    }

    /// Starts sending it from the server's host, in real time.
    pub(crate) fn send(&self, site: &Site, to: SocketAddr) -> io::Result<Process> {
        self.send_from(site.namespace(Host::Server).expect("a namespace"), to)
    }

    pub(crate) fn send_from(&self, host: &Namespace, to: SocketAddr) -> io::Result<Process> {
        let send = "-re -i speech.amr -c copy -max_delay 20000 -f rtp";
        let mut sender = tool(self.directory.path(), &format!("ffmpeg -v error {send} rtp://{to}"));
        host.spawn(&mut sender)
    }
}

/// The packets that reached the covered listener on the bearer alone, and by unicast alone.
fn by_one_path(run: &Run) -> (Vec<&[u8]>, Vec<&[u8]>) {
    let (bearer, unicast) = (run.voice(OVERLAPPING, SOUTH), run.unicast_voice(Listener::Covered));
    let bearer_alone = bearer.iter().copied().filter(|packet| !unicast.contains(packet)).collect();
    (bearer_alone, unicast.into_iter().filter(|packet| !bearer.contains(packet)).collect())
}

/// The frames in RTP packets as a file stores them: from RFC 4867 4.4 to 5.3.
pub(crate) fn frames<'a>(packets: impl IntoIterator<Item = &'a [u8]>) -> Vec<Vec<u8>> {
    let mut frames = Vec::new();
    for packet in packets {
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

pub(crate) fn finish(process: io::Result<Process>) {
    let status = process.and_then(|mut process| process.wait_for(3 * PATIENCE));
    assert!(status.expect("a program that runs and ends").success());
}
