//! The engine's entry points for packets and time.

mod commands;
mod queries;
mod takeover;

use std::time::Duration;

use arrayvec::ArrayVec;
use mbms_wire::{Datagram, DropReason, Ssrc};
use rustc_hash::{FxHashMap, FxHashSet};

use crate::arena::{Arena, HugePageAdvice};
use crate::bearer::{BearerRuntime, SignalUrgency};
use crate::command::SavedFloor;
use crate::group::{GroupContext, GroupTable, SharedEngineState};
use crate::ids::{BearerKey, GroupKey};
use crate::keyring::Keyring;
use crate::output::{Counters, Sink};
use crate::ports::GroupsByPort;
use crate::saved_call::ChangedCalls;
use crate::scheduler::CopyScheduler;
use crate::spec::{Class, Name};
use crate::tap::{CaptureTaps, Tapped};
use crate::time::{Time, WallClock};
use crate::timer_kind::TimerKind;
use crate::wheel::TimerWheel;

/// How many timers are fetched ahead. More would push each other out of the first-level cache.
const PREFETCHED: usize = 32;

const BATCH: usize = 64;
/// How many packets ahead of the current one a group's memory is prefetched.
const LEAD: usize = 4;

/// The bearers and groups of one worker.
#[derive(Debug)]
pub struct Engine {
    ports: GroupsByPort,
    groups: GroupTable,
    shared: SharedEngineState,
    group_keys: FxHashMap<Name, GroupKey>,
    bearer_keys: FxHashMap<Name, BearerKey>,
    stopping: bool,
    /// The groups removed since the last [`Engine::changed_floors`], if that is in use.
    removed: Vec<Name>,
    /// The pools that another gateway serves.
    standby_pools: FxHashSet<String>,
}

impl Engine {
    /// Makes an empty engine, whose own messages carry `ssrc`.
    pub fn new(ssrc: Ssrc) -> Self {
        let shared = SharedEngineState {
            bearers: Arena::default(),
            wheel: TimerWheel::new(),
            counters: Counters::default(),
            clock: WallClock::default(),
            taps: CaptureTaps::default(),
            keyring: Keyring::default(),
            least_class: Class::Normal,
            is_confirmed: true,
            changed_floors: None,
            changed_calls: ChangedCalls::default(),
            ssrc,
            bursts_opened: 0,
            scheduler: CopyScheduler::new(),
        };
        Self {
            ports: GroupsByPort::default(),
            groups: GroupTable::default(),
            shared,
            group_keys: FxHashMap::default(),
            bearer_keys: FxHashMap::default(),
            stopping: false,
            removed: Vec::new(),
            standby_pools: FxHashSet::default(),
        }
    }

    /// Has the memory that packets touch put on huge pages. Call it before any bearer or group is made.
    pub fn use_huge_pages(&mut self, advice: HugePageAdvice) {
        self.groups.use_huge_pages(advice);
        self.shared.bearers.advice = Some(advice);
    }

