//! The AF_XDP backend.
//!
//! Every queue has a socket and memory of its own. Received frames go straight back to the fill
//! ring and outgoing packets are copied, so no drop can leak a frame.

mod interface;
mod output;
mod queue;
mod steering;
mod vacancy;

use std::os::fd::AsRawFd;
use std::time::Duration;

use mbms_wire::{Datagram, DropCounts, DropReason, MAX_PAYLOAD, ip};

pub(crate) use self::interface::{LARGEST_MTU, channels, check_capabilities, indices};
use self::output::Output;
pub(crate) use self::queue::LOCKED_BYTES;
use self::queue::Receiver;
pub(crate) use self::steering::{Steering, start};
use crate::waker::Sleeper;
use crate::{Handler, Waker};

const ETHERNET_HEADER: usize = 14;

/// One worker's queues.
pub(crate) struct Xdp {
    pub(crate) output: Output,
    pub(crate) is_behind: bool,
    receivers: Vec<Receiver>,
    sleeper: Sleeper,
}

impl Xdp {
    fn new(receivers: Vec<Receiver>, output: Output, waker: &Waker) -> Self {
        let sleeper = Sleeper::new(waker.clone(), receivers.iter().map(Receiver::as_raw_fd));
        Self { output, is_behind: false, receivers, sleeper }
    }

    pub(crate) fn receive(
        &mut self,
        handler: &mut impl Handler,
        dropped: &mut DropCounts,
    ) -> usize {
        self.output.follow_routes();
        let receive = |receiver: &mut Receiver| {
            receiver.receive(dropped, |batch| handler.batch(batch, &mut self.output))
        };
        self.is_behind = false;
        let counts = self.receivers.iter_mut().map(receive);
        counts.inspect(|&count| self.is_behind |= count == queue::BATCH).sum()
    }

    pub(crate) fn wait(&mut self, timeout: Option<Duration>) {
        self.sleeper.sleep(timeout.into_iter().chain(self.output.retry_after()).min());
    }

    pub(crate) fn kernel_drops(&mut self) -> u64 {
        self.receivers.iter().map(Receiver::kernel_drops).sum()
    }
}

/// The XDP program takes only untagged IP frames.
#[inline]
fn datagram(frame: &[u8]) -> Result<Datagram<'_>, DropReason> {
    let datagram = ip::parse(frame.get(ETHERNET_HEADER..).unwrap_or_default())?;
    if datagram.payload.len() > MAX_PAYLOAD { Err(DropReason::Oversize) } else { Ok(datagram) }
}
