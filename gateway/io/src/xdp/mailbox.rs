//! Passes queues between the thread that binds them and the worker that serves them.

use crossbeam::queue::ArrayQueue;

use super::queue::{XdpReceiver, XdpSender};
use crate::Waker;

/// The most queues that are served, on all links together.
pub(super) const MAX_QUEUES: usize = 1024;

/// A change to one worker's queues.
pub(super) enum QueueChange {
    Add(Box<XdpReceiver>, Option<Box<XdpSender>>),
    /// The queues of the link with this index, from this number up.
    Remove(u32, u32),
}

pub(super) struct QueueChangeMailbox {
    pub(super) changes: ArrayQueue<QueueChange>,
    /// Queues that the worker has dropped, for another thread to close: closing takes milliseconds.
    pub(super) retired: ArrayQueue<Box<dyn Send>>,
    pub(super) worker: Waker,
}

impl QueueChangeMailbox {
    pub(super) fn new(worker: &Waker) -> Self {
        let (changes, retired) = (ArrayQueue::new(2 * MAX_QUEUES), ArrayQueue::new(2 * MAX_QUEUES));
        Self { changes, retired, worker: worker.clone() }
    }

    pub(super) fn post(&self, change: QueueChange) {
        // It fills only if the worker has stopped.
        let _ = self.changes.push(change);
        self.worker.wake();
    }
}
