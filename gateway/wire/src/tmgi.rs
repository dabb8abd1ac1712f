//! The Temporary Mobile Group Identity (TS 23.003 15.2).

use std::fmt;
use std::str::FromStr;

/// The name of a bearer on the air: a three-byte service ID, and usually the network's PLMN.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Tmgi {
    bytes: [u8; 6],
    has_plmn: bool,
}

/// Why bytes or text are not a TMGI.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum TmgiError {
    /// Not three or six bytes, or not hexadecimal.
    #[error("a TMGI is 12 hexadecimal digits, or 6 without the PLMN")]
    Form,
    /// The PLMN has a digit above 9.
    #[error("the last 6 digits of a TMGI are a PLMN in BCD, such as 00f110 for 001/01")]
    Plmn,
}

impl Tmgi {
    /// Reads the three or six bytes of the wire form.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, TmgiError> {
        match *bytes {
            [a, b, c] => Ok(Self { bytes: [a, b, c, 0, 0, 0], has_plmn: false }),
            [a, b, c, d, e, f] => {
                // A two-digit network code has `f` in place of its third digit.
                let third = if e >> 4 == 0xf { 0 } else { e >> 4 };
                let digits = [d & 0xf, d >> 4, e & 0xf, f & 0xf, f >> 4, third];
                if digits.iter().any(|&digit| digit > 9) {
                    return Err(TmgiError::Plmn);
                }
                Ok(Self { bytes: [a, b, c, d, e, f], has_plmn: true })
            }
            _ => Err(TmgiError::Form),
        }
    }

    /// Whether both can name one bearer: the same service, and no PLMN that tells them apart.
    pub fn matches(&self, other: &Self) -> bool {
        self.as_bytes().iter().zip(other.as_bytes()).all(|(ours, theirs)| ours == theirs)
    }

    /// The service ID, without the PLMN.
    pub fn service(&self) -> [u8; 3] {
        [self.bytes[0], self.bytes[1], self.bytes[2]]
    }

    /// The wire form.
    pub fn as_bytes(&self) -> &[u8] {
        if self.has_plmn { &self.bytes } else { &self.bytes[..3] }
    }
}

impl FromStr for Tmgi {
    type Err = TmgiError;

    fn from_str(text: &str) -> Result<Self, TmgiError> {
        Self::from_bytes(&hex::decode(text).map_err(|_| TmgiError::Form)?)
    }
}

impl fmt::Display for Tmgi {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&hex::encode(self.as_bytes()))
    }
}
