//! People who talk and walk, and the paths that delay their packets.

use std::collections::{BTreeMap, VecDeque};
use std::ops::RangeInclusive;
use std::time::Duration;

use fastrand::Rng;
use mbms_perf::handset::{FloorState, Heard};
use mbms_perf::manners::ServerManner;
use mbms_perf::server::FRAME;
use mbms_wire::floor::{Indicator, Kind, Message};
use mbms_wire::{ip, rtcp};

use crate::control::{Control, Down};
use crate::equipment::{Equipment, MUXED_BEARER};
use crate::ledger::{self, Ledger};
use crate::network::{self, BEARERS, GROUPS, Gateway, Party};
use crate::plan::{Outcome, Plan};
use crate::user::{Loss, User, random_coverage};

const HANDSETS: usize = 200;
const SLOTS: [u8; BEARERS] = [2, 3, 4];
const LONG_PAUSE: Duration = Duration::from_secs(5);
/// A talker who pauses does so with this many frames left to say.
const PAUSE_FRAME: u32 = 200;
/// A floor state of this age must be on every display.
const SETTLED: Duration = Duration::from_secs(1);
const AUDIT_EVERY: Duration = Duration::from_millis(250);
/// The last burst ends within this time of the last key press, and has been played.
const RUN_OUT: Duration = Duration::from_secs(20);

pub(crate) fn simulate(plan: Plan) -> Outcome {
    let mut world = World::new(plan);
    while world.now < world.plan.length + RUN_OUT {
        world.step();
    }
    let (frames_due, mut faults) = world.ledger.close();
    let (seen, owed) =
        (world.outcome.faults, world.users.iter().map(|user| user.owed.len() as u64));
    faults.stale_floors = seen.stale_floors;
    faults.grants_lost_to_replay = seen.grants_lost_to_replay;
    faults.answers_astray = seen.answers_astray + owed.sum::<u64>();
    faults.unacknowledged = world.servers.iter().map(|server| server.acks_owed).sum();
    Outcome { faults, frames_due, decisions: world.gateway.output.decisions, ..world.outcome }
}

struct World {
    plan: Plan,
    rng: Rng,
    now: Duration,
    agenda: BTreeMap<Duration, VecDeque<Happening>>,
    gateway: Gateway,
    equipment: Vec<Equipment>,
    /// When each group's floor, slots or bearers last changed.
    stirred: [Duration; GROUPS],
    servers: Vec<Control>,
    users: Vec<User>,
    ledger: Ledger,
    outcome: Outcome,
}

enum Happening {
    Arrives(Party, Vec<u8>),
    ReachesGateway(usize, Vec<u8>),
    KeyPress { group: usize },
    Speaks(usize),
    Walks(usize),
    Reports(usize, Vec<usize>),
    ReportsSession(usize, usize),
    ServerTick(usize),
    KeepsOnly(usize, Vec<usize>),
    Switches { bearer: usize, up: bool },
    Audit,
}

impl World {
    fn new(plan: Plan) -> Self {
        let mut rng = Rng::with_seed(plan.seed);
        let equipment = Vec::from_iter((0..GROUPS).map(plan.equipment));
        let users =
            Vec::from_iter((0..HANDSETS).map(|index| User::new(index, &equipment, &mut rng)));
        let server = |group: usize| {
            let members = Vec::from_iter((0..HANDSETS).filter(|&it| users[it].group == group));
            Control::new(group, equipment[group].server.clone(), &members)
        };
        let mut gateway = Gateway::new();
        gateway.muxed_bearer =
            (plan.may_mux && equipment.iter().any(Equipment::needs_mux)).then_some(MUXED_BEARER);
        let mut world = Self {
            ledger: Ledger::new(users.iter().map(|user| user.group).collect()),
            servers: (0..GROUPS).map(server).collect(),
            stirred: [Duration::ZERO; GROUPS],
            gateway,
            equipment,
            agenda: BTreeMap::new(),
            now: Duration::ZERO,
            outcome: Outcome::default(),
            plan,
            rng,
            users,
        };
        (0..SLOTS.len()).for_each(|bearer| world.handle(Happening::Switches { bearer, up: true }));
        for group in 0..GROUPS {
            let (mut spec, mut options) = world.equipment[group].group(group);
            (world.plan.adjust)(&mut spec);
            (world.plan.adjust_options)(&mut options);
            world.gateway.put_group_with(spec, options);
            world.sometime(0..=1000, Happening::ServerTick(group));
            world.sometime(0..=20_000, Happening::KeyPress { group });
        }
        for user in 0..HANDSETS {
            world.handle(Happening::Reports(user, world.users[user].coverage.clone()));
            world.sometime(0..=120_000, Happening::Walks(user));
        }
        world.handle(Happening::Audit);
        world
    }

