//! Carries events from the workers, which never wait for their reader.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crossbeam::queue::ArrayQueue;
use mbms_engine::{Event, Name, Notice, Shedding};
use nix::sys::eventfd::EventFd;

const QUEUED_EVENTS: usize = 16_384;

/// What a worker reports to the control plane.
#[derive(Clone, Debug)]
pub(crate) enum WorkerEvent {
    Burst(Event),
    Other(Notice),
    Shedding(Shedding),
    /// A wall clock has been set.
    ClockStepped,
    /// An interface that a bearer names has come, gone or been made again.
    InterfaceChanged,
    /// A bearer has gone down because its packets cannot leave, for this cause.
    BearerBlocked(Name, Arc<str>),
}

struct Queue {
    events: ArrayQueue<WorkerEvent>,
    lost: AtomicU64,
}

/// The reading end.
pub(crate) struct EventReceiver {
    queues: Vec<Arc<Queue>>,
    bell: Arc<EventFd>,
}

impl EventReceiver {
    pub(super) fn new() -> nix::Result<Self> {
        Ok(Self { queues: Vec::new(), bell: Arc::new(EventFd::new()?) })
    }

    pub(super) fn sender(&mut self) -> EventSender {
        let queue =
            Arc::new(Queue { events: ArrayQueue::new(QUEUED_EVENTS), lost: AtomicU64::new(0) });
        self.queues.push(Arc::clone(&queue));
        EventSender { queue, bell: Arc::clone(&self.bell), unannounced: false }
    }

    /// Waits for events, and returns them with the number lost to a full queue.
    pub(crate) fn wait(&mut self) -> Option<(Vec<WorkerEvent>, u64)> {
        match self.bell.read() {
            Ok(_) | Err(nix::Error::EINTR) => {}
            Err(_) => return None,
        }
        let (mut events, mut lost) = (Vec::new(), 0);
        for queue in &self.queues {
            events.extend(std::iter::from_fn(|| queue.events.pop()).take(QUEUED_EVENTS));
            lost += queue.lost.swap(0, Ordering::Relaxed);
        }
        Some((events, lost))
    }
}

/// One worker's end.
pub(super) struct EventSender {
    queue: Arc<Queue>,
    bell: Arc<EventFd>,
    unannounced: bool,
}

impl EventSender {
    pub(super) fn push(&mut self, event: WorkerEvent) {
        if self.queue.events.push(event).is_err() {
            self.queue.lost.fetch_add(1, Ordering::Relaxed);
        }
        self.unannounced = true;
    }

    /// Wakes the reader, once for all that a turn of the loop has pushed.
    pub(super) fn announce(&mut self) {
        if self.unannounced {
            self.unannounced = self.bell.write(1).is_err();
        }
    }
}
