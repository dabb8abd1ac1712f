//! The whole engine, under any order of commands, packets and time.

#![no_main]

mod packets;
mod specs;
mod watcher;

use std::sync::Arc;
use std::time::Duration;

use mbms_engine::{
    BearerOptions, CallState, Command, Engine, GroupOptions, ListenerOptions, MAX_TAPS, Subject,
    Time,
};
use mbms_fuzz::Input;
use mbms_wire::{Datagram, Ssrc, rtcp};
use specs::{BEARERS, CIPHERS, CLASSES, DELIVERIES, GROUPS, KEYS, UNITS, name};
use watcher::{PEERS_INDEXES, Watcher};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let input = &mut Input(bytes);
    let mut run = Run::new(input.flag());
    while !input.is_empty() {
        match input.below(8) {
            0..4 => run.receive(input),
            4 => run.pass_time(input),
            _ => run.change(input),
        }
        run.check();
    }
    run.wind_down(bytes.len().is_multiple_of(2));
});

struct Run {
    engine: Engine,
    out: Watcher,
    now: Time,
    received: u64,
    slots: [u8; BEARERS as usize],
    next_granted: u32,
    next_sealed: u32,
}

impl Run {
    fn new(is_protected: bool) -> Self {
        let mut run = Self {
            engine: Engine::new(Ssrc(0x6a7e_0001)),
            out: Watcher::default(),
            now: Time::ZERO,
            received: 0,
            slots: [0; _],
            next_granted: 0,
            next_sealed: PEERS_INDEXES,
        };
        run.out.is_protected = is_protected;
        let defaults = &mut Input(&[]);
        for key in 0..KEYS {
            assert!(run.command(Command::PutKey(Arc::new(specs::key(key, true)))));
            run.grant(key, 100);
        }
        (0..BEARERS).for_each(|bearer| run.put_bearer(bearer, defaults));
        for group in 0..GROUPS {
            let spec = specs::group(group, is_protected, defaults);
            assert!(run.command(Command::PutGroup(Arc::new(spec))));
        }
        run
    }

    fn receive(&mut self, input: &mut Input<'_>) {
        let to = specs::group_address(input.below(GROUPS + 1), input.below(2).into());
        let (unit, port) = (input.below(UNITS), input.below(3).into());
        let from = if input.flag() { specs::unit_address(unit, port) } else { specs::server(port) };
        let mut payload = packets::any(unit, input);
        if rtcp::is_rtcp(&payload) && self.out.is_protected != (input.byte() == u8::MAX) {
            self.next_sealed += 1;
            let sealed =
                CIPHERS[usize::from(input.below(KEYS))].seal(&payload, None, self.next_sealed);
            payload = sealed.map_or(payload, |sealed| sealed.to_vec());
        }
        let datagram = Datagram { from, to, payload: &payload };
        let copies = input.pick(&[1, 1, 1, 1, 1, 1, 2, 70]);
        self.engine.receive_batch(self.now, &vec![datagram; copies], &mut self.out);
        self.received += copies as u64;
    }

    fn pass_time(&mut self, input: &mut Input<'_>) {
        let span = Duration::from_millis(input.byte().into());
        if input.flag() {
            // A worker that stalls is late for every deadline on the way.
            self.now = self.now + span * input.pick(&[1, 100, 100_000]);
            self.engine.advance(self.now, &mut self.out);
        } else {
            self.wait(span * input.pick(&[1, 20]));
        }
    }

    fn wait(&mut self, span: Duration) {
        let end = self.now + span;
        while let Some(next) = self.engine.next_deadline().filter(|&next| next <= end) {
            self.now = self.now.max(next);
            self.engine.advance(self.now, &mut self.out);
        }
        self.now = end;
    }

    fn change(&mut self, input: &mut Input<'_>) {
        let index = input.below(GROUPS);
        let (group, bearer, key) = (name(index), index % BEARERS, index % KEYS);
        let command = match input.below(19) {
            0 => return self.put_bearer(bearer, input),
            1 => return self.grant(key, input.byte().into()),
            2 => return self.engine.shed_below(input.pick(&CLASSES)),
            3 => Command::RemoveBearer(name(bearer)),
            4 => return self.put_group(index, input),
            5 => Command::RemoveGroup(group),
            6 => Command::RemoveListener(group, specs::user(input.below(UNITS)).into()),
            7 => Command::PutKey(Arc::new(specs::key(key, input.flag()))),
            8 => Command::ResumeNumbers { group, last: input.word() },
            9 => Command::ReserveBurst(group),
            10 => Command::SetCallState(group, call_state(input)),
            11 => Command::PublishFloor { group, message: packets::floor(0, input) },
            12 => Command::EndCall(group),
            13 => {
                let subject = if input.flag() {
                    Subject::Group(group)
                } else {
                    Subject::Bearer(name(bearer))
                };
                Command::Tap(usize::from(input.byte()) % MAX_TAPS, input.flag().then_some(subject))
            }
            15 => return self.engine.set_behind(input.flag()),
            14 => return self.report_session(index, input),
            _ => return self.put_listener(input),
        };
        self.command(command);
    }

