//! SRTCP: nothing forged opens, all that is sealed does, and nothing passes twice.

#![no_main]

use std::collections::BTreeSet;
use std::sync::LazyLock;

use mbms_fuzz::Input;
use mbms_wire::srtcp::{self, Cipher, INDEX_LIMIT, Master, Mki, OVERHEAD, ReplayList, Sealed};
use mbms_wire::{MAX_PAYLOAD, Ssrc};

const WINDOW: u32 = 128;

static CIPHER: LazyLock<Cipher> = LazyLock::new(|| {
    Cipher::new(&Master::new(&[0x3c; 16], &[0xa5; 12]).expect("a key and a salt"), Mki(1))
});

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    assert!(Sealed::parse(bytes).and_then(|sealed| CIPHER.open(&sealed)).is_err());
    if let Some(Ssrc(sender)) = srtcp::opaque_reporter(bytes) {
        assert_eq!(sender.to_be_bytes(), bytes[4..8]);
    }
    round_trip(Input(bytes));
    replays(Input(bytes));
});

fn round_trip(mut input: Input<'_>) {
    let (index, bit) = (u32::from_be_bytes(input.array()), usize::from(input.word()));
    let plain = input.0;
    let sealed = CIPHER.seal(plain, None, index);
    let fits = (8..=MAX_PAYLOAD - OVERHEAD).contains(&plain.len());
    assert_eq!(sealed.is_ok(), fits && index < INDEX_LIMIT);
    let Ok(mut datagram) = sealed else { return };

    let sealed = Sealed::parse(&datagram).expect("our own packet");
    assert_eq!((sealed.index, sealed.mki), (index, CIPHER.mki()));
    assert_eq!(CIPHER.open(&sealed).as_deref(), Ok(plain));

    // The tag covers all but the MKI.
    let place = bit / 8 % (datagram.len() - 4);
    datagram[place] ^= 1 << (bit % 8);
    assert!(Sealed::parse(&datagram).and_then(|sealed| CIPHER.open(&sealed)).is_err());
}

/// Compares the list with a record of every index.
fn replays(mut input: Input<'_>) {
    let mut list = ReplayList::<2>::default();
    let mut records = [BTreeSet::new(), BTreeSet::new()];
    let mut packet = Sealed::parse(&[0x80; 32]).expect("the shape of SRTCP");
    packet.index = u32::from_be_bytes(input.array());
    for _ in 0..input.below(32) {
        let (sender, step) = (input.below(2), input.word().cast_signed());
        packet.sender = Ssrc(sender.into());
        packet.index = packet.index.wrapping_add_signed(step.into()) % INDEX_LIMIT;
        let record = &mut records[usize::from(sender)];
        let is_recent = record.last().is_none_or(|&highest| highest < packet.index + WINDOW);
        let is_new = is_recent && record.insert(packet.index);
        assert_eq!(list.check(&packet).is_ok(), is_new);
        if is_new {
            list.note(&packet);
        }
    }
}
