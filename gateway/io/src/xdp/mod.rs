//! The AF_XDP backend.
//!
//! Every queue has a socket and memory of its own. Received frames go straight back to the fill
//! ring and outgoing packets are copied, so no drop can leak a frame.

mod fallback;
mod interface;
mod links;
mod mailbox;
mod output;
mod port_probe;
mod queue;
mod stall_detector;
mod steering;

use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::Duration;

use mbms_wire::{Datagram, DropCounts, DropReason, MAX_PAYLOAD, ip};

use self::fallback::FallbackSockets;
pub(crate) use self::interface::{LARGEST_MTU, channels, check_capabilities, check_names};
use self::mailbox::{MAX_QUEUES, QueueChange, QueueChangeMailbox};
use self::output::XdpOutput;
pub(crate) use self::queue::LOCKED_BYTES;
use self::queue::{QueueId, XdpReceiver};
pub(crate) use self::steering::{XdpSteering, start};
use crate::Handler;
use crate::waker::WakeableSleeper;

const ETHERNET_HEADER: usize = 14;

/// One worker's queues.
pub(crate) struct XdpBackend {
    pub(crate) output: XdpOutput,
    pub(crate) is_behind: bool,
    pub(crate) is_far_behind: bool,
    #[expect(clippy::vec_box, reason = "they come and go without an allocation")]
    receivers: Vec<Box<XdpReceiver>>,
    /// Only the first worker has it.
    kernel_path: Option<FallbackSockets>,
    mailbox: Arc<QueueChangeMailbox>,
    sleeper: WakeableSleeper,
    /// What the kernel had dropped at queues that are gone.
    past_kernel_drops: u64,
}

impl XdpBackend {
    fn new(
        mailbox: Arc<QueueChangeMailbox>,
        kernel_path: Option<FallbackSockets>,
        output: XdpOutput,
    ) -> Self {
        let descriptors = kernel_path.iter().flat_map(FallbackSockets::descriptors);
        let mut sleeper = WakeableSleeper::new(mailbox.worker.clone(), descriptors);
        sleeper.reserve(MAX_QUEUES);
        let mut worker = Self {
            output,
            is_behind: false,
            is_far_behind: false,
            receivers: Vec::with_capacity(MAX_QUEUES),
            kernel_path,
            mailbox,
            sleeper,
            past_kernel_drops: 0,
        };
        worker.change_queues();
        worker
    }

    pub(crate) fn receive(
        &mut self,
        handler: &mut impl Handler,
        dropped: &mut DropCounts,
    ) -> usize {
        if !self.mailbox.changes.is_empty() {
            self.change_queues();
        }
        self.output.follow_routes();
        let slow = self.kernel_path.as_mut();
        let slow = slow.map_or(0, |path| path.receive(handler, &mut self.output, dropped));
        self.is_behind = false;
        self.is_far_behind = self.kernel_path.as_ref().is_some_and(|path| path.is_far_behind);
        let mut taken = slow;
        for receiver in &mut self.receivers {
            let count = receiver.receive(dropped, |batch| handler.batch(batch, &mut self.output));
            if count == queue::BATCH {
                self.is_behind = true;
                self.is_far_behind |= receiver.is_half_full();
            }
            taken += count;
        }
        taken
    }

    pub(crate) fn wait(&mut self, timeout: Option<Duration>) {
        self.sleeper.sleep(timeout.into_iter().chain(self.output.retry_after()).min());
        if let Some(path) = &mut self.kernel_path
            && self.sleeper.has_input_in_first(path.descriptors().count())
        {
            path.note_input();
        }
    }

    /// Has the next `receive` look at the kernel's path too.
    pub(crate) fn look_everywhere(&mut self) {
        self.kernel_path.iter_mut().for_each(FallbackSockets::note_input);
    }

    pub(crate) fn kernel_drops(&mut self) -> u64 {
        let at_queues: u64 = self.receivers.iter().map(|receiver| receiver.kernel_drops()).sum();
        let slow = self.kernel_path.as_ref().map_or(0, FallbackSockets::kernel_drops);
        self.past_kernel_drops + at_queues + slow
    }

    pub(crate) fn received_through_kernel(&self) -> u64 {
        self.kernel_path.as_ref().map_or(0, |path| path.received)
    }

    #[cold]
    fn change_queues(&mut self) {
        self.output.flush();
        while let Some(change) = self.mailbox.changes.pop() {
            match change {
                QueueChange::Add(receiver, sender) => {
                    self.receivers.push(receiver);
                    self.output.senders.extend(sender);
                }
                QueueChange::Remove(link, first) => self.remove_queues(link, first),
            }
        }
        let slow = self.kernel_path.iter().flat_map(FallbackSockets::descriptors);
        self.sleeper.watch(slow.chain(self.receivers.iter().map(|receiver| receiver.as_raw_fd())));
    }

    fn remove_queues(&mut self, link: u32, first: u32) {
        let goes = |id: QueueId| id.link == link && id.number >= first;
        // If the mailbox's return queue is full, the socket is closed here.
        for receiver in self.receivers.extract_if(.., |receiver| goes(receiver.id)) {
            self.past_kernel_drops += receiver.kernel_drops();
            let _ = self.mailbox.retired.push(receiver);
        }
        for sender in self.output.senders.extract_if(.., |sender| goes(sender.id)) {
            let _ = self.mailbox.retired.push(sender);
        }
    }
}

/// The XDP program takes only untagged IP frames.
#[inline]
fn datagram(frame: &[u8]) -> Result<Datagram<'_>, DropReason> {
    let datagram = ip::parse(frame.get(ETHERNET_HEADER..).unwrap_or_default())?;
    if datagram.payload.len() > MAX_PAYLOAD { Err(DropReason::Oversize) } else { Ok(datagram) }
}
