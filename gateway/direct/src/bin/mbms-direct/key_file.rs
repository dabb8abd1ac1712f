//! Keys named on the command line. A secret is never an argument, which every user could read.

use std::fs::File;
use std::io::Read;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::str::FromStr;

use anyhow::{Context, Error, Result, ensure};
use mbms_direct::Keys;
use mbms_wire::srtcp::{Cipher, Mki, Secret};
use zeroize::Zeroizing;

/// How a key is written on the command line.
pub(crate) const SYNTAX: &str = "MKI:FILE";
const MAX_BYTES: usize = 4096;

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
        let file = File::open(&self.path)?;
        let is_private = file.metadata()?.permissions().mode() & 0o007 == 0;
        ensure!(is_private, "it is open to every user; run `chmod o=` on it");
        // With all its room at once, it leaves no copies behind.
        let mut bytes = Zeroizing::new(Vec::with_capacity(MAX_BYTES + 2));
        file.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes)?;
        let text = str::from_utf8(&bytes).ok().filter(|text| text.len() <= MAX_BYTES);
        let text = text.with_context(|| format!("it must be text of at most {MAX_BYTES} bytes"))?;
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
