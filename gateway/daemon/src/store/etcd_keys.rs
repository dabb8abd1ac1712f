//! The names of the keys in etcd. Under the cluster's prefix are:
//!
//! | Key | Value |
//! |---|---|
//! | `state/...` | the entries of the [store](super) |
//! | `live/nodes/NODE` | an `mbms.v1.Node`, under that node's lease |
//! | `live/owners/POOL` | a node's name, under that node's lease |
//! | `floors/POOL/GROUP` | the group's latest floor state |
//! | `claimed/POOL/` | the address under which the pool was last served |
//! | `import/staging` | nothing; it is there while a large import writes its chunks |
//! | `import/chunks/NUMBER` | some of that import's entries |
//! | `import/committed` | nothing; it is there until the chunks have been moved into the state |

pub(crate) const STATE: &str = "state/";
pub(crate) const OWNERS: &str = "live/owners/";
pub(crate) const NODES: &str = "live/nodes/";
pub(crate) const LIVE: &str = "live/";
pub(crate) const FLOORS: &str = "floors/";
pub(super) const IMPORT: &str = "import/";
pub(super) const IMPORT_STAGING: &str = "import/staging";
pub(super) const IMPORT_CHUNKS: &str = "import/chunks/";
pub(super) const IMPORT_COMMITTED: &str = "import/committed";
pub(crate) const CLAIMED: &str = "claimed/";
