//! One handset: its floor control on the wire, and its user's voice as the button.

use std::collections::VecDeque;
use std::time::Duration;

use mbms_wire::floor::{Builder, Field, Kind};
use mbms_wire::srtcp::Buffer;
use mbms_wire::{DropReason, MAX_PAYLOAD, Ssrc, rtcp, rtp};

use crate::drops::ForwardOrDrop;
use crate::floor::{FloorAction, FloorActions, FloorMachine};
use crate::message::{FloorPacket, SenderTag};
use crate::recent::DuplicateFilter;
use crate::settings::name;
use crate::{Drops, Keys, Membership, Name, Output, Rank, Reason, Settings, SetupError};

const MAX_HELD: usize = 256;
/// Enough for the voice of [`crate::recent::DUPLICATE_WINDOW`], and all that was held.
const MAX_RECENT: usize = 512;
/// The Reject Cause for a floor that someone else has (TS 24.380 8.2.6).
const ANOTHER_HAS_PERMISSION: u16 = 1;

/// A handset on a direct link.
///
/// Give it each packet from the user and from the link, and call [`advance`](Self::advance) at
/// each [`deadline`](Self::deadline). It begins to listen at the first call.
pub struct Participant {
    floor: FloorMachine,
    user: Name,
    group: Option<Name>,
    ssrc: Ssrc,
    keys: Keys,
    serial: u16,
    /// The source of the user's voice, as the link knows it.
    voice: Option<Ssrc>,
    /// The user's voice that has yet to be sent, oldest first.
    held: VecDeque<BufferedVoiceFrame>,
    /// When the user's voice last came, while the button is down.
    spoke: Option<Duration>,
    /// Voice, marked with whether it was the user's.
    recent: DuplicateFilter<bool>,
    settings: Settings,
    drops: Drops,
}

struct BufferedVoiceFrame {
    at: Duration,
    source: Ssrc,
    packet: Buffer,
}

impl Participant {
    /// A handset whose user has this MCPTT ID.
    pub fn new(user: &str, membership: Membership, settings: Settings) -> Result<Self, SetupError> {
        let Membership { ssrc, group, keys } = membership;
        settings.check()?;
        Ok(Self {
            // Voice shows neither its group nor that its sender has the key.
            floor: FloorMachine::new(ssrc, settings, group.is_none() && !keys.protect()),
            user: name("user", user)?,
            group: group.map(|group| name("group", &group)).transpose()?,
            ssrc,
            keys,
            serial: 0,
            voice: None,
            held: VecDeque::with_capacity(MAX_HELD),
            spoke: None,
            recent: DuplicateFilter::new(MAX_RECENT),
            settings,
            drops: Drops::default(),
        })
    }

    /// Takes an RTP packet from the user. It presses the button, and goes out unchanged once the
    /// user has the floor.
    pub fn talk(&mut self, now: Duration, rtp: &[u8], rank: Rank, out: &mut impl FnMut(Output)) {
        let outcome = self.hold(now, rtp, rank);
        self.drops.sift(outcome);
        self.advance(now, out);
    }

    /// Lets the button go without waiting for a pause, and discards what is held.
    pub fn release(&mut self, now: Duration, out: &mut impl FnMut(Output)) {
        self.discard_held(Reason::FloorBusy);
        self.let_go(now, out);
    }

    /// Takes a datagram from the link.
    pub fn receive(&mut self, now: Duration, datagram: &[u8], out: &mut impl FnMut(Output)) {
        let outcome = if datagram.len() > MAX_PAYLOAD {
            Err(DropReason::Oversize.into())
        } else if rtcp::is_rtcp(datagram) {
            self.receive_control(now, datagram, out)
        } else {
            self.receive_voice(now, datagram, out)
        };
        self.drops.sift(outcome);
        self.advance(now, out);
    }

    /// Does what is due.
    pub fn advance(&mut self, now: Duration, out: &mut impl FnMut(Output)) {
        self.step(out, |floor, actions| floor.advance(now, actions));
        if self.floor.is_talking() {
            self.send_held(now, out);
        } else if self.floor.is_muted() {
            self.discard_held(Reason::TalkLimit);
        }
        while self.hold_deadline().is_some_and(|deadline| deadline <= now) {
            self.held.pop_front();
            self.drops.add(Reason::FloorBusy, 1);
        }
        if self.button_deadline().is_some_and(|deadline| deadline <= now) {
            self.let_go(now, out);
        }
    }

    /// When [`advance`](Self::advance) next has something to do, if it ever has.
    pub fn deadline(&self) -> Option<Duration> {
        let deadlines = [self.floor.deadline(), self.hold_deadline(), self.button_deadline()];
        deadlines.into_iter().flatten().min()
    }

    /// Whether the user has the floor.
    pub fn is_talking(&self) -> bool {
        self.floor.is_talking()
    }

    /// The packets that went no further.
    pub fn drops(&self) -> &Drops {
        &self.drops
    }

