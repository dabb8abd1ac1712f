//! What must hold for any traffic. The checks see only the engine's packets and events.

mod checks;
mod manners;
mod mixed;
mod traffic;

use std::time::Duration;

use mbms_engine::{BearerSpec, Event, GroupSpec, Numbering};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use self::traffic::{Arrival, GROUPS, arrivals, traffic};
use crate::rig::*;

const SLOTS: [u8; 2] = [2, 1];
const PRIORITIES: [u32; GROUPS] = [0, 0, 0, 1, 1, 2];

/// The second bearer is short of signalling, so that messages wait there.
fn bearers() -> [BearerSpec; 2] {
    let narrow = BearerSpec { bitrate: 60_000, signalling_bitrate: 8_000, ..bearer(1, SLOTS[1]) };
    [bearer(0, SLOTS[0]), narrow]
}

fn numbering(group: usize) -> Numbering {
    if group.is_multiple_of(2) { Numbering::Gateway } else { Numbering::Server }
}

/// What came out for one packet, or in one millisecond.
struct Step {
    input: Option<(Arrival, bool)>,
    air: Vec<Aired>,
    events: Vec<Event>,
}

fn run(arrivals: Vec<Arrival>) -> (Vec<Step>, Rig) {
    let groups = (0..GROUPS).map(|index| {
        let priority = PRIORITIES[index];
        let numbering = numbering(index);
        let mut spec = GroupSpec { priority, numbering, ..group(index, &[0, 1]) };
        spec.timers.conversation = Duration::from_secs(5);
        spec
    });
    let mut rig = Rig::of(bearers(), groups);
    let mut steps = Vec::new();
    let mut record = |rig: &mut Rig, input: Option<_>| {
        if input.is_some() || !rig.out.air.is_empty() || !rig.out.events.is_empty() {
            steps.push(Step { input, air: rig.air(), events: std::mem::take(&mut rig.out.events) });
        }
    };
    let end = arrivals.last().map_or(0, |last| last.ms) + 10_000;
    let mut arrivals = arrivals.into_iter().peekable();
    while rig.ms() < end {
        while let Some(arrival) = arrivals.next_if(|arrival| arrival.ms <= rig.ms()) {
            let forwarded = rig.send(arrival.group, &arrival.packet).is_ok();
            record(&mut rig, Some((arrival, forwarded)));
        }
        rig.wait(1);
        record(&mut rig, None);
    }
    (steps, rig)
}

fn config() -> ProptestConfig {
    ProptestConfig {
        cases: 128,
        rng_seed: RngSeed::Fixed(7),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn no_bearer_exceeds_its_bit_rate((calls, fates) in traffic()) {
        let (steps, _) = run(arrivals(&calls, &fates));
        for (bearer, spec) in bearers().iter().enumerate() {
            let air = steps.iter().flat_map(|step| &step.air).filter(|p| p.bearer == bearer);
            checks::bit_rate(air, spec.bitrate);
        }
    }

    #[test]
    fn slots_are_never_exceeded_and_no_burst_waits_behind_a_lower_rank((calls, fates) in traffic()) {
        checks::slots(&run(arrivals(&calls, &fates)).0);
    }

    #[test]
    fn a_state_has_one_number_everywhere_and_our_numbers_only_advance((calls, fates) in traffic()) {
        checks::numbers(&run(arrivals(&calls, &fates)).0);
    }

    #[test]
    fn no_replay_contradicts_a_live_burst((calls, fates) in traffic()) {
        checks::replays(&run(arrivals(&calls, &fates)).0);
    }

    #[test]
    fn every_packet_is_accounted_for_and_everything_comes_to_rest((calls, fates) in traffic()) {
        let arrivals = arrivals(&calls, &fates);
        let count = arrivals.len() as u64;
        let (_, rig) = run(arrivals);
        let counters = rig.engine.counters();
        prop_assert_eq!((counters.received, counters.forwarded + counters.dropped.total()), (count, count));
        prop_assert_eq!(rig.engine.next_deadline(), None);
    }
}
