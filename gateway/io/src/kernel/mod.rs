//! What the backends share when packets go through the kernel's own sockets.

mod batch;
mod inbox;
mod output;
mod ports;
mod socket;

pub(crate) use batch::{Batch, Submit, SystemCalls, failure};
pub(crate) use inbox::{DATAGRAMS_PER_SOCKET, Inbox};
pub(crate) use output::Output;
pub(crate) use ports::Token;
pub(crate) use socket::{
    Absence, NAME_SPACE, SendSockets, bind, catch_all_sockets, drops, is_half_full, sender,
    set_option,
};
