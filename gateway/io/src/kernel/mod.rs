//! What the backends share when packets go through the kernel's own sockets.

mod arrival;
mod batch;
mod buffers;
mod inbox;
mod output;
mod ports;
mod socket;

pub(crate) use arrival::{Arrival, STAMP_SPACE};
pub(crate) use batch::{Batch, Submit, SystemCalls, failure, joint_sum};
pub use buffers::capped_buffers;
pub(crate) use inbox::{DATAGRAMS_PER_SOCKET, Inbox, Slot};
pub(crate) use output::Output;
pub(crate) use ports::{Ports, Source, Token};
pub(crate) use socket::{
    Absence, NAME_SPACE, SendSockets, bind, bind_port, catch_all_sockets, drops, is_half_full,
    sender, set_option,
};
