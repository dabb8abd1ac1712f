//! What the emulated servers do, and the gateway's configuration for it.

use std::net::SocketAddr;
use std::time::Duration;

use mbms_wire::Ssrc;
use mbms_wire::floor::Indicator;

use crate::bmsc::REALM;
use crate::server::{self, FRAME, Server, Talker};
use crate::site::Site;

pub(super) const GROUPS: u16 = 20;
pub(super) const SLOTS: usize = 4;
pub(super) const KBIT_PER_SECOND: usize = 260;
pub(super) const GENERAL_PORT: u16 = 41_000;
pub(super) const LENGTH: Duration = Duration::from_secs(15);
/// The late handset's group, and when it is switched on.
pub(super) const LATE_JOINER: (u16, Duration) = (1, Duration::from_millis(7600));
/// The groups that have a listener: the fifth talker's, and the one that is pre-empted.
pub(super) const FOLLOWED: [u16; 2] = [7, 3];

/// Group `n` belongs to service `n % 4`, and has its priority.
const SERVICES: [(&str, u8); 4] = [("fire", 5), ("police", 5), ("medic", 5), ("transit", 1)];

/// Group, kind of call, and start and end in milliseconds.
type DemoBurst = (u16, Indicator, u64, u64);

const STORY: [DemoBurst; 7] = [
    (0, Indicator::NORMAL, 200, 3700),
    (1, Indicator::NORMAL, 700, 9200),
    (2, Indicator::NORMAL, 1200, 8700),
    (3, Indicator::NORMAL, 1700, 9200),
    (7, Indicator::NORMAL, 2200, 5150),
    (4, Indicator::NORMAL, 5200, 8700),
    (6, Indicator::EMERGENCY, 5700, 7200),
];

/// One datagram for a server to send.
#[derive(Clone, Debug)]
pub(super) struct ScriptedDatagram {
    pub(super) at: Duration,
    /// The gateway's port, counted from the first group's.
    pub(super) port: u16,
    pub(super) payload: Vec<u8>,
}

/// The story, and then a short call in each remaining group, in order of time.
pub(super) fn cues() -> Vec<ScriptedDatagram> {
    let others = (0..GROUPS).filter(|&group| STORY.iter().all(|burst| burst.0 != group));
    let starts = (9300..).step_by(350);
    let others = others.zip(starts).map(|(group, at)| (group, Indicator::NORMAL, at, at + 1200));
    let mut cues: Vec<ScriptedDatagram> =
        STORY.into_iter().chain(others).zip(1..).flat_map(cues_of).collect();
    cues.sort_by_key(|cue| cue.at);
    cues
}

pub(super) fn group_uri(group: u16) -> String {
    format!("sip:{}@example.org", group_id(group))
}

/// The voice that a group's server sends.
pub(super) fn voice(group: u16) -> Vec<Vec<u8>> {
    cues().into_iter().filter(|cue| cue.port == 2 * group).map(|cue| cue.payload).collect()
}

/// `bmsc` takes MB2-C, and `listeners` are the handsets of the [`FOLLOWED`] groups.
pub(super) fn configuration(site: &Site, bmsc: SocketAddr, listeners: &[SocketAddr]) -> String {
    let (addresses, interfaces) = (site.addresses, site.interfaces());
    let backend = if interfaces.is_empty() { "auto" } else { "af_xdp" };
    let (gateway, server) = (addresses.gateway[0], addresses.server);
    let mut text = format!(
        r#"[control]
listen = []

[metrics]
listen = []

[data_plane]
backend = "{backend}"
address = "{gateway}"
interfaces = {interfaces:?}

[[bmsc]]
id = "lab"
peers = ["{bmsc}"]
realm = "{REALM}"

[[bearer]]
id = "north"
bmsc = "lab"
service_areas = [1]
multicast = "239.1.0.1"
general_port = {GENERAL_PORT}
max_groups = {GROUPS}
max_bursts = {SLOTS}
bitrate = "{KBIT_PER_SECOND} kbit/s"
dialect = "mccp"  # the form of Map that Wireshark decodes
"#
    );
    for group in 0..GROUPS {
        let (id, uri, (_, priority)) = (group_id(group), group_uri(group), service(group));
        let port = addresses.first_port + 2 * group;
        text += &format!(
            r#"
[[group]]
id = "{id}"
uri = "{uri}"
bearers = ["north"]
priority = {priority}
server = ["{server}"]
port = {port}
"#
        );
        if let Some((_, media)) = FOLLOWED.iter().zip(listeners).find(|(it, _)| **it == group) {
            text += &format!(
                r#"listeners = [
  {{ user = "sip:listener-{group}@example.org", media = "{media}", bearers = ["north"] }},
]
"#
            );
        }
    }
    text
}

fn service(group: u16) -> (&'static str, u8) {
    SERVICES[usize::from(group) % SERVICES.len()]
}

fn group_id(group: u16) -> String {
    format!("{}-{}", service(group).0, usize::from(group) / SERVICES.len() + 1)
}

fn cues_of(((group, indicator, start, end), unit): (DemoBurst, u16)) -> Vec<ScriptedDatagram> {
    let (start, end) = (Duration::from_millis(start), Duration::from_millis(end));
    let (mut server, mut talker) = (Server::new(Ssrc(group.into())), Talker::new(unit));
    let mut cues = Vec::new();
    for (at, state) in [(start, server.taken(&talker, indicator)), (end, server.idle())] {
        // A server sends each participant a copy, and may ask any of them for an answer.
        let copies = [state.clone(), server::wanting_ack(&state), state];
        cues.extend(copies.map(|payload| ScriptedDatagram { at, port: 2 * group + 1, payload }));
    }
    let frames = (1..).map(|frame| start + FRAME * frame).take_while(|&at| at < end);
    cues.extend(frames.map(|at| ScriptedDatagram { at, port: 2 * group, payload: talker.voice() }));
    cues
}
