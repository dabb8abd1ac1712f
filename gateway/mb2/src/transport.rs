//! How connections come to be. The protocol sees only streams of bytes.

use std::fmt::Display;
use std::future::{Future, pending};
use std::net::IpAddr;
use std::pin::Pin;

use tokio::io::{AsyncRead, AsyncWrite};

/// What the methods of a [`Dialer`] return.
pub type BoxFuture<'a, T> = Pin<Box<dyn Future<Output = T> + Send + 'a>>;

/// The way to one configured peer.
///
/// Its text names the transport, the peer and the source. Links under one identity whose dialers
/// have the same text and revision share one connection, so a dialer holds no socket until used.
pub trait Dialer: Send + Sync + Display {
    /// Opens a connection, or says in words why it cannot. Each attempt calls it anew, and drops
    /// the future when it has taken too long.
    fn dial(&self) -> BoxFuture<'_, Result<Channel, String>>;

    /// Waits for a connection that this peer has opened to us. The future is kept until it ends
    /// or the peer is given up, and the next one is asked for at once.
    fn incoming(&self) -> BoxFuture<'_, Channel> {
        Box::pin(pending())
    }
}

/// A reliable stream of bytes. Each Diameter message is written whole, and then flushed.
pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

/// An open connection, on which no Diameter message has passed yet.
#[non_exhaustive]
pub struct Channel {
    /// With TLS already done, if it is used.
    pub stream: Box<dyn Stream>,
    /// Our addresses on it, each of which is sent as a Host-IP-Address.
    pub local_addresses: Vec<IpAddr>,
}

impl Channel {
    /// Boxes the stream.
    pub fn new(stream: impl Stream + 'static, local_addresses: Vec<IpAddr>) -> Self {
        Self { stream: Box::new(stream), local_addresses }
    }
}
