//! Changes while voice flows.

use std::sync::Arc;

use mbms_engine::{BearerSpec, Command, CommandError, GroupSpec, Peer};
use mbms_wire::DropReason::{NoSlot, Stranger, UnknownPort};

use crate::packets::*;
use crate::rig::What::*;
use crate::rig::*;

#[test]
fn fewer_slots_preempt_the_lowest_ranks_and_more_promote_them() {
    let priorities = [3, 1, 2].into_iter().enumerate();
    let groups = priorities.map(|(i, priority)| GroupSpec { priority, ..group(i, &[0]) });
    let mut rig = Rig::of([bearer(0, 4)], groups);
    (0..3).for_each(|group| rig.pass(group, &voice(7, 1)));
    rig.events();
    rig.put_bearer(bearer(0, 1));
    assert_eq!(rig.events(), ["g1 pre-empted", "g2 pre-empted"]);
    let outcomes = [0, 1, 2].map(|group| rig.send(group, &voice(7, 2)));
    assert_eq!(outcomes, [Ok(()), Err(NoSlot), Err(NoSlot)]);
    rig.put_bearer(bearer(0, 2));
    assert_eq!(rig.events(), ["g2 promoted"]);
}

#[test]
fn a_new_tmgi_is_mapped_at_once() {
    let mut rig = Rig::new(4, 2);
    rig.pass(0, &voice(7, 1));
    rig.air();
    rig.put_bearer(BearerSpec { tmgi: bearer(9, 4).tmgi, ..bearer(0, 4) });
    assert_eq!(rig.timeline(|_| true), [(0, Map(9))]);
}

#[test]
fn a_group_moves_between_bearers_in_mid_burst_and_keeps_the_slot_it_stays_in() {
    let mut rig = Rig::of((0..3).map(|index| bearer(index, 1)), [group(0, &[0, 1])]);
    rig.pass(0, &taken(1, 7));
    rig.air();
    rig.events();
    rig.put_group(group(0, &[1, 2]));
    rig.pass(0, &voice(7, 1));
    let aired: Vec<_> = rig.air().iter().map(|aired| (aired.bearer, aired.what)).collect();
    assert_eq!(aired, [(0, Unmap), (2, Map(2)), (2, Taken(1)), (1, Voice(7, 1)), (2, Voice(7, 1))]);
    assert_eq!(rig.events(), ["g0 ended", "g0 admitted"]);
}

#[test]
fn a_moved_server_works_at_once_and_the_old_one_stops() {
    let mut rig = Rig::new(4, 1);
    rig.pass(0, &voice(7, 1));
    let servers = vec![Peer { address: [127, 0, 0, 10].into(), port: None }];
    rig.put_group(GroupSpec { servers, ..group(0, &[0]) });
    assert_eq!(rig.send(0, &voice(7, 2)), Err(Stranger));
    assert_eq!(rig.send_from("127.0.0.10:1", group_address(0), &voice(7, 2)), Ok(()));
}

#[test]
fn a_removed_group_unmaps_and_leaves_nothing_behind() {
    let mut rig = Rig::new(1, 2);
    rig.pass(0, &taken(1, 7));
    rig.pass(1, &taken(1, 8));
    rig.air();
    rig.events();
    let in_use = CommandError::BearerInUse(bearer_name(0));
    assert_eq!(rig.command(Command::RemoveBearer(bearer_name(0))), Err(in_use));
    rig.command(Command::RemoveGroup(group_name(0))).unwrap();
    assert_eq!(rig.events(), ["g0 ended", "g1 promoted"]);
    assert_eq!(rig.timeline(|_| true), [(0, Unmap)]);
    assert_eq!(rig.send(0, &voice(7, 1)), Err(UnknownPort));

    rig.command(Command::RemoveGroup(group_name(1))).unwrap();
    rig.command(Command::RemoveBearer(bearer_name(0))).unwrap();
    assert_eq!(rig.engine.next_deadline(), None);
}

#[test]
fn a_refused_group_changes_nothing() {
    let mut rig = Rig::new(4, 1);
    let address = "127.0.0.1:19999".parse().unwrap();
    let overlapping = Command::PutGroup(Arc::new(GroupSpec { address, ..group(1, &[0]) }));
    assert_eq!(rig.command(overlapping), Err(CommandError::PortInUse(group_address(0))));
    let astray = Command::PutGroup(Arc::new(group(0, &[5])));
    assert_eq!(rig.command(astray), Err(CommandError::UnknownBearer(bearer_name(5))));
    rig.pass(0, &voice(7, 1));
}
