//! Accepts connections on TCP and Unix sockets, and learns who is at the far end.

use std::net::SocketAddr;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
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

use super::access::{Gate, Peer};
use super::authority;

/// For each socket, so that a crowded TCP port cannot lock the operator out of a Unix socket.
const MAX_CONNECTIONS: usize = 256;
const HANDSHAKE_LIMIT: Duration = Duration::from_secs(5);
/// The least time between two log lines about refused connections.
const QUIET: Duration = Duration::from_secs(1);

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Endpoint {
    Tcp(SocketAddr),
    Unix(PathBuf),
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => address.fmt(f),
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
        }
    }
}

pub(crate) struct Socket {
    socket: Bound,
    /// With the port that the system chose, if it was asked to.
    pub(crate) endpoint: Endpoint,
}

enum Bound {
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
                    socket: Bound::Tcp(socket),
                })
            }
            Endpoint::Unix(path) => {
                Ok(Self { socket: Bound::Unix(bind_unix(path)?), endpoint: endpoint.clone() })
            }
        }
    }

    pub(super) async fn accept(self, gate: Arc<Gate>, accepted: mpsc::Sender<Connection>) {
        let room = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        let complaints =
            Arc::new(Complaints { endpoint: self.endpoint.clone(), last: Default::default() });
        loop {
            let greeting = match self.next(&gate).await {
                Ok(greeting) => greeting,
                Err(error) => {
                    complaints.note(&error);
                    // Most likely the process is out of descriptors, and trying at once would spin.
                    sleep(Duration::from_millis(100)).await;
                    continue;
                }
            };
            let Ok(permit) = Arc::clone(&room).try_acquire_owned() else {
                complaints.note(&format!("it has its {MAX_CONNECTIONS} connections"));
                continue;
            };
            let (accepted, complaints) = (accepted.clone(), Arc::clone(&complaints));
            tokio::spawn(async move {
                match timeout(HANDSHAKE_LIMIT, greeting)
                    .await
                    .unwrap_or_else(|late| Err(late.into()))
                {
                    Ok((stream, peer)) => drop(
                        accepted
                            .send(Connection { stream, peer: peer.into(), _permit: permit })
                            .await,
                    ),
                    Err(error) => complaints.note(&error),
                }
            });
        }
    }

    async fn next(&self, gate: &Gate) -> io::Result<Greeting> {
        match &self.socket {
            Bound::Tcp(listener) => {
                let (stream, from) = listener.accept().await?;
                Ok(Box::pin(greet(stream, from, gate.acceptor())))
            }
            Bound::Unix(listener) => {
                let (stream, _) = listener.accept().await?;
                let peer = Peer::Trusted(format!("uid {}", stream.peer_cred()?.uid()));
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
type Greeting = Pin<Box<dyn Future<Output = io::Result<(Stream, Peer)>> + Send>>;

async fn greet(
    stream: TcpStream,
    from: SocketAddr,
    tls: Option<tokio_rustls::TlsAcceptor>,
) -> io::Result<(Stream, Peer)> {
    stream.set_nodelay(true)?;
    let Some(tls) = tls else { return Ok((Box::pin(stream), Peer::Trusted(from.to_string()))) };
    let stream =
        tls.accept(stream).await.map_err(|error| io::Error::other(format!("{from}: {error}")))?;
    let peer = Peer::certified(stream.get_ref().1.peer_certificates().unwrap_or_default());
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

struct Complaints {
    endpoint: Endpoint,
    last: std::sync::Mutex<Option<Instant>>,
}

impl Complaints {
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
    peer: Arc<Peer>,
    _permit: OwnedSemaphorePermit,
}

impl Connected for Connection {
    type ConnectInfo = Arc<Peer>;

    fn connect_info(&self) -> Arc<Peer> {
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
