//! The Diameter wire format (RFC 6733 3 and 4).
//!
//! A grouped AVP stays bytes until it is asked for, so no input can make the reader recurse.

mod attribute;
mod framer;
mod message;

pub use attribute::{Avp, Avps, Decode, Encode, Key};
pub use framer::Framer;
pub(crate) use message::Frame;
pub use message::{Command, MAX_MESSAGE, Message};

/// Why bytes are not what Diameter or MB2-C allows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Malformed {
    /// The first byte is not 1.
    #[error("Diameter version {0}; check that the peer speaks Diameter, and whether it wants TLS")]
    Version(u8),
    /// The message is shorter than its header, or not a multiple of 4.
    #[error("a message of an impossible length, {0} bytes")]
    Length(usize),
    /// The message is longer than [`MAX_MESSAGE`].
    #[error("a message of {0} bytes, over the limit of {MAX_MESSAGE}")]
    Oversize(usize),
    /// An AVP is shorter than its header, or runs past what holds it.
    #[error("an AVP whose length does not fit")]
    AvpLength,
    /// A required AVP is not there.
    #[error("AVP {0} is missing")]
    Missing(Key),
    /// An AVP's data is not of its type.
    #[error("AVP {0} has a value that is not valid")]
    Value(Key),
}

/// A Result-Code (RFC 6733 7.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ResultCode(pub u32);

#[expect(missing_docs, reason = "the RFC's names")]
impl ResultCode {
    pub const SUCCESS: Self = Self(2001);
    pub const COMMAND_UNSUPPORTED: Self = Self(3001);
    pub const UNABLE_TO_DELIVER: Self = Self(3002);
    pub const REALM_NOT_SERVED: Self = Self(3003);
    pub const TOO_BUSY: Self = Self(3004);
    pub const REDIRECT_INDICATION: Self = Self(3006);
    pub const APPLICATION_UNSUPPORTED: Self = Self(3007);
    pub const AVP_UNSUPPORTED: Self = Self(5001);
    pub const INVALID_AVP_VALUE: Self = Self(5004);
    pub const MISSING_AVP: Self = Self(5005);
    pub const NO_COMMON_APPLICATION: Self = Self(5010);
    pub const UNABLE_TO_COMPLY: Self = Self(5012);
    pub const INVALID_AVP_LENGTH: Self = Self(5014);

    /// Whether it concerns one hop, and so travels with the E flag.
    pub fn is_protocol_error(self) -> bool {
        self.0 / 1000 == 3
    }
}
