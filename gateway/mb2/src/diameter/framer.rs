//! Finds the messages in a stream, which splits and joins them anywhere.

use super::{Malformed, Message};

/// The bytes of one connection that are not yet a whole message.
#[derive(Debug, Default)]
pub struct Framer {
    stream: Vec<u8>,
}

impl Framer {
    /// Adds what has been read. Call [`Self::pop`] until it gives `None` before adding more: the
    /// framer then holds at most one message and one read.
    pub fn push(&mut self, bytes: &[u8]) {
        self.stream.extend(bytes);
    }

    /// The next whole message. After an error the connection must be reset (RFC 6733 2.1).
    pub fn pop(&mut self) -> Result<Option<Message>, Malformed> {
        let Some((message, length)) = Message::read(&self.stream)? else { return Ok(None) };
        self.stream.drain(..length);
        Ok(Some(message))
    }
}
