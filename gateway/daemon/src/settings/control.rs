//! Where the API listens, and who may call it.

use std::collections::BTreeMap;
use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;

use ipnet::IpNet;

use super::ServerTlsFiles;

/// The section `[control]`.
#[derive(Clone, Debug)]
pub(crate) struct ControlSettings {
    pub(crate) listen: Vec<ApiEndpoint>,
    pub(crate) listen_is_default: bool,
    pub(crate) tls: Option<ServerTlsFiles>,
    pub(crate) clients: Vec<ClientRights>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum ApiEndpoint {
    Tcp(SocketAddr),
    Unix(PathBuf),
}

impl fmt::Display for ApiEndpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => address.fmt(f),
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum ClientRole {
    Reader,
    Writer,
}

/// The pools whose resources and events a caller may see.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum PoolScope {
    All,
    Pools(Arc<[String]>),
}

impl PoolScope {
    pub(crate) fn includes(&self, pool: &str) -> bool {
        match self {
            Self::All => true,
            Self::Pools(pools) => pools.iter().any(|own| own == pool),
        }
    }
}

/// The kinds of resource that a quota can limit.
pub(crate) const QUOTA_KINDS: [&str; 5] = ["bearers", "groups", "listeners", "keys", "tmgis"];

/// A caller's rights.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct ClientRights {
    pub(crate) name: String,
    pub(crate) role: ClientRole,
    pub(crate) scope: PoolScope,
    /// The ranges that its resources may name; `None` for any address.
    pub(crate) addresses: Option<Vec<IpNet>>,
    /// How many of a kind it may have in each of its pools.
    pub(crate) quota: BTreeMap<&'static str, u32>,
}

impl ClientRights {
    /// One with every pool, and no limit.
    pub(crate) fn unconfined(name: String, role: ClientRole) -> Self {
        Self { name, role, scope: PoolScope::All, addresses: None, quota: BTreeMap::new() }
    }

    /// Whether there are pools that are not its own.
    pub(crate) fn is_scoped(&self) -> bool {
        self.scope != PoolScope::All
    }

    /// Whether it is an operator or a node, for whom some of each shared limit is kept.
    pub(crate) fn is_operator(&self) -> bool {
        self.role == ClientRole::Writer && !self.is_scoped()
    }

    pub(crate) fn may_use(&self, address: IpAddr) -> bool {
        self.addresses.as_ref().is_none_or(|own| own.iter().any(|range| range.contains(&address)))
    }

    /// Those of its rights that `other` has too.
    pub(crate) fn within(&self, other: &Self) -> Self {
        let scope = match &self.scope {
            PoolScope::All => other.scope.clone(),
            PoolScope::Pools(own) => PoolScope::Pools(
                own.iter().filter(|pool| other.scope.includes(pool)).cloned().collect(),
            ),
        };
        // Two ranges are either apart, or one holds the other.
        let common = |a: &IpNet, b: &IpNet| {
            if b.contains(a) { Some(*a) } else { a.contains(b).then_some(*b) }
        };
        let addresses = match (&self.addresses, &other.addresses) {
            (Some(own), Some(others)) if own != others => {
                Some(own.iter().flat_map(|a| others.iter().filter_map(|b| common(a, b))).collect())
            }
            (own, others) => own.clone().or(others.clone()),
        };
        let mut quota = self.quota.clone();
        for (&kind, &most) in &other.quota {
            quota.entry(kind).and_modify(|own| *own = most.min(*own)).or_insert(most);
        }
        Self { name: self.name.clone(), role: self.role.min(other.role), scope, addresses, quota }
    }
}
