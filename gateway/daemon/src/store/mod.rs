//! What survives a crash.
//!
//! The state is a map from text keys to bytes, which any transactional key-value store can hold.
//! This is format 1:
//!
//! | Key | Value |
//! |---|---|
//! | `format` | the version, in decimal |
//! | `pools/POOL` | an `mbms.v1.Pool` |
//! | `bearers/POOL/ID` | an `mbms.v1.Bearer` |
//! | `groups/POOL/ID` | an `mbms.v1.Group` |
//! | `listeners/POOL/GROUP/USER` | an `mbms.v1.Listener` |
//! | `tmgis/POOL/BMSC/TMGI` | an `mbms.v1.Tmgi` |
//! | `keys/POOL/ID` | an `mbms.v1.Key` |
//! | `secrets/POOL/ID` | its master key and salt, unless it comes from a file |
//! | `indexes/FINGERPRINT` | the first SRTCP index that was never reserved under a master key: four bytes |
//! | `numbers/POOL/ID` | the number after which the group's own count resumes: two bytes, big-endian |
//! | `numbers/POOL` | the same, for each of the pool's groups that has no such entry |
//! | `numbers` | the same, for every other group |

mod etcd;
pub(crate) mod etcd_keys;
mod file;
mod heads;
mod overlay;
mod staged_import;
mod unknown_fields;

use std::fmt;

use mbms_engine::Name;
use mbms_wire::srtcp::Master;
use rustc_hash::FxHashMap;
use zeroize::Zeroizing;

pub(crate) use etcd::{EtcdStore, WriteOwnership};
pub(crate) use file::FileStore;
pub(crate) use heads::{HeadsByPool, PoolHeads, head_in};
pub(crate) use unknown_fields::UnknownFields;

use crate::catalog::StoredResources;
use crate::violation::quoted;

const FORMAT_KEY: &str = "format";
const FORMAT: u32 = 1;

/// A key, and its new value or `None` to delete it. Some values are secrets.
pub(crate) type StoreWrite = (String, Option<Zeroizing<Vec<u8>>>);

/// A key and its value.
pub(crate) type StoreEntry = (String, Zeroizing<Vec<u8>>);

pub(crate) trait StateStore: Send {
    /// The entries whose keys begin with one of these, which do not overlap. Reading changes nothing.
    fn load(&mut self, prefixes: &[String]) -> Result<Vec<StoreEntry>, StoreError>;

    /// Makes all of the writes or none, and returns once they are durable. After an error it is
    /// not known which.
    fn commit(&mut self, writes: &[StoreWrite]) -> Result<(), StoreError>;

    /// Like `commit`, for writes to any pool, whoever serves it.
    fn import(&mut self, writes: &[StoreWrite]) -> Result<(), StoreError> {
        self.commit(writes)
    }

    /// Makes a store that has lost writes hold these entries of a pool, and no others of it.
    fn rewrite(&mut self, _pool: &str, writes: &[StoreWrite]) -> Result<(), StoreError> {
        self.commit(writes)
    }

    /// Like `load`. A store that can hang calls `meanwhile` now and then.
    fn load_while(
        &mut self,
        prefixes: &[String],
        _meanwhile: &mut dyn FnMut(),
    ) -> Result<Vec<StoreEntry>, StoreError> {
        self.load(prefixes)
    }

    /// The same for `commit`.
    fn commit_while(
        &mut self,
        writes: &[StoreWrite],
        _meanwhile: &mut dyn FnMut(),
    ) -> Result<(), StoreError> {
        self.commit(writes)
    }
}

#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum StoreError {
    #[error(
        "it is damaged ({0}), and has been left as it is; restore it from a backup, or move it \
         away to start with nothing"
    )]
    Damaged(String),
    #[error(
        "it has format {0}, and this release reads up to {FORMAT}; it has been left as it is, for \
         the newer release that wrote it"
    )]
    Newer(u32),
    #[error("its disk is full; free some space")]
    Full,
    #[error("etcd: {}", crate::etcd::FULL)]
    EtcdFull,
    #[error("another node has changed it, or has taken the pool; try again")]
    Conflict,
    #[error(
        "etcd takes no change this large; make it in parts, or raise `--max-request-bytes` and \
         `--max-txn-ops`"
    )]
    TooLarge,
    #[error("etcd has lost some of its state, which the nodes are storing again; try again")]
    Rewound,
    #[error(
        "node {0} runs 0.1.0, and could serve half of so large an import; upgrade or stop it first"
    )]
    ImportNeedsUpgrade(String),
    #[error("keys must be wrapped to leave this machine; set `state.key_file`")]
    NoKeyFile,
    #[error("{0}")]
    Unavailable(String),
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum StoreKey {
    Pool(Name),
    Bearer(Name),
    Group(Name),
    Listener(Name),
    Tmgi(Name),
    Srtcp(Name),
    Secret(Name),
    Indexes(u128),
    Numbers(Name),
    /// Of a pool, or with the empty name of all others.
    CommonNumber(String),
}

