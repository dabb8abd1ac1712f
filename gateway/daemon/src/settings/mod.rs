//! What the configuration file sets, other than resources. `config` reads these, and the higher
//! floors use them.

mod bmsc;
mod cluster;
mod control;
mod key_wrap;
mod server_tls;
mod transport;

use std::net::SocketAddr;
use std::time::Duration;

use mbms_io::BackendKind;

pub(crate) use bmsc::{BmscCredentials, BmscSettings, PoolAtBmsc};
pub(crate) use cluster::{ClientTlsFiles, ClusterSettings, HeartbeatTiming};
pub(crate) use control::{
    ApiEndpoint, ClientRights, ClientRole, ControlSettings, PoolScope, QUOTA_KINDS,
};
pub(crate) use key_wrap::KeyWrap;
pub(crate) use server_tls::{ModifiedTimes, ServerTls, ServerTlsFiles};
pub(crate) use transport::{
    DiameterPeer, LocalEnd, MAX_ADDRESSES, PeerHost, SourceAddress, Transport,
};

/// Each worker has a bit in one word.
pub(crate) const MAX_WORKERS: usize = u128::BITS as usize;
/// The longest that a busy worker may keep a packet waiting for others.
pub(crate) const LONGEST_GATHER: Duration = Duration::from_micros(500);

/// The `[data_plane]` settings that hold until the process ends.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct DataPlaneSettings {
    pub(crate) backend: Option<BackendKind>,
    pub(crate) interfaces: Vec<String>,
    pub(crate) cores: Vec<usize>,
    pub(crate) busy_poll: bool,
    /// The longest that a busy worker lets packets gather.
    pub(crate) gather: Duration,
}

/// The section `[metrics]`.
#[derive(Clone, Debug)]
pub(crate) struct MetricsSettings {
    pub(crate) listen: Vec<SocketAddr>,
    pub(crate) listen_is_default: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum LogFormat {
    #[default]
    Text,
    Json,
}
