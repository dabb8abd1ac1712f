//! Messages over one connection.

use std::net::IpAddr;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::timeout;

use crate::diameter::{Frame, Framer, Message};
use crate::{Channel, Stream};

/// Every error is the reason, in words, to give the connection up.
pub(crate) struct DiameterConnection {
    stream: Box<dyn Stream>,
    framer: Framer,
    patience: Duration,
    last_hop_by_hop: u32,
    pub(crate) local_addresses: Vec<IpAddr>,
}

impl DiameterConnection {
    pub(crate) fn new(channel: Channel, patience: Duration) -> Self {
        let Channel { stream, local_addresses } = channel;
        let (framer, last_hop_by_hop) = (Framer::default(), fastrand::u32(..));
        Self { stream, framer, patience, last_hop_by_hop, local_addresses }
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
    pub(crate) async fn receive(&mut self) -> Result<Frame, String> {
        let mut chunk = [0; 4096];
        loop {
            if let Some(frame) =
                self.framer.pop_frame().map_err(|cause| format!("it sent {cause}"))?
            {
                return Ok(frame);
            }
            match self.stream.read(&mut chunk).await.map_err(|error| error.to_string())? {
                0 => return Err("it closed the connection".into()),
                length => self.framer.push(&chunk[..length]),
            }
        }
    }
}
