//! A worker that has more to send than it can.

mod worker;

use std::collections::BTreeMap;
use std::iter::repeat_n;
use std::time::Duration;

use mbms_engine::{BearerSpec, CopyClass, Name};
use mbms_wire::DropReason::Overload;
use mbms_wire::floor::Indicator;

use self::worker::{COPY, Call, Worker};
use crate::packets::*;
use crate::rig::*;

const ON_TIME: u64 = 20_000;

/// How many calls were heard whole, in part, and all but not at all.
fn tally(outcomes: &[(f64, u64)]) -> [usize; 3] {
    let count = |test: fn(f64) -> bool| outcomes.iter().filter(|(part, _)| test(*part)).count();
    [
        count(|part| part == 1.0),
        count(|part| (0.05..1.0).contains(&part)),
        count(|part| part < 0.05),
    ]
}

fn whole(outcomes: &[(f64, u64)]) -> Vec<usize> {
    (0..outcomes.len()).filter(|&call| outcomes[call].0 == 1.0).collect()
}

#[test]
fn an_emergency_is_on_time_among_groups_on_many_bearers_or_with_many_listeners() {
    for (others, count) in [(Call::on_bearers(150), 120), (Call::to_listeners(300), 20)] {
        let emergency = Call { start_ms: 1500, frames: 100, ..others.clone().emergency() };
        let worker = Worker::new(repeat_n(others, count).chain([emergency])).run();
        let (part, longest) = worker.outcomes()[count];
        assert!(part == 1.0 && longest < ON_TIME, "{part} {longest}");
        assert!(worker.engine.counters().dropped.get(Overload) > 1000);
        assert_eq!(worker.wire.shed[..3], [0; 3]);
        assert!(worker.wire.shed[CopyClass::Normal as usize] > 1000);
    }
}

#[test]
fn at_three_times_capacity_the_highest_ranks_are_heard_whole_and_fill_the_worker() {
    let calls = (0..60).map(|n| Call { priority: n % 6, ..Call::to_listeners(100) });
    let peril = Call { class: CopyClass::ImminentPeril, ..Call::to_listeners(100) };
    let worker = Worker::new(calls.chain([peril])).run();
    let outcomes = worker.outcomes();
    let [heard, in_part, _] = tally(&outcomes);
    assert!(heard >= 17 && in_part <= 2, "{outcomes:?}");
    assert!(whole(&outcomes).iter().all(|&call| call == 60 || call % 6 >= 4), "{outcomes:?}");
    assert!((5..60).step_by(6).chain([60]).all(|call| outcomes[call].0 == 1.0), "{outcomes:?}");
    assert!(worker.voice_share(500, 3900) > 0.9, "{}", worker.voice_share(500, 3900));
}

#[test]
fn as_bursts_come_and_go_those_that_are_heard_are_heard_whole() {
    let calls = (0..400).map(|n| Call { start_ms: 50 * n, frames: 150, ..Call::to_listeners(100) });
    let worker = Worker::new(calls).run();
    let outcomes = worker.outcomes();
    // The first overload is known only once voice waits, and the last bursts are taken up midway.
    let [heard, in_part, _] = tally(&outcomes[24..340]);
    assert!(heard >= 90 && in_part == 0, "{heard} {in_part}");
    assert!(worker.voice_share(3000, 19_000) > 0.9, "{}", worker.voice_share(3000, 19_000));
    let takens = worker.wire.sent.iter().filter(|sent| sent.frame.is_none());
    let told: std::collections::BTreeSet<_> = takens.map(|sent| (sent.call, sent.to)).collect();
    assert_eq!(told.len(), 400 * 100);
}

#[test]
fn a_sudden_incident_begins_few_bursts_that_must_be_cut() {
    let calls = (0..60).map(|n| Call { start_ms: 17 * n, ..Call::to_listeners(100) });
    let worker = Worker::new(calls).run();
    let first_frames = worker.wire.sent.iter().filter(|sent| sent.frame == Some(0));
    let begun: std::collections::BTreeSet<_> = first_frames.map(|sent| sent.call).collect();
    let [heard, ..] = tally(&worker.outcomes());
    assert!(heard >= 17 && begun.len() <= heard + 3, "{heard} of {}", begun.len());
}

#[test]
fn a_rush_of_floor_messages_costs_an_emergency_no_frame() {
    let rush = repeat_n(Call { start_ms: 500, ..Call::to_listeners(1000) }, 40);
    let worker = Worker::new(rush.chain([Call::to_listeners(100).emergency()])).run();
    let (part, longest) = worker.outcomes()[40];
    assert!(part == 1.0 && longest > 150_000, "{part} {longest}");
}

