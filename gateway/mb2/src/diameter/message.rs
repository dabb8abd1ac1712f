//! A whole message.

use super::{Avps, Encode, Key, Malformed, ResultCode};
use crate::avp;

/// The longest message that is read. A bearer with 4,096 cells takes under half of it.
pub const MAX_MESSAGE: usize = 65_536;

const HEADER: usize = 20;
const REQUEST_FLAG: u8 = 0x80;
const PROXIABLE_FLAG: u8 = 0x40;
const ERROR_FLAG: u8 = 0x20;
const RESENT_FLAG: u8 = 0x10;

/// A command code and the application that it belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Command {
    /// The Command Code.
    pub code: u32,
    /// The Application-ID.
    pub application: u32,
}

impl Command {
    /// CER and CEA.
    pub const CAPABILITIES: Self = Self { code: 257, application: 0 };
    /// DWR and DWA.
    pub const WATCHDOG: Self = Self { code: 280, application: 0 };
    /// DPR and DPA.
    pub const DISCONNECT: Self = Self { code: 282, application: 0 };
    /// GAR and GAA: the GCS AS asks.
    pub const ACTION: Self = Self { code: 8_388_662, application: avp::MB2C };
    /// GNR and GNA: the BM-SC tells.
    pub const NOTIFICATION: Self = Self { code: 8_388_663, application: avp::MB2C };
}

/// A request or an answer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    /// What it asks or answers.
    pub command: Command,
    /// The R flag.
    pub is_request: bool,
    /// The P flag: agents may pass it on.
    pub is_proxiable: bool,
    /// The E flag: an answer with a protocol error.
    pub is_error: bool,
    /// The T flag: a request that another peer may already have delivered.
    pub is_resent: bool,
    /// Pairs an answer with its request on one connection.
    pub hop_by_hop: u32,
    /// With Origin-Host, tells a duplicate.
    pub end_to_end: u32,
    /// Its content.
    pub avps: Avps,
}

/// A message whose own length is sound, so that the stream can be read on after it.
pub(crate) struct Frame {
    pub(crate) message: Message,
    /// The first AVP whose length does not fit. The message has only those before it.
    pub(crate) misfit: Option<Key>,
}

impl Message {
    /// A request whose two identifiers are still to be set.
    pub fn request(command: Command, avps: Avps) -> Self {
        Self {
            command,
            is_request: true,
            is_proxiable: command.application != 0,
            is_error: false,
            is_resent: false,
            hop_by_hop: 0,
            end_to_end: 0,
            avps,
        }
    }

    /// The answer to this request: its Session-Id, the result, `avps`, and its Proxy-Infos
    /// (RFC 6733 6.2).
    pub fn answer(&self, result: ResultCode, avps: Avps) -> Self {
        let echo = |key| Avps(self.avps.0.iter().filter(|avp| avp.key == key).cloned().collect());
        let avps = echo(avp::SESSION_ID).with(avp::RESULT_CODE, result.0).and(avps);
        Self {
            is_request: false,
            is_error: result.is_protocol_error(),
            is_resent: false,
            avps: avps.and(echo(avp::PROXY_INFO)),
            ..*self
        }
    }

    /// An answer's Result-Code or Experimental-Result-Code.
    pub fn result(&self) -> Result<ResultCode, Malformed> {
        match self.avps.get::<Avps>(avp::EXPERIMENTAL_RESULT)? {
            Some(result) => result.require(avp::EXPERIMENTAL_RESULT_CODE).map(ResultCode),
            None => self.avps.require(avp::RESULT_CODE).map(ResultCode),
        }
    }

    /// The wire form.
    pub fn to_bytes(&self) -> Vec<u8> {
        let flags = [
            (self.is_request, REQUEST_FLAG),
            (self.is_proxiable, PROXIABLE_FLAG),
            (self.is_error, ERROR_FLAG),
            (self.is_resent, RESENT_FLAG),
        ];
        let flags: u8 = flags.into_iter().filter_map(|(is_set, flag)| is_set.then_some(flag)).sum();
        let body = self.avps.encode();
        let header = [
            1 << 24 | (HEADER + body.len()) as u32,
            u32::from(flags) << 24 | self.command.code,
            self.command.application,
            self.hop_by_hop,
            self.end_to_end,
        ];
        header.into_iter().flat_map(u32::to_be_bytes).chain(body).collect()
    }

    /// Reads the message at the start of a stream, with its length; `None` if more must come.
    pub(super) fn read(stream: &[u8]) -> Result<Option<(Frame, usize)>, Malformed> {
        let Some(&[version, high, middle, low]) = stream.first_chunk() else { return Ok(None) };
        let length = u32::from_be_bytes([0, high, middle, low]) as usize;
        match length {
            _ if version != 1 => return Err(Malformed::Version(version)),
            _ if length > MAX_MESSAGE => return Err(Malformed::Oversize(length)),
            _ if length < HEADER || !length.is_multiple_of(4) => {
                return Err(Malformed::Length(length));
            }
            _ => {}
        }
        let Some(bytes) = stream.get(..length) else { return Ok(None) };
        let (words, flags) = (bytes.as_chunks().0, bytes[4]);
        let word = |index: usize| u32::from_be_bytes(words[index]);
        let (avps, misfit) = Avps::salvage(&bytes[HEADER..]);
        let message = Self {
            command: Command { code: word(1) & 0xff_ffff, application: word(2) },
            is_request: flags & REQUEST_FLAG != 0,
            is_proxiable: flags & PROXIABLE_FLAG != 0,
            is_error: flags & ERROR_FLAG != 0,
            is_resent: flags & RESENT_FLAG != 0,
            hop_by_hop: word(3),
            end_to_end: word(4),
            avps,
        };
        Ok(Some((Frame { message, misfit }, length)))
    }
}