    fn hold(&mut self, now: Duration, rtp: &[u8], rank: Rank) -> ForwardOrDrop {
        if rtcp::is_rtcp(rtp) {
            return Err(DropReason::UnusedRtcp.into());
        }
        let source = rtp::Header::parse(rtp)?.0.ssrc;
        let packet = Buffer::try_from(rtp).map_err(|_| DropReason::Oversize)?;
        if self.held.len() >= MAX_HELD {
            self.held.pop_front();
            self.drops.add(Reason::FloorBusy, 1);
        }
        if self.held.is_empty() && !self.floor.is_talking() {
            self.voice = Some(source);
        }
        self.held.push_back(BufferedVoiceFrame { at: now, source, packet });
        self.spoke = Some(now);
        self.floor.press(now, rank);
        Ok(())
    }

    fn send_held(&mut self, now: Duration, out: &mut impl FnMut(Output)) {
        while let Some(BufferedVoiceFrame { source, packet, .. }) = self.held.pop_front() {
            if self.voice.replace(source) != Some(source) {
                self.send(Kind::TAKEN, None, out);
            }
            self.recent.note(now, &packet, true);
            out(Output::Send(&packet));
        }
    }

    fn discard_held(&mut self, reason: Reason) {
        self.drops.add(reason, self.held.len() as u64);
        self.held.clear();
    }

    fn let_go(&mut self, now: Duration, out: &mut impl FnMut(Output)) {
        self.spoke = None;
        self.step(out, |floor, actions| {
            floor.release(now, actions);
            floor.advance(now, actions);
        });
    }

    /// Voice grows stale only behind another talker, so that taking the floor never clips it.
    fn hold_deadline(&self) -> Option<Duration> {
        let oldest = self.held.front().filter(|_| self.floor.is_busy())?;
        Some(oldest.at + self.settings.hold)
    }

    fn button_deadline(&self) -> Option<Duration> {
        Some(self.spoke.filter(|_| self.held.is_empty())? + self.settings.release_after)
    }

    fn receive_voice(
        &mut self,
        now: Duration,
        packet: &[u8],
        out: &mut impl FnMut(Output),
    ) -> ForwardOrDrop {
        let source = rtp::Header::parse(packet)?.0.ssrc;
        self.recent.check(now, packet, |was_ours| was_ours)?;
        self.step(out, |floor, actions| floor.hear_voice(now, source, actions))?;
        self.recent.note(now, packet, false);
        out(Output::Play(packet));
        Ok(())
    }

    fn receive_control(
        &mut self,
        now: Duration,
        datagram: &[u8],
        out: &mut impl FnMut(Output),
    ) -> ForwardOrDrop {
        let plain = self.keys.open(datagram)?;
        let notice = FloorPacket::parse(&plain)?;
        if notice.origin == self.ssrc {
            return Err(Reason::Echo);
        }
        let group = notice.tag.and_then(|tag| tag.group);
        if self.group.as_ref().is_some_and(|own| group != Some(own.as_bytes())) {
            return Err(Reason::OtherGroup);
        }
        let (names_us, mut actions) =
            (notice.user() == Some(self.user.as_bytes()), FloorActions::default());
        self.floor.hear(now, &notice, names_us, &mut actions)?;
        self.perform(actions, notice.user(), out);
        Ok(())
    }

    fn step<T>(
        &mut self,
        out: &mut impl FnMut(Output),
        call: impl FnOnce(&mut FloorMachine, &mut FloorActions) -> T,
    ) -> T {
        let mut actions = FloorActions::default();
        let outcome = call(&mut self.floor, &mut actions);
        self.perform(actions, None, out);
        outcome
    }

    fn perform(
        &mut self,
        actions: FloorActions,
        asker: Option<&[u8]>,
        out: &mut impl FnMut(Output),
    ) {
        for action in actions.0 {
            match action {
                FloorAction::Send(kind) => self.send(kind, asker, out),
                FloorAction::Tell(event) => out(Output::Tell(&event)),
            }
        }
    }

    fn send(&mut self, kind: Kind, asker: Option<&[u8]>, out: &mut impl FnMut(Output)) {
        self.serial = self.serial.wrapping_add(1);
        let group = self.group.as_ref().map(Name::as_bytes);
        let tag = SenderTag { origin: self.ssrc, serial: self.serial, group, voice: self.voice };
        let plain = self.message(kind, asker).finish().and_then(|message| tag.behind(message));
        match plain.and_then(|plain| self.keys.seal(plain, self.ssrc)) {
            Ok(datagram) => out(Output::Send(&datagram)),
            Err(reason) => self.drops.add(reason, 1),
        }
    }

    fn message(&self, kind: Kind, asker: Option<&[u8]>) -> Builder {
        let Rank { class, priority } = self.floor.rank();
        let (priority, user) = (Field::Priority(priority), Field::User(self.user.as_bytes()));
        let cause = Field::RejectCause(ANOTHER_HAS_PERMISSION, &[]);
        let fields = match kind {
            Kind::REQUEST => [Some(priority), Some(user), None],
            Kind::TAKEN => [Some(priority), Some(user), self.voice.map(Field::Ssrc)],
            Kind::DENY => [Some(cause), asker.map(Field::User), None],
            _ => [Some(user), None, None],
        };
        let mut message = Builder::new(kind, self.ssrc);
        for field in fields.into_iter().flatten().chain([Field::Indicator(class.indicator())]) {
            message.field(field);
        }
        message
    }
}
