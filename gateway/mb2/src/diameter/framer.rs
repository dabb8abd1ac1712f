//! Finds the messages in a stream, which splits and joins them anywhere.

use super::{Frame, Malformed, Message};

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
        match Message::read(&self.stream)? {
            None => Ok(None),
            Some((Frame { misfit: Some(_), .. }, _)) => Err(Malformed::AvpLength),
            Some((frame, length)) => {
                self.stream.drain(..length);
                Ok(Some(frame.message))
            }
        }
    }

    /// As [`Self::pop`], but an AVP of a bad length spoils only its own message.
    pub(crate) fn pop_frame(&mut self) -> Result<Option<Frame>, Malformed> {
        let Some((frame, length)) = Message::read(&self.stream)? else { return Ok(None) };
        self.stream.drain(..length);
        Ok(Some(frame))
    }
}
