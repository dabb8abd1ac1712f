//! What is known of the others on the link, and which of them has the floor.

use std::time::Duration;

use mbms_wire::floor::Kind;
use mbms_wire::{DropReason, Ssrc, rtp};

use super::{FloorActions, FloorClaim};
use crate::drops::ForwardOrDrop;
use crate::message::FloorPacket;
use crate::recent::DUPLICATE_WINDOW;
use crate::{Event, Name, Reason, Settings, Talker};

const MAX_PEERS: usize = 64;

pub(super) struct FloorPeers {
    /// The last heard is last.
    peers: Vec<FloorPeer>,
    current: Option<CurrentTalker>,
    /// Whether voice counts though no message has announced it.
    trusts_voice: bool,
    listen: Duration,
    talker_timeout: Duration,
}

struct FloorPeer {
    /// It has a rank from its Floor Request or Taken until it lets go or falls silent.
    talker: Talker,
    state: TalkState,
    /// When its latest Floor Request came.
    asked: Option<Duration>,
    /// The sources of its voice: the one that its Floor Taken names, and the one in its tags.
    voices: [Option<Ssrc>; 2],
    /// Of its latest tag, and when that came.
    serial: Option<(u16, Duration)>,
}

/// What a peer last said of its voice, and when.
#[derive(Clone, Copy)]
enum TalkState {
    Unknown,
    Announced(Duration),
    LetGo(Duration),
}

struct CurrentTalker {
    talker: Talker,
    heard: Duration,
}

impl FloorPeers {
    pub(super) fn new(settings: &Settings, trusts_voice: bool) -> Self {
        let Settings { listen, talker_timeout, .. } = *settings;
        let peers = Vec::with_capacity(MAX_PEERS);
        Self { peers, current: None, trusts_voice, listen, talker_timeout }
    }

    pub(super) fn talker(&self) -> Option<&Talker> {
        self.current.as_ref().map(|current| &current.talker)
    }

    /// Takes note of a message. While the user talks, `own` is the claim that a talker must beat.
    pub(super) fn hear(
        &mut self,
        now: Duration,
        notice: &FloorPacket<'_>,
        own: Option<FloorClaim>,
        actions: &mut FloorActions,
    ) -> ForwardOrDrop {
        let mut peer = self.take_peer(notice.origin);
        let outcome = peer.update(now, notice, self.talker_timeout);
        let talker = peer.talker.clone();
        self.peers.push(peer);
        outcome?;
        match notice.kind() {
            Some(Kind::TAKEN) => drop(self.follow(now, talker, own, actions)),
            // One who asks for the floor no longer has it, though its Floor Releases were lost.
            Some(Kind::RELEASE | Kind::IDLE | Kind::REQUEST) if self.is_current(talker.ssrc) => {
                self.current = None;
                actions.tell(Event::Idle);
            }
            _ => {}
        }
        Ok(())
    }

    /// Refuses voice that is not the talker's.
    pub(super) fn hear_voice(
        &mut self,
        now: Duration,
        voice: Ssrc,
        own: Option<FloorClaim>,
        actions: &mut FloorActions,
    ) -> ForwardOrDrop {
        let mut sources = self.peers.iter().filter(|peer| peer.speaks_as(voice));
        let has_just_let_go =
            |peer: &FloorPeer| matches!(peer.state, TalkState::LetGo(at) if now < at + self.listen);
        let announced = sources.clone().filter(|peer| self.may_speak(now, peer));
        let talker = match announced.max_by_key(|peer| self.is_current(peer.talker.ssrc)) {
            Some(peer) => peer.talker.clone(),
            None if self.trusts_voice && !sources.any(has_just_let_go) => {
                Talker { ssrc: voice, user: None, rank: None }
            }
            None => return Err(Reason::NotTalker),
        };
        self.follow(now, talker, own, actions)
    }

    /// Forgets the talker, whom the user overrides.
    pub(super) fn override_talker(&mut self) {
        self.current = None;
    }

    /// When the talker will have vanished. Voice that no one has announced may be a stray packet,
    /// and so is not waited for long.
    pub(super) fn deadline(&self) -> Option<Duration> {
        let CurrentTalker { talker, heard } = self.current.as_ref()?;
        Some(*heard + if talker.rank.is_some() { self.talker_timeout } else { self.listen })
    }

    pub(super) fn advance(&mut self, now: Duration, actions: &mut FloorActions) {
        if self.deadline().is_some_and(|deadline| deadline <= now) {
            self.current = None;
            actions.tell(Event::TimedOut);
        }
    }

