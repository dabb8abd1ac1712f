//! Messages over one TCP or TLS connection.

use std::net::IpAddr;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

use crate::Peer;
use crate::diameter::{Framer, Message};

trait DiameterStream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> DiameterStream for T {}

/// Every error is the reason, in words, to give the connection up.
pub(crate) struct DiameterConnection {
    stream: Box<dyn DiameterStream>,
    framer: Framer,
    patience: Duration,
    last_hop_by_hop: u32,
    pub(crate) local_address: IpAddr,
}

impl DiameterConnection {
    pub(crate) async fn open(peer: &Peer, patience: Duration) -> Result<Self, String> {
        let tcp = TcpStream::connect(peer.address).await.map_err(|error| error.to_string())?;
        let local = tcp.set_nodelay(true).and_then(|()| tcp.local_addr());
        let local_address = local.map_err(|error| error.to_string())?.ip();
        let stream: Box<dyn DiameterStream> = match peer.tls.clone() {
            None => Box::new(tcp),
            Some(tls) => {
                let handshake = TlsConnector::from(tls.config).connect(tls.server_name, tcp);
                Box::new(handshake.await.map_err(|error| format!("TLS: {error}"))?)
            }
        };
        let (framer, last_hop_by_hop) = (Framer::default(), fastrand::u32(..));
        Ok(Self { stream, framer, patience, last_hop_by_hop, local_address })
    }

    /// Sends a request, and returns the Hop-by-Hop Identifier that its answer will have.
    pub(crate) async fn ask(&mut self, request: Message) -> Result<u32, String> {
        self.last_hop_by_hop = self.last_hop_by_hop.wrapping_add(1);
        self.send(Message { hop_by_hop: self.last_hop_by_hop, ..request }).await?;
        Ok(self.last_hop_by_hop)
    }

    pub(crate) async fn send(&mut self, message: Message) -> Result<(), String> {
        let write = async {
            self.stream.write_all(&message.to_bytes()).await?;
            self.stream.flush().await
        };
        let written = timeout(self.patience, write).await.map_err(|_| "it has stopped reading")?;
        written.map_err(|error| error.to_string())
    }

    /// Loses nothing if it is cancelled.
    pub(crate) async fn receive(&mut self) -> Result<Message, String> {
        let mut chunk = [0; 4096];
        loop {
            if let Some(message) = self.framer.pop().map_err(|cause| format!("it sent {cause}"))? {
                return Ok(message);
            }
            match self.stream.read(&mut chunk).await.map_err(|error| error.to_string())? {
                0 => return Err("it closed the connection".into()),
                length => self.framer.push(&chunk[..length]),
            }
        }
    }
}
