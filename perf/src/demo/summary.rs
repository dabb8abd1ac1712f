//! The demo's verdict: what came out of the gateway, held against what went in.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use mbms_wire::floor::{self, Kind};
use mbms_wire::{ip, rtcp, rtp};

use super::air::{BroadcastAudience, SlotTurn};
use super::follower::{FramePath, ListenerHandset};
use super::script::{self, FOLLOWED, GROUPS, KBIT_PER_SECOND, SLOTS};
use super::timeline::{DemoTimeline, TimelineEvent};
use crate::air::{ArrivalOrder, RateMeter, SeenVoicePackets, StateOrder, is_copy};
use crate::capture::Packet;

/// How far the time of a change of hands may differ between the servers' side and the bearer.
const SKEW: Duration = Duration::from_millis(250);

/// Every datagram of a run.
#[derive(Clone, Debug, Default)]
pub(super) struct PacketRecord {
    /// From the servers.
    pub(super) sent: Vec<Packet>,
    /// To the servers.
    pub(super) answers: Vec<Packet>,
    /// To the BM-SC.
    pub(super) bearer: Vec<Packet>,
    /// To each listener.
    pub(super) unicast: [Vec<Packet>; FOLLOWED.len()],
}

#[derive(Debug)]
pub(super) struct DemoSummary {
    pub(super) checks: Vec<DemoCheck>,
    /// The median and 99th percentile of voice, from server to BM-SC.
    pub(super) delay: Option<[Duration; 2]>,
}

#[derive(Debug)]
pub(super) struct DemoCheck {
    pub(super) name: &'static str,
    pub(super) passed: bool,
    pub(super) finding: String,
}

impl DemoSummary {
    pub(super) fn of(record: &PacketRecord, air: &BroadcastAudience) -> Self {
        let timeline = DemoTimeline::of(air);
        let voice = VoiceComparison::of(record);
        let longest_delay = voice.delays.last().copied().unwrap_or_default();
        let checks = [
            ("slots", slots(&timeline)),
            ("bit rate", bit_rate(&record.bearer, longest_delay)),
            ("voice", voice.intact(air)),
            ("loss", voice.loss(air)),
            ("floor", states(record)),
            ("acks", acks(record)),
            ("maps", maps(air)),
            ("waiting", promotion(&timeline)),
            ("fifth talker", unbroken(&air.followers[0], FOLLOWED[0])),
            ("emergency", emergency(&timeline)),
            ("pre-empted", unbroken(&air.followers[1], FOLLOWED[1])),
            ("late entry", late_entry(&timeline)),
        ];
        let checks = checks.map(|(name, (passed, finding))| DemoCheck { name, passed, finding });
        Self { checks: checks.into(), delay: voice.delay() }
    }

    pub(super) fn passed(&self) -> bool {
        self.checks.iter().all(|check| check.passed)
    }
}

/// Whether a check passed, and what it found.
type CheckResult = (bool, String);

/// Each voice packet that came out, matched byte for byte with one that went in.
struct VoiceComparison<'a> {
    /// When those that never came out were sent.
    missing: HashMap<&'a [u8], Duration>,
    delays: Vec<Duration>,
    /// Changed, repeated or out of order.
    faulty: usize,
}

impl<'a> VoiceComparison<'a> {
    fn of(record: &'a PacketRecord) -> Self {
        let sent = record.sent.iter().filter(|packet| !rtcp::is_rtcp(&packet.payload));
        let sent: HashMap<_, _> =
            sent.zip(0..).map(|(it, index)| (&it.payload[..], (index, it.at))).collect();
        let missing = sent.iter().map(|(&payload, &(_, at))| (payload, at)).collect();
        let mut voice = Self { missing, delays: Vec::new(), faulty: 0 };
        let mut talkers = HashMap::<_, SeenVoicePackets>::new();
        for (at, payload) in untunnelled(record).filter(|(_, payload)| !rtcp::is_rtcp(payload)) {
            voice.delays.extend(voice.missing.remove(payload).map(|sent| at.saturating_sub(sent)));
            let known = sent.get(payload).zip(rtp::Header::parse(payload).ok());
            let arrival =
                known.map(|(sent, (rtp, _))| talkers.entry(rtp.ssrc).or_default().hear(sent.0));
            voice.faulty += usize::from(arrival != Some(ArrivalOrder::InOrder));
        }
        voice.delays.sort();
        voice
    }

