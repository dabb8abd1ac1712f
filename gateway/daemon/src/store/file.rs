//! The store in a local file, on redb.

use std::fs::{self, DirBuilder, File, Permissions, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use std::{panic, thread};

use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition};

use super::overlay::FileOverlay;
use super::{StateStore, StoreEntry, StoreError, StoreWrite};

const TABLE: TableDefinition<&str, &[u8]> = TableDefinition::new("state");
/// All of the state is in memory already, so only the pages being written are worth keeping.
const CACHE_BYTES: usize = 4 << 20;
/// A gateway that has just been killed holds its lock for a moment longer.
const LOCK_PATIENCE: Duration = Duration::from_secs(2);

pub(crate) struct FileStore {
    path: PathBuf,
    /// Opened by the first commit, and again after one fails: redb takes no more until then.
    database: Option<Database>,
    _lock: File,
}

impl FileStore {
    /// Takes a directory for this process, making it if need be.
    pub(crate) fn open(directory: &Path) -> Result<Self, StoreError> {
        let unwritable = |error: io::Error| {
            let mend = "set `state.dir` to a directory that this user can write";
            StoreError::Unavailable(format!("{error}; {mend}"))
        };
        DirBuilder::new().recursive(true).mode(0o700).create(directory).map_err(unwritable)?;
        let lock = File::options().create(true).append(true).open(directory.join("lock"));
        let lock = lock.map_err(unwritable)?;
        let deadline = Instant::now() + LOCK_PATIENCE;
        while let Err(error) = lock.try_lock() {
            match error {
                TryLockError::Error(error) => return Err(unwritable(error)),
                TryLockError::WouldBlock if Instant::now() < deadline => {
                    thread::sleep(Duration::from_millis(10))
                }
                TryLockError::WouldBlock => {
                    let problem = "another gateway is using it; give each its own `state.dir`";
                    return Err(StoreError::Unavailable(problem.into()));
                }
            }
        }
        Ok(Self { path: directory.join("gateway.redb"), database: None, _lock: lock })
    }

    /// Makes the file under another name first, so that a crash never leaves half of one.
    fn create(&self, writes: &[StoreWrite]) -> Result<(), redb::Error> {
        let draft = self.path.with_extension("new");
        File::create(&draft)?.set_permissions(Permissions::from_mode(0o600))?;
        let database = Database::create(&draft)?;
        write(&database, writes)?;
        database.close()?;
        fs::rename(&draft, &self.path)?;
        for directory in fs::canonicalize(&self.path)?.ancestors().skip(1).take(2) {
            match File::open(directory).and_then(|directory| directory.sync_all()) {
                Err(error) if error.kind() == ErrorKind::PermissionDenied => {}
                outcome => outcome?,
            }
        }
        Ok(())
    }

    fn try_commit(&mut self, writes: &[StoreWrite]) -> Result<(), redb::Error> {
        let database = match self.database.take() {
            Some(database) => database,
            None => Database::builder().set_cache_size(CACHE_BYTES).open(&self.path)?,
        };
        write(&database, writes)?;
        self.database = Some(database);
        Ok(())
    }
}

impl StateStore for FileStore {
    fn load(&mut self, prefixes: &[String]) -> Result<Vec<StoreEntry>, StoreError> {
        // What is read must be what a restart would find.
        self.database = None;
        let file = match File::open(&self.path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
            other => other.map_err(|error| StoreError::Unavailable(error.to_string()))?,
        };
        // Some kinds of damage make redb panic.
        match panic::catch_unwind(|| read(file)) {
            Ok(Ok(mut entries)) if !entries.is_empty() => {
                entries.retain(|(key, _)| prefixes.iter().any(|prefix| key.starts_with(prefix)));
                Ok(entries)
            }
            Ok(Err(error)) => Err(StoreError::Damaged(error.to_string())),
            Ok(Ok(_)) | Err(_) => Err(StoreError::Damaged("it is not a whole database".into())),
        }
    }

    fn commit(&mut self, writes: &[StoreWrite]) -> Result<(), StoreError> {
        let is_new = writes.iter().any(|(key, _)| key == super::FORMAT_KEY) && !self.path.exists();
        let outcome = if is_new { self.create(writes) } else { self.try_commit(writes) };
        outcome.map_err(|error| match error {
            redb::Error::Io(error)
                if matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded) =>
            {
                StoreError::Full
            }
            other => StoreError::Unavailable(other.to_string()),
        })
    }
}

fn read(file: File) -> Result<Vec<StoreEntry>, redb::Error> {
    let mut builder = Database::builder();
    builder.set_cache_size(CACHE_BYTES).set_check_integrity_on_open(true);
    let database = builder.create_with_backend(FileOverlay::new(file)?)?;
    let transaction = database.begin_read()?;
    let table = transaction.open_table(TABLE)?;
    let entries = table
        .iter()?
        .map(|entry| entry.map(|(key, value)| (key.value().into(), value.value().to_vec().into())));
    Ok(entries.collect::<Result<_, _>>()?)
}

fn write(database: &Database, writes: &[StoreWrite]) -> Result<(), redb::Error> {
    let mut transaction = database.begin_write()?;
    // With one phase, damage to the last commit looks like a crash, and is silently rolled back.
    transaction.set_two_phase_commit(true);
    {
        let mut table = transaction.open_table(TABLE)?;
        for (key, value) in writes {
            match value {
                Some(value) => table.insert(key.as_str(), value.as_slice())?,
                None => table.remove(key.as_str())?,
            };
        }
    }
    Ok(transaction.commit()?)
}