    fn step(&mut self) {
        let mut next = self.agenda.first_entry().expect("an audit, at least");
        if let Some(due) = self.gateway.next_deadline().filter(|due| due <= next.key()) {
            self.now = self.now.max(due);
            self.gateway.advance(self.now);
        } else {
            self.now = *next.key();
            match next.get_mut().pop_front() {
                Some(happening) => self.handle(happening),
                None => drop(next.remove()),
            }
        }
        let stirred = std::mem::take(&mut self.gateway.output.stirred);
        (0..GROUPS).filter(|it| stirred >> it & 1 == 1).for_each(|it| self.stirred[it] = self.now);
        for (to, packet) in std::mem::take(&mut self.gateway.output.packets) {
            let lag = match to {
                Party::Server(_) => Duration::ZERO,
                Party::Bearer(bearer) => Duration::from_millis(self.plan.bearer_lag_ms[bearer]),
                Party::Handset(user) => self.users[user].lag,
            };
            self.after(lag, Happening::Arrives(to, packet));
        }
    }

    fn handle(&mut self, happening: Happening) {
        let now = self.now;
        match happening {
            Happening::Arrives(Party::Server(group), packet) => {
                self.outcome.frames_at_servers += u64::from(!rtcp::is_rtcp(&packet));
                let sent = self.servers[group].receive(now, &packet);
                self.send_down(group, sent);
            }
            Happening::ServerTick(group) => {
                let sent = self.servers[group].tick();
                self.send_down(group, sent);
                self.after(Duration::from_secs(1), Happening::ServerTick(group));
            }
            Happening::Arrives(Party::Bearer(bearer), packet) => self.broadcast(bearer, &packet),
            Happening::Arrives(Party::Handset(user), packet) => {
                let heard = self.users[user].handset.receive_unicast(now, &packet);
                let kind = Message::parse(&packet).ok().map(|it| it.kind());
                if let Some(kind) = kind.filter(|it| !it.is_state()) {
                    self.note_answer(user, kind);
                }
                self.react(user, heard);
            }
            Happening::ReachesGateway(user, packet) => {
                self.gateway.receive(now, Party::Handset(user), self.users[user].group, &packet);
            }
            Happening::KeyPress { group } => self.press_key(group),
            Happening::Speaks(user) => self.speak(user),
            Happening::Walks(user) => self.walk(user),
            Happening::Reports(user, heard) => {
                let group = self.users[user].group;
                let mut options = self.equipment[group].listener(user);
                (self.plan.adjust_listener)(&mut options);
                self.users[user].reported = now;
                self.gateway.report(now, (user, group), &heard, options);
            }
            Happening::ReportsSession(user, bearer) => {
                self.outcome.sessions += 1;
                self.gateway.report_session(now, (user, self.users[user].group), bearer);
            }
            Happening::KeepsOnly(user, kept) => {
                let User { coverage, handset, .. } = &mut self.users[user];
                let lost = coverage.extract_if(.., |bearer| !kept.contains(bearer));
                lost.for_each(|bearer| handset.leave(network::multicast(bearer)));
            }
            Happening::Switches { bearer, up } => {
                self.gateway.put_bearer(now, bearer, SLOTS[bearer], up);
                self.stirred.fill(now);
                self.outcome.outages += u64::from(!up);
                let lasts = if up { 60_000..=400_000 } else { 100..=10_000 };
                self.sometime(lasts, Happening::Switches { bearer, up: !up });
            }
            Happening::Audit => self.audit(),
        }
    }

    fn send_down(&mut self, group: usize, sent: Vec<Down>) {
        for down in sent {
            let packet = match down {
                Down::State(packet) => {
                    self.stirred[group] = self.now;
                    packet
                }
                Down::Answer { to, kind, packet } => {
                    self.outcome.grants += u64::from(kind == Kind::GRANTED);
                    self.users[to].owed.push_back(kind);
                    packet
                }
                Down::Voice { packet, over } => {
                    self.ledger.note_said(&packet, over);
                    packet
                }
                Down::Other(packet) => packet,
            };
            self.gateway.receive(self.now, Party::Server(group), group, &packet);
        }
    }

    /// A user whose handset has discarded the answer lets go of the key.
    fn note_answer(&mut self, index: usize, kind: Kind) {
        let user = &mut self.users[index];
        if user.owed.pop_front_if(|owed| *owed == kind).is_none() {
            self.outcome.faults.answers_astray += 1;
        } else if let Some(loss) = user.loss.filter(|_| user.awaits_answer()) {
            user.busy_until = self.now + SETTLED;
            if kind == Kind::GRANTED {
                match loss {
                    Loss::Crossed => self.outcome.grants_crossed += 1,
                    Loss::Replayed => self.outcome.faults.grants_lost_to_replay += 1,
                }
                self.send_up(index, self.users[index].talker.release());
            }
        }
    }

