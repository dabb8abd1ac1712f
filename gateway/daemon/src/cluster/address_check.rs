//! Makes sure that nothing else is known by an address before a pool claims it.

use std::net::{IpAddr, SocketAddr};

use anyhow::ensure;
use etcd_client::TxnOp;
use nix::ifaddrs::getifaddrs;
use tokio::time::timeout;

use super::ClusterHandle;
use crate::catalog::StoredResources;
use crate::etcd::{BRIEF, LONG};
use crate::store::etcd_keys::{CLAIMED, STATE};
use crate::store::{StoreContents, StoreKey};

impl ClusterHandle {
    /// Whether etcd, a node or this host has the address, or a host on the link answers for it.
    pub(crate) async fn is_in_use(&self, address: IpAddr) -> bool {
        let view = self.0.view.borrow().clone();
        let nodes =
            view.nodes.values().filter_map(|it| it.node.endpoint.parse::<SocketAddr>().ok());
        let mut known: Vec<SocketAddr> = nodes.collect();
        for url in self.0.etcd.endpoints().iter().filter_map(|url| url.parse::<http::Uri>().ok()) {
            let name = url.authority().map(ToString::to_string).unwrap_or_default();
            known.extend(
                timeout(BRIEF, tokio::net::lookup_host(name)).await.into_iter().flatten().flatten(),
            );
        }
        if known.iter().any(|it| it.ip().to_canonical() == address) {
            return true;
        }
        match self.0.addresses.get() {
            _ if address.is_loopback() => false,
            _ if is_on_this_host(address) => true,
            Some(addresses) => addresses.is_answered(address).await,
            None => false,
        }
    }

    /// The stored resources of these kinds, in every pool.
    pub(crate) async fn stored(&self, kinds: &[&str]) -> anyhow::Result<StoredResources> {
        let prefixes: Vec<String> = kinds.iter().map(|kind| format!("{STATE}{kind}")).collect();
        let (etcd, (found, _)) = (self.0.etcd.clone(), self.0.etcd.read(LONG, &prefixes).await?);
        let decode = move || {
            let entries = found.iter().filter_map(|entry| {
                Some((etcd.name(entry).strip_prefix(STATE)?.into(), entry.value().to_vec().into()))
            });
            StoreContents::of(entries.collect())
        };
        Ok(tokio::task::spawn_blocking(decode).await??.resources)
    }

    /// Checks an address that the pool has never had. Later its last owner may still answer for it.
    pub(super) async fn check_first_claim(
        &self,
        pool: &str,
        address: IpAddr,
    ) -> anyhow::Result<()> {
        if address.is_loopback() {
            return Ok(());
        }
        let (etcd, key, text) = (&self.0.etcd, format!("{CLAIMED}{pool}/"), address.to_string());
        let is_first = match etcd.read(BRIEF, std::slice::from_ref(&key)).await?.0.first() {
            Some(last) if last.value() == text.as_bytes() => return Ok(()),
            Some(_) => true,
            // The first release kept no such key. Any owner of the pool has written this one.
            None => {
                let witness = format!("{STATE}{}", StoreKey::CommonNumber(pool.into()));
                let (found, _) = etcd.read(LONG, std::slice::from_ref(&witness)).await?;
                found.iter().all(|entry| etcd.name(entry) != witness)
            }
        };
        ensure!(
            !is_first || !self.is_in_use(address).await,
            "something else is known by {address}; free it, or give the pool another address"
        );
        etcd.write(Vec::new(), vec![TxnOp::put(etcd.key(&key), text, None)]).await?;
        Ok(())
    }
}

fn is_on_this_host(address: IpAddr) -> bool {
    getifaddrs().into_iter().flatten().filter_map(|it| it.address).any(|own| match address {
        IpAddr::V4(v4) => own.as_sockaddr_in().is_some_and(|own| own.ip() == v4),
        IpAddr::V6(v6) => own.as_sockaddr_in6().is_some_and(|own| own.ip() == v6),
    })
}