    fn intact(&self, air: &BroadcastAudience) -> CheckResult {
        let (heard, faulty) = (self.delays.len(), self.faulty + air.unannounced);
        let finding = format!("{heard} frames; {faulty} changed, repeated or misplaced");
        (heard > 0 && faulty == 0, finding)
    }

    /// A frame may be missing only outside its talker's turns, and if others held every slot.
    fn loss(&self, air: &BroadcastAudience) -> CheckResult {
        let is_lost = |&(payload, &at): &(&&[u8], &Duration)| {
            let Ok((header, _)) = rtp::Header::parse(payload) else { return false };
            let is_own = |turn: &SlotTurn| air.bursts[turn.burst].floor.ssrc == Some(header.ssrc);
            let is_near = |turn: &SlotTurn| turn.first.at <= at + SKEW && at <= turn.last.at + SKEW;
            air.turns.iter().any(|turn| is_own(turn) && turn.spans(header.sequence))
                || air.turns.iter().filter(|turn| !is_own(turn) && is_near(turn)).count() < SLOTS
        };
        let lost = self.missing.iter().filter(is_lost).count();
        let waited = self.missing.len() - lost;
        (lost == 0, format!("{lost} frames lost; {waited} kept off the bearer while it was full"))
    }

    fn delay(&self) -> Option<[Duration; 2]> {
        let percentile = |percent: usize| self.delays.get(self.delays.len() * percent / 100);
        Some([*percentile(50)?, *percentile(99)?])
    }
}

fn untunnelled(record: &PacketRecord) -> impl Iterator<Item = (Duration, &[u8])> {
    let packets = record.bearer.iter();
    packets.filter_map(|packet| Some((packet.at, ip::parse(&packet.payload).ok()?.payload)))
}

fn slots(timeline: &DemoTimeline) -> CheckResult {
    let (most, bursts) = (timeline.slots.len(), timeline.air.bursts.len());
    (most <= SLOTS, format!("{bursts} bursts; at most {most} on air at once, of {SLOTS} allowed"))
}

fn bit_rate(bearer: &[Packet], longest_delay: Duration) -> CheckResult {
    let mut meter = RateMeter::new(1e3 * KBIT_PER_SECOND as f64);
    bearer.iter().for_each(|packet| meter.hear(packet.at, &packet.payload));
    let (peak, passed) = (meter.busiest_second.div_ceil(1000), !meter.is_over_rate(longest_delay));
    (passed, format!("{peak} kbit in the busiest second, on a {KBIT_PER_SECOND} kbit/s bearer"))
}

/// Every state goes out as its server wrote it, less the ack bit and the server's SSRC, and never
/// after a newer one.
fn states(record: &PacketRecord) -> CheckResult {
    let is_plain = |payload: &&[u8]| floor::Message::parse(payload).is_ok_and(|it| !it.wants_ack());
    let sent: HashSet<&[u8]> =
        record.sent.iter().map(|packet| &packet.payload[..]).filter(is_plain).collect();
    let mut groups = HashMap::<u16, StateOrder>::new();
    let (mut heard, mut replays, mut faulty) = (HashSet::new(), 0, 0);
    for inner in record.bearer.iter().flat_map(|packet| ip::parse(&packet.payload)) {
        // All groups have the gateway's SSRC, so only the port tells them apart.
        let (port, payload) = (inner.to.port(), inner.payload);
        let Ok(message) = floor::Message::parse(payload) else { continue };
        let number = message.number();
        let order = groups.entry(port).or_default().hear_wrapping(number.unwrap_or_default());
        let mut states = sent.iter().flat_map(|payload| floor::Message::parse(payload));
        if order.is_lt() || !states.any(|it| it.number() == number && is_copy(&message, &it)) {
            faulty += 1;
        } else if !heard.insert((port, payload)) {
            replays += 1;
        }
    }
    let (heard, sent) = (heard.len(), sent.len());
    let finding = format!("{heard} of {sent} states, {replays} replays; {faulty} changed or stale");
    (heard == sent && faulty == 0, finding)
}

