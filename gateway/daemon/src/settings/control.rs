//! Where the API listens, and who may call it.

use std::fmt;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use super::ServerTlsFiles;

/// The section `[control]`.
#[derive(Clone, Debug)]
pub(crate) struct ControlSettings {
    pub(crate) listen: Vec<Endpoint>,
    pub(crate) listen_is_default: bool,
    pub(crate) tls: Option<ServerTlsFiles>,
    pub(crate) clients: Vec<Client>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Endpoint {
    Tcp(SocketAddr),
    Unix(PathBuf),
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => address.fmt(f),
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Role {
    Reader,
    Writer,
}

/// The pools whose resources and events a caller may see.
#[derive(Clone, Debug)]
pub(crate) enum Scope {
    All,
    Pools(Arc<[String]>),
}

impl Scope {
    pub(crate) fn includes(&self, pool: &str) -> bool {
        match self {
            Self::All => true,
            Self::Pools(pools) => pools.iter().any(|own| own == pool),
        }
    }
}

/// A caller's rights.
#[derive(Clone, Debug)]
pub(crate) struct Client {
    pub(crate) name: String,
    pub(crate) role: Role,
    pub(crate) scope: Scope,
}
