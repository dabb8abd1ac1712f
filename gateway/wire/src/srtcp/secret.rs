//! A key's secret as an operator gives it, and its text form.

use std::str::FromStr;

use zeroize::Zeroizing;

use super::{Master, Mki};

/// The top four bits of a MuSiK's ID.
const MUSIK_PURPOSE: u32 = 6;

/// A master key and its salt, or a key and its MIKEY RAND. They are wiped when it is dropped.
#[derive(Default)]
pub struct Secret {
    /// The master key, or the key to derive it from.
    pub key: Zeroizing<Vec<u8>>,
    /// The master salt; empty if there is a `rand`.
    pub salt: Zeroizing<Vec<u8>>,
    /// The MIKEY RAND; empty if there is a `salt`.
    pub rand: Zeroizing<Vec<u8>>,
    /// The CS-ID to derive with, if not the usual one for this kind of key.
    pub cs_id: Option<u32>,
}

/// Why a [`Secret`] gives no master key.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{field}: {problem}")]
pub struct SecretError {
    /// The part at fault.
    pub field: &'static str,
    /// What it must be.
    pub problem: &'static str,
}

impl Secret {
    /// The master key that goes by the ID `mki`.
    pub fn master(&self, mki: Mki) -> Result<Master, SecretError> {
        let fault = |field: &'static str, problem: &'static str| SecretError { field, problem };
        match (self.salt.len(), self.rand.len(), self.cs_id) {
            (12, 0, None) => {
                Master::new(&self.key, &self.salt).ok_or(fault("key", "a master key has 16 bytes"))
            }
            (0, 16..=255, cs_id) => {
                let usual = if mki.0 >> 28 == MUSIK_PURPOSE { 7 } else { 6 };
                let cs_id = u8::try_from(cs_id.unwrap_or(usual))
                    .map_err(|_| fault("cs_id", "it is out of range; use 0 to 255"))?;
                Master::derive(&self.key, &self.rand, cs_id, mki)
                    .ok_or(fault("key", "a key to derive from has 16 or 32 bytes"))
            }
            _ => Err(fault(
                "salt",
                "give either a `salt` of 12 bytes, or a `rand` of 16 to 255 and perhaps a `cs_id`",
            )),
        }
    }
}

/// Lines of `name = value`. A TOML parser would leave copies of the values about, and quote them.
impl FromStr for Secret {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut secret = Self::default();
        for (line, number) in text.trim_start_matches('\u{feff}').lines().zip(1..) {
            let line = line.split('#').next().unwrap_or_default().trim();
            let (name, value) = line.split_once('=').unwrap_or((line, ""));
            let value = value.trim().trim_matches(['"', '\'']);
            let understood = match name.trim() {
                "" => Some(()),
                "key" => bytes(value).map(|bytes| secret.key = bytes),
                "salt" => bytes(value).map(|bytes| secret.salt = bytes),
                "rand" => bytes(value).map(|bytes| secret.rand = bytes),
                "cs_id" => value.parse().ok().map(|id| secret.cs_id = Some(id)),
                _ => None,
            };
            understood.ok_or_else(|| {
                format!("line {number} must be `key`, `salt` or `rand` = hexadecimal digits, or `cs_id` = a number")
            })?;
        }
        Ok(secret)
    }
}

/// With all its room at once, it leaves no copies behind.
fn bytes(digits: &str) -> Option<Zeroizing<Vec<u8>>> {
    let mut bytes = Zeroizing::new(vec![0; digits.len() / 2]);
    hex::decode_to_slice(digits, &mut bytes).ok().map(|()| bytes)
}
