//! Relays onto a direct link: from another link, or from a bearer.

mod bearer;
mod repeater;

pub use bearer::{BearerRelay, Relayed};
pub use repeater::Repeater;

/// How many datagrams a relay remembers: two seconds of some 70 talkers.
const MAX_RECENT: usize = 8192;