#[test]
fn pools_get_equal_shares_whatever_their_priorities() {
    let police = repeat_n(Call { pool: "police", priority: 9, ..Call::to_listeners(100) }, 40);
    for (fire_calls, least) in [(5, 5), (20, 9)] {
        let fire =
            repeat_n(Call { pool: "fire", start_ms: 500, ..Call::to_listeners(100) }, fire_calls);
        let outcomes = Worker::new(police.clone().chain(fire)).run().outcomes();
        let (police, fire) = outcomes.split_at(40);
        assert!(tally(fire)[0] >= least && tally(police)[0] >= 9, "{outcomes:?}");
    }
}

#[test]
fn a_shed_burst_is_reported_and_is_heard_again_as_soon_as_there_is_room() {
    let important = Call { priority: 1, start_ms: 1000, frames: 50, ..Call::to_listeners(1500) };
    let mut worker = Worker::new([Call::to_listeners(1000), important]);
    let group = Name::new("default", "g0");
    worker.run_until(1900);
    assert!(worker.engine.is_shed(&group));
    let worker = worker.run();
    let [(shed_at, shed), (back_at, back)] = &worker.wire.sheddings[..] else {
        panic!("{:?}", worker.wire.sheddings)
    };
    let expected = (&group, true, shed.burst, false);
    assert_eq!((&shed.group, shed.is_shed, back.burst, back.is_shed), expected);
    let is_in_time = (1150..1400).contains(&(shed_at / 1000)) && back_at / 1000 < 2200;
    assert!(is_in_time, "{shed_at} {back_at}");
    assert_eq!(worker.outcomes()[1].0, 1.0);
}

#[test]
fn after_a_stall_nothing_is_shed_once_the_backlog_has_gone() {
    for (calls, each) in [(10, 140), (1200, 1)] {
        let mut worker = Worker::new(repeat_n(Call::to_listeners(each), calls));
        worker.run_until(1000);
        worker.wire.now += 700_000;
        let worker = worker.run();
        let late =
            worker.wire.sent.iter().filter(|sent| sent.frame.is_some_and(|frame| frame >= 110));
        let last = worker.wire.sheddings.last();
        assert_eq!(late.count(), 90 * calls * each as usize, "{last:?}");
    }
}

#[test]
fn a_stall_alone_makes_nothing_old() {
    let mut worker = Worker::new([Call { frames: 1, ..Call::to_listeners(1000) }]);
    worker.run_until(2);
    worker.wire.now += 700_000;
    assert_eq!(worker.run().outcomes()[0].0, 1.0);
}

#[test]
fn the_overlap_at_the_start_of_a_very_large_conversation_costs_no_other_voice() {
    let crowd = Call {
        bearers: 1,
        is_covered: true,
        priority: 9,
        start_ms: 1500,
        ..Call::to_listeners(10_000)
    };
    let worker =
        Worker::new([Call::to_listeners(500), Call::to_listeners(50).emergency(), crowd]).run();
    let outcomes = worker.outcomes();
    let are_whole = outcomes[..2].iter().all(|&(part, longest)| part == 1.0 && longest < ON_TIME);
    assert!(are_whole, "{outcomes:?}");
    let on_bearer =
        worker.wire.sent.iter().filter(|s| s.call == 2 && s.frame.is_some() && s.to.port() == 9000);
    assert_eq!(on_bearer.count(), 200);
    assert!(worker.wire.shed[CopyClass::Overlap as usize] > 0 && worker.wire.sheddings.is_empty());
}

#[test]
fn a_burst_that_is_too_much_even_alone_is_heard_whole_by_its_first_listeners() {
    for call in [Call::to_listeners(3000), Call::to_listeners(3000).emergency()] {
        let worker = Worker::new([call]).run();
        let mut frames = BTreeMap::new();
        for sent in worker.wire.sent.iter().filter(|s| s.frame.is_some()) {
            *frames.entry(sent.to).or_insert(0) += 1;
        }
        // Its own Floor Idle takes the time of two frames.
        let whole = frames.values().filter(|&&frames| frames >= 198).count();
        assert!(whole > 1500, "{whole}");
    }
}

#[test]
fn nor_does_it_shut_out_a_smaller_emergency() {
    let small = Call { start_ms: 1000, frames: 100, ..Call::to_listeners(100).emergency() };
    let (part, longest) =
        Worker::new([Call::to_listeners(3000).emergency(), small]).run().outcomes()[1];
    assert!(part == 1.0 && longest < ON_TIME, "{part} {longest}");
}

