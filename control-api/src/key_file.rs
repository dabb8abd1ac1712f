//! A key's secret as text, for the gateway and `mbmsctl` alike.

use std::str::FromStr;

use crate::v1::KeySecret;

/// Lines of `name = value`. A TOML parser would leave copies of the values about, and quote them.
impl FromStr for KeySecret {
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
fn bytes(digits: &str) -> Option<Vec<u8>> {
    let mut bytes = vec![0; digits.len() / 2];
    hex::decode_to_slice(digits, &mut bytes).ok().map(|()| bytes)
}
