//! People who talk and walk, and the paths that delay their packets.

use std::collections::{BTreeMap, VecDeque};
use std::ops::RangeInclusive;
use std::time::Duration;

use fastrand::Rng;
use mbms_engine::{GroupSpec, Numbering, Probe};
use mbms_perf::handset::{FloorState, Handset, Heard};
use mbms_perf::server::{FRAME, Talker};
use mbms_wire::floor::Indicator;
use mbms_wire::{ip, rtcp};

use crate::control::Control;
use crate::ledger::{Faults, Ledger};
use crate::network::{self, Decisions, GROUPS, Gateway, Party};

const HANDSETS: usize = 200;
const SLOTS: [u8; 3] = [2, 3, 4];
const SKEW_MS: u64 = 320;
/// A floor state of this age must be on every display.
const SETTLED: Duration = Duration::from_secs(1);
const AUDIT_EVERY: Duration = Duration::from_millis(250);
/// The last burst ends within this time of the last key press, and has been played.
const RUN_OUT: Duration = Duration::from_secs(15);

/// How a run is set up.
#[derive(Clone)]
pub(crate) struct Plan {
    pub(crate) seed: u64,
    pub(crate) length: Duration,
    pub(crate) bearer_lag_ms: [u64; SLOTS.len()],
    /// How long a handset that has reported a move still hears its old bearers.
    pub(crate) warning_ms: RangeInclusive<u64>,
    /// How long its report takes to reach the gateway.
    pub(crate) report_lag: Duration,
    /// A last word on each group's settings.
    pub(crate) adjust: fn(&mut GroupSpec),
}

impl Plan {
    pub(crate) fn sound(seed: u64, length: Duration) -> Self {
        Self {
            seed,
            length,
            bearer_lag_ms: [SKEW_MS, 0, SKEW_MS / 2],
            warning_ms: SKEW_MS + 1..=1500,
            report_lag: Duration::ZERO,
            adjust: |_| {},
        }
    }
}

#[derive(Debug, Default)]
pub(crate) struct Outcome {
    pub(crate) faults: Faults,
    pub(crate) decisions: Decisions,
    pub(crate) frames_due: u64,
    pub(crate) frames_spoken: u64,
    pub(crate) frames_at_servers: u64,
    /// Frames that a handset got first from a bearer.
    pub(crate) frames_broadcast: u64,
    pub(crate) floors_checked: u64,
    pub(crate) bursts: u64,
    pub(crate) overrides: u64,
    pub(crate) unmaps: u64,
    pub(crate) acks: u64,
    pub(crate) outages: u64,
}

pub(crate) fn simulate(plan: Plan) -> Outcome {
    let mut world = World::new(plan);
    while world.now < world.plan.length + RUN_OUT {
        world.step();
    }
    let (frames_due, voice) = world.ledger.close();
    let faults = Faults { stale_floors: world.outcome.faults.stale_floors, ..voice };
    Outcome { faults, frames_due, decisions: world.gateway.output.decisions, ..world.outcome }
}

struct World {
    plan: Plan,
    rng: Rng,
    now: Duration,
    agenda: BTreeMap<Duration, VecDeque<Happening>>,
    gateway: Gateway,
    servers: Vec<Control>,
    users: Vec<User>,
    ledger: Ledger,
    outcome: Outcome,
}

struct User {
    group: usize,
    handset: Handset,
    talker: Talker,
    /// Of its unicast, each way.
    lag: Duration,
    /// The bearers that reach it.
    coverage: Vec<usize>,
    /// From a key press until the release has reached the server, or the request is denied.
    busy_until: Duration,
    frames_to_say: u32,
}

enum Happening {
    Arrives(Party, Vec<u8>),
    ReachesGateway(usize, Vec<u8>),
    KeyPress { group: usize },
    Speaks(usize),
    Walks(usize),
    Reports(usize, Vec<usize>),
    KeepsOnly(usize, Vec<usize>),
    Switches { bearer: usize, up: bool },
    Audit,
}

