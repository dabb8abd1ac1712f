//! Carries events from the workers, which never wait for their reader.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crossbeam::queue::ArrayQueue;
use mbms_engine::{Event, Name, Notice, SheddingEvent};
use nix::sys::eventfd::EventFd;

const QUEUED_EVENTS: usize = 20_480;
/// The rest of a queue is kept from the pool that has the most events.
const ROOM_OF_BUSIEST: usize = 16_384;

/// What a worker reports to the control plane.
#[derive(Clone, Debug)]
pub(crate) enum WorkerEvent {
    Burst(Event),
    Other(Notice),
    Shedding(SheddingEvent),
    /// A wall clock has been set.
    ClockStepped,
    /// An interface that a bearer names has come, gone or been made again.
    InterfaceChanged,
    /// A bearer has gone down because its packets cannot leave, for this cause.
    BearerBlocked(Name, Arc<str>),
    /// So many events of this name's pool found no room.
    Lost(Name, u64),
}

impl WorkerEvent {
    /// The group, or else the bearer or key, that it concerns.
    fn name(&self) -> Option<&Name> {
        match self {
            Self::Burst(Event { group: name, .. })
            | Self::Shedding(SheddingEvent { group: name, .. })
            | Self::BearerBlocked(name, _)
            | Self::Lost(name, _)
            | Self::Other(
                Notice::Numbered(name, _)
                | Notice::IndexesLow(name)
                | Notice::BearerUp(name, _)
                | Notice::TmgiChanged(name, _)
                | Notice::ListenerMoved { group: name, .. },
            ) => Some(name),
            Self::ClockStepped | Self::InterfaceChanged => None,
        }
    }
}

struct WorkerEventQueue {
    events: ArrayQueue<WorkerEvent>,
    lost: AtomicU64,
    /// What the one [`WorkerEvent::Lost`] in the queue stands for.
    lost_of_busiest: AtomicU64,
}

/// The reading end.
pub(crate) struct EventReceiver {
    queues: Vec<Arc<WorkerEventQueue>>,
    bell: Arc<EventFd>,
}

impl EventReceiver {
    pub(super) fn new() -> nix::Result<Self> {
        Ok(Self { queues: Vec::new(), bell: Arc::new(EventFd::new()?) })
    }

    pub(super) fn sender(&mut self) -> EventSender {
        let (events, (lost, lost_of_busiest)) =
            (ArrayQueue::new(QUEUED_EVENTS), Default::default());
        let queue = Arc::new(WorkerEventQueue { events, lost, lost_of_busiest });
        self.queues.push(Arc::clone(&queue));
        EventSender {
            queue,
            bell: Arc::clone(&self.bell),
            unannounced: false,
            busiest: None,
            lead: 0,
        }
    }

    /// Waits for events, and returns them with the number lost to a full queue.
    pub(crate) fn wait(&mut self) -> Option<(Vec<WorkerEvent>, u64)> {
        match self.bell.read() {
            Ok(_) | Err(nix::Error::EINTR) => {}
            Err(_) => return None,
        }
        let (mut events, mut lost) = (Vec::new(), 0);
        for queue in &self.queues {
            let popped = std::iter::from_fn(|| queue.events.pop()).take(QUEUED_EVENTS);
            events.extend(popped.map(|event| match event {
                WorkerEvent::Lost(name, _) => {
                    WorkerEvent::Lost(name, queue.lost_of_busiest.swap(0, Ordering::Relaxed))
                }
                event => event,
            }));
            lost += queue.lost.swap(0, Ordering::Relaxed);
        }
        Some((events, lost))
    }
}

/// One worker's end.
pub(super) struct EventSender {
    queue: Arc<WorkerEventQueue>,
    bell: Arc<EventFd>,
    unannounced: bool,
    /// A name in the pool that has had most of the latest events, and by how many it leads.
    busiest: Option<Name>,
    lead: usize,
}

impl EventSender {
    pub(super) fn push(&mut self, event: WorkerEvent) {
        self.unannounced = true;
        let busiest = event.name().filter(|name| self.is_of_busiest(name));
        let crowded_out = busiest.filter(|_| self.queue.events.len() >= ROOM_OF_BUSIEST).cloned();
        let event = match crowded_out {
            Some(_) if self.queue.lost_of_busiest.fetch_add(1, Ordering::Relaxed) > 0 => return,
            Some(name) => WorkerEvent::Lost(name, 0),
            None => event,
        };
        if let Err(refused) = self.queue.events.push(event) {
            if let WorkerEvent::Lost(..) = refused {
                self.queue.lost_of_busiest.store(0, Ordering::Relaxed);
            }
            self.queue.lost.fetch_add(1, Ordering::Relaxed);
        }
    }

    /// Counts a vote for the name's pool (Boyer and Moore, 1981). The leader stays while its losses
    /// are being counted.
    fn is_of_busiest(&mut self, name: &Name) -> bool {
        if self.lead == 0 && self.queue.lost_of_busiest.load(Ordering::Relaxed) == 0 {
            self.busiest = Some(name.clone());
        }
        let is_leader = self.busiest.as_ref().is_some_and(|leader| leader.pool() == name.pool());
        self.lead = if is_leader {
            (self.lead + 1).min(ROOM_OF_BUSIEST / 2)
        } else {
            self.lead.saturating_sub(1)
        };
        is_leader
    }

    /// Wakes the reader, once for all that a turn of the loop has pushed.
    pub(super) fn announce(&mut self) {
        if self.unannounced {
            self.unannounced = self.bell.write(1).is_err();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pool_that_floods_the_queue_loses_only_its_own_events() {
        let mut receiver = EventReceiver::new().unwrap();
        let mut sender = receiver.sender();
        for number in 0..100_000 {
            let pool = if number % 100 == 0 { "police" } else { "fire" };
            sender.push(WorkerEvent::Other(Notice::BearerUp(Name::new(pool, "north"), true)));
        }
        sender.announce();
        let (events, lost) = receiver.wait().unwrap();
        let count = |pool: &str| -> u64 {
            let own = events.iter().filter(|event| event.name().unwrap().pool() == pool);
            own.map(|event| if let WorkerEvent::Lost(_, count) = event { *count } else { 1 }).sum()
        };
        let mut losses = events.iter().filter(|event| matches!(event, WorkerEvent::Lost(..)));
        assert!(losses.all(|loss| loss.name().unwrap().pool() == "fire"));
        assert_eq!((count("police"), count("fire"), lost), (1_000, 99_000, 0));
    }
}