fn acks(record: &PacketRecord) -> CheckResult {
    let count = |packets: &[Packet], counts: fn(&floor::Message) -> bool| {
        let messages = packets.iter().flat_map(|packet| floor::Message::parse(&packet.payload));
        messages.filter(counts).count()
    };
    let asked = count(&record.sent, |message| message.wants_ack());
    let answered = count(&record.answers, |message| message.kind() == Kind::ACK);
    (asked == answered, format!("{answered} Floor Acks for {asked} requests"))
}

fn maps(air: &BroadcastAudience) -> CheckResult {
    let (mapped, strays) = (air.groups.len(), air.strays);
    let unmapped = air.groups.iter().filter(|group| !group.mapped).count();
    let finding = format!("{mapped} groups mapped, {unmapped} unmapped; {strays} stray packets");
    (mapped == usize::from(GROUPS) && unmapped == mapped && strays == 0, finding)
}

fn promotion(timeline: &DemoTimeline) -> CheckResult {
    let waited_first =
        |group| timeline.events.iter().any(|(_, it)| *it == TimelineEvent::Waits { group });
    first(timeline, "no waiting talker was given a slot", |event| match event {
        TimelineEvent::Promoted { group, waited, .. } if waited_first(group) => {
            Some(format!("{group} waited {:.1} s for the next free slot", waited.as_secs_f64()))
        }
        _ => None,
    })
}

fn emergency(timeline: &DemoTimeline) -> CheckResult {
    let was_kept =
        |group| timeline.events.iter().any(|(_, it)| *it == TimelineEvent::Waits { group });
    first(timeline, "no emergency took a slot at once", |event| match event {
        TimelineEvent::PreEmpts { group, victim, emergency: true } if !was_kept(group) => {
            Some(format!("{group} took the slot of {victim} from its first frame"))
        }
        _ => None,
    })
}

/// A listener hears all that is said, once and in order: a part by unicast, the end on the bearer.
fn unbroken(follower: &ListenerHandset, group: u16) -> CheckResult {
    let (said, played) = (script::voice(group), follower.played());
    let missed = said.iter().filter(|frame| !played.contains(frame)).count();
    let paths = Vec::from_iter(follower.sole_copies().map(|(_, path)| path));
    let by_unicast = paths.iter().filter(|&&path| path == FramePath::Unicast).count();
    let (heard, is_back) = (played.len(), paths.last() == Some(&FramePath::Bearer));
    let end = if is_back { "" } else { "; not back on air" };
    let finding =
        format!("{heard} frames heard, {by_unicast} by unicast alone; {missed} missed{end}");
    (played == said && by_unicast > 0 && is_back, finding)
}

fn late_entry(timeline: &DemoTimeline) -> CheckResult {
    first(timeline, "the late handset got no replay", |event| match event {
        TimelineEvent::Learnt { talker, took, replay: true } => {
            Some(format!("a replay named {talker} after {} ms", took.as_millis()))
        }
        _ => None,
    })
}

fn first<'a>(
    timeline: &DemoTimeline<'a>,
    otherwise: &str,
    finding: impl Fn(TimelineEvent<'a>) -> Option<String>,
) -> CheckResult {
    let found = timeline.events.iter().find_map(|&(_, event)| finding(event));
    (found.is_some(), found.unwrap_or_else(|| otherwise.to_owned()))
}