#[test]
fn a_burst_keeps_its_slot_until_its_queued_voice_has_gone() {
    let mut rig = Rig::new(1, 2);
    (0..2).for_each(|group| rig.pass(group, &taken(1, 7)));
    rig.engine.set_behind(true);
    (0..20).for_each(|sequence| rig.pass(0, &voice(7, sequence)));
    rig.pass(0, &idle(2));
    rig.wait(0);
    assert_eq!(rig.timeline(|what| matches!(what, What::Voice(..))).len(), 20);
    assert_eq!(rig.events(), ["g0 admitted", "g1 refused", "g0 ended", "g1 promoted"]);
}

#[test]
fn three_turns_that_come_at_once_after_a_stall_are_all_heard() {
    let ample = |index| BearerSpec { bitrate: 10_000_000, ..bearer(index, 1) };
    let mut rig = Rig::of((0..10).map(ample), [group(0, &Vec::from_iter(0..10))]);
    for turn in 0..3 {
        rig.pass(0, &taken(2 * turn + 1, 7 + u32::from(turn)));
        (0..25).for_each(|sequence| rig.pass(0, &voice(7 + u32::from(turn), sequence)));
        rig.pass(0, &idle(2 * turn + 2));
    }
    rig.wait(0);
    assert_eq!(rig.timeline(|what| matches!(what, What::Voice(..))).len(), 750);
}

#[test]
fn a_large_group_with_long_packets_takes_only_the_room_that_it_needs() {
    let large = Call { gap: 100_000, frames: 50, priority: 1, ..Call::to_listeners(3000) };
    let small =
        (0..10).map(|n| Call { start_ms: 1000 + 130 * n, frames: 100, ..Call::to_listeners(20) });
    let outcomes = Worker::new(small.chain([large])).run().outcomes();
    assert_eq!(tally(&outcomes), [11, 0, 0], "{outcomes:?}");
}

#[test]
fn an_emergencys_queued_frames_keep_their_class_when_the_next_talker_begins() {
    let mut rig = Rig::new(4, 2);
    rig.pass(0, &taken_as(1, 7, Indicator::EMERGENCY));
    rig.pass(1, &taken(1, 9));
    rig.engine.set_behind(true);
    rig.pass(1, &voice(9, 0));
    rig.pass(0, &voice(7, 0));
    [idle(2), taken(3, 8), voice(8, 0)].iter().for_each(|packet| rig.pass(0, packet));
    rig.wait(0);
    let heard = rig.timeline(|what| matches!(what, What::Voice(..)));
    assert!(matches!(heard[0].1, What::Voice(7, ..)), "{heard:?}");
}

#[test]
fn no_copy_of_a_lower_class_leaves_while_one_of_a_higher_has_waited_longer_than_a_slice() {
    /// What one turn of the loop may send: the copies made at intake and by timers, and its slices.
    const TURN: u64 = 3 * 128 * COPY;
    for seed in 0..12 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let classes =
            [CopyClass::Emergency, CopyClass::ImminentPeril, CopyClass::Normal, CopyClass::Normal];
        let calls = (0..rng.usize(5..30)).map(|_| Call {
            pool: ["a", "b", "c"][rng.usize(..3)],
            class: classes[rng.usize(..4)],
            priority: rng.u32(..3),
            bearers: rng.usize(..60),
            start_ms: rng.u64(..1000),
            frames: rng.u16(20..80),
            ..Call::to_listeners(rng.u32(1..300))
        });
        let worker = Worker::new(calls.collect::<Vec<_>>()).run();
        // For each class, when the oldest frame came of those that have a copy still to leave.
        let mut oldest = [u64::MAX; 4];
        for sent in worker.wire.sent.iter().rev() {
            let Some(frame) = sent.frame else { continue };
            let class = worker.calls[sent.call].class as usize;
            // Under overload, a new burst that is no emergency first waits to be admitted.
            let admitted = worker.taken_in[&(sent.call, 0)] + if class > 1 { 45_000 } else { 0 };
            oldest[class] = oldest[class].min(worker.taken_in[&(sent.call, frame)].max(admitted));
            let waited = sent.at.saturating_sub(*oldest[..class].iter().min().unwrap());
            assert!(
                waited <= TURN,
                "seed {seed}: {sent:?} left after a higher class had waited {waited} µs"
            );
        }
        let floor = worker.wire.longest_delay[CopyClass::Floor as usize];
        assert!(floor < Duration::from_millis(20), "seed {seed}: {floor:?}");
    }
}
