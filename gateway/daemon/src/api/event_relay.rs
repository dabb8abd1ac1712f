//! Brings the events of every other node to this one's watchers, with a gap where a node dies.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use mbms_control_api::v1 as api;
use mbms_control_api::v1::gateway_client::GatewayClient;
use tokio::task::JoinHandle;
use tonic::{Code, Status};
use tracing::warn;

use super::other_nodes::{NodeClients, on_behalf_of};
use super::watchers::STOPPING;
use crate::events::EventLog;
use crate::events::describe::notice;
use crate::host::lock;
use crate::settings::{ClientRights, ClientRole};

const RECONNECT: Duration = Duration::from_millis(250);

/// How far one node's events have been relayed. It outlives the node, which may come back.
struct NodeEventRelay {
    node: String,
    event_log: Arc<EventLog>,
    /// The number of its latest event; 1 stands for before the first.
    place: u64,
    is_draining: bool,
    stream: RelayedStream,
}

#[derive(Clone, Copy, PartialEq)]
enum RelayedStream {
    Unopened,
    Open,
    /// The node has stopped, and has given all its events first.
    Ended,
    /// Watchers have been told of a gap.
    Broken,
    /// It is open again, and has given nothing yet.
    Mended,
}

impl NodeEventRelay {
    fn pass_on(&mut self, event: api::Event) {
        let is_from_the_start = std::mem::replace(&mut self.place, event.number) == 1;
        let before = std::mem::replace(&mut self.stream, RelayedStream::Open);
        match event.kind() {
            api::EventKind::WatchStarted if before == RelayedStream::Broken => {
                self.stream = RelayedStream::Mended
            }
            api::EventKind::WatchStarted => {}
            api::EventKind::Gap if is_from_the_start => {}
            // A node that has started again tells of the gap that its death left.
            api::EventKind::Gap if before == RelayedStream::Mended && event.missed == 0 => {}
            _ => self.event_log.relay(event),
        }
    }

    fn note_loss(&mut self) {
        if !self.is_draining && !matches!(self.stream, RelayedStream::Ended | RelayedStream::Broken)
        {
            self.stream = RelayedStream::Broken;
            let gap = notice(api::EventKind::Gap, 0, SystemTime::now(), 0);
            self.event_log.relay(api::Event { node: self.node.clone(), ..gap });
        }
    }

    fn note_failure(&mut self, status: &Status) {
        if status.message() == STOPPING {
            self.stream = RelayedStream::Ended;
        } else if self.stream != RelayedStream::Unopened {
            self.note_loss();
        }
    }
}

impl NodeClients {
    pub(crate) async fn gather_events(self, event_log: Arc<EventLog>) {
        let (mut views, mut followers) =
            (self.cluster.views(), BTreeMap::<(String, String), JoinHandle<()>>::new());
        if !views.borrow().nodes.is_empty() {
            views.mark_changed();
        }
        // A node that joins later has had no events that this one's watchers should not see.
        let mut place = 0;
        let mut relays = BTreeMap::<String, Arc<Mutex<NodeEventRelay>>>::new();
        while views.changed().await.is_ok() {
            let view = Arc::clone(&views.borrow_and_update());
            let nodes = view.nodes.values().map(|member| &member.node);
            let others = nodes.filter(|node| node.name != self.cluster.name());
            let others: BTreeMap<_, _> =
                others.map(|node| ((node.name.clone(), node.endpoint.clone()), node)).collect();
            for ((name, _), task) in followers.extract_if(.., |key, _| !others.contains_key(key)) {
                task.abort();
                relays.get(&name).inspect(|relay| lock(relay).note_loss());
            }
            for (key, node) in others {
                let relay = relays.entry(node.name.clone()).or_insert_with(|| {
                    Arc::new(Mutex::new(NodeEventRelay {
                        node: node.name.clone(),
                        event_log: Arc::clone(&event_log),
                        place,
                        is_draining: false,
                        stream: RelayedStream::Unopened,
                    }))
                });
                lock(relay).is_draining = node.draining;
                followers.entry(key).or_insert_with(|| {
                    tokio::spawn(self.clone().follow(node.clone(), Arc::clone(relay)))
                });
            }
            place = 1;
        }
    }

    async fn follow(self, node: api::Node, relay: Arc<Mutex<NodeEventRelay>>) {
        // As a writer it has the reserve of watchers.
        let caller =
            ClientRights::unconfined(format!("node {}", self.cluster.name()), ClientRole::Writer);
        loop {
            let stream = async {
                let after = lock(&relay).place;
                let request =
                    on_behalf_of(&caller, api::WatchEventsRequest { after, ..Default::default() });
                let mut events = GatewayClient::new(self.channel(&node, &caller.name)?)
                    .watch_events(request)
                    .await?
                    .into_inner();
                while let Some(event) = events.message().await? {
                    lock(&relay).pass_on(event);
                }
                Ok::<(), Status>(())
            };
            if let Err(status) = stream.await {
                lock(&relay).note_failure(&status);
                if status.code() != Code::Unavailable {
                    warn!("cannot follow the events of node {}: {}", node.name, status.message());
                }
            }
            tokio::time::sleep(RECONNECT).await;
        }
    }
}
