//! The dialer for a [`Peer`].

use std::fmt;

use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use crate::{BoxFuture, Channel, Dialer, Peer};

pub(crate) struct TcpDialer(pub(crate) Peer);

impl Dialer for TcpDialer {
    fn dial(&self) -> BoxFuture<'_, Result<Channel, String>> {
        Box::pin(async {
            let tcp =
                TcpStream::connect(self.0.address).await.map_err(|error| error.to_string())?;
            let local = tcp.set_nodelay(true).and_then(|()| tcp.local_addr());
            let local = vec![local.map_err(|error| error.to_string())?.ip()];
            let Some(tls) = self.0.tls.clone() else { return Ok(Channel::new(tcp, local)) };
            let handshake = TlsConnector::from(tls.config).connect(tls.server_name, tcp);
            Ok(Channel::new(handshake.await.map_err(|error| format!("TLS: {error}"))?, local))
        })
    }
}

impl fmt::Display for TcpDialer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.0.address, if self.0.tls.is_some() { " with TLS" } else { "" })
    }
}