    /// Every handset in coverage gets every packet, whatever its group.
    fn broadcast(&mut self, bearer: usize, packet: &[u8]) {
        let datagram = ip::parse(packet).expect("a whole IP packet");
        let is_signalling = rtcp::is_rtcp(datagram.payload);
        for index in 0..HANDSETS {
            let user = &mut self.users[index];
            if user.coverage.contains(&bearer) {
                let heard = user.handset.receive_broadcast(self.now, &datagram);
                if is_signalling {
                    self.react(index, heard);
                } else {
                    self.outcome.frames_broadcast += u64::from(heard.is_some());
                }
            }
        }
    }

    fn react(&mut self, index: usize, heard: Option<Heard>) {
        let user = &mut self.users[index];
        user.note_loss(self.now, self.stirred[user.group]);
        let is_asking = user.awaits_answer() && user.loss.is_none();
        match heard {
            Some(Heard::Floor(FloorState::Granted)) if is_asking => {
                user.frames_to_say = self.rng.u32(5..400);
                self.outcome.bursts += 1;
                self.after(FRAME, Happening::Speaks(index));
            }
            Some(Heard::Denied) => user.busy_until = self.now,
            Some(Heard::Revoked) => {
                user.frames_to_say = user.frames_to_say.min(1);
                self.outcome.overrides += 1;
            }
            Some(Heard::Unmapped) => self.outcome.unmaps += 1,
            _ => {}
        }
        if let Some(joined) = self.users[index].handset.take_session_report() {
            let bearer =
                (0..BEARERS).find(|&it| network::multicast(it) == joined).expect("a known bearer");
            self.after(self.users[index].lag, Happening::ReportsSession(index, bearer));
        }
        if let Some(ack) = self.users[index].handset.take_ack() {
            self.outcome.acks += 1;
            self.send_up(index, ack);
        }
    }

    fn press_key(&mut self, group: usize) {
        if self.now >= self.plan.length {
            return;
        }
        let is_free = |user: &User| user.group == group && user.busy_until <= self.now;
        let free = Vec::from_iter((0..HANDSETS).filter(|&index| is_free(&self.users[index])));
        if let Some(index) = self.rng.choice(free) {
            let call = if self.rng.u8(..8) == 0 { Indicator::EMERGENCY } else { Indicator::NORMAL };
            self.users[index].press();
            self.outcome.requests += 1;
            self.send_up(index, self.users[index].talker.request(call));
        }
        // Now and then a pause is long enough to end the conversation.
        let pause = if self.rng.u8(..12) == 0 { 30_000..=45_000 } else { 0..=12_000 };
        self.sometime(pause, Happening::KeyPress { group });
    }

    fn speak(&mut self, index: usize) {
        let user = &mut self.users[index];
        user.frames_to_say -= 1;
        let packet = if user.frames_to_say == 0 {
            user.busy_until = self.now + SETTLED;
            user.talker.release()
        } else {
            let mut frame = user.talker.voice();
            user.frames_said += 1;
            ledger::sign(&mut frame, index, user.frames_said);
            let pauses = user.frames_to_say == PAUSE_FRAME
                && self.equipment[user.group].server.has(ServerManner::LongPause);
            self.outcome.frames_spoken += 1;
            self.outcome.pauses += u64::from(pauses);
            self.after(if pauses { LONG_PAUSE } else { FRAME }, Happening::Speaks(index));
            frame
        };
        self.send_up(index, packet);
    }

    /// A handset reports its new bearers as it first hears them, and loses the old ones later.
    fn walk(&mut self, user: usize) {
        let new = random_coverage(&mut self.rng);
        let coverage = &mut self.users[user].coverage;
        coverage.retain(|bearer| !new.contains(bearer));
        coverage.extend(&new);
        self.after(self.plan.report_lag, Happening::Reports(user, new.clone()));
        self.sometime(self.plan.warning_ms.clone(), Happening::KeepsOnly(user, new));
        self.sometime(2000..=120_000, Happening::Walks(user));
    }

    fn audit(&mut self) {
        for (index, user) in self.users.iter_mut().enumerate() {
            user.handset.play(self.now).for_each(|frame| self.ledger.note_played(index, &frame));
            let server = &self.servers[user.group];
            if server.changed.is_some_and(|changed| changed + SETTLED <= self.now)
                && let Some(floor) = server.floor_for(index)
            {
                let is_stale = user.handset.floor() != Some(&floor);
                self.outcome.floors_checked += 1;
                self.outcome.faults.stale_floors += u64::from(is_stale);
            }
        }
        self.after(AUDIT_EVERY, Happening::Audit);
    }

    fn send_up(&mut self, user: usize, packet: Vec<u8>) {
        self.after(self.users[user].lag, Happening::ReachesGateway(user, packet));
    }

    fn sometime(&mut self, within_ms: RangeInclusive<u64>, happening: Happening) {
        let delay = Duration::from_millis(self.rng.u64(within_ms));
        self.after(delay, happening);
    }

    fn after(&mut self, delay: Duration, happening: Happening) {
        self.agenda.entry(self.now + delay).or_default().push_back(happening);
    }
}
