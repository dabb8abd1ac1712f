//! The calls of a soak. Each packet follows from its group and tick, so none has to be kept.

use anyhow::{Context, Result};
use mbms_wire::rtp;
use mbms_wire::srtcp::{Cipher, Master, Mki};

use crate::server::{PAYLOAD_TYPE, Talker};

/// Counts the frames of 20 ms. It stands still while the tester does.
pub(crate) type FrameTick = u32;

pub(crate) const TICKS_PER_SECOND: FrameTick = 50;
pub(crate) const GROUPS: usize = 5;
pub(crate) const SLOTS: u32 = 2;

/// A way by which voice comes back. Its number indexes the arrays that have an entry for each.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum VoicePath {
    /// A bearer with a fixed tunnel, and more groups than slots.
    Fixed,
    /// A bearer that the BM-SC gives.
    Managed,
    /// Each group's one listener.
    Unicast,
}

impl VoicePath {
    pub(crate) const ALL: [Self; 3] = [Self::Fixed, Self::Managed, Self::Unicast];
}

/// An SRTCP key. The secrets are no secret, since they never leave the soak's namespaces.
#[derive(Clone, Copy, Debug)]
pub(crate) enum SrtcpKeyKind {
    Spk = 1,
    Csk,
    Musik,
    Mscck,
}

impl SrtcpKeyKind {
    pub(crate) const ALL: [Self; 4] = [Self::Spk, Self::Csk, Self::Musik, Self::Mscck];

    /// Its MKI, and each byte of its key and salt.
    pub(crate) fn number(self) -> u8 {
        self as u8
    }

    pub(crate) fn cipher(self) -> Result<Cipher> {
        let master = Master::new(&[self.number(); 16], &[self.number(); 12]);
        Ok(Cipher::new(&master.context("a key of the wrong size")?, Mki(self.number().into())))
    }
}

pub(crate) fn bearer(group: usize) -> VoicePath {
    if group < 3 { VoicePath::Fixed } else { VoicePath::Managed }
}

pub(crate) fn is_protected(group: usize) -> bool {
    group.is_multiple_of(2)
}

/// Who talks in a group. The periods differ, so that bursts meet in every order.
pub(crate) fn talker(group: usize, tick: FrameTick) -> Option<Talker> {
    let period = 101 + 14 * group as FrameTick;
    let unit = (group as u16) << 12 | (tick / period % 4096) as u16;
    (tick % period < period * 3 / 4).then(|| Talker::new(unit))
}

/// The voice of one tick, whose payload starts with the group and the tick.
pub(crate) fn voice(group: usize, tick: FrameTick) -> Option<Vec<u8>> {
    let header = rtp::Header {
        marker: false,
        payload_type: PAYLOAD_TYPE,
        sequence: tick as u16,
        timestamp: tick.wrapping_mul(320),
        ssrc: talker(group, tick)?.ssrc(),
    };
    Some([&header.to_bytes()[..], &[group as u8], &tick.to_be_bytes().repeat(8)].concat())
}

/// The group and tick of a packet, if it is just as [`voice`] made it.
pub(crate) fn identify(packet: &[u8]) -> Option<(usize, FrameTick)> {
    let (&group, rest) = packet.get(rtp::FIXED_HEADER..)?.split_first()?;
    let (group, tick) = (usize::from(group), FrameTick::from_be_bytes(*rest.first_chunk()?));
    (group < GROUPS && voice(group, tick)? == packet).then_some((group, tick))
}
