//! Repeats of the floor state, for late joiners.

use mbms_wire::floor::{Field, Indicator, Kind, NameList};

use crate::packets::*;
use crate::rig::What::*;
use crate::rig::*;

/// The states that go out in the next few seconds.
fn replays(rig: &mut Rig) -> Vec<(u64, What)> {
    rig.air();
    rig.wait(3000);
    rig.timeline(is_state)
}

#[test]
pub(crate) fn the_latest_state_repeats_unchanged_at_its_own_period() {
    let mut rig = Rig::new(4, 1);
    rig.pass(0, &wanting_ack(taken(1, 7)));
    rig.wait(1200);
    assert!(
        rig.out.air.iter().filter(|p| is_state(p.what)).all(|p| p.payload == on_air(taken(1, 7)))
    );
    rig.pass(0, &idle(2));
    rig.wait(2500);
    let expected = [
        (0, Taken(1)),
        (500, Taken(1)),
        (1000, Taken(1)),
        (1200, Idle(2)),
        (2200, Idle(2)),
        (3200, Idle(2)),
    ];
    assert_eq!(rig.timeline(is_state), expected);
}

#[test]
pub(crate) fn repeats_of_groups_that_start_together_are_spread() {
    let mut rig = Rig::new(4, 12);
    (0..12).for_each(|group| rig.pass(group, &idle(1)));
    rig.air();
    rig.wait(1100);
    let times: Vec<u64> = rig.timeline(is_state).iter().map(|(ms, _)| *ms).collect();
    assert_eq!(times.len(), 12);
    assert!(times[0] >= 500 && times.windows(2).all(|pair| pair[1] - pair[0] >= 20), "{times:?}");
}

#[test]
pub(crate) fn idle_is_not_replayed_once_voice_flows_or_the_floor_is_granted() {
    for contradiction in [voice(7, 1), floor(Kind::GRANTED, &[])] {
        let mut rig = Rig::new(4, 1);
        rig.pass(0, &idle(1));
        let _ = rig.send(0, &contradiction);
        assert_eq!(replays(&mut rig), []);
        assert_eq!(replays(&mut rig), []);
    }
}

#[test]
pub(crate) fn trailing_voice_leaves_the_idle_replay_running() {
    let mut rig = Rig::new(4, 1);
    rig.pass(0, &voice(7, 1));
    rig.pass(0, &idle(1));
    rig.pass(0, &voice(7, 2));
    assert_eq!(replays(&mut rig).len(), 3);
}

#[test]
pub(crate) fn taken_is_not_replayed_for_a_talker_who_has_timed_out() {
    let mut rig = Rig::new(4, 1);
    rig.pass(0, &taken(1, 7));
    rig.wait(4000);
    assert_eq!(replays(&mut rig), []);
}

#[test]
pub(crate) fn taken_is_replayed_under_whichever_ssrc_the_voice_comes() {
    let mut rig = Rig::new(4, 1);
    rig.pass(0, &taken(1, 7));
    rig.pass(0, &voice(8, 1));
    assert_eq!(replays(&mut rig).len(), 6);
}

#[test]
pub(crate) fn a_release_stops_only_a_replay_that_names_the_leaver() {
    let list = [&[1, user(7).len() as u8], user(7).as_bytes()].concat();
    let indicator = Field::Indicator(Indicator::MULTI_TALKER);
    let both = Field::GrantedUsers(NameList(&list));
    let naming_both = floor(Kind::TAKEN, &[Field::SequenceNumber(2), indicator, both]);
    let second = taken_as(2, 8, Indicator::MULTI_TALKER);
    for (latest, leaver, replayed) in
        [(&second, 7, true), (&second, 8, false), (&naming_both, 7, false)]
    {
        let mut rig = Rig::new(4, 1);
        rig.pass(0, &taken_as(1, 7, Indicator::MULTI_TALKER));
        rig.pass(0, latest);
        rig.pass(0, &release(leaver));
        assert_eq!(!replays(&mut rig).is_empty(), replayed);
    }
}
