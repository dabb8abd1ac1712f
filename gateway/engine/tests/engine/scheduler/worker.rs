//! A worker on a fake clock, which every copy moves on.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use mbms_engine::*;
use mbms_wire::floor::{Indicator, Message};
use mbms_wire::{Datagram, Outgoing, rtcp, rtp};

use crate::listeners::listener;
use crate::packets::*;
use crate::rig::*;

/// In microseconds. So the worker makes 100,000 copies a second, or 2,000 of each frame.
pub(super) const COPY: u64 = 10;
pub(super) const FRAME: u64 = 20_000;

/// A group, and one burst in it.
#[derive(Clone, Debug)]
pub(super) struct Call {
    pub(super) pool: &'static str,
    pub(super) class: CopyClass,
    pub(super) priority: u32,
    pub(super) bearers: usize,
    pub(super) listeners: u32,
    /// Whether the listeners are on the first bearer.
    pub(super) is_covered: bool,
    pub(super) start_ms: u64,
    pub(super) frames: u16,
    /// The time between its packets, in microseconds.
    pub(super) gap: u64,
}

impl Call {
    pub(super) fn to_listeners(listeners: u32) -> Self {
        let class = CopyClass::Normal;
        Self {
            pool: "default",
            class,
            priority: 0,
            bearers: 0,
            listeners,
            is_covered: false,
            start_ms: 0,
            frames: 200,
            gap: FRAME,
        }
    }

    pub(super) fn on_bearers(bearers: usize) -> Self {
        Self { bearers, ..Self::to_listeners(0) }
    }

    pub(super) fn emergency(self) -> Self {
        Self { class: CopyClass::Emergency, ..self }
    }

    pub(super) fn width(&self) -> usize {
        self.bearers + if self.is_covered { 0 } else { self.listeners as usize }
    }
}

/// One copy of a frame, or of a floor state.
#[derive(Clone, Copy, Debug)]
pub(super) struct Sent {
    pub(super) at: u64,
    pub(super) call: usize,
    /// For voice.
    pub(super) frame: Option<u16>,
    pub(super) to: std::net::SocketAddr,
}

#[derive(Default)]
pub(super) struct Wire {
    pub(super) now: u64,
    pub(super) sent: Vec<Sent>,
    pub(super) sheddings: Vec<(u64, SheddingEvent)>,
    pub(super) shed: [u32; 6],
    pub(super) longest_delay: [Duration; 6],
}

impl Sink for Wire {
    fn send(&mut self, packet: Outgoing<'_>) {
        self.now += COPY;
        let (at, to) = (self.now, packet.flow.to);
        if !rtcp::is_rtcp(packet.payload) {
            let (header, _) = rtp::Header::parse(packet.payload).unwrap();
            let call = (header.ssrc.0 - TALKERS) as usize;
            self.sent.push(Sent { at, call, frame: Some(header.sequence), to });
        } else if let Some(talker) = Message::parse(packet.payload).ok().and_then(|it| it.talker())
        {
            self.sent.push(Sent { at, call: (talker.0 - TALKERS) as usize, frame: None, to });
        }
    }

    fn event(&mut self, _: Event) {}

    fn delayed(&mut self, class: CopyClass, delay: Duration) {
        self.longest_delay[class as usize] = self.longest_delay[class as usize].max(delay);
    }

    fn shed(&mut self, class: CopyClass, packets: u32) {
        self.shed[class as usize] += packets;
    }

    fn shedding(&mut self, shedding: SheddingEvent) {
        self.sheddings.push((self.now, shedding));
    }
}

/// The SSRC of call 0's talker, who is no listener.
const TALKERS: u32 = 100_000;

pub(super) struct Worker {
    pub(super) engine: Engine,
    pub(super) wire: Wire,
    pub(super) calls: Vec<Call>,
    /// When, for which call, and what. The latest is first.
    input: Vec<(u64, usize, Vec<u8>)>,
    /// When each frame was taken in.
    pub(super) taken_in: BTreeMap<(usize, u16), u64>,
}

