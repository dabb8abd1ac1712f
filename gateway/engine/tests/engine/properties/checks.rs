//! Follows the events and packets of a run, and asserts the invariants after every step.

use std::collections::{BTreeMap, BTreeSet};

use mbms_engine::{Class, EventKind, Name, Numbering};
use mbms_wire::floor::{Indicator, Kind, Message};
use mbms_wire::rtp;

use super::traffic::TAG_FIELD;
use super::{PRIORITIES, SLOTS, Step, numbering};
use crate::rig::{Aired, What};

#[derive(Debug)]
struct Burst {
    id: u64,
    group: usize,
    holds_slot: bool,
    class: Class,
}

/// The bursts on each bearer, as the events have it.
#[derive(Default)]
struct Bearers([BTreeMap<u64, Burst>; 2]);

impl Bearers {
    fn follow(&mut self, step: &Step) {
        for event in &step.events {
            let bursts = &mut self.0[index(&event.bearer)];
            let before = bursts.remove(&event.burst).map(|burst| burst.holds_slot);
            let holds_slot = match (&event.kind, before) {
                (EventKind::Admitted, None) | (EventKind::Promoted, Some(false)) => true,
                (EventKind::Refused, None) | (EventKind::Preempted { .. }, Some(true)) => false,
                (EventKind::Changed, Some(holds_slot)) => holds_slot,
                (EventKind::Ended(_), Some(_)) => continue,
                _ => panic!("{event:?} cannot follow {before:?}"),
            };
            let group = index(&event.group);
            let burst = Burst { id: event.burst, group, holds_slot, class: event.class };
            bursts.insert(event.burst, burst);
            let held = bursts.values().filter(|burst| burst.holds_slot).count();
            assert!(held <= SLOTS[index(&event.bearer)].into(), "{bursts:?}");
        }
    }

    fn bursts_of(&self, group: usize) -> usize {
        self.0[0].values().filter(|burst| burst.group == group).count()
    }
}

pub(super) fn bit_rate<'a>(air: impl Iterator<Item = &'a Aired>, bitrate: u32) {
    // In thousandths of a bit, so that a millisecond drains `bitrate`.
    let (rate, mut level, mut last_ms) = (u64::from(bitrate), 0u64, 0);
    for aired in air {
        level = level.saturating_sub((aired.ms - last_ms) * rate) + aired.ip_length as u64 * 8000;
        last_ms = aired.ms;
        assert!(level <= 500 * rate, "{aired:?}");
    }
}

pub(super) fn slots(steps: &[Step]) {
    let mut bearers = Bearers::default();
    let (mut ended_at, mut announced) = (BTreeMap::new(), BTreeSet::new());
    for step in steps {
        bearers.follow(step);
        if let Some((input, accepted)) = &step.input {
            if step.events.iter().any(|event| matches!(event.kind, EventKind::Ended(_))) {
                ended_at.insert(input.group, input.ms);
            }
            if let Some(class) = class_of_sole_taken(&input.packet).filter(|_| *accepted) {
                let bursts = bearers.0.iter().flat_map(BTreeMap::values);
                let classes: Vec<_> =
                    bursts.filter(|b| b.group == input.group).map(|b| b.class).collect();
                assert_eq!(classes, [class; 2], "{input:?}");
                announced
                    .extend(bearers.0[0].values().filter(|b| b.group == input.group).map(|b| b.id));
            }
        }

        for (bursts, slots) in bearers.0.iter().zip(SLOTS) {
            let (holding, waiting): (Vec<_>, Vec<_>) = bursts.values().partition(|b| b.holds_slot);
            let is_fully_used = waiting.is_empty() || holding.len() == slots.into();
            assert!(is_fully_used, "a slot is free: {bursts:?}");
            // A burst that nobody announced may be on trial, and events do not tell.
            let rank = |burst: &&Burst| (burst.class, PRIORITIES[burst.group]);
            let lowest_holder = holding.iter().map(rank).min();
            let best_waiting = waiting.iter().filter(|b| announced.contains(&b.id)).map(rank).max();
            assert!(best_waiting <= lowest_holder, "{bursts:?}");
        }
        for aired in step.air.iter().filter(|aired| matches!(aired.what, What::Voice(..))) {
            let holding = || bearers.0[aired.bearer].values().filter(|burst| burst.holds_slot);
            let trails = ended_at.get(&aired.group).is_some_and(|ended| aired.ms < ended + 300);
            let has_free_slot = holding().count() < SLOTS[aired.bearer].into();
            let may_be_aired = holding().any(|b| b.group == aired.group) || trails && has_free_slot;
            assert!(may_be_aired, "{aired:?}");
        }
    }
}

