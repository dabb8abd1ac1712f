//! Each check passes what is right, and fails what is not.

use mbms_control_api::v1::{Group, WorkerStatus};
use mbms_wire::Ssrc;

use super::calls::{FrameTick, GROUPS, SLOTS, SrtcpKeyKind, VoicePath};
use super::findings::SoakInvariant::*;
use super::ledger::{RECOVERY, VoiceLedger};
use super::report::RunVerdict;
use super::schedule::SoakFault;
use super::signalling::SignallingChecker;
use super::*;
use crate::server::Server;

/// Plays a faultless relay, except that it loses all on `lossy`.
pub(crate) fn relay(ledger: &mut VoiceLedger, ticks: FrameTick, lossy: &[VoicePath]) {
    for _ in 0..ticks {
        let tick = ledger.advance();
        for path in VoicePath::ALL.into_iter().filter(|path| !lossy.contains(path)) {
            let groups =
                (0..GROUPS).filter(|&it| path == VoicePath::Unicast || calls::bearer(it) == path);
            let voices = groups.filter_map(|group| Some((group, calls::voice(group, tick)?)));
            let room = if path == VoicePath::Unicast { GROUPS } else { SLOTS as usize };
            voices.take(room).for_each(|(group, voice)| ledger.voice(path, Some(group), &voice));
        }
    }
}

/// The ledger of a run in which `mischief` acts, with so many good ticks before and after.
fn recorded(
    before: FrameTick,
    mischief: impl FnOnce(&mut VoiceLedger),
    after: FrameTick,
) -> VoiceLedger {
    let mut ledger = VoiceLedger::default();
    relay(&mut ledger, before, &[]);
    mischief(&mut ledger);
    relay(&mut ledger, after, &[]);
    ledger.judge_all_but(0);
    ledger
}

fn broken_by(mischief: impl FnOnce(&mut VoiceLedger)) -> Vec<SoakInvariant> {
    recorded(30, mischief, 1000).findings.0.into_keys().collect()
}

#[test]
fn voice_over_the_slots_twice_altered_or_misplaced_is_found() {
    let voice = |group| calls::voice(group, 5).unwrap();
    let mut altered = voice(0);
    *altered.last_mut().unwrap() ^= 1;
    assert_eq!(broken_by(|_| ()), []);
    assert_eq!(broken_by(|it| it.voice(VoicePath::Fixed, Some(2), &voice(2))), [Slots]);
    assert_eq!(broken_by(|it| it.voice(VoicePath::Unicast, Some(0), &voice(0))), [Once]);
    assert_eq!(broken_by(|it| it.voice(VoicePath::Fixed, Some(0), &altered)), [Intact]);
    assert_eq!(broken_by(|it| it.voice(VoicePath::Fixed, Some(1), &voice(0))), [Placed]);
}

#[test]
fn only_a_fault_on_its_path_or_a_stall_excuses_loss_and_not_for_long() {
    let after_restart = |ticks, lossy| {
        broken_by(|ledger| {
            ledger.begin_outage(SoakFault::BmscRestart.cuts());
            ledger.end_outage();
            relay(ledger, ticks, &[lossy]);
        })
    };
    assert_eq!(after_restart(RECOVERY, VoicePath::Managed), []);
    assert_eq!(after_restart(RECOVERY + 5, VoicePath::Managed), [Recovery]);
    assert_eq!(after_restart(1, VoicePath::Fixed), [Loss]);
    let after_stall = |ticks| {
        broken_by(|ledger| {
            ledger.stall(ledger.now());
            relay(ledger, ticks, &VoicePath::ALL);
        })
    };
    assert_eq!((after_stall(50), after_stall(200)), (vec![], vec![Loss]));
}

#[test]
fn a_number_that_goes_back_an_index_twice_and_a_plain_state_are_found() {
    let (mut signalling, mut server) = (SignallingChecker::new().unwrap(), Server::new(Ssrc(1)));
    let (first, second) = (server.idle(), server.idle());
    let seal =
        |state, index| SrtcpKeyKind::Musik.cipher().unwrap().seal(state, None, index).unwrap();
    let mut take = |packet: &[u8]| signalling.floor(VoicePath::Fixed, 0, packet).map_err(|it| it.0);
    assert_eq!(take(&seal(&second, 1)), Ok(()));
    assert_eq!(take(&seal(&second, 2)), Ok(()));
    assert_eq!(take(&seal(&second, 2)), Err(Indexes));
    assert_eq!(take(&second), Err(Protection));
    assert_eq!(take(&seal(&first, 3)), Err(Numbers));
    assert_eq!(signalling.silent(), Some((0, VoicePath::Unicast)));
}

#[test]
fn a_change_that_is_undone_and_a_packet_that_is_not_counted_are_found() {
    let groups = [Group { id: "a".into(), uri: "new".into(), ..Group::default() }];
    let is_kept = |id: &str, uri: Option<&str>| {
        callers::broken_promise(&[(id.into(), uri.map(Into::into))].into(), &groups).is_none()
    };
    assert!(is_kept("a", Some("new")) && is_kept("b", None));
    assert!(!is_kept("a", Some("old")) && !is_kept("a", None) && !is_kept("b", Some("new")));
    let worker = |received| {
        let dropped = [("malformed".into(), 1)].into();
        [WorkerStatus { received, forwarded: 2, dropped, ..Default::default() }]
    };
    assert!(callers::miscount(&worker(3)).is_none() && callers::miscount(&worker(4)).is_some());
}

