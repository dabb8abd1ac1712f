//! The names of the keys in etcd. Under the cluster's prefix are:
//!
//! | Key | Value |
//! |---|---|
//! | `state/...` | the entries of the [store](super) |
//! | `state-heads/POOL` | how many writes the pool has had: eight bytes, big-endian |
//! | `live/nodes/NODE` | an `mbms.v1.Node`, under that node's lease |
//! | `live/heartbeats/NODE` | where the node takes heartbeats, and the key of its own; under its lease |
//! | `live/owners/POOL` | a node's name, under that node's lease |
//! | `live/standbys/POOL` | an `mbms.v1.Node` with a name and this pool's standby fields, under its lease |
//! | `floors/POOL/GROUP` | the group's latest floor state |
//! | `calls/POOL/GROUP`, `calls/POOL/GROUP/USER` | the rest of its call state, and a listener's |
//! | `claimed/POOL/` | the address under which the pool was last served |
//! | `import/staging` | nothing; it is there while a large import writes its chunks |
//! | `import/chunks/NUMBER` | some of that import's entries |
//! | `import/committed` | nothing; it is there until the chunks have been moved into the state |

pub(crate) const STATE: &str = "state/";
pub(crate) const HEADS: &str = "state-heads/";
/// What both of those begin with, so that one watch has them in order.
pub(crate) const STATE_AND_HEADS: &str = "state";
pub(crate) const OWNERS: &str = "live/owners/";
pub(crate) const STANDBYS: &str = "live/standbys/";
pub(crate) const NODES: &str = "live/nodes/";
pub(crate) const HEARTBEATS: &str = "live/heartbeats/";
pub(crate) const LIVE: &str = "live/";
pub(crate) const FLOORS: &str = "floors/";
pub(crate) const CALLS: &str = "calls/";
pub(super) const IMPORT: &str = "import/";
pub(super) const IMPORT_STAGING: &str = "import/staging";
pub(super) const IMPORT_CHUNKS: &str = "import/chunks/";
pub(super) const IMPORT_COMMITTED: &str = "import/committed";
pub(crate) const CLAIMED: &str = "claimed/";
