//! Takes the connections of configured peers that dial in, and refuses all others.

use std::net::IpAddr;
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use mbms_mb2::Channel;
use tokio::sync::Notify;
use tokio::task::AbortHandle;
use tokio::time::sleep;
use tracing::{info, warn};

use super::sockets::{self, Caller, ListeningSocket};
use crate::host::lock;
use crate::settings::Transport;

const BIND_AGAIN_AFTER: Duration = Duration::from_millis(250);
const ACCEPT_AGAIN_AFTER: Duration = Duration::from_millis(100);

/// Peers and links that have one [`ListenAddress`] share its socket.
static LISTENERS: Mutex<Vec<Weak<Listener>>> = Mutex::new(Vec::new());

#[derive(Clone, PartialEq)]
pub(super) struct ListenAddress {
    pub(super) transport: Transport,
    pub(super) addresses: Vec<IpAddr>,
    pub(super) port: u16,
}

/// One peer's share of a listening socket, which closes with the last share.
pub(super) struct Reception {
    peer: Arc<ExpectedPeer>,
    _listener: Arc<Listener>,
}

struct ExpectedPeer {
    addresses: Arc<Mutex<Vec<IpAddr>>>,
    timeout: Duration,
    /// Only its latest connection waits to be taken.
    waiting: Mutex<Option<Channel>>,
    has_called: Notify,
}

type ExpectedPeers = Arc<Mutex<Vec<Weak<ExpectedPeer>>>>;

struct Listener {
    place: ListenAddress,
    peers: ExpectedPeers,
    task: AbortHandle,
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.task.abort();
    }
}

impl Reception {
    pub(super) fn open(
        place: ListenAddress,
        addresses: Arc<Mutex<Vec<IpAddr>>>,
        timeout: Duration,
    ) -> Self {
        let mut listeners = lock(&LISTENERS);
        listeners.retain(|listener| listener.strong_count() > 0);
        let open = listeners.iter().filter_map(Weak::upgrade).find(|it| it.place == place);
        let listener = open.unwrap_or_else(|| {
            let peers = ExpectedPeers::default();
            let task = tokio::spawn(listen(place.clone(), Arc::clone(&peers), timeout));
            let listener = Arc::new(Listener { place, peers, task: task.abort_handle() });
            listeners.push(Arc::downgrade(&listener));
            listener
        });
        let (waiting, has_called) = (Mutex::default(), Notify::new());
        let peer = Arc::new(ExpectedPeer { addresses, timeout, waiting, has_called });
        let mut peers = lock(&listener.peers);
        peers.retain(|peer| peer.strong_count() > 0);
        peers.push(Arc::downgrade(&peer));
        drop(peers);
        Self { peer, _listener: listener }
    }

    pub(super) async fn next(&self) -> Channel {
        loop {
            if let Some(channel) = lock(&self.peer.waiting).take() {
                return channel;
            }
            self.peer.has_called.notified().await;
        }
    }
}

async fn listen(place: ListenAddress, peers: ExpectedPeers, timeout: Duration) {
    let ListenAddress { transport, addresses, port } = place;
    let (name, mut told) = (format!("port {port} of {}", sockets::list(&addresses)), None);
    // The address may come late, and another socket may not have closed yet.
    let socket = loop {
        match ListeningSocket::open(transport, &addresses, port, timeout) {
            Ok(socket) => break socket,
            Err(error) if told.replace(error.kind()) != Some(error.kind()) => {
                warn!("cannot listen for Diameter peers at {name}: {error}");
            }
            Err(_) => {}
        }
        sleep(BIND_AGAIN_AFTER).await;
    };
    info!("listening for Diameter peers at {name}");
    loop {
        match socket.accept().await {
            Ok((caller, from)) => hand_over(caller, from, &peers),
            Err(error) => {
                warn!("cannot take a Diameter connection at {name}: {error}");
                sleep(ACCEPT_AGAIN_AFTER).await;
            }
        }
    }
}

fn hand_over(caller: Caller, from: IpAddr, peers: &ExpectedPeers) {
    // A link that is being replaced comes before its successor.
    let is_caller = |peer: &Arc<ExpectedPeer>| lock(&peer.addresses).contains(&from);
    let peer = lock(peers).iter().rev().filter_map(Weak::upgrade).find(is_caller);
    let Some(peer) = peer else {
        // The log bounds the rate of each warning.
        warn!("refused a Diameter connection from {from}, which is not among the `peers`");
        return caller.refuse();
    };
    match caller.admit(peer.timeout) {
        Ok(channel) => {
            *lock(&peer.waiting) = Some(channel);
            peer.has_called.notify_one();
        }
        Err(error) => warn!("cannot take the Diameter connection from {from}: {error}"),
    }
}
