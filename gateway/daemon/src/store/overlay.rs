//! Lets redb open a file without changing it.
//!
//! Opening a database marks its header, and after a crash repairs it. Here those writes stay in
//! memory, so a store that turns out to be damaged or too new is left as it was found.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::{Mutex, MutexGuard, PoisonError};

use redb::{BackendError, StorageBackend};

#[derive(Debug)]
pub(super) struct FileOverlay {
    file: File,
    changes: Mutex<OverlayWrites>,
}

#[derive(Debug)]
struct OverlayWrites {
    length: u64,
    /// How much of the file still shows.
    file_length: u64,
    /// Offsets and bytes, the oldest first. A repair makes only a few.
    writes: Vec<(u64, Vec<u8>)>,
}

impl FileOverlay {
    pub(super) fn new(file: File) -> io::Result<Self> {
        let length = file.metadata()?.len();
        let changes = Mutex::new(OverlayWrites { length, file_length: length, writes: Vec::new() });
        Ok(Self { file, changes })
    }

    fn changes(&self) -> MutexGuard<'_, OverlayWrites> {
        self.changes.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl StorageBackend for FileOverlay {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.changes().length)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let changes = self.changes();
        let end = offset.saturating_add(out.len() as u64);
        if end > changes.length {
            return Err(io::Error::from(io::ErrorKind::UnexpectedEof).into());
        }
        let (stored, beyond) =
            out.split_at_mut(end.min(changes.file_length).saturating_sub(offset) as usize);
        self.file.read_exact_at(stored, offset)?;
        beyond.fill(0);
        for (start, bytes) in &changes.writes {
            let (from, to) = (offset.max(*start), end.min(start + bytes.len() as u64));
            if from < to {
                let written = &bytes[(from - start) as usize..(to - start) as usize];
                out[(from - offset) as usize..(to - offset) as usize].copy_from_slice(written);
            }
        }
        Ok(())
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        let mut changes = self.changes();
        (changes.length, changes.file_length) = (length, changes.file_length.min(length));
        for (start, bytes) in &mut changes.writes {
            bytes.truncate(length.saturating_sub(*start) as usize);
        }
        Ok(())
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.changes().writes.push((offset, data.to_vec()));
        Ok(())
    }
}
