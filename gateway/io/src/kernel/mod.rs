//! What the backends share when packets go through the kernel's own sockets.

mod batch;
mod output;
mod ports;
mod socket;

pub(crate) use batch::{Batch, Submit, SystemCalls, failure};
pub(crate) use output::Output;
pub(crate) use ports::Token;
pub(crate) use socket::{NAME_SPACE, SendSockets, bind, option, sender};
