//! A handset's two kinds of listening report.

use mbms_engine::{Command, Notice, Path};

use crate::listeners::*;
use crate::packets::*;
use crate::rig::*;

fn report_coverage(rig: &mut Rig) {
    rig.put_listener_with(listener(0, 1, &[0]), |options| options.reported = vec![bearer_name(0)]);
}

fn report_session(rig: &mut Rig, has_joined: bool) {
    let (now, who) = (rig.now(), (&group_name(0), &*user(1)));
    rig.engine.report_session(now, who, &[bearer_name(0)], has_joined, &mut rig.out).unwrap();
}

/// Of the next hundred frames.
fn by_unicast(rig: &mut Rig) -> usize {
    rig.talk(100, &[(0, 77)]);
    rig.got(1).into_iter().filter(|got| *got == Got::Voice(77)).count()
}

fn in_coverage() -> Rig {
    let mut rig = Rig::of([bearer(0, 1)], [served_group(0)]);
    report_coverage(&mut rig);
    rig.settle();
    rig.pass(0, &taken(1, 77));
    rig
}

#[test]
fn a_general_purpose_report_gives_an_audience_and_unicast_goes_on() {
    let mut rig = in_coverage();
    assert_eq!(by_unicast(&mut rig), 100);
    assert_eq!(rig.engine.group_status(&group_name(0)).unwrap().bursts[0].audience, 1);
}

#[test]
fn a_session_report_ends_unicast_after_the_overlap_until_the_handset_leaves() {
    let mut rig = in_coverage();
    report_session(&mut rig, true);
    assert_eq!(by_unicast(&mut rig), 50);
    report_coverage(&mut rig);
    report_session(&mut rig, true);
    assert_eq!(by_unicast(&mut rig), 0);
    report_session(&mut rig, false);
    assert_eq!((rig.got(1), by_unicast(&mut rig)), (vec![TAKEN], 100));
    let moved = |path| Notice::ListenerMoved { group: group_name(0), user: user(1).into(), path };
    assert_eq!(rig.out.notices, [Path::Bearer, Path::Unicast].map(moved));
}

#[test]
fn or_until_unmap_or_the_loss_of_the_coverage() {
    for is_unmapped in [true, false] {
        let mut rig = in_coverage();
        report_session(&mut rig, true);
        if is_unmapped {
            rig.command(Command::EndCall(group_name(0))).unwrap();
        } else {
            rig.put_listener(listener(0, 1, &[]));
            report_coverage(&mut rig);
        }
        assert_eq!(by_unicast(&mut rig), 100);
    }
}

#[test]
fn a_bearer_that_the_server_vouches_for_needs_no_session() {
    let mut rig = in_coverage();
    rig.put_listener(listener(0, 1, &[0]));
    report_session(&mut rig, true);
    rig.command(Command::EndCall(group_name(0))).unwrap();
    assert_eq!(by_unicast(&mut rig), 50);
}