impl StoreKey {
    /// The pool among whose contents it is.
    pub(crate) fn pool(&self) -> Option<&str> {
        match self {
            Self::Pool(_) | Self::Indexes(_) => None,
            Self::CommonNumber(pool) => Some(pool),
            Self::Bearer(name)
            | Self::Group(name)
            | Self::Listener(name)
            | Self::Tmgi(name)
            | Self::Srtcp(name)
            | Self::Secret(name)
            | Self::Numbers(name) => Some(name.pool()),
        }
    }

    /// What the keys of a pool's contents begin with. The last also finds other pools' numbers.
    pub(crate) fn prefixes_of(pool: &str) -> Vec<String> {
        let kinds = ["bearers", "groups", "listeners", "tmgis", "keys", "secrets"];
        let prefixes = kinds.iter().map(|kind| format!("{kind}/{pool}/"));
        prefixes.chain([format!("numbers/{pool}")]).collect()
    }
}

/// The entry that names the format.
pub(crate) fn format() -> StoreWrite {
    (FORMAT_KEY.into(), Some(FORMAT.to_string().into_bytes().into()))
}

impl fmt::Display for StoreKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Pool(name) => write!(f, "pools/{}", name.pool()),
            Self::Bearer(name) => write!(f, "bearers/{name}"),
            Self::Group(name) => write!(f, "groups/{name}"),
            Self::Listener(name) => write!(f, "listeners/{name}"),
            Self::Tmgi(name) => write!(f, "tmgis/{name}"),
            Self::Srtcp(name) => write!(f, "keys/{name}"),
            Self::Secret(name) => write!(f, "secrets/{name}"),
            Self::Indexes(fingerprint) => write!(f, "indexes/{fingerprint:032x}"),
            Self::Numbers(name) => write!(f, "numbers/{name}"),
            Self::CommonNumber(pool) if pool.is_empty() => f.write_str("numbers"),
            Self::CommonNumber(pool) => write!(f, "numbers/{pool}"),
        }
    }
}

/// All that a store holds.
#[derive(Debug, Default)]
pub(crate) struct StoreContents {
    pub(crate) resources: StoredResources,
    pub(crate) numbers: FxHashMap<Name, u16>,
    pub(crate) common_numbers: FxHashMap<String, u16>,
    pub(crate) indexes: FxHashMap<u128, u32>,
    pub(crate) unknown_fields: UnknownFields,
}

impl StoreContents {
    /// Reads what a store has under these prefixes, which take in its format, and gives an empty
    /// store that.
    pub(crate) fn load(
        store: &mut dyn StateStore,
        prefixes: &[String],
    ) -> Result<Self, StoreError> {
        let entries = store.load(prefixes)?;
        if entries.is_empty() {
            return store.commit(&[format()]).map(|()| Self::default());
        }
        Self::checked(entries)
    }

    /// Reads entries that include the format.
    pub(crate) fn checked(entries: Vec<StoreEntry>) -> Result<Self, StoreError> {
        let format = entries.iter().find(|(key, _)| key == FORMAT_KEY);
        match format.and_then(|(_, value)| str::from_utf8(value).ok()?.parse().ok()) {
            Some(FORMAT) => Self::of(entries),
            Some(newer) if newer > FORMAT => Err(StoreError::Newer(newer)),
            _ => Err(StoreError::Damaged("it has no format version".into())),
        }
    }

    /// Reads entries of a store whose format is known.
    pub(crate) fn of(entries: Vec<StoreEntry>) -> Result<Self, StoreError> {
        let mut state = Self::default();
        for (key, value) in entries.into_iter().filter(|(key, _)| key != FORMAT_KEY) {
            let unreadable =
                || StoreError::Damaged(format!("its entry {} cannot be read", quoted(&key)));
            state.add(&key, &value).ok_or_else(unreadable)?;
        }
        Ok(state)
    }

    fn add(&mut self, key: &str, value: &[u8]) -> Option<()> {
        let number = || value.try_into().ok().map(u16::from_be_bytes);
        let unknown = &mut self.unknown_fields;
        match key.split_once('/').unwrap_or((key, "")) {
            ("pools", _) => self.resources.pools.push(unknown.decode(key, value)?),
            ("bearers", _) => self.resources.bearers.push(unknown.decode(key, value)?),
            ("groups", _) => self.resources.groups.push(unknown.decode(key, value)?),
            ("listeners", _) => self.resources.listeners.push(unknown.decode(key, value)?),
            ("tmgis", _) => self.resources.tmgis.push(unknown.decode(key, value)?),
            ("keys", _) => self.resources.keys.push(unknown.decode(key, value)?),
            ("secrets", name) => {
                let ((pool, id), (key, salt)) =
                    (name.split_once('/')?, value.split_at_checked(16)?);
                self.resources.secrets.insert(Name::new(pool, id), Master::new(key, salt)?);
            }
            ("indexes", fingerprint) => {
                let next = u32::from_be_bytes(value.try_into().ok()?);
                self.indexes.insert(u128::from_str_radix(fingerprint, 16).ok()?, next);
            }
            ("numbers", pool) if !pool.contains('/') => {
                _ = self.common_numbers.insert(pool.into(), number()?)
            }
            ("numbers", name) => {
                let (pool, id) = name.split_once('/')?;
                self.numbers.insert(Name::new(pool, id), number()?);
            }
            _ => return None,
        }
        Some(())
    }
}