    fn put_bearer(&mut self, index: u8, input: &mut Input<'_>) {
        let spec = specs::bearer(index, self.out.is_protected, input);
        self.slots[usize::from(index)] = if spec.up { spec.max_bursts } else { 0 };
        let mut options = BearerOptions::default();
        (options.mux, options.paging) = (input.flag(), !input.flag());
        assert!(self.engine.put_bearer(self.now, Arc::new(spec), options, &mut self.out).is_ok());
    }

    fn put_group(&mut self, index: u8, input: &mut Input<'_>) {
        let spec = specs::group(index, self.out.is_protected, input);
        let mut options = GroupOptions::default();
        (options.replays_taken, options.server_ssrc) = (input.flag(), any_ssrc(input));
        _ = self.engine.put_group(self.now, Arc::new(spec), options, &mut self.out);
    }

    fn put_listener(&mut self, input: &mut Input<'_>) {
        let spec = specs::listener(self.out.is_protected, input);
        let mut options = ListenerOptions::default();
        options.floor_ssrc = any_ssrc(input);
        options.reported = spec.bearers.iter().filter(|_| input.flag()).cloned().collect();
        _ = self.engine.put_listener(self.now, Arc::new(spec), options, &mut self.out);
    }

    fn report_session(&mut self, group: u8, input: &mut Input<'_>) {
        let (user, bearers) = (specs::user(input.below(UNITS)), [name(input.below(BEARERS))]);
        let who = (&name(group), user.as_str());
        _ = self.engine.report_session(self.now, who, &bearers, !input.flag(), &mut self.out);
    }

    fn grant(&mut self, key: u8, count: u32) {
        let indexes = self.next_granted..self.next_granted + count;
        self.next_granted = indexes.end;
        assert!(self.command(Command::GrantIndexes(name(key), indexes)));
    }

    fn command(&mut self, command: Command) -> bool {
        self.engine.command(self.now, command, &mut self.out).is_ok()
    }

    fn check(&self) {
        let counters = self.engine.counters();
        assert_eq!(counters.received, self.received);
        assert_eq!(counters.forwarded + counters.dropped.total(), self.received);
        assert_eq!(counters.sent, self.out.sent);

        for (bearer, slots) in (0..).map(name).zip(self.slots.map(usize::from)) {
            let status = self.engine.bearer_status(&bearer).unwrap_or_default();
            let (on_air, waiting) = (status.on_air.len(), status.waiting.len());
            assert_eq!(on_air, slots.min(on_air + waiting), "{status:?}");
            let told = |holds_slot: bool| {
                let bursts = self.out.bursts.iter();
                bursts.filter(|&((on, _), &holds)| *on == bearer && holds == holds_slot).count()
            };
            assert_eq!((told(true), told(false)), (on_air, waiting), "{status:?}");
        }
    }

    /// Whether by silence or by removal, every burst ends, and no timer outlives its owner.
    fn wind_down(mut self, by_silence: bool) {
        if by_silence {
            self.wait(Duration::from_secs(10));
            assert!(self.out.bursts.is_empty(), "{:?}", self.out.bursts);
        }
        for group in (0..GROUPS).map(name) {
            let exists = self.engine.explain(&group, self.now).is_some();
            assert_eq!(self.command(Command::RemoveGroup(group)), exists);
        }
        self.check();
        assert!(self.out.bursts.is_empty(), "{:?}", self.out.bursts);
        for bearer in (0..BEARERS).map(name) {
            let exists = self.engine.bearer_status(&bearer).is_some();
            assert_eq!(self.command(Command::RemoveBearer(bearer)), exists);
        }
        self.wait(Duration::from_secs(1));
        assert_eq!(self.engine.next_deadline(), None);
    }
}

fn any_ssrc(input: &mut Input<'_>) -> Option<Ssrc> {
    input.flag().then(|| Ssrc(input.below(UNITS).into()))
}

fn call_state(input: &mut Input<'_>) -> CallState {
    CallState {
        class: input.flag().then(|| input.pick(&CLASSES)),
        delivery: input.flag().then(|| input.pick(&DELIVERIES)),
        audience: (0..input.below(BEARERS + 1)).map(|b| (name(b), input.below(4).into())).collect(),
    }
}
