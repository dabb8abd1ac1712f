//! The calls of a gateway that is alone, in a file beside its state.
//!
//! After a first line that names the format come length-delimited [`CallFileEntry`] messages, the
//! latest last. The file is never synced: it is to outlive the process, and no call waits for a disk.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use prost::Message;
use tracing::warn;

use super::{CallBook, CallBooks, CallRecord};
use crate::host::lock;

const FIRST_LINE: &[u8] = b"mbms calls 1\n";
/// The file is written anew once it is this much longer than twice what it began with.
const SLACK_BYTES: usize = 1 << 20;
const RETRY: Duration = Duration::from_secs(1);

#[derive(Clone, PartialEq, Message)]
struct CallFileEntry {
    #[prost(string, tag = "1")]
    pool: String,
    #[prost(message, repeated, tag = "2")]
    records: Vec<CallRecord>,
}

pub(super) struct CallFile {
    path: PathBuf,
    /// With how much more it may grow. `None` while it must be written anew.
    appending: Option<(File, usize)>,
    failed_at: Option<Instant>,
}

impl CallFile {
    /// What follows a damaged or unfinished entry is left out.
    pub(super) fn open(directory: &Path) -> (Self, CallBooks) {
        let (path, mut books) = (directory.join("calls"), CallBooks::new());
        let bytes = fs::read(&path).unwrap_or_default();
        let mut rest = bytes.strip_prefix(FIRST_LINE).unwrap_or_default();
        while let Ok(CallFileEntry { pool, records }) = Message::decode_length_delimited(&mut rest)
        {
            let book: &mut CallBook = books.entry(pool.clone()).or_default();
            records.into_iter().for_each(|record| book.add(&pool, record));
        }
        (Self { path, appending: None, failed_at: None }, books)
    }

    pub(super) fn save(&mut self, books: &Mutex<CallBooks>) {
        if self.failed_at.is_some_and(|at| at.elapsed() < RETRY) {
            return;
        }
        let mut bytes = Vec::new();
        for (pool, book) in lock(books).iter_mut() {
            let from = if self.appending.is_some() { book.saved } else { 0 };
            let records: Vec<CallRecord> = book.since(from).map(|(_, record)| record).collect();
            if !records.is_empty() {
                bytes.extend(
                    CallFileEntry { pool: pool.clone(), records }.encode_length_delimited_to_vec(),
                );
            }
            book.saved = book.latest();
            book.forget_deletions(book.saved);
        }
        let outcome = self.write(&bytes);
        if let (Err(error), None) = (&outcome, self.failed_at) {
            warn!(
                "calls would lose their state in a restart: cannot write {}: {error}",
                self.path.display()
            );
        }
        self.failed_at = outcome.is_err().then(Instant::now);
    }

    fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.appending = match self.appending.take() {
            Some((mut file, room)) => {
                file.write_all(bytes)?;
                room.checked_sub(bytes.len()).map(|room| (file, room))
            }
            None => {
                let draft = self.path.with_extension("new");
                let mut file = File::options()
                    .write(true)
                    .create(true)
                    .truncate(true)
                    .mode(0o600)
                    .open(&draft)?;
                file.write_all(&[FIRST_LINE, bytes].concat())?;
                fs::rename(draft, &self.path)?;
                Some((file, bytes.len() + SLACK_BYTES))
            }
        };
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_latest_state_is_read_back_whatever_is_cut_off_the_end() {
        let directory = tempfile::tempdir().unwrap();
        let (mut file, books) = (CallFile::open(directory.path()).0, Mutex::new(CallBooks::new()));
        for (group, state) in [("a", "one"), ("b", "two"), ("a", ""), ("b", "three")] {
            let record =
                CallRecord { group: group.into(), state: state.into(), ..Default::default() };
            lock(&books).entry("fire".into()).or_default().add("fire", record);
            file.save(&books);
        }
        let states = || {
            let book = CallFile::open(directory.path()).1.remove("fire").unwrap();
            book.into_states()
                .map(|(_, state)| String::from_utf8(state).unwrap())
                .collect::<Vec<_>>()
        };
        assert_eq!(states(), ["three"]);
        let bytes = fs::read(&file.path).unwrap();
        fs::write(&file.path, &bytes[..bytes.len() - 1]).unwrap();
        assert_eq!(states(), ["two"]);
    }
}
