//! Handsets that hear each other at once, on a clock that steps by a millisecond.

use std::collections::VecDeque;
use std::time::Duration;

use mbms_direct::{Class, Event, Keys, Membership, Output, Participant, Rank, Settings};
use mbms_wire::floor::{Kind, Message};
use mbms_wire::srtcp::{Cipher, Master, Mki};
use mbms_wire::{Ssrc, rtcp, rtp};

pub(crate) const NORMAL: Rank = Rank { class: Class::Normal, priority: 0 };
pub(crate) const SENIOR: Rank = Rank { class: Class::Normal, priority: 200 };
pub(crate) const PERIL: Rank = Rank { class: Class::ImminentPeril, priority: 100 };
pub(crate) const EMERGENCY: Rank = Rank { class: Class::Emergency, priority: 0 };

pub(crate) struct Scene {
    pub(crate) handsets: Vec<Handset>,
    /// In milliseconds.
    pub(crate) now: u64,
    /// Whether a datagram from one handset reaches another.
    pub(crate) reaches: fn(usize, usize, &[u8]) -> bool,
}

pub(crate) struct Handset {
    pub(crate) participant: Participant,
    /// While this is set, the user speaks a frame every 20 ms.
    pub(crate) speaking: Option<Rank>,
    pub(crate) voice: Ssrc,
    pub(crate) spoken: Vec<Vec<u8>>,
    pub(crate) sent: Vec<(u64, Vec<u8>)>,
    pub(crate) played: Vec<Vec<u8>>,
    pub(crate) events: Vec<(u64, Event)>,
}

impl Scene {
    /// Handsets that have listened for a second. Their SSRCs rise with their numbers.
    pub(crate) fn of(count: usize) -> Self {
        Self::with(count, Settings::default(), |_, _| {})
    }

    /// The same, 200 ms after the first has begun a normal call.
    pub(crate) fn in_call(count: usize) -> Self {
        let mut scene = Self::of(count);
        scene.speak(0, NORMAL, 200);
        scene
    }

    pub(crate) fn adjusted(count: usize, adjust: fn(&mut Settings)) -> Self {
        let mut settings = Settings::default();
        adjust(&mut settings);
        Self::with(count, settings, |_, _| {})
    }

    pub(crate) fn with(count: usize, settings: Settings, set: fn(usize, &mut Membership)) -> Self {
        let mut scene = Self { handsets: Vec::new(), now: 0, reaches: |_, _, _| true };
        (0..count).for_each(|_| scene.switch_on(settings, set));
        scene.pass(1000);
        scene
    }

    pub(crate) fn switch_on(&mut self, settings: Settings, set: fn(usize, &mut Membership)) {
        let unit = self.handsets.len();
        let mut membership = Membership::new(Ssrc(100 + unit as u32));
        set(unit, &mut membership);
        self.handsets.push(Handset {
            participant: Participant::new(&format!("sip:{unit}@x"), membership, settings).unwrap(),
            speaking: None,
            voice: Ssrc(900 - unit as u32),
            spoken: Vec::new(),
            sent: Vec::new(),
            played: Vec::new(),
            events: Vec::new(),
        });
    }

    pub(crate) fn speak(&mut self, unit: usize, rank: Rank, milliseconds: u64) {
        self.handsets[unit].speaking = Some(rank);
        self.pass(milliseconds);
    }

    pub(crate) fn pause(&mut self, unit: usize, milliseconds: u64) {
        self.handsets[unit].speaking = None;
        self.pass(milliseconds);
    }

    /// A handset is woken only at its own deadline, so a wrong deadline shows.
    pub(crate) fn pass(&mut self, milliseconds: u64) {
        for _ in 0..milliseconds {
            let (now, mut air) = (self.now, VecDeque::new());
            for (unit, handset) in self.handsets.iter_mut().enumerate() {
                air.extend(handset.tick(now).into_iter().map(|datagram| (Some(unit), datagram)));
            }
            self.spread(air);
            self.now += 1;
        }
    }

