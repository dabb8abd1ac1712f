//! An open connection, which holds a place and ends when its peer loses a right.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tonic::transport::server::Connected;

use super::access::{AccessControl, ConnectionPeer};
use super::shares::FairPermit;

/// Calls are refused at once. The connection stays so long, so that the peer learns why.
const GRACE: Duration = Duration::from_secs(3);

pub(super) trait DuplexIo: AsyncRead + AsyncWrite + Send {}
impl<T: AsyncRead + AsyncWrite + Send> DuplexIo for T {}

pub(super) type ApiStream = Pin<Box<dyn DuplexIo>>;

pub(super) struct ApiConnection {
    stream: ApiStream,
    peer: Arc<ConnectionPeer>,
    /// `None` once it has come.
    end: Option<BoxFuture<'static, ()>>,
    _place: FairPermit,
}

impl ApiConnection {
    pub(super) fn new(
        stream: ApiStream,
        peer: ConnectionPeer,
        access: Arc<AccessControl>,
        place: FairPermit,
    ) -> Self {
        let peer = Arc::new(peer);
        let watched = Arc::clone(&peer);
        let end = async move {
            access.rights_lost(&watched).await;
            tokio::time::sleep(GRACE).await;
        };
        Self { stream, peer, end: Some(end.boxed()), _place: place }
    }

    /// The stream, unless the end has come. A peer that stops reading cannot put that off.
    fn open_stream(&mut self, cx: &mut Context<'_>) -> io::Result<Pin<&mut dyn DuplexIo>> {
        self.end.take_if(|end| end.poll_unpin(cx).is_ready());
        match self.end {
            Some(_) => Ok(self.stream.as_mut()),
            None => Err(io::ErrorKind::ConnectionAborted.into()),
        }
    }
}

impl Connected for ApiConnection {
    type ConnectInfo = Arc<ConnectionPeer>;

    fn connect_info(&self) -> Arc<ConnectionPeer> {
        Arc::clone(&self.peer)
    }
}

impl AsyncRead for ApiConnection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.open_stream(cx)?.poll_read(cx, buffer)
    }
}

impl AsyncWrite for ApiConnection {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.open_stream(cx)?.poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.open_stream(cx)?.poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.open_stream(cx)?.poll_shutdown(cx)
    }
}
