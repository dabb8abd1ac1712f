//! Numbers events, and keeps the latest for watchers to read at their own pace.

pub(crate) mod describe;

use std::collections::VecDeque;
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
    log: watch::Sender<Ring>,
}

struct Ring {
    /// The number before this run's first event.
    origin: u64,
    /// The number of the latest entry.
    latest: u64,
    entries: VecDeque<(SystemTime, Entry)>,
    closed: bool,
}

enum Entry {
    Worker(WorkerEvent),
    /// The control plane's own, with all but its number and time.
    Event(Box<api::Event>),
    /// Another node's, with its own time.
    Relayed(Box<api::Event>),
    /// So many were lost before they got here.
    Lost(u64),
}

impl EventLog {
    /// Numbers start at the time in microseconds. Events come more slowly than that, so the numbers
    /// of one run lie above those of the run before. In a cluster each node has a range of its own,
    /// so that a watcher who resumes at another is told of a gap.
    pub(crate) fn new(start: SystemTime, node: Option<&str>) -> Self {
        let range = node.map_or(0, |name| u64::from(Sha256::digest(name)[0]) + 1) << 52;
        let origin = range
            + start.duration_since(SystemTime::UNIX_EPOCH).map_or(1, |age| age.as_micros() as u64);
        let log = Ring { origin, latest: origin, entries: VecDeque::new(), closed: false };
        Self { log: watch::Sender::new(log) }
    }

    pub(crate) fn publish(&self, events: Vec<WorkerEvent>, lost: u64) {
        self.append(
            events.into_iter().map(Entry::Worker).chain((lost > 0).then_some(Entry::Lost(lost))),
        );
    }

    pub(crate) fn announce(&self, event: api::Event) {
        self.append([Entry::Event(event.into())].into_iter());
    }

    pub(crate) fn relay(&self, event: api::Event) {
        self.append([Entry::Relayed(event.into())].into_iter());
    }

    fn append(&self, entries: impl Iterator<Item = Entry>) {
        let now = SystemTime::now();
        self.log.send_modify(|log| {
            for entry in entries {
                if log.entries.len() == KEPT_EVENTS {
                    log.entries.pop_front();
                }
                log.entries.push_back((now, entry));
                log.latest += 1;
            }
        });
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
    log: watch::Receiver<Ring>,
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

    /// Reads on a little, and keeps the events whose pool, bearer and group `passes` accepts.
    pub(crate) fn read(&mut self, passes: impl Fn([&str; 3]) -> bool, wants_relayed: bool) {
        let log = self.log.borrow();
        let forgotten = log.latest - log.entries.len() as u64;
        if !(forgotten..=log.latest).contains(&self.cursor) {
            let missed = if (log.origin..forgotten).contains(&self.cursor) {
                forgotten - self.cursor
            } else {
                0
            };
            self.ready.push_back(notice(api::EventKind::Gap, forgotten, SystemTime::now(), missed));
            self.cursor = forgotten;
        }
        for (time, entry) in
            log.entries.range((self.cursor - forgotten) as usize..).take(EVENTS_PER_LOOK)
        {
            self.cursor += 1;
            match entry {
                Entry::Lost(lost) => {
                    self.ready.push_back(notice(api::EventKind::Gap, self.cursor, *time, *lost))
                }
                Entry::Worker(news) if passes(describe::subject(news)) => {
                    self.ready.extend(describe::event(news, self.cursor, *time))
                }
                Entry::Event(event) if passes([&event.pool, &event.bearer, &event.group]) => {
                    self.ready.push_back(api::Event {
                        number: self.cursor,
                        time: Some((*time).into()),
                        ..*event.clone()
                    });
                }
                Entry::Relayed(_) if !wants_relayed => {}
                Entry::Relayed(event)
                    if event.kind() == api::EventKind::Gap
                        || passes([&event.pool, &event.bearer, &event.group]) =>
                {
                    self.ready.push_back(api::Event { number: self.cursor, ..*event.clone() });
                }
                Entry::Worker(_) | Entry::Event(_) | Entry::Relayed(_) => {}
            }
        }
    }
}
