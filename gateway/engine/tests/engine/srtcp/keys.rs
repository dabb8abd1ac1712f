//! Indexes, changes of keys, and keys that are missing.

use mbms_engine::{GroupSpec, ListenerSpec, Notice};
use mbms_wire::DropReason::*;

use super::*;
use crate::listeners::*;

#[test]
fn each_repeat_has_a_fresh_index() {
    let mut rig = Rig::protected();
    rig.put_listener(listener(0, 1, &[]));
    rig.pass(0, &taken(1, 7));
    rig.wait(1200);
    assert_eq!([MUSIK, MSCCK, key_of(floor_of(1))].map(|key| rig.indexes(key)), [[0, 1, 2]; 3]);
    rig.command(Command::EndCall(group_name(0))).unwrap();
    rig.wait(1000);
    assert_eq!(rig.indexes(MSCCK), [0, 1, 2, 3, 4, 5, 6]);
}

#[test]
fn old_and_new_keys_overlap_and_answers_go_under_the_first() {
    let mut rig = Rig::protected();
    let first = seal(SPK, 1, &idle(1));
    assert_eq!(rig.send_raw(server(), &first), Ok(()));
    let (old, new, bearer_key) = (rig.key(SPK), rig.key(next(SPK)), Some(rig.key(next(MUSIK))));
    let with =
        |server_keys| GroupSpec { server_keys, bearer_key: bearer_key.clone(), ..served_group(0) };
    rig.put_group(with(vec![new.clone(), old]));
    assert_eq!(rig.send_raw(server(), &first), Err(Replayed));
    assert_eq!(rig.send_raw(server(), &seal(SPK, 2, &wanting_ack(idle(2)))), Ok(()));
    assert_eq!(rig.send_raw(server(), &seal(next(SPK), 1, &idle(3))), Ok(()));
    let uses = [SPK, next(SPK), MUSIK, next(MUSIK)].map(|key| rig.indexes(key).len());
    assert_eq!(uses, [0, 1, 1, 2]);
    rig.put_group(with(vec![new]));
    assert_eq!(rig.send_raw(server(), &seal(SPK, 3, &idle(4))), Err(UnknownKey));
}

#[test]
fn a_key_that_takes_over_an_mki_counts_anew() {
    let mut rig = Rig::protected();
    assert_eq!(rig.send_raw(server(), &seal(SPK, 500, &idle(1))), Ok(()));
    let name = Name::new("default", "other");
    let other = Cipher::new(&Master::new(&[9; 16], &[9; 12]).unwrap(), SPK);
    rig.put_key(&name, Some(other.clone()));
    let bearer_key = Some(key_name(MUSIK));
    rig.put_group(GroupSpec { server_keys: vec![name], bearer_key, ..served_group(0) });
    assert_eq!(rig.send_raw(server(), &other.seal(&idle(2), None, 0).unwrap()), Ok(()));
}

#[test]
fn a_listener_has_voice_alone_until_it_has_a_key() {
    let mut rig = Rig::protected();
    let keyless = Command::PutListener(Arc::new(listener(0, 1, &[])));
    rig.engine.command(rig.now(), keyless, &mut rig.out).unwrap();
    rig.pass(0, &taken(1, 7));
    rig.pass(0, &voice(7, 1));
    let outcomes = [rig.send(0, &granted_to(1)), rig.send_raw(floor_of(1), &request(1))];
    assert_eq!(outcomes, [Err(NoKey); 2]);
    rig.wait(1000);
    assert_eq!(rig.got(1), [Got::Voice(7)]);
    rig.put_listener(listener(0, 1, &[]));
    assert_eq!(rig.got(1), [TAKEN]);
}

#[test]
fn a_key_without_a_secret_or_an_index_lets_no_floor_message_out() {
    for (has_secret, reason) in [(false, NoKey), (true, KeyUsedUp)] {
        let mut rig = Rig::protected();
        rig.put_listener(ListenerSpec { keys: vec![key_name(MUSIK)], ..listener(0, 1, &[]) });
        for mki in [MUSIK, MSCCK] {
            rig.put_key(&key_name(mki), has_secret.then(|| cipher(mki)));
        }
        rig.pass(0, &taken(1, 7));
        rig.pass(0, &voice(7, 1));
        rig.wait(60_000);
        assert_eq!(rig.timeline(|_| true), [(0, What::Voice(7, 1))]);
        assert_eq!(rig.got(1), [Got::Voice(7)]);
        assert!(rig.engine.counters().unsent.get(reason) > 0);
    }
}

#[test]
fn a_key_asks_for_indexes_at_half_a_block_and_spends_only_those_it_gets() {
    let (mut rig, name) = (Rig::protected(), key_name(MUSIK));
    rig.put_key(&name, Some(cipher(MUSIK)));
    rig.command(Command::GrantIndexes(name.clone(), 10..14)).unwrap();
    for number in 1..=3 {
        assert!(!rig.out.notices.contains(&Notice::IndexesLow(name.clone())));
        rig.pass(0, &idle(number));
    }
    assert!(rig.out.notices.contains(&Notice::IndexesLow(name.clone())));
    rig.command(Command::GrantIndexes(name, 50..52)).unwrap();
    rig.wait(10_000);
    assert_eq!(rig.indexes(MUSIK), [10, 11, 12, 13, 50, 51]);
}