    /// Handles datagrams in order, faster than [`Engine::receive`] does one by one.
    pub fn receive_batch(&mut self, now: Time, batch: &[Datagram<'_>], sink: &mut impl Sink) {
        let cx = &mut self.shared.context(now, sink);
        for datagrams in batch.chunks(BATCH) {
            let mut keys = [None; BATCH + 2 * LEAD];
            for (key, datagram) in keys.iter_mut().skip(2 * LEAD).zip(datagrams) {
                *key = self.ports.get(&datagram.to);
            }
            // A pipeline: while one packet is handled, the memory of later ones is on its way.
            for step in 0..datagrams.len() + 2 * LEAD {
                let key = |lead: usize| keys.get(step + lead).copied().flatten();
                if let Some(group) = key(2 * LEAD).and_then(|key| self.groups.awake(key)) {
                    group.prefetch();
                }
                if let Some(group) = key(LEAD).and_then(|key| self.groups.awake(key)) {
                    group.prefetch_for_voice(cx.bearers.0);
                }
                if let Some(datagram) = datagrams.get(step.wrapping_sub(2 * LEAD)) {
                    // The outcome has been counted.
                    let _ = deliver(key(0), &mut self.groups, self.stopping, datagram, cx);
                }
            }
        }
    }

    /// Handles one datagram. The outcome is counted as well as returned.
    pub fn receive(
        &mut self,
        now: Time,
        datagram: Datagram<'_>,
        sink: &mut impl Sink,
    ) -> Result<(), DropReason> {
        self.shared.scheduler.renew_credit();
        let (key, cx) = (self.ports.get(&datagram.to), &mut self.shared.context(now, sink));
        deliver(key, &mut self.groups, self.stopping, &datagram, cx)
    }

    /// Does all that is due by `now`, and a few slices of the copies that wait.
    pub fn advance(&mut self, now: Time, sink: &mut impl Sink) {
        self.shared.scheduler.renew_credit();
        self.fire_timers(now, sink);
        self.make_copies(now, sink);
        self.shared.scheduler.renew_credit();
    }

    /// When [`Engine::advance`] must next be called; `None` if only input can bring work.
    pub fn next_deadline(&self) -> Option<Time> {
        let SharedEngineState { wheel, scheduler, .. } = &self.shared;
        wheel.next_deadline().into_iter().chain(scheduler.next_deadline()).min()
    }

    /// Sets the wall clocks, at the start and after each step. SYNC follows with its next packet.
    pub fn set_wall_clock(&mut self, clock: WallClock) {
        self.shared.clock = clock;
    }

    /// Says whether input is piling up. While it is, no copy is made at intake, so that the caller
    /// can drain its queues before they overflow. [`Engine::advance`] makes them, by rank.
    pub fn set_behind(&mut self, is_behind: bool) {
        self.shared.scheduler.set_behind(is_behind);
    }

    /// Drops the voice of calls below this class. Bursts keep their slots, and floor messages pass.
    /// No caller needs this for overload: the engine sheds by itself.
    pub fn shed_below(&mut self, class: Class) {
        self.shared.least_class = class;
    }

    /// Says whether the cluster confirms that this gateway still owns its groups. If not, it sends
    /// Maps, Unmaps and replays, and closes SYNC's sequences, only while packets keep coming for them.
    pub fn set_confirmed(&mut self, is_confirmed: bool) {
        self.shared.is_confirmed = is_confirmed;
    }

    /// The floor of each group whose floor has changed since the last call; `None` where there is
    /// nothing to replay. The first call begins to keep track. This allocates.
    pub fn changed_floors(&mut self) -> Vec<(Name, Option<SavedFloor>)> {
        let reserved = || Vec::with_capacity(self.group_keys.len());
        let changed = self.shared.changed_floors.get_or_insert_with(reserved);
        let floors = changed.drain(..).filter_map(|key| {
            let group = self.groups.get_mut(key)?;
            Some((group.spec().name.clone(), group.take_floor()))
        });
        self.removed.drain(..).map(|group| (group, None)).chain(floors).collect()
    }

    /// The totals so far.
    pub fn counters(&self) -> &Counters {
        &self.shared.counters
    }

    fn fire_timers(&mut self, now: Time, sink: &mut impl Sink) {
        loop {
            for _ in 0..self.prefetch_timers(now).max(1) {
                let Some((kind, deadline)) = self.shared.wheel.pop(now) else { return };
                fire(kind, deadline, &mut self.groups, &mut self.shared.context(now, sink));
            }
        }
    }

    fn make_copies(&mut self, now: Time, sink: &mut impl Sink) {
        let (cx, mut packet) = (&mut self.shared.context(now, sink), ArrayVec::new());
        cx.scheduler.begin_turn(now);
        while let Some(mut slice) = cx.scheduler.begin_slice(&mut packet, now)
            && let Some(group) = self.groups.get_mut(slice.group)
        {
            cx.out.group = Some(slice.group);
            let outcome = group.work(&mut slice.work, &packet, slice.limit, cx);
            if let Some((class, delay)) = cx.scheduler.end_slice(slice, outcome, now) {
                cx.out.sink.delayed(class, delay);
                group.release_drained(cx);
            }
        }
        while let Some(key) = cx.scheduler.next_changed() {
            cx.out.group = Some(key);
            self.groups.get_mut(key).into_iter().for_each(|group| group.follow_scheduler(cx));
        }
        cx.scheduler.take_given_up().for_each(|(class, packets)| cx.out.given_up(class, packets));
    }

    /// Prefetches the memory that the next few timers will touch, and returns the number of timers.
    fn prefetch_timers(&self, now: Time) -> usize {
        let timers: ArrayVec<TimerKind, PREFETCHED> =
            self.shared.wheel.peek(now).take(PREFETCHED).collect();
        let groups =
            timers.iter().filter_map(|&kind| Some((kind, self.groups.awake(kind.group()?)?)));
        groups.clone().for_each(|(_, group)| group.prefetch());
        groups.for_each(|(kind, group)| group.prefetch_for_timer(kind, &self.shared.bearers));
        timers.len()
    }
}

#[inline(always)]
fn deliver(
    key: Option<GroupKey>,
    groups: &mut GroupTable,
    is_stopping: bool,
    datagram: &Datagram<'_>,
    cx: &mut GroupContext<'_, impl Sink>,
) -> Result<(), DropReason> {
    cx.out.group = key;
    let outcome = match key.and_then(|key| groups.for_packet(key)) {
        None => Err(DropReason::UnknownPort),
        Some(_) if is_stopping => Err(DropReason::Stopping),
        Some(group) => {
            cx.out.tap(|| Tapped::In(*datagram), |target| group.feeds(target));
            let outcome = group.receive(datagram, cx);
            cx.out.tap(|| Tapped::Outcome(outcome), |target| group.feeds(target));
            outcome.inspect_err(|&reason| group.note_drop(reason, datagram.from, cx.now))
        }
    };
    cx.out.received(datagram.payload.len(), outcome);
    outcome
}

fn fire(kind: TimerKind, due: Time, groups: &mut GroupTable, cx: &mut GroupContext<'_, impl Sink>) {
    cx.out.group = kind.group();
    match (kind, kind.group().and_then(|key| groups.get_mut(key))) {
        (TimerKind::Silence(_), Some(group)) => group.check_silence(cx),
        (TimerKind::Mapping(_), Some(group)) => group.repeat_mapping(due, cx),
        (TimerKind::Replay(_), Some(group)) => group.repeat_state(due, cx),
        (TimerKind::Resend(_), Some(group)) => group.resend_state(cx),
        (TimerKind::Probe(_), Some(group)) => group.judge_probe(cx),
        (TimerKind::Grant(_), Some(group)) => group.give_up_grant(cx),
        (TimerKind::Backlog(key), _) => {
            while let Some((entry, urgency)) = cx.bearers.get(key).and_then(|b| b.backlog.next())
                && !(urgency == SignalUrgency::Repeat && yields_to_voice(key, cx))
                && let Some(group) = groups.get_mut(entry.group)
                && group.serve_backlog(entry, urgency, cx)
            {}
        }
        (TimerKind::Slots(key), _) => {
            while let Some((group, change)) =
                cx.bearers.get(key).and_then(BearerRuntime::next_slot_change)
            {
                cx.out.group = Some(group);
                groups.get_mut(group).into_iter().for_each(|g| g.note_slot_change(key, change, cx));
            }
            if let Some(bearer) = cx.bearers.get(key) {
                bearer.settle(None, cx.now, cx.wheel, &mut cx.out);
            }
        }
        (TimerKind::Sequence(key), _) => {
            if let Some(bearer) = cx.bearers.get(key) {
                bearer.end_sequence(cx.is_confirmed, cx.now, cx.wheel, &mut cx.out);
            }
        }
        (_, None) => {}
    }
}

/// Puts off a bearer's repeats while more urgent copies wait, and says whether it did.
fn yields_to_voice(bearer: BearerKey, cx: &mut GroupContext<'_, impl Sink>) -> bool {
    const RETRY: Duration = Duration::from_millis(3);
    let bearer = cx.bearers.get(bearer).filter(|_| cx.scheduler.has_urgent_work());
    bearer.inspect(|bearer| cx.wheel.arm(bearer.backlog_timer, cx.now + RETRY)).is_some()
}
