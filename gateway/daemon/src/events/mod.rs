//! Numbers events, and keeps the latest for watchers to read at their own pace.
//!
//! When the log is full, the pool that has the most events in it loses its oldest.

pub(crate) mod describe;

use std::collections::{BTreeMap, VecDeque};
use std::time::SystemTime;

use mbms_control_api::v1 as api;
use sha2::{Digest, Sha256};
use tokio::sync::watch;

use self::describe::notice;
use crate::data_plane::WorkerEvent;

const KEPT_EVENTS: usize = 65_536;
/// How many events a watcher looks through while it holds up the writer.
const EVENTS_PER_LOOK: usize = 256;

pub(crate) struct EventLog {
    log: watch::Sender<EventRing>,
}

struct EventRing {
    /// The number before this run's first event.
    origin: u64,
    /// The number of the latest entry.
    latest: u64,
    /// By number.
    entries: BTreeMap<u64, (SystemTime, EventLogEntry)>,
    /// Under the empty name are those that concern every pool.
    pools: BTreeMap<String, PoolEventNumbers>,
    closed: bool,
}

#[derive(Default)]
struct PoolEventNumbers {
    numbers: VecDeque<u64>,
    /// The number of the latest that has had to go.
    forgotten: u64,
}

enum EventLogEntry {
    Worker(WorkerEvent),
    /// The control plane's own, with all but its number and time.
    Event(Box<api::Event>),
    /// Another node's, with its own time.
    Relayed(Box<api::Event>),
    /// So many were lost before they got here.
    Lost(u64),
}

impl EventLogEntry {
    /// Its pool, bearer and group.
    fn subject(&self) -> [&str; 3] {
        match self {
            Self::Worker(event) => describe::subject(event),
            Self::Event(event) | Self::Relayed(event) => [&event.pool, &event.bearer, &event.group],
            Self::Lost(_) => [""; 3],
        }
    }

    fn is_gap(&self) -> bool {
        match self {
            Self::Lost(_) | Self::Worker(WorkerEvent::Lost(..)) => true,
            Self::Relayed(event) => event.kind() == api::EventKind::Gap,
            Self::Worker(_) | Self::Event(_) => false,
        }
    }
}

impl EventRing {
    fn push(&mut self, time: SystemTime, entry: EventLogEntry) {
        let [pool, ..] = entry.subject();
        self.latest += 1;
        self.pools.entry(pool.into()).or_default().numbers.push_back(self.latest);
        self.entries.insert(self.latest, (time, entry));
        if self.entries.len() > KEPT_EVENTS
            && let Some(largest) = self.pools.values_mut().max_by_key(|pool| pool.numbers.len())
            && let Some(oldest) = largest.numbers.pop_front()
        {
            largest.forgotten = oldest;
            self.entries.remove(&oldest);
        }
    }
}

impl EventLog {
    /// Numbers start at the time in microseconds. Events come more slowly than that, so the numbers
    /// of one run lie above those of the run before. In a cluster each node has a range of its own,
    /// so that a watcher who resumes at another is told of a gap.
    pub(crate) fn new(start: SystemTime, node: Option<&str>) -> Self {
        let range = node.map_or(0, |name| u64::from(Sha256::digest(name)[0]) + 1) << 52;
        let origin = range
            + start.duration_since(SystemTime::UNIX_EPOCH).map_or(1, |age| age.as_micros() as u64);
        let (entries, pools) = Default::default();
        let log = EventRing { origin, latest: origin, entries, pools, closed: false };
        Self { log: watch::Sender::new(log) }
    }

    pub(crate) fn publish(&self, events: Vec<WorkerEvent>, lost: u64) {
        self.append(
            events
                .into_iter()
                .map(EventLogEntry::Worker)
                .chain((lost > 0).then_some(EventLogEntry::Lost(lost))),
        );
    }

    pub(crate) fn announce(&self, event: api::Event) {
        self.append([EventLogEntry::Event(event.into())].into_iter());
    }

    pub(crate) fn relay(&self, event: api::Event) {
        self.append([EventLogEntry::Relayed(event.into())].into_iter());
    }

