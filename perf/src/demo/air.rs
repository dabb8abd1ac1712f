//! What is on air, worked out from the packets that reach handsets.

use std::time::Duration;

use mbms_wire::subchannel::Message;
use mbms_wire::{Datagram, Ssrc, ip, rtp};

use super::follower::ListenerHandset;
use super::script::{FOLLOWED, LATE_JOINER, group_uri};
use crate::capture::Packet;
use crate::handset::{Floor, FloorState, Handset, Heard};

/// The SSRC of the demo's handsets, none of which talks.
pub(super) const SILENT: Ssrc = Ssrc(0);

/// A shorter gap in a talker's sequence numbers is loss; a longer one is time without a slot.
const LONGEST_LOSS: u16 = 10;

/// A handset for every group that the bearer maps, and what they have heard.
#[derive(Debug, Default)]
pub(super) struct BroadcastAudience {
    pub(super) groups: Vec<HeardGroup>,
    pub(super) bursts: Vec<HeardBurst>,
    /// In the order of their starts.
    pub(super) turns: Vec<SlotTurn>,
    pub(super) packets: usize,
    /// Packets that are unreadable, or on a port that no Map has named.
    pub(super) strays: usize,
    /// Voice of someone who was never given the floor.
    pub(super) unannounced: usize,
    pub(super) late_joiner: Option<LateJoiner>,
    /// One for each of the groups that have a listener.
    pub(super) followers: Vec<ListenerHandset>,
}

/// When a packet came. Its place in the order says exactly what came before what.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct ArrivalTime {
    pub(super) place: usize,
    pub(super) at: Duration,
}

#[derive(Debug)]
pub(super) struct HeardGroup {
    uri: Vec<u8>,
    handset: Handset,
    ports: [u16; 2],
    pub(super) name: String,
    pub(super) mapped: bool,
}

/// From a Floor Taken to the Floor Idle.
#[derive(Debug)]
pub(super) struct HeardBurst {
    pub(super) group: usize,
    pub(super) floor: Floor,
    pub(super) taken: ArrivalTime,
    pub(super) idle: Option<ArrivalTime>,
}

/// A stretch of a burst whose voice is on the bearer.
#[derive(Debug)]
pub(super) struct SlotTurn {
    pub(super) burst: usize,
    /// Whether it starts with the talker's first word.
    pub(super) from_start: bool,
    pub(super) first: ArrivalTime,
    pub(super) last: ArrivalTime,
    /// The RTP sequence numbers of its first and last packets.
    sequences: [u16; 2],
}

impl SlotTurn {
    /// Whether the talker's packet of this number belongs in the turn.
    pub(super) fn spans(&self, sequence: u16) -> bool {
        let [first, last] = self.sequences;
        sequence.wrapping_sub(first) <= last.wrapping_sub(first)
    }
}

/// A handset that misses all that is sent before it is switched on.
#[derive(Debug)]
pub(super) struct LateJoiner {
    handset: Handset,
    pub(super) group: String,
    pub(super) switched_on: Duration,
    /// When it learnt who is talking, and what it learnt.
    pub(super) learnt: Option<(Duration, Floor)>,
}

impl BroadcastAudience {
    pub(super) fn new() -> Self {
        let (uri, switched_on) = (group_uri(LATE_JOINER.0), LATE_JOINER.1);
        let (handset, group) = (Handset::new(&uri, SILENT), short_name(&uri).to_owned());
        let late_joiner = Some(LateJoiner { handset, group, switched_on, learnt: None });
        let followers = FOLLOWED.map(|group| ListenerHandset::new(&group_uri(group))).into();
        Self { late_joiner, followers, ..Self::default() }
    }

    /// Takes one MB2-U datagram.
    pub(super) fn receive(&mut self, packet: &Packet) {
        let now = ArrivalTime { place: self.packets, at: packet.at };
        self.packets += 1;
        let Ok(inner) = ip::parse(&packet.payload) else {
            self.strays += 1;
            return;
        };
        self.followers.iter_mut().for_each(|follower| follower.receive_broadcast(now.at, &inner));
        if let Some(late) = self.late_joiner.as_mut().filter(|late| now.at >= late.switched_on)
            && let Some(Heard::Floor(FloorState::Taken(floor))) =
                late.handset.receive_broadcast(now.at, &inner)
        {
            late.learnt.get_or_insert((now.at, floor));
        }
        let Some(group) = self.group_of(&inner) else {
            self.strays += 1;
            return;
        };
        match self.groups[group].handset.receive_broadcast(now.at, &inner) {
            Some(Heard::Mapped(_)) => self.groups[group].mapped = true,
            Some(Heard::Unmapped) => self.groups[group].mapped = false,
            Some(Heard::Floor(FloorState::Taken(floor))) => {
                self.end_bursts(group, now);
                self.bursts.push(HeardBurst { group, floor, taken: now, idle: None });
            }
            Some(Heard::Floor(FloorState::Idle)) => self.end_bursts(group, now),
            Some(Heard::Voice(header)) => self.hear_voice(group, header, now),
            _ => {}
        }
    }

    /// The name of a burst's group.
    pub(super) fn name(&self, burst: usize) -> &str {
        &self.groups[self.bursts[burst].group].name
    }

    fn group_of(&mut self, inner: &Datagram) -> Option<usize> {
        let Ok((Message::Map { group: uri, subchannel, .. }, _)) = Message::parse(inner.payload)
        else {
            return self.groups.iter().position(|group| group.ports.contains(&inner.to.port()));
        };
        self.groups.iter().position(|group| group.uri == uri).or_else(|| {
            self.groups.push(HeardGroup {
                uri: uri.to_vec(),
                handset: Handset::new(&String::from_utf8_lossy(uri), SILENT),
                ports: [subchannel.media_port, subchannel.floor_port],
                name: short_name(&uri.escape_ascii().to_string()).to_owned(),
                mapped: false,
            });
            Some(self.groups.len() - 1)
        })
    }

    fn end_bursts(&mut self, group: usize, now: ArrivalTime) {
        for burst in self.bursts.iter_mut().filter(|burst| burst.group == group) {
            burst.idle.get_or_insert(now);
        }
    }

    fn hear_voice(&mut self, group: usize, header: rtp::Header, now: ArrivalTime) {
        let is_theirs =
            |burst: &HeardBurst| burst.group == group && burst.floor.ssrc == Some(header.ssrc);
        let Some(burst) = self.bursts.iter().rposition(is_theirs) else {
            self.unannounced += 1;
            return;
        };
        let sequence = header.sequence;
        let goes_on = |turn: &SlotTurn| {
            !rtp::is_after(sequence, turn.sequences[1].wrapping_add(LONGEST_LOSS))
        };
        match self.turns.iter_mut().rfind(|turn| turn.burst == burst) {
            Some(turn) if goes_on(turn) => (turn.last, turn.sequences[1]) = (now, sequence),
            _ => {
                let (from_start, sequences) = (header.marker, [sequence; 2]);
                self.turns.push(SlotTurn { burst, from_start, first: now, last: now, sequences });
            }
        }
    }
}

/// `unit-1` for `sip:unit-1@example.org`.
pub(super) fn short_name(uri: &str) -> &str {
    let uri = uri.strip_prefix("sip:").unwrap_or(uri);
    uri.split_once('@').map_or(uri, |(user, _)| user)
}
