//! The gateway's decisions: who gets a slot, what is repeated, what is dropped.
//!
//! An [`Engine`] has no sockets, threads or clock. It is given the time with each packet or
//! command, and writes packets and events to a [`Sink`]. Its caller runs this loop:
//!
//! 1. [`Engine::command`] for each command;
//! 2. [`Engine::receive_batch`] for the datagrams that have come;
//! 3. [`Engine::advance`];
//! 4. wait for input, or until [`Engine::next_deadline`].
//!
//! Only commands allocate. No input makes the engine panic.

#![forbid(unsafe_code)]
#![warn(clippy::indexing_slicing, clippy::expect_used, clippy::panic)]

mod arena;
mod bearer;
mod command;
mod engine;
mod event;
mod group;
mod ids;
mod keyring;
mod options;
mod output;
mod ports;
mod prefetch;
mod rate_limit;
mod saved_call;
mod scheduler;
mod spec;
mod status;
mod tap;
mod time;
mod timer_kind;
mod wheel;

pub use arena::HugePageAdvice;
pub use command::{CallState, Command, CommandError, Placement, Reply, SavedFloor};
pub use engine::Engine;
pub use event::{BurstEnd, Event, EventKind, Notice, Path, SheddingEvent};
pub use options::{BearerOptions, GroupOptions, ListenerOptions};
pub use output::{Counters, NUMBERS_PER_NOTICE, Sink};
pub use saved_call::SavedCall;
pub use scheduler::CopyClass;
pub use spec::{
    BearerSpec, Class, Closing, Delivery, Egress, Encapsulation, GroupSpec, KeySpec, ListenerSpec,
    Name, Numbering, Peer, Probe, SubchannelSpec, SyncSpec, Timers, Uplink,
};
pub use status::{
    Arrival, BearerStatus, BurstStatus, Explanation, GroupStatus, ListenerStatus, Place,
};
pub use tap::{MAX_TAPS, Subject, Tapped};
pub use time::{Time, WallClock};