impl World {
    fn new(plan: Plan) -> Self {
        let mut rng = Rng::with_seed(plan.seed);
        let users = Vec::from_iter((0..HANDSETS).map(|index| User::new(index, &mut rng)));
        let mut world = Self {
            ledger: Ledger::new(users.iter().map(|user| user.group).collect()),
            servers: (0..GROUPS).map(Control::new).collect(),
            gateway: Gateway::new(),
            agenda: BTreeMap::new(),
            now: Duration::ZERO,
            outcome: Outcome::default(),
            plan,
            rng,
            users,
        };
        (0..SLOTS.len()).for_each(|bearer| world.handle(Happening::Switches { bearer, up: true }));
        for group in 0..GROUPS {
            let mut spec = varied_group(group);
            (world.plan.adjust)(&mut spec);
            world.gateway.put_group(spec);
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
            Happening::Arrives(Party::Server(group), packet) => self.serve(group, packet),
            Happening::Arrives(Party::Bearer(bearer), packet) => self.broadcast(bearer, &packet),
            Happening::Arrives(Party::Handset(user), packet) => {
                let heard = self.users[user].handset.receive_unicast(now, &packet);
                self.react(user, heard);
            }
            Happening::ReachesGateway(user, packet) => {
                self.gateway.receive(now, Party::Handset(user), self.users[user].group, &packet);
            }
            Happening::KeyPress { group } => self.press_key(group),
            Happening::Speaks(user) => self.speak(user),
            Happening::Walks(user) => self.walk(user),
            Happening::Reports(user, heard) => {
                self.gateway.report(now, user, self.users[user].group, &heard);
            }
            Happening::KeepsOnly(user, kept) => {
                let User { coverage, handset, .. } = &mut self.users[user];
                let lost = coverage.extract_if(.., |bearer| !kept.contains(bearer));
                lost.for_each(|bearer| handset.leave(network::multicast(bearer)));
            }
            Happening::Switches { bearer, up } => {
                self.gateway.put_bearer(now, bearer, SLOTS[bearer], up);
                self.outcome.outages += u64::from(!up);
                let lasts = if up { 60_000..=400_000 } else { 100..=10_000 };
                self.sometime(lasts, Happening::Switches { bearer, up: !up });
            }
            Happening::Audit => self.audit(),
        }
    }

    fn serve(&mut self, group: usize, packet: Vec<u8>) {
        self.outcome.frames_at_servers += u64::from(!rtcp::is_rtcp(&packet));
        for answer in self.servers[group].receive(self.now, packet) {
            if !rtcp::is_rtcp(&answer) {
                self.ledger.note_said(&answer);
            }
            self.gateway.receive(self.now, Party::Server(group), group, &answer);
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
        match heard {
            Some(Heard::Floor(FloorState::Granted)) if user.awaits_answer() => {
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
            self.users[index].busy_until = Duration::MAX;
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
            let frame = user.talker.voice();
            self.outcome.frames_spoken += 1;
            self.after(FRAME, Happening::Speaks(index));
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
            if server.changed.is_some_and(|changed| changed + SETTLED <= self.now) {
                let is_stale = user.handset.floor() != Some(&server.floor_for(index));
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

impl User {
    fn new(index: usize, rng: &mut Rng) -> Self {
        // Groups differ in size, so that audiences decide some slots.
        let by_chance = rng.usize(..GROUPS).min(rng.usize(..GROUPS));
        let group = if index < 4 * GROUPS { index % GROUPS } else { by_chance };
        let (talker, lag_ms) = (network::talker(index), [0, SKEW_MS, rng.u64(..SKEW_MS)]);
        Self {
            group,
            handset: Handset::new(&network::group_uri(group), talker.ssrc()),
            talker,
            lag: Duration::from_millis(lag_ms[rng.usize(..lag_ms.len())]),
            coverage: random_coverage(rng),
            busy_until: Duration::ZERO,
            frames_to_say: 0,
        }
    }

    fn awaits_answer(&self) -> bool {
        self.busy_until == Duration::MAX && self.frames_to_say == 0
    }
}

fn random_coverage(rng: &mut Rng) -> Vec<usize> {
    (0..SLOTS.len()).filter(|_| rng.u8(..5) < 2).collect()
}

/// Groups differ in their bearers, their rank and each optional feature.
fn varied_group(index: usize) -> GroupSpec {
    let probe = Probe { interval: Duration::from_secs(10), misses: 3 };
    GroupSpec {
        priority: index as u32 % 3,
        numbering: if index % 5 == 1 { Numbering::Gateway } else { Numbering::Server },
        min_audience: if index % 7 == 3 { 3 } else { 0 },
        probe: index.is_multiple_of(2).then_some(probe),
        ..network::group(index, (0..SLOTS.len()).filter(|&bearer| bearer != index % 6))
    }
}
