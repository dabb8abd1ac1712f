//! The Floor Indicator (TS 24.380 8.2.3.15).

use std::ops::BitOr;

/// The kind of call, as a set of bits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Indicator(pub u16);

impl Indicator {
    /// A normal call.
    pub const NORMAL: Self = Self(0x8000);
    /// A broadcast group call.
    pub const BROADCAST: Self = Self(0x4000);
    /// A system call.
    pub const SYSTEM: Self = Self(0x2000);
    /// An emergency call.
    pub const EMERGENCY: Self = Self(0x1000);
    /// An imminent peril call.
    pub const IMMINENT_PERIL: Self = Self(0x0800);
    /// Requests can be queued.
    pub const QUEUEING: Self = Self(0x0400);
    /// An overriding talker speaks beside the overridden one.
    pub const DUAL_FLOOR: Self = Self(0x0200);
    /// A temporary group call.
    pub const TEMPORARY_GROUP: Self = Self(0x0100);
    /// Several talkers may speak at once.
    pub const MULTI_TALKER: Self = Self(0x0080);

    /// Whether any of `bits` is set.
    pub fn has(self, bits: Self) -> bool {
        self.0 & bits.0 != 0
    }
}

impl BitOr for Indicator {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}
