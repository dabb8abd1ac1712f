//! Drains a node that has lost its link. It may still reach etcd by another, and so keep its lease.

use std::time::Duration;

use tokio::time::sleep;
use tracing::{info, warn};

use super::ClusterHandle;
use super::addresses::FloatingAddresses;

const LOOK_EVERY: Duration = Duration::from_millis(250);
/// A link that flaps for fewer looks moves nothing.
const LOOKS_TO_DRAIN: u32 = 4;

impl ClusterHandle {
    pub(super) async fn follow_carrier(self, addresses: FloatingAddresses) {
        let has_carrier_within = async |looks: u32| {
            for _ in 0..looks {
                sleep(LOOK_EVERY).await;
                if addresses.has_carrier() {
                    return true;
                }
            }
            false
        };
        loop {
            // An operator's drain is not ours to undo.
            if has_carrier_within(LOOKS_TO_DRAIN).await || *self.0.is_draining.borrow() {
                continue;
            }
            warn!("`cluster.interface` has no link, so this node hands its pools over");
            let mut is_drained = false;
            while !addresses.has_carrier() {
                is_drained = is_drained || self.begin_drain().await.is_ok();
                sleep(LOOK_EVERY).await;
            }
            while self.drain(false).await.is_err() {
                sleep(LOOK_EVERY).await;
            }
            info!("`cluster.interface` has a link again");
        }
    }
}
