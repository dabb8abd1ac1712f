//! tshark reads what the gateway sends on M1 and SGi-mb.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};
use std::time::{Duration, SystemTime};

use mbms_control_api::v1::*;
use mbms_perf::server::Talker;
use mbms_perf::site::Host;

use super::capture::Capture;
use super::{installed, rig_in_namespaces};
use crate::rig::{PATIENCE, Rig};

const M1_GROUP: Ipv4Addr = Ipv4Addr::new(232, 0, 0, 1);
const GTP_PORT: u16 = 2152;
const FRAMES: usize = 5;
const SEQUENCE: Duration = Duration::from_millis(40);
const DELAY: Duration = Duration::from_millis(500);
const PERIOD: Duration = Duration::from_secs(600);
const EPOCH: Duration = Duration::from_millis(1_700_000_123_450);

const SGIMB: &str = "-d udp.port==2152,sync -d udp.port==41000-41099,rtp";
const M1: &str = "-o gtp.dissect_tpdu_as:SYNC -d udp.port==41000-41099,rtp";
const M1_WITHOUT_SYNC: &str = "-d udp.port==41000-41099,rtp";

#[tokio::test]
async fn sgimb_is_sound_and_has_the_header_crc_that_tshark_computes() {
    let Some(mut radio) = Radio::on_sgimb(timing()).await else { return };
    radio.talk();
    radio.hear_the_sequence_close(0);
    radio.assert_carries_the_voice();
    radio.assert_sync_is_sound(&["0", "1"]);
}

#[tokio::test]
async fn m1_is_sound_and_has_the_header_crc_that_tshark_computes() {
    let Some(mut radio) = Radio::on_m1(Some(timing())).await else { return };
    radio.talk();
    radio.hear_the_sequence_close(8);
    radio.assert_carries_the_voice();
    radio.assert_gtp_is_sound();
    radio.assert_sync_is_sound(&["0", "1"]);
}

#[tokio::test]
async fn m1_without_sync_has_the_ip_packet_right_behind_gtp() {
    let Some(mut radio) = Radio::on_m1(None).await else { return };
    radio.talk();
    radio.assert_carries_the_voice();
    radio.assert_gtp_is_sound();
    let layers = radio.capture.values("rtp", "frame.protocols");
    assert!(layers.iter().all(|all| all.contains(":gtp:ip:udp:rtp")), "{layers:?}");
}

#[tokio::test]
async fn type_3_numbered_as_last_lists_the_lengths_that_tshark_measures() {
    let packet_number = PacketNumber::Last.into();
    let timing = SyncTiming { closing_type: 3, packet_number, ..timing() };
    let Some(mut radio) = Radio::on_sgimb(timing).await else { return };
    radio.talk();
    radio.hear_the_sequence_close(0);
    radio.assert_carries_the_voice();
    radio.assert_sync_is_sound(&["1", "3"]);
    let listed = radio.capture.rows("sync.type == 3", "sync.length_of_packet").join(",");
    let measured = radio.capture.tshark("sync.type == 1", "-T fields -E occurrence=l -e ip.len");
    assert_eq!(Vec::from_iter(listed.split(',')), Vec::from_iter(measured.lines()));
}

/// Also shows that a complaint would not pass the other tests unseen.
#[tokio::test]
async fn type_3_numbered_by_count_is_malformed_to_tshark() {
    let timing = SyncTiming { closing_type: 3, ..timing() };
    let Some(mut radio) = Radio::on_sgimb(timing).await else { return };
    radio.talk();
    radio.hear_the_sequence_close(0);
    assert_eq!(radio.capture.complaints("sync.type == 1"), BTreeSet::new());
    let complaints = radio.capture.complaints("sync.type == 3");
    assert!(complaints.iter().any(|text| text.contains("Malformed")), "{complaints:?}");
}

#[tokio::test]
async fn time_stamps_follow_the_clock_before_and_after_a_restart() {
    let Some(mut radio) = Radio::on_sgimb(timing()).await else { return };
    let mut spans = radio.talk();
    radio.rig.restart();
    spans.extend(radio.talk());

    let stamps = radio.capture.rows("rtp", "sync.timestamp");
    assert_eq!(stamps.len(), spans.len());
    for (stamp, [sent, heard]) in stamps.iter().zip(spans) {
        // The gateway's reading of the clock may be a little older than the packet.
        let [first, last] = [sent - SEQUENCE, heard].map(|time| {
            let since_epoch = time.duration_since(SystemTime::UNIX_EPOCH + EPOCH).unwrap();
            (since_epoch + DELAY).as_nanos().div_ceil(SEQUENCE.as_nanos())
        });
        let fitting = (first..=last).map(|number| number * SEQUENCE.as_millis());
        let fitting = Vec::from_iter(fitting.map(|start| start % PERIOD.as_millis()));
        assert!(fitting.contains(&stamp.parse().unwrap()), "{stamp} is not in {fitting:?}");
    }
}

fn timing() -> SyncTiming {
    SyncTiming {
        sequence: Some(SEQUENCE.try_into().unwrap()),
        delay: Some(DELAY.try_into().unwrap()),
        epoch: Some((SystemTime::UNIX_EPOCH + EPOCH).into()),
        clock: SyncClock::Utc.into(),
        ..Default::default()
    }
}

