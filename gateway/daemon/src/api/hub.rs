//! Numbers events, and keeps the latest for watchers to read at their own pace.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::SystemTime;

use futures_util::Stream;
use mbms_control_api::v1 as api;
use sha2::{Digest, Sha256};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};
use tonic::Status;

use super::access::{Gate, Peer, Role, Scope};
use super::events::{self, notice};
use crate::data_plane::News;

const KEPT_EVENTS: usize = 65_536;
const MAX_WATCHERS: usize = 256;
/// How many events a watcher looks through while it holds up the writer.
const EVENTS_PER_LOOK: usize = 256;

pub(crate) struct Hub {
    log: watch::Sender<Log>,
    room: Arc<Semaphore>,
}

struct Log {
    /// The number before this run's first event.
    origin: u64,
    /// The number of the latest entry.
    latest: u64,
    entries: VecDeque<(SystemTime, Entry)>,
    closed: bool,
}

enum Entry {
    News(News),
    /// The control plane's own, with all but its number and time.
    Event(Box<api::Event>),
    /// Another node's, with its own time.
    Relayed(Box<api::Event>),
    /// So many were lost before they got here.
    Lost(u64),
}

impl Hub {
    /// Numbers start at the time in microseconds. Events come more slowly than that, so the numbers
    /// of one run lie above those of the run before. In a cluster each node has a range of its own,
    /// so that a watcher who resumes at another is told of a gap.
    pub(crate) fn new(start: SystemTime, node: Option<&str>) -> Self {
        let range = node.map_or(0, |name| u64::from(Sha256::digest(name)[0]) + 1) << 52;
        let origin = range
            + start.duration_since(SystemTime::UNIX_EPOCH).map_or(1, |age| age.as_micros() as u64);
        let log = Log { origin, latest: origin, entries: VecDeque::new(), closed: false };
        Self { log: watch::Sender::new(log), room: Arc::new(Semaphore::new(MAX_WATCHERS)) }
    }

    pub(crate) fn publish(&self, events: Vec<News>, lost: u64) {
        self.append(
            events.into_iter().map(Entry::News).chain((lost > 0).then_some(Entry::Lost(lost))),
        );
    }

    pub(crate) fn announce(&self, event: api::Event) {
        self.append([Entry::Event(event.into())].into_iter());
    }

    pub(super) fn relay(&self, event: api::Event) {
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

    pub(super) fn watch(
        &self,
        gate: Arc<Gate>,
        peer: Arc<Peer>,
        filter: api::WatchEventsRequest,
    ) -> Result<impl Stream<Item = Result<api::Event, Status>> + use<>, Status> {
        let permit = Arc::clone(&self.room).try_acquire_owned().map_err(|_| {
            Status::resource_exhausted(format!(
                "there are at most {MAX_WATCHERS} watchers; close one"
            ))
        })?;
        let log = self.log.subscribe();
        let cursor = if filter.after == 0 { log.borrow().latest } else { filter.after };
        let ready = [notice(api::EventKind::WatchStarted, cursor, SystemTime::now(), 0)].into();
        let rights = gate.changes();
        let watcher = Watcher { log, rights, gate, peer, filter, cursor, ready, _permit: permit };
        watcher.scope()?;
        Ok(futures_util::stream::try_unfold(watcher, |mut watcher| async {
            Ok(Some((watcher.next().await?, watcher)))
        }))
    }
}

/// One stream. It is polled only when its connection has room, so it needs no queue.
struct Watcher {
    log: watch::Receiver<Log>,
    rights: watch::Receiver<()>,
    gate: Arc<Gate>,
    peer: Arc<Peer>,
    filter: api::WatchEventsRequest,
    /// The last number looked at.
    cursor: u64,
    ready: VecDeque<api::Event>,
    _permit: OwnedSemaphorePermit,
}

impl Watcher {
    async fn next(&mut self) -> Result<api::Event, Status> {
        let stopping = || Status::unavailable("the gateway is stopping; watch again, with `after`");
        loop {
            if let Some(event) = self.ready.pop_front() {
                return Ok(event);
            }
            let cursor = self.cursor;
            let has_ended = tokio::select! {
                log = self.log.wait_for(|log| log.closed || log.latest != cursor) => {
                    !log.is_ok_and(|log| log.latest != cursor)
                }
                _ = self.rights.changed() => false,
            };
            if has_ended {
                return Err(stopping());
            }
            self.look(&self.scope()?);
        }
    }

    /// The pools that it may see now; its rights can change while it watches.
    fn scope(&self) -> Result<Scope, Status> {
        let caller = self.gate.client(&self.peer)?;
        if !self.filter.pool.is_empty() {
            caller.require(Role::Reader, &self.filter.pool)?;
        }
        Ok(caller.scope)
    }

    fn look(&mut self, scope: &Scope) {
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
        let api::WatchEventsRequest { pool, bearer, group, .. } = &self.filter;
        let passes = |subject: [&str; 3]| {
            let mut filters = [pool, bearer, group].into_iter().zip(subject);
            scope.includes(subject[0])
                && filters.all(|(filter, value)| filter.is_empty() || filter == value)
        };
        for (time, entry) in
            log.entries.range((self.cursor - forgotten) as usize..).take(EVENTS_PER_LOOK)
        {
            self.cursor += 1;
            match entry {
                Entry::Lost(lost) => {
                    self.ready.push_back(notice(api::EventKind::Gap, self.cursor, *time, *lost))
                }
                Entry::News(news) if passes(events::subject(news)) => {
                    self.ready.extend(events::event(news, self.cursor, *time))
                }
                Entry::Event(event) if passes([&event.pool, &event.bearer, &event.group]) => {
                    self.ready.push_back(api::Event {
                        number: self.cursor,
                        time: Some((*time).into()),
                        ..*event.clone()
                    });
                }
                // Each node has the others' events at first hand.
                Entry::Relayed(_) if matches!(*self.peer, Peer::Node { .. }) => {}
                Entry::Relayed(event)
                    if event.kind() == api::EventKind::Gap
                        || passes([&event.pool, &event.bearer, &event.group]) =>
                {
                    self.ready.push_back(api::Event { number: self.cursor, ..*event.clone() });
                }
                Entry::News(_) | Entry::Event(_) | Entry::Relayed(_) => {}
            }
        }
    }
}
