//! Accepts connections on TCP and Unix sockets, and learns who is at the far end.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::Path;
use std::pin::Pin;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fmt, fs, io};

use tokio::net::{TcpListener, TcpStream, UnixListener, UnixStream};
use tokio::sync::mpsc;
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};
use tracing::warn;

use super::access::{AccessControl, ConnectionPeer};
use super::authority;
use super::connection::{ApiConnection, ApiStream};
use super::shares::{FairSemaphore, PermitShortage};
use crate::settings::{ApiEndpoint, ClientRights, ClientRole};
use crate::violation::quoted;

/// For each socket, so that a crowded TCP port cannot lock the operator out of a Unix socket.
const MAX_CONNECTIONS: usize = 256;
/// Nothing is known of a peer before its handshake ends, so these are counted apart.
const MAX_HANDSHAKES: usize = 256;
const HANDSHAKE_LIMIT: Duration = Duration::from_secs(5);
/// The least time between two log lines about refused connections.
const QUIET: Duration = Duration::from_secs(1);

pub(crate) struct ApiSocket {
    socket: BoundSocket,
    /// With the port that the system chose, if it was asked to.
    pub(crate) endpoint: ApiEndpoint,
}

enum BoundSocket {
    Tcp(TcpListener),
    Unix(UnixListener),
}

impl ApiSocket {
    pub(crate) async fn bind(endpoint: &ApiEndpoint) -> io::Result<Self> {
        match endpoint {
            ApiEndpoint::Tcp(address) => {
                let socket = TcpListener::bind(address).await?;
                Ok(Self {
                    endpoint: ApiEndpoint::Tcp(socket.local_addr()?),
                    socket: BoundSocket::Tcp(socket),
                })
            }
            ApiEndpoint::Unix(path) => {
                Ok(Self { socket: BoundSocket::Unix(bind_unix(path)?), endpoint: endpoint.clone() })
            }
        }
    }

    pub(super) async fn accept(
        self,
        access: Arc<AccessControl>,
        accepted: mpsc::Sender<ApiConnection>,
    ) {
        let (shares, mut handshakes) = (Arc::new(FairSemaphore::new(MAX_CONNECTIONS)), Vec::new());
        let refusals =
            Arc::new(RefusalLog { endpoint: self.endpoint.clone(), last: Default::default() });
        loop {
            let (source, handshake) = match self.next(&access).await {
                Ok(next) => next,
                Err(error) => {
                    refusals.note(&error);
                    // Most likely the process is out of descriptors, and trying at once would spin.
                    sleep(Duration::from_millis(100)).await;
                    continue;
                }
            };
            make_room(&mut handshakes);
            let (accepted, refusals) = (accepted.clone(), Arc::clone(&refusals));
            let admission = admit(handshake, Arc::clone(&access), Arc::clone(&shares));
            let task = tokio::spawn(async move {
                match admission.await {
                    Ok(connection) => drop(accepted.send(connection).await),
                    Err(error) => refusals.note(&error),
                }
            });
            handshakes.push((source, task));
        }
    }

    async fn next(&self, access: &AccessControl) -> io::Result<(Option<IpAddr>, PendingHandshake)> {
        match &self.socket {
            BoundSocket::Tcp(listener) => {
                let (stream, from) = listener.accept().await?;
                Ok((Some(from.ip()), Box::pin(shake_hands(stream, from, access.acceptor()))))
            }
            BoundSocket::Unix(listener) => {
                let (stream, _) = listener.accept().await?;
                let peer = ConnectionPeer::Trusted(format!("uid {}", stream.peer_cred()?.uid()));
                Ok((None, Box::pin(async { Ok((mended(stream), peer)) })))
            }
        }
    }
}

impl Drop for ApiSocket {
    fn drop(&mut self) {
        if let ApiEndpoint::Unix(path) = &self.endpoint {
            // One that stays behind is replaced at the next start.
            drop(fs::remove_file(path));
        }
    }
}

