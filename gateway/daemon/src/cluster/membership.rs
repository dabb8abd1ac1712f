//! This node's lease, and its entry among the nodes.

use std::time::{Duration, Instant};

use anyhow::bail;
use etcd_client::{Compare, CompareOp, PutOptions, TxnOp};
use mbms_control_api::v1 as api;
use prost::Message;
use tokio::time::sleep;
use tracing::{info, warn};

use super::ClusterHandle;
use crate::catalog::KnownFields;
use crate::etcd::{BRIEF, EtcdError, LONG};
use crate::store::etcd_keys::{HEARTBEATS, NODES};

const RETRY: Duration = Duration::from_millis(100);

impl ClusterHandle {
    /// Waits for an etcd that is starting, and for the entry of this node's last run to expire.
    pub(super) async fn enrol(&self) -> anyhow::Result<()> {
        let deadline = Instant::now() + 2 * self.settings().lease + LONG;
        loop {
            match self.try_to_enrol().await {
                Ok(true) => return Ok(()),
                _ if Instant::now() < deadline => sleep(RETRY).await,
                Ok(false) => {
                    let name = self.name();
                    bail!("a running node is named {name}; give each its own `cluster.node`")
                }
                Err(failure) => {
                    bail!("{failure}; check `cluster.etcd`, and that etcd has a quorum")
                }
            }
        }
    }

    pub(super) async fn keep_lease(self) {
        loop {
            let outcome = self.renew().await;
            if outcome.is_err() && !self.0.lease_status.is_confirmed() {
                self.0.last_cut_off.send_replace(Some(Instant::now()));
            }
            let problem = outcome.as_ref().err().map(ToString::to_string);
            match (self.0.problem.send_replace(problem.clone()), problem) {
                (None, Some(problem)) if !self.0.lease_status.is_confirmed() => warn!("{problem}"),
                (Some(_), None) => self.0.nudge.notify_one(),
                _ => {}
            }
            sleep(if outcome.is_ok() { self.0.lease_status.renewal_period() } else { RETRY }).await;
        }
    }

    /// Writes this node's entry again, after a change of `draining`.
    pub(super) async fn publish_entry(&self) -> Result<(), EtcdError> {
        let (key, lease) = (self.entry_key(), self.lease());
        let condition = Compare::lease(key, CompareOp::Equal, lease);
        self.0.etcd.write(vec![condition], vec![self.entry(lease)]).await.map(drop)
    }

    /// Ends the lease, so that no other node waits for it.
    pub(crate) async fn resign(&self) {
        let lease = self.lease();
        let revoke =
            |mut client: etcd_client::Client| async move { client.lease_revoke(lease).await };
        drop(self.0.etcd.once(BRIEF, revoke).await);
    }

    async fn renew(&self) -> anyhow::Result<()> {
        let (lease, asked) = (self.lease(), Instant::now());
        let renewal = self.0.etcd.once(BRIEF, |mut client| async move {
            match client.lease_keep_alive(lease).await {
                Err(etcd_client::Error::LeaseKeepAliveError(_)) => Ok(false),
                other => other.map(|_| true),
            }
        });
        if renewal.await? {
            self.0.lease_status.extend(asked);
            return Ok(());
        }
        // What was held under the old lease is vouched for by no new one.
        self.0.lease_status.doubt(true);
        if !self.try_to_enrol().await? {
            bail!("the lease has expired, and another node is named {}", self.name());
        }
        info!("the lease had expired, and the node has joined again");
        self.0.nudge.notify_one();
        Ok(())
    }

    async fn try_to_enrol(&self) -> Result<bool, EtcdError> {
        let (etcd, seconds, asked) =
            (&self.0.etcd, self.settings().lease.as_secs() as i64, Instant::now());
        // This also finds a member that works.
        etcd.read(BRIEF, &[NODES.into()]).await?;
        let lease =
            etcd.once(BRIEF, |mut client| async move { client.lease_grant(seconds, None).await });
        let lease = lease.await?.id();
        let is_free = Compare::create_revision(self.entry_key(), CompareOp::Equal, 0);
        let heartbeats = self.0.heartbeat_endpoint.as_ref().map(|endpoint| {
            let (key, options) =
                (format!("{HEARTBEATS}{}", self.name()), PutOptions::new().with_lease(lease));
            TxnOp::put(etcd.key(&key), endpoint.encode_to_vec(), Some(options))
        });
        let entries = heartbeats.into_iter().chain([self.entry(lease)]).collect();
        let has_joined = etcd.write(vec![is_free], entries).await?.is_some();
        if has_joined {
            self.0.lease.send_replace(lease);
            self.0.lease_status.extend(asked);
        }
        Ok(has_joined)
    }

    fn entry_key(&self) -> String {
        self.0.etcd.key(&format!("{NODES}{}", self.name()))
    }

    fn entry(&self, lease: i64) -> TxnOp {
        let node = api::Node {
            name: self.name().into(),
            endpoint: self.0.endpoint.to_string(),
            version: env!("CARGO_PKG_VERSION").into(),
            draining: *self.0.is_draining.borrow(),
            ..api::Node::default()
        };
        let options = PutOptions::new().with_lease(lease);
        let value = [node.encode_to_vec(), KnownFields::of_this_release().encode_to_vec()].concat();
        TxnOp::put(self.entry_key(), value, Some(options))
    }
}