    /// Gives all handsets a datagram from outside.
    pub(crate) fn inject(&mut self, datagram: &[u8]) {
        self.spread(VecDeque::from([(None, datagram.to_vec())]));
    }

    pub(crate) fn talkers(&self) -> Vec<usize> {
        (0..self.handsets.len()).filter(|&it| self.handsets[it].participant.is_talking()).collect()
    }

    /// As multicast does, it hands each datagram back to its sender too.
    fn spread(&mut self, mut air: VecDeque<(Option<usize>, Vec<u8>)>) {
        while let Some((sender, datagram)) = air.pop_front() {
            for (unit, handset) in self.handsets.iter_mut().enumerate() {
                if sender.is_none_or(|sender| (self.reaches)(sender, unit, &datagram)) {
                    let answers = handset.call(self.now, |participant, now, mut out| {
                        participant.receive(now, &datagram, &mut out);
                    });
                    air.extend(answers.into_iter().map(|answer| (Some(unit), answer)));
                }
            }
        }
    }
}

impl Handset {
    /// When it sent plain floor messages of this kind.
    pub(crate) fn times_of(&self, kind: Kind) -> Vec<u64> {
        let is_kind = |datagram| Message::parse(datagram).is_ok_and(|it| it.kind() == kind);
        self.sent.iter().filter(|(_, datagram)| is_kind(datagram)).map(|&(at, _)| at).collect()
    }

    pub(crate) fn control_sent(&self) -> Vec<Vec<u8>> {
        self.sent.iter().map(|(_, it)| it.clone()).filter(|it| rtcp::is_rtcp(it)).collect()
    }

    /// Its events, with a talker as its user's ID.
    pub(crate) fn story(&self) -> Vec<String> {
        let words = self.events.iter().map(|(_, event)| match event {
            Event::Taken(talker) => talker.user.as_ref().map_or("?".into(), ToString::to_string),
            other => format!("{other:?}"),
        });
        words.collect()
    }

    fn tick(&mut self, now: u64) -> Vec<Vec<u8>> {
        if let Some(rank) = self.speaking.filter(|_| now.is_multiple_of(20)) {
            let frame = frame(self.voice, self.spoken.len() as u16);
            self.spoken.push(frame.clone());
            self.call(now, |participant, now, mut out| {
                participant.talk(now, &frame, rank, &mut out)
            })
        } else if now == 0 || self.participant.deadline().is_some_and(|at| at <= ms(now)) {
            self.call(now, |participant, now, mut out| participant.advance(now, &mut out))
        } else {
            Vec::new()
        }
    }

    fn call(
        &mut self,
        now: u64,
        call: impl FnOnce(&mut Participant, Duration, &mut dyn FnMut(Output)),
    ) -> Vec<Vec<u8>> {
        let earlier = self.sent.len();
        call(&mut self.participant, ms(now), &mut |output| match output {
            Output::Send(datagram) => self.sent.push((now, datagram.to_vec())),
            Output::Play(packet) => self.played.push(packet.to_vec()),
            Output::Tell(event) => self.events.push((now, event.clone())),
        });
        assert!(self.participant.deadline().is_none_or(|at| at > ms(now)), "work was left undone");
        self.sent[earlier..].iter().map(|(_, datagram)| datagram.clone()).collect()
    }
}

pub(crate) fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

pub(crate) fn frame(ssrc: Ssrc, sequence: u16) -> Vec<u8> {
    let timestamp = u32::from(sequence) * 320;
    let header = rtp::Header { marker: false, payload_type: 97, sequence, timestamp, ssrc };
    [&header.to_bytes()[..], b"voice"].concat()
}

pub(crate) fn cipher(id: u8) -> Cipher {
    Cipher::new(&Master::new(&[id; 16], &[id; 12]).unwrap(), Mki(id.into()))
}

pub(crate) fn keys(ids: &[u8]) -> Keys {
    Keys::new(ids.iter().copied().map(cipher).collect(), u32::MAX).unwrap()
}