type PendingHandshake =
    Pin<Box<dyn Future<Output = io::Result<(ApiStream, ConnectionPeer)>> + Send>>;

/// Ends the oldest handshake of the address that has the most, if there are too many.
fn make_room(handshakes: &mut Vec<(Option<IpAddr>, JoinHandle<()>)>) {
    handshakes.retain(|(_, task)| !task.is_finished());
    if handshakes.len() >= MAX_HANDSHAKES {
        let mut sources = BTreeMap::new();
        for (position, (source, _)) in handshakes.iter().enumerate() {
            sources.entry(*source).or_insert((0, position)).0 += 1;
        }
        sources.into_values().max().inspect(|&(_, oldest)| handshakes.remove(oldest).1.abort());
    }
}

async fn admit(
    handshake: PendingHandshake,
    access: Arc<AccessControl>,
    shares: Arc<FairSemaphore>,
) -> io::Result<ApiConnection> {
    let (stream, peer) = timeout(HANDSHAKE_LIMIT, handshake).await??;
    // All whose names are not listed have one share.
    let client =
        access.client(&peer).unwrap_or(ClientRights::unconfined(String::new(), ClientRole::Reader));
    let place = shares.take(&client).map_err(|shortage| {
        io::Error::other(match shortage {
            PermitShortage::AllTaken => format!("it has its {MAX_CONNECTIONS} connections"),
            PermitShortage::ShareTaken(own) => {
                format!("client {} has its share of {own}", quoted(&client.name))
            }
        })
    })?;
    Ok(ApiConnection::new(stream, peer, access, place))
}

async fn shake_hands(
    stream: TcpStream,
    from: SocketAddr,
    tls: Option<tokio_rustls::TlsAcceptor>,
) -> io::Result<(ApiStream, ConnectionPeer)> {
    stream.set_nodelay(true)?;
    let Some(tls) = tls else {
        return Ok((Box::pin(stream), ConnectionPeer::Trusted(from.to_string())));
    };
    let stream =
        tls.accept(stream).await.map_err(|error| io::Error::other(format!("{from}: {error}")))?;
    let peer =
        ConnectionPeer::certified(stream.get_ref().1.peer_certificates().unwrap_or_default());
    Ok((Box::pin(stream), peer))
}

fn mended(stream: UnixStream) -> ApiStream {
    let ((from_client, to_client), (from_copy, to_copy)) =
        (stream.into_split(), tokio::io::duplex(64 << 10));
    tokio::spawn(authority::copy_mended(from_client, to_copy));
    Box::pin(tokio::io::join(from_copy, to_client))
}

/// Binds a socket that its owner and group may use, in place of one that a crash left behind.
fn bind_unix(path: &Path) -> io::Result<UnixListener> {
    let is_socket = path.symlink_metadata().is_ok_and(|file| file.file_type().is_socket());
    let is_dead = |error: io::Error| error.kind() == io::ErrorKind::ConnectionRefused;
    if is_socket && std::os::unix::net::UnixStream::connect(path).is_err_and(is_dead) {
        fs::remove_file(path)?;
    }
    // Nobody can connect before `listen`, so the mode is set in time.
    let socket = tokio::net::UnixSocket::new_stream()?;
    socket.bind(path)?;
    fs::set_permissions(path, fs::Permissions::from_mode(0o660))?;
    socket.listen(128)
}

struct RefusalLog {
    endpoint: ApiEndpoint,
    last: std::sync::Mutex<Option<Instant>>,
}

impl RefusalLog {
    fn note(&self, cause: &dyn fmt::Display) {
        if let Ok(mut last) = self.last.lock()
            && last.is_none_or(|last| last.elapsed() >= QUIET)
        {
            *last = Some(Instant::now());
            warn!("{} refused a connection: {cause}", self.endpoint);
        }
    }
}