    fn append(&self, entries: impl Iterator<Item = EventLogEntry>) {
        let now = SystemTime::now();
        self.log.send_modify(|log| entries.for_each(|entry| log.push(now, entry)));
    }

    /// Ends every stream, once it has given what is left.
    pub(crate) fn close(&self) {
        self.log.send_modify(|log| log.closed = true);
    }

    /// Begins to read after the event with this number, or with 0 after the latest.
    pub(crate) fn reader(&self, after: u64) -> EventReader {
        let log = self.log.subscribe();
        let cursor = if after == 0 { log.borrow().latest } else { after };
        let ready = [notice(api::EventKind::WatchStarted, cursor, SystemTime::now(), 0)].into();
        EventReader { log, cursor, ready }
    }
}

/// One watcher's place in the log.
pub(crate) struct EventReader {
    log: watch::Receiver<EventRing>,
    /// The last number looked at.
    cursor: u64,
    /// What has been read, and not yet taken.
    pub(crate) ready: VecDeque<api::Event>,
}

impl EventReader {
    /// Waits until there is more to read. Gives false once the log is closed and read to its end.
    pub(crate) async fn wait(&mut self) -> bool {
        let cursor = self.cursor;
        let log = self.log.wait_for(|log| log.closed || log.latest != cursor).await;
        log.is_ok_and(|log| log.latest != cursor)
    }

    /// Reads on a little, and keeps the events of the pools that it `sees` whose bearer and group
    /// `passes` accepts.
    pub(crate) fn read(
        &mut self,
        sees: impl Fn(&str) -> bool,
        passes: impl Fn(&str, &str) -> bool,
        wants_relayed: bool,
    ) {
        let log = self.log.borrow();
        let gap = |number, missed| notice(api::EventKind::Gap, number, SystemTime::now(), missed);
        if !(log.origin..=log.latest).contains(&self.cursor) {
            self.cursor = log.entries.keys().next().map_or(log.latest, |first| first - 1);
            self.ready.push_back(gap(self.cursor, 0));
        }
        let seen = log.pools.iter().filter(|(pool, _)| pool.is_empty() || sees(pool));
        let forgotten = seen.map(|(_, entries)| entries.forgotten).max().unwrap_or(0);
        for (&number, (time, entry)) in log.entries.range(self.cursor + 1..).take(EVENTS_PER_LOOK) {
            if number > self.cursor + 1 && forgotten > self.cursor {
                self.ready.push_back(gap(number - 1, number - 1 - self.cursor));
            }
            self.cursor = number;
            let [pool, bearer, group] = entry.subject();
            let is_wanted = match entry.is_gap() {
                true => pool.is_empty() || sees(pool),
                false => sees(pool) && passes(bearer, group),
            };
            self.ready.extend(match entry {
                _ if !is_wanted => None,
                EventLogEntry::Lost(lost) => {
                    Some(notice(api::EventKind::Gap, number, *time, *lost))
                }
                EventLogEntry::Worker(event) => describe::event(event, number, *time),
                EventLogEntry::Event(event) => {
                    Some(api::Event { number, time: Some((*time).into()), ..*event.clone() })
                }
                EventLogEntry::Relayed(event) => {
                    wants_relayed.then(|| api::Event { number, ..*event.clone() })
                }
            });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pool_that_floods_the_log_costs_a_slow_watcher_of_another_nothing() {
        let log = EventLog::new(SystemTime::now(), None);
        let readers = ["police", "fire"].map(|pool| (pool, log.reader(0)));
        for number in 0..3 * KEPT_EVENTS {
            let pool = if number % 1024 == 0 { "police" } else { "fire" }.into();
            log.announce(api::Event {
                pool,
                kind: api::EventKind::BearerUp.into(),
                ..Default::default()
            });
        }
        let [police, fire] = readers.map(|(own, mut reader)| {
            while reader.cursor < log.log.borrow().latest {
                reader.read(|pool| pool == own, |_, _| true, true);
            }
            let events = reader.ready.iter().filter(|event| event.pool == own).count();
            (events, reader.ready.iter().map(|event| event.missed as usize).sum::<usize>())
        });
        assert_eq!(police, (192, 0));
        assert_eq!(fire, (KEPT_EVENTS - 192, 2 * KEPT_EVENTS));
    }
}