#[test]
fn leaks_are_found_and_warming_up_is_not_one() {
    let leaks = |usage: fn(u64) -> (u64, u64)| {
        let samples = (0..100).map(usage);
        let samples =
            samples.map(|(memory_kib, descriptors)| ResourceUsage { memory_kib, descriptors });
        let trend = ResourceUsage::trend(&Vec::from_iter(samples)).unwrap();
        Vec::from_iter(process::leaks(trend).map(|it| it.0))
    };
    assert_eq!(leaks(|at| (1000 * at.min(20), 30)), []);
    assert_eq!(leaks(|at| (100 * at, 30 + at / 50)), [Memory, Descriptors]);
    let unsent = [("send_queue_full".into(), 1)].into();
    assert!(frames::leak([2048, 2048], &[]).is_none());
    assert!(frames::leak([2048, 2047], &[]).is_some());
    assert!(frames::leak([2048, 2048], &[WorkerStatus { unsent, ..Default::default() }]).is_some());
}

#[test]
fn stalls_make_a_run_inconclusive_and_never_hide_a_breach() {
    let mut report = SoakReport { usage: Some(Default::default()), ..SoakReport::default() };
    report.voice.ticks = 100;
    assert_eq!(report.judge(false), RunVerdict::Passed);
    report.voice.ticks_near_stalls = 51;
    assert_eq!(report.judge(false), RunVerdict::Inconclusive);
    report.broken.note(Once, 0, String::new());
    assert_eq!(report.judge(false), RunVerdict::Failed);
}

#[test]
fn a_minute_has_every_fault_and_no_kill_in_its_second_half() {
    let minute = Duration::from_secs(60);
    for seed in 0..100 {
        let faults = schedule::draw(minute, &mut Rng::with_seed(seed));
        assert_eq!(faults, schedule::draw(minute, &mut Rng::with_seed(seed)));
        assert!(SoakFault::ALL.iter().all(|fault| faults.iter().any(|it| it.1 == *fault)));
        assert!(faults.iter().all(|&(at, fault)| fault != SoakFault::Kill || at <= minute / 2));
    }
}

#[test]
fn only_paging_may_come_on_a_floor_port_under_the_bearer_s_key() {
    let mut signalling = SignallingChecker::new().unwrap();
    let seal = |plain: &[u8], index| {
        SrtcpKeyKind::Mscck.cipher().unwrap().seal(plain, None, index).unwrap()
    };
    let paging =
        mbms_wire::subchannel::ApplicationPaging { group: b"sip:0@example.org" }.build(Ssrc(1));
    let mut take = |packet: &[u8]| signalling.floor(VoicePath::Fixed, 0, packet).map_err(|it| it.0);
    assert_eq!(take(&seal(paging.finish().unwrap(), 1)), Ok(()));
    assert_eq!(take(&seal(&Server::new(Ssrc(1)).idle(), 2)), Err(Intact));
}

/// The verdict and exit code of some calls, in the middle of which `fault` acts.
fn verdict_of(fault: impl FnOnce(&mut VoiceLedger), was_interrupted: bool) -> (RunVerdict, u8) {
    let ledger = recorded(1500, fault, 1500);
    let (voice, broken, usage) = (ledger.totals, ledger.findings, Some(Default::default()));
    let verdict =
        SoakReport { voice, broken, usage, ..SoakReport::default() }.judge(was_interrupted);
    (verdict, verdict as u8)
}

#[test]
fn a_recorded_run_passes_only_if_voice_came_back_in_time_and_the_host_kept_up() {
    let kill = |silence| {
        move |ledger: &mut VoiceLedger| {
            ledger.begin_outage(SoakFault::Kill.cuts());
            ledger.end_outage();
            relay(ledger, silence, &VoicePath::ALL);
        }
    };
    assert_eq!(verdict_of(kill(RECOVERY), false), (RunVerdict::Passed, 0));
    assert_eq!(verdict_of(kill(RECOVERY + 5), false), (RunVerdict::Failed, 3));
    assert_eq!(verdict_of(kill(RECOVERY), true), (RunVerdict::Interrupted, 130));
    assert_eq!(verdict_of(kill(RECOVERY + 5), true), (RunVerdict::Failed, 3));
    let stalls = |count| {
        move |ledger: &mut VoiceLedger| {
            for _ in 0..count {
                ledger.stall(ledger.now());
                relay(ledger, 100, &[]);
            }
        }
    };
    assert_eq!(verdict_of(stalls(20), false), (RunVerdict::Passed, 0));
    assert_eq!(verdict_of(stalls(40), false), (RunVerdict::Inconclusive, 4));
    assert_eq!(SoakReport::default().judge(false), RunVerdict::Inconclusive);
}