pub(super) fn numbers(steps: &[Step]) {
    let mut accepted: BTreeMap<(usize, Vec<u8>), usize> = BTreeMap::new();
    let mut numbers_of: BTreeMap<(usize, Vec<u8>), BTreeSet<u16>> = BTreeMap::new();
    let mut last: BTreeMap<(usize, usize), (u16, Vec<u8>)> = BTreeMap::new();
    for step in steps {
        if let Some((input, true)) = &step.input
            && let Ok(message) = Message::parse(&input.packet)
        {
            let times = accepted.entry((input.group, tag(&input.packet))).or_default();
            *times += 1;
            assert!(*times == 1 || message.number().is_none(), "{input:?} was accepted twice");
        }
        for aired in &step.air {
            let (What::Taken(number) | What::Idle(number)) = aired.what else { continue };
            let state = (aired.group, tag(&aired.payload));
            // An unnumbered copy that comes after a newer state cannot be told from a new one.
            let numbers = numbers_of.entry(state.clone()).or_default();
            numbers.insert(number);
            assert!(numbers.len() <= accepted[&state], "{aired:?} also went out as {numbers:?}");

            let previous = last.insert((aired.bearer, aired.group), (number, state.1.clone()));
            if let (Some((before, tag)), Numbering::Gateway) = (previous, numbering(aired.group)) {
                let is_in_order =
                    rtp::is_after(number, before) || (number, &state.1) == (before, &tag);
                assert!(is_in_order, "{aired:?}");
            }
        }
    }
}

pub(super) fn replays(steps: &[Step]) {
    let mut bearers = Bearers::default();
    // Each group's latest Taken or Idle.
    let mut latest: BTreeMap<usize, Vec<u8>> = BTreeMap::new();
    let mut owed: BTreeMap<(usize, usize, Vec<u8>), usize> = BTreeMap::new();
    for step in steps {
        let live_before: Vec<usize> = (0..PRIORITIES.len()).map(|g| bearers.bursts_of(g)).collect();
        bearers.follow(step);
        if let Some((input, true)) = &step.input
            && Message::parse(&input.packet).is_ok_and(|it| it.kind() != Kind::RELEASE_MULTI_TALKER)
        {
            latest.insert(input.group, input.packet.clone());
            for bearer in 0..2 {
                *owed.entry((bearer, input.group, tag(&input.packet))).or_default() += 1;
            }
        }
        for aired in step.air.iter().filter(|p| matches!(p.what, What::Taken(_) | What::Idle(_))) {
            let key = (aired.bearer, aired.group, tag(&aired.payload));
            let owed = owed.get_mut(&key).unwrap();
            if *owed > 0 {
                *owed -= 1;
                continue;
            }
            let state = &latest[&aired.group];
            assert_eq!(tag(state), key.2, "{aired:?} is not the latest state");
            match aired.what {
                What::Idle(_) => assert_eq!(bearers.bursts_of(aired.group), 0, "{aired:?}"),
                // Within one step a burst may time out after its replay, or resume before it.
                _ => assert!(
                    live_before[aired.group] + bearers.bursts_of(aired.group) > 0,
                    "{aired:?}"
                ),
            }
        }
    }
}

/// The class that a packet gives its group's one burst, if it is a Taken for a sole talker.
fn class_of_sole_taken(packet: &[u8]) -> Option<Class> {
    match Message::parse(packet).ok().filter(|message| message.kind() == Kind::TAKEN)?.indicator() {
        Indicator::EMERGENCY => Some(Class::Emergency),
        Indicator::IMMINENT_PERIL => Some(Class::ImminentPeril),
        Indicator::NORMAL => Some(Class::Normal),
        _ => None,
    }
}

fn index(name: &Name) -> usize {
    name.id()[1..].parse().unwrap()
}

fn tag(state: &[u8]) -> Vec<u8> {
    let mut fields = Message::parse(state).unwrap().raw_fields();
    fields.find(|field| field.id == TAG_FIELD).unwrap().value.to_vec()
}
