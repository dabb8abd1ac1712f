//! TCP and SCTP sockets on the runtime.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use mbms_io::SctpSocket;
use mbms_mb2::Channel;
use tokio::io::unix::AsyncFd;
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf};
use tokio::net::{TcpListener, TcpSocket, TcpStream};

use crate::catalog::fields::unspecified;
use crate::settings::Transport;

const BACKLOG: u32 = 16;

pub(super) async fn dial_tcp(
    source: Option<IpAddr>,
    port: Option<u16>,
    to: SocketAddr,
) -> io::Result<TcpStream> {
    let socket = tcp_socket(to.ip())?;
    if port.is_some() {
        // A connection that lingered would keep the next one from this port.
        socket.set_zero_linger()?;
    }
    if source.is_some() || port.is_some() {
        let from = SocketAddr::new(source.unwrap_or(unspecified(to.ip())), port.unwrap_or(0));
        socket.bind(from).map_err(explain_bind)?;
    }
    socket.connect(to).await
}

pub(super) async fn dial_sctp(
    sources: &[IpAddr],
    port: Option<u16>,
    to: &[SocketAddr],
    timeout: Duration,
) -> io::Result<Channel> {
    let v6 = to.iter().map(SocketAddr::ip).chain(sources.iter().copied()).find(IpAddr::is_ipv6);
    let socket = SctpSocket::open(v6.is_some())?;
    socket.tune(timeout)?;
    if port.is_some() {
        socket.abort_on_close()?;
    }
    let any = [unspecified(v6.unwrap_or([0; 4].into()))];
    let sources = if sources.is_empty() { &any } else { sources };
    socket.bind(&at_port(sources, port.unwrap_or(0))).map_err(explain_bind)?;
    socket.connect(to)?;
    let socket = socket.register()?;
    socket.async_io(Interest::WRITABLE | Interest::ERROR, SctpSocket::outcome).await?;
    sctp_channel(socket)
}

pub(super) enum ListeningSocket {
    Tcp(TcpListener),
    Sctp(AsyncFd<SctpSocket>),
}

/// A connection from which nothing has been read.
pub(super) enum Caller {
    Tcp(TcpStream),
    Sctp(SctpSocket),
}

impl ListeningSocket {
    pub(super) fn open(
        transport: Transport,
        addresses: &[IpAddr],
        port: u16,
        timeout: Duration,
    ) -> io::Result<Self> {
        if transport == Transport::Sctp {
            let socket = SctpSocket::open(addresses.iter().any(IpAddr::is_ipv6))?;
            socket.tune(timeout)?;
            socket.bind(&at_port(addresses, port)).map_err(explain_bind)?;
            socket.listen().map_err(explain_bind)?;
            return socket.register().map(Self::Sctp);
        }
        let &address = addresses.first().ok_or(ErrorKind::InvalidInput)?;
        let socket = tcp_socket(address)?;
        socket.bind((address, port).into()).map_err(explain_bind)?;
        socket.listen(BACKLOG).map(Self::Tcp).map_err(explain_bind)
    }

    pub(super) async fn accept(&self) -> io::Result<(Caller, IpAddr)> {
        match self {
            Self::Tcp(socket) => {
                let (stream, from) = socket.accept().await?;
                Ok((Caller::Tcp(stream), from.ip().to_canonical()))
            }
            Self::Sctp(socket) => {
                let (socket, from) =
                    socket.async_io(Interest::READABLE, SctpSocket::accept).await?;
                Ok((Caller::Sctp(socket), from))
            }
        }
    }
}

impl Caller {
    pub(super) fn admit(self, timeout: Duration) -> io::Result<Channel> {
        match self {
            Self::Tcp(stream) => {
                let local = vec![stream.local_addr()?.ip()];
                Ok(Channel::new(stream, local))
            }
            Self::Sctp(socket) => {
                // The listening socket may have the timers of another link.
                socket.tune(timeout)?;
                sctp_channel(socket.register()?)
            }
        }
    }

    /// Resets the connection, so that the kernel keeps nothing of it.
    pub(super) fn refuse(self) {
        // If this fails, it is closed in the ordinary way.
        drop(match &self {
            Self::Tcp(stream) => stream.set_zero_linger(),
            Self::Sctp(socket) => socket.abort_on_close(),
        });
    }
}

pub(super) fn list(addresses: &[IpAddr]) -> String {
    addresses.iter().map(IpAddr::to_string).collect::<Vec<_>>().join(",")
}

fn tcp_socket(family: IpAddr) -> io::Result<TcpSocket> {
    let socket = if family.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    // Connections to several peers share one port.
    socket.set_reuseaddr(true)?;
    socket.set_nodelay(true)?;
    Ok(socket)
}

fn at_port(addresses: &[IpAddr], port: u16) -> Vec<SocketAddr> {
    addresses.iter().map(|&address| (address, port).into()).collect()
}

fn explain_bind(error: io::Error) -> io::Error {
    let problem = match error.kind() {
        ErrorKind::AddrNotAvailable => "this host lacks an address of `source`; add or correct it",
        ErrorKind::AddrInUse => "another socket has the local port; free it, or give another",
        ErrorKind::PermissionDenied => "the gateway may not use the local port; give one from 1024",
        _ => return error,
    };
    io::Error::new(error.kind(), problem)
}

fn sctp_channel(socket: AsyncFd<SctpSocket>) -> io::Result<Channel> {
    let local = socket.get_ref().local_addresses()?;
    Ok(Channel::new(SctpStream(socket), local))
}

/// `TcpStream` would not do: it takes a short read to mean that nothing more is waiting.
struct SctpStream(AsyncFd<SctpSocket>);

impl AsyncRead for SctpStream {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        loop {
            let mut readiness = ready!(self.0.poll_read_ready(context))?;
            let room = buffer.initialize_unfilled();
            if let Ok(read) = readiness.try_io(|socket| socket.get_ref().receive(room)) {
                return Poll::Ready(read.map(|length| buffer.advance(length)));
            }
        }
    }
}

impl AsyncWrite for SctpStream {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        message: &[u8],
    ) -> Poll<io::Result<usize>> {
        loop {
            let mut readiness = ready!(self.0.poll_write_ready(context))?;
            if let Ok(sent) = readiness.try_io(|socket| socket.get_ref().send(message)) {
                return Poll::Ready(sent);
            }
        }
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(self.0.get_ref().shut_down())
    }
}
