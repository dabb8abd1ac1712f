//! The streams of `WatchEvents`.

use std::sync::Arc;

use futures_util::Stream;
use mbms_control_api::v1 as api;
use tokio::sync::watch;
use tonic::Status;

use super::ApiService;
use super::access::{AccessControl, ConnectionPeer};
use super::shares::{FairPermit, PermitShortage};
use crate::events::EventReader;
use crate::settings::{ClientRole, PoolScope};

pub(super) const MAX_WATCHERS: usize = 256;
/// Ends a stream that has given every event. Other nodes tell a stop from a death by these words.
pub(super) const STOPPING: &str = "the gateway is stopping; watch again, with `after`";

/// One stream. It is polled only when its connection has room, so it needs no queue.
struct EventWatcher {
    reader: EventReader,
    rights: watch::Receiver<()>,
    access: Arc<AccessControl>,
    peer: Arc<ConnectionPeer>,
    filter: api::WatchEventsRequest,
    _place: FairPermit,
}

impl ApiService {
    pub(super) fn watch(
        &self,
        peer: Arc<ConnectionPeer>,
        filter: api::WatchEventsRequest,
    ) -> Result<impl Stream<Item = Result<api::Event, Status>> + use<>, Status> {
        let place = self.limits.watchers.take(&self.access.client(&peer)?).map_err(|shortage| {
            Status::resource_exhausted(match shortage {
                PermitShortage::AllTaken => {
                    format!("there are at most {MAX_WATCHERS} watchers; close one")
                }
                PermitShortage::ShareTaken(own) => {
                    format!("this client's share is {own} watchers; close one")
                }
            })
        })?;
        let (reader, access) = (self.event_log.reader(filter.after), Arc::clone(&self.access));
        let watcher =
            EventWatcher { reader, rights: access.changes(), access, peer, filter, _place: place };
        watcher.scope()?;
        Ok(futures_util::stream::try_unfold(watcher, |mut watcher| async {
            Ok(Some((watcher.next().await?, watcher)))
        }))
    }
}

impl EventWatcher {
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
                return Err(Status::unavailable(STOPPING));
            }
            let scope = self.scope()?;
            let api::WatchEventsRequest { pool, bearer, group, .. } = &self.filter;
            let fits = |filter: &str, value: &str| filter.is_empty() || filter == value;
            let sees = |other: &str| scope.includes(other) && fits(pool, other);
            let passes =
                |of_bearer: &str, of_group: &str| fits(bearer, of_bearer) && fits(group, of_group);
            // Each node has the others' events at first hand.
            self.reader.read(sees, passes, !matches!(*self.peer, ConnectionPeer::Node { .. }));
        }
    }

    /// The pools that it may see now; its rights can change while it watches.
    fn scope(&self) -> Result<PoolScope, Status> {
        let caller = self.access.client(&self.peer)?;
        if !self.filter.pool.is_empty() {
            caller.require(ClientRole::Reader, &self.filter.pool)?;
        }
        Ok(caller.scope)
    }
}