impl Worker {
    pub(super) fn new(calls: impl IntoIterator<Item = Call>) -> Self {
        let (calls, mut rig, mut input): (Vec<_>, _, _) =
            (calls.into_iter().collect(), Rig::new(1, 0), Vec::new());
        for index in 0..calls.iter().map(|call| call.bearers).max().unwrap() {
            let ample = BearerSpec {
                bitrate: 100_000_000,
                signalling_bitrate: 20_000_000,
                ..bearer(index, 255)
            };
            rig.put_bearer(ample);
        }
        for (index, call) in calls.iter().enumerate() {
            let name = Name::new(call.pool, &format!("g{index}"));
            let bearers: Vec<usize> = (0..call.bearers).collect();
            let spec =
                GroupSpec { name: name.clone(), priority: call.priority, ..group(index, &bearers) };
            rig.put_group(spec);
            for unit in 1..=call.listeners {
                let covering = &[0][..call.is_covered.into()];
                let spec = ListenerSpec { group: name.clone(), ..listener(0, unit, covering) };
                rig.command(Command::PutListener(Arc::new(spec))).unwrap();
            }
            let indicator = match call.class {
                CopyClass::Emergency => Indicator::EMERGENCY,
                CopyClass::ImminentPeril => Indicator::IMMINENT_PERIL,
                _ => Indicator::NORMAL,
            };
            let (start, talker) =
                (1000 * call.start_ms + index as u64 * 7919 % FRAME, TALKERS + index as u32);
            input.push((start, index, taken_as(1, talker, indicator)));
            let frames = (0..call.frames)
                .map(|n| (start + call.gap * u64::from(n), index, voice(talker, n)));
            input.extend(frames);
            input.push((start + call.gap * u64::from(call.frames), index, idle(2)));
        }
        input.sort_by_key(|(at, ..)| *at);
        input.reverse();
        Self { engine: rig.engine, wire: Wire::default(), calls, input, taken_in: BTreeMap::new() }
    }

    /// Runs until a second after the last packet.
    pub(super) fn run(mut self) -> Self {
        self.run_until(self.input[0].0 / 1000 + 1000);
        self
    }

    pub(super) fn run_until(&mut self, ms: u64) {
        while self.wire.now < 1000 * ms {
            let (at, now) = (self.wire.now, Time::ZERO + Duration::from_micros(self.wire.now));
            let due: Vec<_> = std::iter::from_fn(|| self.input.pop_if(|(sent, ..)| *sent <= at))
                .take(256)
                .collect();
            for (_, call, packet) in due.iter().filter(|(.., packet)| !rtcp::is_rtcp(packet)) {
                self.taken_in.insert((*call, rtp::Header::parse(packet).unwrap().0.sequence), at);
            }
            let from = SERVER.parse().unwrap();
            let batch: Vec<_> = due
                .iter()
                .map(|(_, call, payload)| Datagram { from, to: group_address(*call), payload })
                .collect();
            self.engine.set_behind(batch.len() == 256);
            self.engine.receive_batch(now, &batch, &mut self.wire);
            self.engine.advance(now, &mut self.wire);
            let timer =
                self.engine.next_deadline().map(|at| at.since(Time::ZERO).as_micros() as u64);
            let next = timer.into_iter().chain(self.input.last().map(|(at, ..)| *at)).min();
            self.wire.now = (self.wire.now + 1 + batch.len() as u64)
                .max(next.unwrap_or(u64::MAX).min(1000 * ms));
        }
    }

    /// For each call, the part of its copies that went out, and the longest that one took in microseconds.
    pub(super) fn outcomes(&self) -> Vec<(f64, u64)> {
        let mut outcomes = vec![(0, 0); self.calls.len()];
        for (sent, frame) in self.wire.sent.iter().filter_map(|sent| Some((sent, sent.frame?))) {
            let (copies, longest) = &mut outcomes[sent.call];
            (*copies, *longest) =
                (*copies + 1, (sent.at - self.taken_in[&(sent.call, frame)]).max(*longest));
        }
        let due = self.calls.iter().map(|call| (call.width() * usize::from(call.frames)) as f64);
        let outcomes = outcomes.into_iter().zip(due);
        outcomes.map(|((copies, longest), due)| (f64::from(copies) / due, longest)).collect()
    }

    /// The part of the worker's time between two instants that went on voice.
    pub(super) fn voice_share(&self, from_ms: u64, to_ms: u64) -> f64 {
        let voice = self.wire.sent.iter().filter(|s| s.frame.is_some());
        let voice = voice.filter(|s| (from_ms..to_ms).contains(&(s.at / 1000)));
        (voice.count() as u64 * COPY) as f64 / (1000 * (to_ms - from_ms)) as f64
    }
}
