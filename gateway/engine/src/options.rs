//! Settings beyond the specs. Unlike those, these types may gain fields.

use mbms_wire::Ssrc;

use crate::spec::Name;

/// What `Engine::put_bearer` takes beside the spec.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct BearerOptions {
    /// Whether each subchannel has one port, for voice, reports and floor messages alike.
    pub mux: bool,
    /// Whether handsets are paged when a group's voice moves to unicast.
    pub paging: bool,
}

impl Default for BearerOptions {
    fn default() -> Self {
        Self { mux: false, paging: true }
    }
}

/// What `Engine::put_group` takes beside the spec.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct GroupOptions {
    /// Whether a Floor Taken is repeated for as long as it holds. If not, it is repeated twice.
    pub replays_taken: bool,
    /// The header SSRC that the servers expect, for the gateway's Floor Acks.
    pub server_ssrc: Option<Ssrc>,
}

impl Default for GroupOptions {
    fn default() -> Self {
        Self { replays_taken: true, server_ssrc: None }
    }
}

/// What `Engine::put_listener` takes beside the spec.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ListenerOptions {
    /// The header SSRC of every floor message to it.
    pub floor_ssrc: Option<Ssrc>,
    /// Those of its bearers that only the handset has reported. On these, unicast ends only with
    /// `Engine::report_session`.
    pub reported: Vec<Name>,
}