/// A gateway with one group on one bearer, and the far end of that bearer.
struct Radio {
    rig: Rig,
    group: Group,
    socket: UdpSocket,
    talker: Talker,
    capture: Capture,
    /// The RTP sequence numbers of the voice that was sent.
    spoken: Vec<String>,
}

impl Radio {
    async fn on_sgimb(timing: SyncTiming) -> Option<Self> {
        let rig = installed("tshark").then(Rig::start)?;
        let socket = rig.site.bind(Host::BmSc, rig.site.addresses.bmsc).unwrap();
        let (kind, to) = (EgressKind::Sgimb.into(), socket.local_addr().unwrap().to_string());
        let egress = Egress { kind, to, timing: Some(timing.into()), ..Default::default() };
        Some(Self::new(rig, socket, egress, SGIMB).await)
    }

    async fn on_m1(timing: Option<SyncTiming>) -> Option<Self> {
        let rig = installed("tshark").then(rig_in_namespaces)??;
        let to = SocketAddr::from((M1_GROUP, GTP_PORT));
        let socket = rig.site.on(Host::BmSc, || UdpSocket::bind(to)).unwrap();
        let IpAddr::V4(interface) = rig.site.addresses.bmsc else { unreachable!() };
        socket.join_multicast_v4(&M1_GROUP, &interface).unwrap();
        let options = if timing.is_some() { M1 } else { M1_WITHOUT_SYNC };
        let egress = Egress {
            kind: EgressKind::M1.into(),
            to: to.to_string(),
            interface: rig.site.interfaces()[0].into(),
            teid: Some(0x8102_0304),
            sync: Some(timing.is_some()),
            timing: timing.map(Into::into),
            ..Default::default()
        };
        Some(Self::new(rig, socket, egress, options).await)
    }

    async fn new(rig: Rig, socket: UdpSocket, egress: Egress, options: &'static str) -> Self {
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        let bearer = Bearer { egress: Some(egress), ..rig.bearer("north") };
        rig.api.create_bearer(bearer).await.unwrap();
        let (group, capture) = (rig.add_group("fire").await, Capture::with_options(options));
        Self { rig, group, socket, talker: Talker::new(1), capture, spoken: Vec::new() }
    }

    /// Returns when each frame was sent, and when it was heard.
    fn talk(&mut self) -> Vec<[SystemTime; 2]> {
        let speak = |_| {
            let (frame, sent) = (self.talker.voice(), SystemTime::now());
            self.spoken.push(u16::from_be_bytes([frame[2], frame[3]]).to_string());
            self.rig.air.send(&self.group, &frame);
            self.hear_until(|datagram| datagram.ends_with(&frame));
            [sent, SystemTime::now()]
        };
        (0..FRAMES).map(speak).collect()
    }

    fn hear_the_sequence_close(&mut self, sync_offset: usize) {
        self.hear_until(|datagram| datagram[sync_offset] >> 4 != 1);
    }

    fn hear_until(&mut self, is_last: impl Fn(&[u8]) -> bool) {
        let mut buffer = [0; 2048];
        loop {
            let length = mbms_lab::uninterrupted(|| self.socket.recv(&mut buffer)).unwrap();
            self.capture.add_udp(GTP_PORT, &buffer[..length]);
            if is_last(&buffer[..length]) {
                return;
            }
        }
    }

    fn assert_carries_the_voice(&self) {
        assert_eq!(self.capture.complaints("frame"), BTreeSet::new());
        assert_eq!(self.capture.rows("rtp && ip.dst == 239.1.0.1", "rtp.seq"), self.spoken);
    }

    fn assert_gtp_is_sound(&self) {
        let fields =
            "-T fields -E occurrence=f -e gtp.message -e gtp.teid -e gtp.length -e udp.length";
        for row in self.capture.tshark("frame", fields).lines() {
            let row = Vec::from_iter(row.split('\t'));
            let [gtp, udp] = [row[2], row[3]].map(|length| length.parse::<u16>().unwrap());
            assert_eq!((row[0], row[1], 8 + 8 + gtp), ("0xff", "0x81020304", udp));
        }
    }

    fn assert_sync_is_sound(&self, types: &[&str]) {
        // An empty sequence has no last packet to number, so type 0 may close it in any case.
        let filter = "!(sync.type == 0 && sync.elapsed_octet_ctr == 0)";
        assert_eq!(Vec::from_iter(self.capture.values(filter, "sync.type")), types);
        // The CRC that tshark computes is in no field, only in this text.
        let details = self.capture.tshark("sync.type == 1", "-V");
        let crcs = Vec::from_iter(details.lines().filter_map(|l| l.split_once("Header CRC: 0x")));
        assert!(crcs.len() >= FRAMES, "{details}");
        for (_, text) in crcs {
            let (ours, theirs) = text.split_once(" [Calculated CRC 0x").expect(text);
            let number = |digits| u8::from_str_radix(digits, 16).expect(text);
            assert_eq!(number(ours), number(theirs.trim_end_matches(']')));
        }
    }
}
