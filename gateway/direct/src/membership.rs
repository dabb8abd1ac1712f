//! A participant's place on a link.

use mbms_wire::Ssrc;

use crate::Keys;

/// Under which SSRC, in which group and with which keys a participant is on its link.
#[derive(Debug)]
#[non_exhaustive]
pub struct Membership {
    /// The sender of its floor messages, which also breaks ties. It must be random.
    pub ssrc: Ssrc,
    /// The group's URI, where groups share the link. Then all other traffic is ignored.
    pub group: Option<String>,
    /// The group keys.
    pub keys: Keys,
}

impl Membership {
    /// On a link that has one group, and no keys.
    pub fn new(ssrc: Ssrc) -> Self {
        Self { ssrc, group: None, keys: Keys::default() }
    }
}
