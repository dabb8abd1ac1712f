//! Direct mode: push-to-talk on a multicast link with no server (TS 24.380 clause 7), and relays.
//!
//! A [`Participant`] is one handset, a [`Repeater`] joins two links, and a [`BearerRelay`] brings
//! groups from a broadcast bearer onto a link. None has a socket, thread or clock: each call takes
//! the time since any fixed start, and hands back what is to be done. Once made, they neither
//! allocate nor panic.
//!
//! ```
//! use std::time::Duration;
//!
//! use mbms_direct::{Membership, Output, Participant, Rank, Settings};
//! use mbms_wire::Ssrc;
//!
//! let membership = Membership::new(Ssrc(0x5eed_0001));
//! let mut ann = Participant::new("sip:ann@example.org", membership, Settings::default())?;
//! let frame = [0x80, 97, 0, 1, 0, 0, 0, 0, 0, 0, 0, 7, 0xf0];
//! let mut on_link = Vec::new();
//! let mut out = |output: Output| {
//!     if let Output::Send(datagram) = output {
//!         on_link.push(datagram.to_vec());
//!     }
//! };
//! ann.talk(Duration::ZERO, &frame, Rank::default(), &mut out);
//! while let Some(now) = ann.deadline() {
//!     ann.advance(now, &mut out);
//! }
//! // Three Floor Requests and a Floor Taken go before it.
//! assert_eq!(on_link[4], frame);
//! # Ok::<(), mbms_direct::SetupError>(())
//! ```

#![forbid(unsafe_code)]
#![warn(clippy::indexing_slicing, clippy::expect_used, clippy::panic)]

mod drops;
mod event;
mod floor;
mod keys;
mod membership;
mod message;
mod participant;
mod recent;
mod relay;
mod settings;

pub use drops::{Drops, Reason};
pub use event::{Class, Event, Name, Output, Rank, Talker};
pub use keys::Keys;
pub use membership::Membership;
pub use participant::Participant;
pub use relay::{BearerRelay, Relayed, Repeater};
pub use settings::{Settings, SetupError};
