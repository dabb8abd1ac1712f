//! Packet capture: copies of the packets of a group or a bearer, for troubleshooting.

use mbms_wire::{Datagram, DropReason, Outgoing};

use crate::ids::{BearerKey, GroupKey};
use crate::spec::Name;

/// The most taps that an engine has at once.
pub const MAX_TAPS: usize = 4;

/// Whose packets are copied.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Subject {
    /// All that reaches a group's ports, and all that is sent for it.
    Group(Name),
    /// All that reaches the ports of a bearer's groups, and all that goes on it.
    Bearer(Name),
}

/// A packet, as it was on the wire.
#[derive(Clone, Copy, Debug)]
pub enum Tapped<'a> {
    /// It has come in. What it causes follows, and then its `Outcome`.
    In(Datagram<'a>),
    /// What became of the last packet that came in.
    Outcome(Result<(), DropReason>),
    /// It is being sent.
    Out(Outgoing<'a>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum TapTarget {
    Group(GroupKey),
    Bearer(BearerKey),
}

#[derive(Debug, Default)]
pub(crate) struct CaptureTaps {
    /// Whether any tap is open. While none is, a packet costs only a test of this.
    pub(crate) are_on: bool,
    pub(crate) targets: [Option<TapTarget>; MAX_TAPS],
}

impl CaptureTaps {
    pub(crate) fn set(&mut self, tap: usize, target: Option<TapTarget>) {
        self.targets.get_mut(tap).into_iter().for_each(|place| *place = target);
        self.are_on = self.targets.iter().any(Option::is_some);
    }

    pub(crate) fn is_open(&self, tap: usize) -> bool {
        self.targets.get(tap).is_some_and(Option::is_some)
    }

    /// Closes the taps of a removed group or bearer, since its key will be reused.
    pub(crate) fn forget(&mut self, gone: TapTarget) {
        while let Some(tap) = self.targets.iter().position(|&target| target == Some(gone)) {
            self.set(tap, None);
        }
    }
}
