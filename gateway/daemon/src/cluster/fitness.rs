//! Drains a node that has lost its link or has a frozen worker. It may still keep its lease.

use std::time::Duration;

use tokio::time::sleep;
use tracing::{info, warn};

use super::{ClusterHandle, NodeParts};

/// Longer than a worker sleeps.
const LOOK_EVERY: Duration = Duration::from_millis(300);
/// A fault that lasts for fewer looks moves nothing.
const LOOKS_TO_DRAIN: u32 = 4;

impl ClusterHandle {
    pub(super) async fn follow_fitness(self, NodeParts { addresses, workers, .. }: NodeParts) {
        let (mut turns, mut looks) = (vec![0; workers.count()], 0);
        let mut next_fault = async || {
            sleep(LOOK_EVERY).await;
            let before = std::mem::replace(
                &mut turns,
                (0..workers.count()).map(|it| workers.turns(it)).collect(),
            );
            match before.iter().zip(&turns).position(|(before, now)| before == now) {
                _ if !addresses.has_carrier() => {
                    addresses.discard_waiting_packets();
                    Some("`cluster.interface` has no link".to_owned())
                }
                frozen => frozen.map(|worker| format!("worker {worker} is frozen")),
            }
        };
        loop {
            let fault = next_fault().await;
            looks = if fault.is_some() { looks + 1 } else { 0 };
            // An operator's drain is not ours to undo.
            let Some(fault) =
                fault.filter(|_| looks >= LOOKS_TO_DRAIN && !*self.0.is_draining.borrow())
            else {
                continue;
            };
            warn!("{fault}, so this node hands its pools over");
            let mut is_drained = false;
            loop {
                is_drained = is_drained || self.begin_drain().await.is_ok();
                if next_fault().await.is_none() {
                    break;
                }
            }
            while self.drain(false).await.is_err() {
                sleep(LOOK_EVERY).await;
            }
            info!("this node can serve pools again");
            looks = 0;
        }
    }
}
