//! Quiet bearers, groups and listeners that make one pool large.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use mbms_control_api::v1 as api;

use super::network::pool_id;
use super::{control, setup};
use crate::control::refused;
use crate::load::provision::{create_bearers, create_groups, tunnelled_bearer};
use crate::soak::calls::VoicePath;
use crate::soak::traffic::SoakSockets;
use crate::subcommand::stop_if;

pub(super) const POOL: usize = 0;
pub(super) const MAX_GROUPS: u32 = 20_000;
pub(super) const MAX_LISTENERS: u32 = 200_000;
/// Starts the ID of each bearer and group.
pub(super) const PREFIX: &str = "quiet-";

const GROUPS_PER_BEARER: u32 = 20;
const MAX_LISTENERS_PER_GROUP: u32 = 10_000;
/// The API's limit. So many groups or listeners fill about a quarter of etcd's 1.5 MiB.
const BATCH: usize = 1000;
/// For the calls' groups, those of the API changes, and a gateway's own files.
const SPARE_DESCRIPTORS: u32 = 6000;
/// No namespace of the drill has a route there, so nothing could be sent even in a call.
const FIRST_LISTENER: Ipv4Addr = Ipv4Addr::new(100, 64, 0, 1);
/// Below the ports of the drill's own sockets.
const FIRST_TUNNEL_PORT: u16 = 20_000;

#[derive(Clone, Copy, Debug)]
pub(super) struct Ballast {
    pub(super) groups: u32,
    pub(super) listeners: u32,
}

impl Ballast {
    /// Refuses now what a gateway would refuse only when the cluster is up.
    pub(super) fn check(self, backend: &str, descriptor_limit: u64) -> Result<()> {
        let Self { groups, listeners } = self;
        ensure!(groups <= MAX_GROUPS, "--groups: at most {MAX_GROUPS}");
        ensure!(listeners <= MAX_LISTENERS, "--listeners: at most {MAX_LISTENERS}");
        let fewest = listeners.div_ceil(MAX_LISTENERS_PER_GROUP);
        ensure!(groups >= fewest, "--listeners {listeners} needs --groups {fewest} or more");
        let descriptors = u64::from(groups + SPARE_DESCRIPTORS);
        ensure!(
            self.is_empty() || backend == "af_xdp" || descriptors <= descriptor_limit,
            "--groups {groups} needs {descriptors} open files on {backend}, and the limit is \
             {descriptor_limit}; raise `ulimit -Hn`, or use af_xdp"
        );
        Ok(())
    }

    pub(super) fn is_empty(self) -> bool {
        self.groups == 0
    }

    /// How much longer a node may take to load the pool, even in a debug build.
    pub(super) fn loading_time(self) -> Duration {
        Duration::from_millis((self.groups + self.listeners).into())
    }

    /// One batch at a time, since changes that arrive together share one etcd transaction.
    pub(super) fn add(
        self,
        through: usize,
        sockets: &SoakSockets,
        interrupted: &AtomicBool,
    ) -> Result<()> {
        let bmsc = sockets.fixed.local_addr()?.ip();
        control::at(through)?.call(async |mut client| {
            let bearers = (0..self.groups.div_ceil(GROUPS_PER_BEARER)).map(|index| {
                bearer(index, SocketAddr::new(bmsc, FIRST_TUNNEL_PORT + index as u16))
            });
            create_bearers(&client, bearers).await?;
            for batch in Vec::from_iter(0..self.groups).chunks(BATCH) {
                stop_if(interrupted)?;
                let groups = batch.iter().map(|&index| group(index, sockets));
                create_groups(&mut client, groups.collect::<Result<_>>()?).await?;
            }
            for batch in Vec::from_iter(0..self.listeners).chunks(BATCH) {
                stop_if(interrupted)?;
                let listeners = batch.iter().map(|&index| self.listener(index)).collect();
                let put = client.batch_put_listeners(api::BatchPutListenersRequest { listeners });
                put.await.map_err(refused).context("creating listeners")?;
            }
            Ok(())
        })
    }

    /// Neighbours share a group, so that a batch touches few groups.
    pub(super) fn listener(self, index: u32) -> api::Listener {
        let group = u64::from(index) * u64::from(self.groups) / u64::from(self.listeners);
        let address = Ipv4Addr::from_bits(FIRST_LISTENER.to_bits() + index);
        api::Listener {
            user: format!("sip:{PREFIX}{index}@failover.invalid"),
            group: id(group as u32),
            pool: pool_id(POOL),
            media: format!("{address}:5004"),
            ..Default::default()
        }
    }
}

fn id(index: u32) -> String {
    format!("{PREFIX}{index}")
}

fn bearer(index: u32, to: SocketAddr) -> api::Bearer {
    api::Bearer {
        id: id(index),
        // Apart from the TMGIs of the calls' bearers.
        tmgi: format!("e{index:05x}"),
        max_groups: GROUPS_PER_BEARER,
        bitrate: 2_000_000,
        ..tunnelled_bearer(&pool_id(POOL), index as usize, to)
    }
}

fn group(index: u32, sockets: &SoakSockets) -> Result<api::Group> {
    let group = setup::group(POOL, id(index), VoicePath::Fixed, sockets)?;
    Ok(api::Group { bearers: vec![id(index / GROUPS_PER_BEARER)], ..group })
}