    /// Makes this the talker, unless a better one is heard.
    fn follow(
        &mut self,
        now: Duration,
        talker: Talker,
        own: Option<FloorClaim>,
        actions: &mut FloorActions,
    ) -> ForwardOrDrop {
        let rival = self.current.as_ref().filter(|current| {
            current.talker.ssrc != talker.ssrc && now < current.heard + self.listen
        });
        // One who has asked since the rival was heard may know of a Floor Release that we missed.
        let rival = rival.filter(|rival| self.asked(talker.ssrc) <= Some(rival.heard));
        let is_beaten = rival.is_some_and(|rival| {
            // Of two who are known by voice alone, the first stays.
            talker.rank.is_none() || FloorClaim::of(&rival.talker) > FloorClaim::of(&talker)
        });
        if is_beaten || own > Some(FloorClaim::of(&talker)) {
            return Err(Reason::NotTalker);
        }
        if self.talker() != Some(&talker) {
            actions.tell(Event::Taken(talker.clone()));
        }
        self.current = Some(CurrentTalker { talker, heard: now });
        Ok(())
    }

    /// A peer's claim to a voice SSRC expires, since anyone can copy an SSRC. The exception is a
    /// current talker of another implementation, which has no tags and does not repeat its claim.
    fn may_speak(&self, now: Duration, peer: &FloorPeer) -> bool {
        let need_not_repeat = self.trusts_voice || peer.serial.is_none();
        peer.is_announced(now, self.talker_timeout)
            || (need_not_repeat && self.is_current(peer.talker.ssrc))
    }

    fn asked(&self, origin: Ssrc) -> Option<Duration> {
        self.peers.iter().find(|peer| peer.talker.ssrc == origin)?.asked
    }

    fn is_current(&self, origin: Ssrc) -> bool {
        self.talker().is_some_and(|talker| talker.ssrc == origin)
    }

    /// Takes a peer out of the list, or makes one and room for it. The talker is never pushed out.
    fn take_peer(&mut self, origin: Ssrc) -> FloorPeer {
        if let Some(position) = self.peers.iter().position(|peer| peer.talker.ssrc == origin) {
            return self.peers.remove(position);
        }
        if self.peers.len() >= MAX_PEERS
            && let Some(oldest) = self.peers.iter().position(|it| !self.is_current(it.talker.ssrc))
        {
            self.peers.remove(oldest);
        }
        let talker = Talker { ssrc: origin, user: None, rank: None };
        FloorPeer {
            talker,
            state: TalkState::Unknown,
            asked: None,
            voices: [None; 2],
            serial: None,
        }
    }
}

impl FloorPeer {
    fn speaks_as(&self, voice: Ssrc) -> bool {
        self.talker.ssrc == voice || self.voices.contains(&Some(voice))
    }

    fn update(
        &mut self,
        now: Duration,
        notice: &FloorPacket<'_>,
        timeout: Duration,
    ) -> ForwardOrDrop {
        let state = match notice.kind() {
            None | Some(Kind::REQUEST | Kind::TAKEN) => Some(TalkState::Announced(now)),
            Some(Kind::RELEASE | Kind::IDLE) => Some(TalkState::LetGo(now)),
            Some(Kind::DENY) => None,
            Some(_) => return Err(DropReason::UnusedRtcp.into()),
        };
        self.check_serial(now, notice)?;
        let Some(state) = state else { return Ok(()) };
        // Behind a relay, the next talker may be anyone.
        if matches!(state, TalkState::Announced(_)) && !self.is_announced(now, timeout) {
            (self.talker.rank, self.talker.user, self.voices) = (None, None, [None; 2]);
        }
        self.state = state;
        let [named, tagged] = &mut self.voices;
        *tagged = notice.tag.and_then(|tag| tag.voice).or(*tagged);
        if let (Some(message), Some(rank)) = (&notice.message, notice.rank()) {
            self.talker.user = notice.user().and_then(Name::new);
            self.talker.rank = Some(rank);
            self.asked = (message.kind() == Kind::REQUEST).then_some(now).or(self.asked);
            *named = message.talker();
        }
        Ok(())
    }

    fn is_announced(&self, now: Duration, timeout: Duration) -> bool {
        matches!(self.state, TalkState::Announced(at) if now < at + timeout)
    }

    fn check_serial(&mut self, now: Duration, notice: &FloorPacket<'_>) -> Result<(), DropReason> {
        let Some(tag) = notice.tag else { return Ok(()) };
        match self.serial.filter(|&(_, at)| now < at + DUPLICATE_WINDOW) {
            Some((last, _)) if last == tag.serial => Err(DropReason::Duplicate),
            Some((last, _)) if rtp::is_after(last, tag.serial) => Err(DropReason::StaleFloor),
            _ => {
                self.serial = Some((tag.serial, now));
                Ok(())
            }
        }
    }
}
