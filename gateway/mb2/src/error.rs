//! Why an action was not carried out.

use std::fmt;

use crate::diameter::Malformed;

/// The longest text from a peer that is passed on.
const MAX_QUOTE: usize = 200;

/// Why an action was not carried out, or may not have been.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// The request was never sent.
    #[error("no peer of the BM-SC is connected: {0}")]
    Unreachable(String),
    /// The request was sent, and may have taken effect.
    #[error("the BM-SC did not answer in time")]
    Unanswered,
    /// The request failed as a whole, at the BM-SC or on the way.
    #[error("Diameter result {code}: {message}")]
    Failed {
        /// The Result-Code.
        code: u32,
        /// What it means, and the peer's Error-Message.
        message: String,
    },
    /// The BM-SC understood, and said no.
    #[error("the BM-SC refused: {0}")]
    Refused(Refusal),
    /// The answer cannot be used. The request may have taken effect.
    #[error("the BM-SC's answer cannot be used: {0}")]
    Malformed(String),
}

/// The error bits of a result AVP.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Refusal {
    bits: u32,
    meanings: Meanings,
}

/// What a caller can do about a [`Refusal`] depends on this.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// This GCS AS may not do it.
    NotAuthorised,
    /// The network has no room for now.
    OutOfResources,
    /// This GCS AS holds as many TMGIs as it may.
    QuotaExceeded,
    /// The TMGI is not ours, or has expired.
    UnknownTmgi,
    /// No such bearer is active under the TMGI.
    NoBearer,
    /// Another bearer of the TMGI covers part of the area.
    AreaOverlaps,
    /// The BM-SC does not know the area.
    UnknownArea,
    /// This GCS AS may not use the area.
    AreaRefused,
    /// The QoS is not allowed.
    QosRefused,
    /// The request contradicts itself.
    BadRequest,
    /// The BM-SC has a fault, or gives no reason that we know.
    SystemError,
}

/// The bits of one result AVP, from bit 1 up. Bit 0 is success.
pub(crate) type Meanings = &'static [(Cause, &'static str)];

pub(crate) const ALLOCATION: Meanings = &[
    (Cause::NotAuthorised, "not authorised"),
    (Cause::OutOfResources, "out of resources"),
    (Cause::UnknownTmgi, "the TMGI is unknown"),
    (Cause::QuotaExceeded, "the quota of TMGIs is exceeded"),
    (Cause::SystemError, "system error"),
];

pub(crate) const DEALLOCATION: Meanings = &[
    (Cause::NotAuthorised, "not authorised"),
    (Cause::UnknownTmgi, "the TMGI is unknown"),
    (Cause::SystemError, "system error"),
];

pub(crate) const BEARER: Meanings = &[
    (Cause::NotAuthorised, "not authorised"),
    (Cause::OutOfResources, "out of resources"),
    (Cause::UnknownTmgi, "the TMGI is unknown or has expired"),
    (Cause::NoBearer, "the TMGI has no active bearer"),
    (Cause::AreaOverlaps, "the area overlaps that of another bearer of the TMGI"),
    (Cause::NoBearer, "the flow is unknown"),
    (Cause::QosRefused, "the QoS is refused"),
    (Cause::UnknownArea, "a service area is unknown"),
    (Cause::AreaRefused, "a service area is refused"),
    (Cause::BadRequest, "the start time is not valid"),
    (Cause::BadRequest, "the combination of AVPs is not allowed"),
    (Cause::SystemError, "system error"),
];

impl Refusal {
    /// Reads a result AVP. It is required only on failure, so `None` is success.
    pub(crate) fn check(bits: Option<u32>, meanings: Meanings) -> Result<(), Error> {
        let refusal = Self { bits: bits.unwrap_or(1), meanings };
        let is_success = refusal.bits & 1 != 0 && refusal.reasons().next().is_none();
        if is_success { Ok(()) } else { Err(Error::Refused(refusal)) }
    }

    /// The meaning of its lowest error bit.
    pub fn cause(&self) -> Cause {
        self.reasons().next().map_or(Cause::SystemError, |(cause, _)| cause)
    }

    fn reasons(&self) -> impl Iterator<Item = (Cause, &'static str)> {
        set_bits(self.bits, 1, self.meanings)
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let reasons: Vec<&str> = self.reasons().map(|(_, reason)| reason).collect();
        match reasons[..] {
            [] => write!(f, "result {:#x}, whose meaning is unknown", self.bits),
            _ => f.write_str(&reasons.join(", and ")),
        }
    }
}

impl From<Malformed> for Error {
    fn from(malformed: Malformed) -> Self {
        Self::Malformed(malformed.to_string())
    }
}

/// The meanings of the bits that are set, from a list that begins with bit `first`.
pub(crate) fn set_bits<T: Copy>(bits: u32, first: u32, meanings: &[T]) -> impl Iterator<Item = T> {
    let set = (first..).zip(meanings).filter(move |(bit, _)| bits >> bit & 1 != 0);
    set.map(|(_, &meaning)| meaning)
}

/// A peer's text, made fit for logs and terminals.
pub(crate) fn quote(text: &str) -> String {
    format!("{:?}", text.chars().take(MAX_QUOTE).collect::<String>())
}
