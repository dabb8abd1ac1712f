//! The streams of `WatchEvents`.

use std::sync::Arc;

use futures_util::Stream;
use mbms_control_api::v1 as api;
use tokio::sync::{OwnedSemaphorePermit, watch};
use tonic::Status;

use super::Api;
use super::access::{AccessControl, ConnectionPeer};
use crate::events::EventReader;
use crate::settings::{Role, Scope};

pub(crate) const MAX_WATCHERS: usize = 256;

/// One stream. It is polled only when its connection has room, so it needs no queue.
struct Watcher {
    reader: EventReader,
    rights: watch::Receiver<()>,
    access: Arc<AccessControl>,
    peer: Arc<ConnectionPeer>,
    filter: api::WatchEventsRequest,
    _permit: OwnedSemaphorePermit,
}

impl Api {
    pub(super) fn watch(
        &self,
        peer: Arc<ConnectionPeer>,
        filter: api::WatchEventsRequest,
    ) -> Result<impl Stream<Item = Result<api::Event, Status>> + use<>, Status> {
        let full = format!("there are at most {MAX_WATCHERS} watchers; close one");
        let permit = Arc::clone(&self.watcher_room).try_acquire_owned();
        let permit = permit.map_err(|_| Status::resource_exhausted(full))?;
        let (reader, access) = (self.event_log.reader(filter.after), Arc::clone(&self.access));
        let watcher =
            Watcher { reader, rights: access.changes(), access, peer, filter, _permit: permit };
        watcher.scope()?;
        Ok(futures_util::stream::try_unfold(watcher, |mut watcher| async {
            Ok(Some((watcher.next().await?, watcher)))
        }))
    }
}

impl Watcher {
    async fn next(&mut self) -> Result<api::Event, Status> {
        loop {
            if let Some(event) = self.reader.ready.pop_front() {
                return Ok(event);
            }
            let goes_on = tokio::select! {
                has_more = self.reader.wait() => has_more,
                _ = self.rights.changed() => true,
            };
            if !goes_on {
                return Err(Status::unavailable(
                    "the gateway is stopping; watch again, with `after`",
                ));
            }
            let scope = self.scope()?;
            let api::WatchEventsRequest { pool, bearer, group, .. } = &self.filter;
            let passes = |subject: [&str; 3]| {
                let mut filters = [pool, bearer, group].into_iter().zip(subject);
                scope.includes(subject[0])
                    && filters.all(|(filter, value)| filter.is_empty() || filter == value)
            };
            // Each node has the others' events at first hand.
            self.reader.read(passes, !matches!(*self.peer, ConnectionPeer::Node { .. }));
        }
    }

    /// The pools that it may see now; its rights can change while it watches.
    fn scope(&self) -> Result<Scope, Status> {
        let caller = self.access.client(&self.peer)?;
        if !self.filter.pool.is_empty() {
            caller.require(Role::Reader, &self.filter.pool)?;
        }
        Ok(caller.scope)
    }
}
