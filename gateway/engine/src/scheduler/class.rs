//! The classes of copies, in the order in which they are served.

use crate::spec::Class;

/// What a copy is for. When not all can be made at once, the first class goes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum CopyClass {
    /// New floor states, Maps and Unmaps.
    Floor,
    /// The voice of an emergency call.
    Emergency,
    /// The voice of an imminent peril call.
    ImminentPeril,
    /// Other voice.
    Normal,
    /// Repeats of floor states and Maps.
    Repeat,
    /// Voice by unicast to listeners who should be hearing it on a bearer already.
    Overlap,
}

impl CopyClass {
    /// All of them, in order.
    pub const ALL: &[Self] = &[
        Self::Floor,
        Self::Emergency,
        Self::ImminentPeril,
        Self::Normal,
        Self::Repeat,
        Self::Overlap,
    ];

    /// The name in metrics.
    pub fn label(self) -> &'static str {
        match self {
            Self::Floor => "floor",
            Self::Emergency => "emergency",
            Self::ImminentPeril => "imminent_peril",
            Self::Normal => "normal",
            Self::Repeat => "repeat",
            Self::Overlap => "overlap",
        }
    }

    /// Whether its groups are served by priority, and then the oldest frame first. In the other
    /// classes they take turns, a slice each.
    pub(super) fn is_ranked(self) -> bool {
        matches!(self, Self::ImminentPeril | Self::Normal)
    }
}

impl From<Class> for CopyClass {
    fn from(class: Class) -> Self {
        match class {
            Class::Normal => Self::Normal,
            Class::ImminentPeril => Self::ImminentPeril,
            Class::Emergency => Self::Emergency,
        }
    }
}
