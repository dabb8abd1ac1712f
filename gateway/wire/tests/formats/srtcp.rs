//! SRTCP against the vectors of RFC 7714, the derivation of keys, and the replay list.

use mbms_wire::DropReason::{self, *};
use mbms_wire::Ssrc;
use mbms_wire::srtcp::{Cipher, INDEX_LIMIT, Master, Mki, OVERHEAD, ReplayList, Sealed};

use crate::bytes;

const KEY: &str = "000102030405060708090a0b0c0d0e0f";
const MKI: &str = "30000001";
const PLAIN: &str = "81c8000d 4d617273 4e545031 4e545032 52545020 0000042a 0000e930 4c756e61 \
    deadbeef deadbeef deadbeef deadbeef deadbeef";
const SEALED: &str = "81c8000d 4d617273 63e94885 dcdab67c a727d766 2f6b7e99 7ff5c0f7 6c06f32d \
    c676a5f1 730d6fda 4ce09b46 86303ded 0bb9275b c84aa458 96cf4d2f c5abf872 45d9eade 800005d4";

fn cipher(mki: u32) -> Cipher {
    let key = bytes(KEY).try_into().expect("16 bytes");
    Cipher::from_session(&key, b"Quid pro quo", Mki(mki))
}

fn open(datagram: &[u8]) -> Result<Vec<u8>, DropReason> {
    Ok(cipher(0x3000_0001).open(&Sealed::parse(datagram)?)?.to_vec())
}

fn offer<const N: usize>(list: &mut ReplayList<N>, mki: u32, sender: u32, index: u32) -> bool {
    let datagram = cipher(mki).seal(&bytes(PLAIN), Some(Ssrc(sender)), index).expect("room");
    let sealed = Sealed::parse(&datagram).expect("SRTCP");
    list.check(&sealed).map(|()| list.note(&sealed)).is_ok()
}

#[test]
fn the_encrypted_vector_of_rfc_7714_holds_both_ways() {
    let sealed = [bytes(SEALED), bytes(MKI)].concat();
    assert_eq!(cipher(0x3000_0001).seal(&bytes(PLAIN), None, 0x5d4).unwrap()[..], sealed);
    assert_eq!(open(&sealed), Ok(bytes(PLAIN)));
    assert_eq!(sealed.len(), bytes(PLAIN).len() + OVERHEAD);
}

#[test]
fn the_vector_that_is_only_authenticated_is_refused_as_plain() {
    let tagged = [PLAIN, "841dd968 3dd78ec9 2ae58790 125f62b3 000005d4", MKI].concat();
    assert_eq!(open(&bytes(&tagged)), Err(Unprotected));
}

#[test]
fn no_bit_before_the_mki_can_change_and_no_byte_can_go() {
    let sealed = [bytes(SEALED), bytes(MKI)].concat();
    for bit in 0..8 * (sealed.len() - 4) {
        let mut damaged = sealed.clone();
        damaged[bit / 8] ^= 1 << (bit % 8);
        assert!(matches!(open(&damaged), Err(BadTag | Unprotected)), "bit {bit}");
    }
    assert!((0..sealed.len()).all(|length| open(&sealed[..length]).is_err()));
}

#[test]
fn nothing_is_sealed_past_the_last_index_or_the_longest_datagram() {
    let seal = |length, index| cipher(1).seal(&vec![0x80; length], None, index).map(drop);
    assert_eq!([seal(12, INDEX_LIMIT - 1), seal(12, INDEX_LIMIT)], [Ok(()), Err(KeyUsedUp)]);
    assert_eq!([seal(1448, 0), seal(1449, 0)], [Ok(()), Err(FloorTooLong)]);
}

/// The first two answers are another implementation's; the third only guards against change.
#[test]
fn master_keys_are_derived_to_the_known_answers() {
    let rand: Vec<u8> = (0x10..0x20).collect();
    for (cs_id, id, key, salt) in [
        (6, 0x2000_0001, "cc8b19f831d29ca809e4571918e91efa", "043ac01787e3e6661a0a63b4"),
        (4, 0x0123_4567, "18a5a1722f04f99ff70fe6dd335e4d25", "3aedc785703ef6cc1a852fb1"),
        (7, 0x6000_0001, "0d1e0c259d0ac28c3ecf055e6d7ef242", "4884821355578c8470d08053"),
    ] {
        let master = Master::derive(&bytes(KEY), &rand, cs_id, Mki(id)).unwrap();
        assert_eq!([hex::encode(master.expose().0), hex::encode(master.expose().1)], [key, salt]);
        assert_eq!(format!("{master:?}"), "Master { .. }");
    }
}

#[test]
fn an_index_passes_once_and_at_most_127_behind() {
    let list = &mut ReplayList::<1>::default();
    let mut passed = vec![1000, 1000, 873, 873, 872, 1001, 1000, 999, 1 << 30, 1002];
    passed.retain(|&index| offer(list, 1, 1, index));
    assert_eq!(passed, [1000, 873, 1001, 999, 1 << 30]);
}

#[test]
fn each_key_and_sender_has_a_window_and_the_longest_silent_gives_way() {
    let list = &mut ReplayList::<3>::default();
    assert!(offer(list, 1, 1, 5) && offer(list, 1, 2, 5) && offer(list, 2, 1, 5));
    assert!(offer(list, 1, 1, 6) && offer(list, 3, 3, 5));
    assert!(!offer(list, 1, 1, 5) && !offer(list, 2, 1, 5) && offer(list, 1, 2, 5));
}
