//! Files that hold a secret. No message here quotes one.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use zeroize::Zeroizing;

const MAX_BYTES: usize = 4096;

/// Reads a file that only its owner, and perhaps its group, may use.
pub fn read(path: &Path) -> Result<Zeroizing<String>, String> {
    let file = File::open(path).map_err(unreadable)?;
    if file.metadata().map_err(unreadable)?.permissions().mode() & 0o007 != 0 {
        return Err("it is open to every user; run `chmod o=` on it".into());
    }
    read_from(file)
}

/// Reads a secret that comes with no permissions to check, as on standard input.
pub fn read_from(source: impl Read) -> Result<Zeroizing<String>, String> {
    // A buffer that never has to grow leaves no copy of the secret in freed memory.
    let mut bytes = Zeroizing::new(Vec::with_capacity(MAX_BYTES + 2));
    let length = source.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes).map_err(unreadable)?;
    // Lines may end in a carriage return alone. They are mended in place, for the same reason.
    if !bytes.contains(&b'\n') {
        bytes.iter_mut().filter(|byte| **byte == b'\r').for_each(|byte| *byte = b'\n');
    }
    let text = crate::text::decode(std::mem::take(&mut *bytes)).ok().map(Zeroizing::new);
    text.filter(|_| (1..=MAX_BYTES).contains(&length))
        .ok_or_else(|| format!("it must be text of at most {MAX_BYTES} bytes, and not empty"))
}

fn unreadable(error: io::Error) -> String {
    format!("{error}; name a file that this user can read")
}
