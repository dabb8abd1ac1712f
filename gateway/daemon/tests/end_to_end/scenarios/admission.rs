//! Who gets a slot.

use mbms_perf::server::Talker;
use mbms_wire::floor::Indicator;

use super::dropped;
use crate::run::{Call, Run};
use crate::setup::{COMMAND, Group, NORTH, PEERS, REGIONAL, SOUTH, SOUTHERN};

const FIFTH: Group = PEERS[4];

pub(super) fn a_fifth_talker_waits_and_takes_the_next_free_slot(mut run: Run) {
    let mut holders = fill_the_bearer(&mut run);
    let mut fifth = run.call(FIFTH, Indicator::NORMAL);
    run.speak(&mut fifth);
    let undisturbed = holders.each_mut().map(|call| run.speak(call));
    run.end(&mut holders[1]);
    let promoted = run.speak(&mut fifth);

    let counters = run.stop(&PEERS);
    assert_eq!(run.states(FIFTH, NORTH), [fifth.state], "floor states need no slot");
    assert_eq!(run.voice(FIFTH, NORTH), [promoted]);
    for (call, frame) in holders.iter().zip(undisturbed) {
        assert_eq!(run.voice(call.group, NORTH), [frame]);
    }
    assert_eq!(dropped(&counters, "no_slot"), 1);
}

pub(super) fn an_emergency_pre_empts_and_its_victim_returns(run: Run) {
    pre_empt(run, FIFTH, Indicator::EMERGENCY);
}

pub(super) fn a_higher_priority_pre_empts(run: Run) {
    pre_empt(run, COMMAND, Indicator::NORMAL);
}

pub(super) fn a_new_talker_keeps_the_slot_from_those_who_wait(mut run: Run) {
    let mut call = run.call(SOUTHERN, Indicator::NORMAL);
    let mut waiting = run.call(REGIONAL, Indicator::NORMAL);
    let first = run.speak(&mut call);
    let tail = call.talker.voice();
    call.talker = Talker::new(99);
    call.state = call.server.taken(&call.talker, Indicator::NORMAL);
    run.send(SOUTHERN, &call.state);
    run.send(SOUTHERN, &tail);
    let second = run.speak(&mut call);
    run.speak(&mut waiting);

    run.stop(&[SOUTHERN, REGIONAL]);
    assert_eq!(run.voice(SOUTHERN, SOUTH), [first, tail, second]);
    assert!(run.voice(REGIONAL, SOUTH).is_empty());
}

pub(super) fn each_of_a_group_s_bearers_decides_for_itself(mut run: Run) {
    let mut holder = run.call(SOUTHERN, Indicator::NORMAL);
    let mut regional = run.call(REGIONAL, Indicator::NORMAL);
    let first = run.speak(&mut regional);
    run.end(&mut holder);
    let second = run.speak(&mut regional);

    let counters = run.stop(&[SOUTHERN, REGIONAL]);
    assert_eq!(run.voice(REGIONAL, NORTH), [&first, &second]);
    assert_eq!(run.voice(REGIONAL, SOUTH), [&second]);
    assert_eq!((dropped(&counters, "no_slot"), counters.unsent.get("no_slot")), (0, Some(&1)));
}

/// The newest of four equals loses its slot to this call, and has it back afterwards.
fn pre_empt(mut run: Run, group: Group, indicator: Indicator) {
    let mut holders = fill_the_bearer(&mut run);
    let mut urgent = run.call(group, indicator);
    let first_word = run.speak(&mut urgent);
    let during = holders.each_mut().map(|call| run.speak(call));
    run.end(&mut urgent);
    let after = holders.each_mut().map(|call| run.speak(call));

    run.stop(&[PEERS[0], PEERS[1], PEERS[2], PEERS[3], group]);
    assert_eq!(run.voice(group, NORTH), [first_word]);
    for spared in 0..3 {
        assert_eq!(run.voice(PEERS[spared], NORTH), [&during[spared], &after[spared]]);
    }
    assert_eq!(run.voice(PEERS[3], NORTH), [&after[3]]);
}

fn fill_the_bearer(run: &mut Run) -> [Call; 4] {
    [0, 1, 2, 3].map(|peer| run.call(PEERS[peer], Indicator::NORMAL))
}
