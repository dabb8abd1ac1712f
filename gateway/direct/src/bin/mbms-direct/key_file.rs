//! Keys named on the command line. A secret is never an argument, which every user could read.

use std::path::PathBuf;
use std::str::FromStr;

use anyhow::{Context, Error, Result};
use mbms_direct::Keys;
use mbms_wire::srtcp::{Cipher, Mki, Secret};

/// How a key is written on the command line.
pub(crate) const SYNTAX: &str = "MKI:FILE";

#[derive(Clone, Debug)]
pub(crate) struct KeyFile {
    mki: Mki,
    path: PathBuf,
}

pub(crate) fn load(files: &[KeyFile]) -> Result<Keys> {
    let ciphers = files.iter().map(|file| {
        file.cipher().with_context(|| format!("cannot use the key in {:?}", file.path))
    });
    Ok(Keys::new(ciphers.collect::<Result<_>>()?, crate::random()?)?)
}

impl KeyFile {
    fn cipher(&self) -> Result<Cipher> {
        let text = mbms_input::key_file::read(&self.path).map_err(Error::msg)?;
        let secret: Secret = text.parse().map_err(Error::msg)?;
        Ok(Cipher::new(&secret.master(self.mki)?, self.mki))
    }
}

impl FromStr for KeyFile {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parts = text.split_once(':').and_then(|(mki, path)| {
            let (digits, radix) = mki.strip_prefix("0x").map_or((mki, 10), |digits| (digits, 16));
            Some(Self { mki: Mki(u32::from_str_radix(digits, radix).ok()?), path: path.into() })
        });
        parts.ok_or("give the key's 32-bit ID and its file, as 0x40000001:crew.key")
    }
}
