//! Accepts connections on TCP and Unix sockets, and learns who is at the far end.

use std::net::SocketAddr;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::Path;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};
use std::{fmt, fs, io};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream, UnixListener, UnixStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::time::{sleep, timeout};
use tonic::transport::server::Connected;
use tracing::warn;

use super::access::{AccessControl, ConnectionPeer};
use super::authority;
use crate::settings::Endpoint;

/// For each socket, so that a crowded TCP port cannot lock the operator out of a Unix socket.
const MAX_CONNECTIONS: usize = 256;
const HANDSHAKE_LIMIT: Duration = Duration::from_secs(5);
/// The least time between two log lines about refused connections.
const QUIET: Duration = Duration::from_secs(1);

pub(crate) struct Socket {
    socket: BoundSocket,
    /// With the port that the system chose, if it was asked to.
    pub(crate) endpoint: Endpoint,
}

enum BoundSocket {
    Tcp(TcpListener),
    Unix(UnixListener),
}

impl Socket {
    pub(crate) async fn bind(endpoint: &Endpoint) -> io::Result<Self> {
        match endpoint {
            Endpoint::Tcp(address) => {
                let socket = TcpListener::bind(address).await?;
                Ok(Self {
                    endpoint: Endpoint::Tcp(socket.local_addr()?),
                    socket: BoundSocket::Tcp(socket),
                })
            }
            Endpoint::Unix(path) => {
                Ok(Self { socket: BoundSocket::Unix(bind_unix(path)?), endpoint: endpoint.clone() })
            }
        }
    }

    pub(super) async fn accept(
        self,
        access: Arc<AccessControl>,
        accepted: mpsc::Sender<Connection>,
    ) {
        let room = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        let refusals =
            Arc::new(RefusalLog { endpoint: self.endpoint.clone(), last: Default::default() });
        loop {
            let handshake = match self.next(&access).await {
                Ok(handshake) => handshake,
                Err(error) => {
                    refusals.note(&error);
                    // Most likely the process is out of descriptors, and trying at once would spin.
                    sleep(Duration::from_millis(100)).await;
                    continue;
                }
            };
            let Ok(permit) = Arc::clone(&room).try_acquire_owned() else {
                refusals.note(&format!("it has its {MAX_CONNECTIONS} connections"));
                continue;
            };
            let (accepted, refusals) = (accepted.clone(), Arc::clone(&refusals));
            tokio::spawn(async move {
                match timeout(HANDSHAKE_LIMIT, handshake)
                    .await
                    .unwrap_or_else(|late| Err(late.into()))
                {
                    Ok((stream, peer)) => drop(
                        accepted
                            .send(Connection { stream, peer: peer.into(), _permit: permit })
                            .await,
                    ),
                    Err(error) => refusals.note(&error),
                }
            });
        }
    }

    async fn next(&self, access: &AccessControl) -> io::Result<Handshake> {
        match &self.socket {
            BoundSocket::Tcp(listener) => {
                let (stream, from) = listener.accept().await?;
                Ok(Box::pin(shake_hands(stream, from, access.acceptor())))
            }
            BoundSocket::Unix(listener) => {
                let (stream, _) = listener.accept().await?;
                let peer = ConnectionPeer::Trusted(format!("uid {}", stream.peer_cred()?.uid()));
                Ok(Box::pin(async { Ok((mended(stream), peer)) }))
            }
        }
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        if let Endpoint::Unix(path) = &self.endpoint {
            // One that stays behind is replaced at the next start.
            drop(fs::remove_file(path));
        }
    }
}

trait Duplex: AsyncRead + AsyncWrite + Send {}
impl<T: AsyncRead + AsyncWrite + Send> Duplex for T {}

type Stream = Pin<Box<dyn Duplex>>;
type Handshake = Pin<Box<dyn Future<Output = io::Result<(Stream, ConnectionPeer)>> + Send>>;

async fn shake_hands(
    stream: TcpStream,
    from: SocketAddr,
    tls: Option<tokio_rustls::TlsAcceptor>,
) -> io::Result<(Stream, ConnectionPeer)> {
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

fn mended(stream: UnixStream) -> Stream {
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
    endpoint: Endpoint,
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

pub(super) struct Connection {
    stream: Stream,
    peer: Arc<ConnectionPeer>,
    _permit: OwnedSemaphorePermit,
}

impl Connected for Connection {
    type ConnectInfo = Arc<ConnectionPeer>;

    fn connect_info(&self) -> Arc<ConnectionPeer> {
        Arc::clone(&self.peer)
    }
}

impl AsyncRead for Connection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.stream.as_mut().poll_read(cx, buffer)
    }
}

impl AsyncWrite for Connection {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.stream.as_mut().poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.stream.as_mut().poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.stream.as_mut().poll_shutdown(cx)
    }
}
