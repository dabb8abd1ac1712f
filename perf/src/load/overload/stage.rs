//! The incident's pool on the gateway, which grows as more groups are wanted.

use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use mbms_control_api::v1 as api;

use super::play::Addresses;
use super::script::{FAN_OUT, witnesses};
use crate::load::control::{Client, Control, refused};
use crate::load::names;
use crate::load::provision::{Pools, all};

/// The groups that share a set of bearers. Each has a slot, so that only time is short.
const DISTRICT: usize = 60;
/// Far more than they need.
const BITRATE: u32 = 50_000_000;
/// Short, so that the Maps and repeats of one step are no load on the next.
pub(super) const CONVERSATION: Duration = Duration::from_millis(600);

pub(super) struct Stage<'a> {
    control: &'a Control,
    pools: Pools<'a>,
    pool: String,
    tester: Addresses,
    /// Where each group receives.
    targets: Vec<SocketAddr>,
}

impl<'a> Stage<'a> {
    pub(super) fn new(
        control: &'a Control,
        address: Option<IpAddr>,
        tester: Addresses,
    ) -> Result<Self> {
        let mut pools = Pools::new(control);
        let pool = control
            .call(async |mut client| pools.add(&mut client, address, tester.server.ip()).await)?;
        Ok(Self { control, pools, pool, tester, targets: Vec::new() })
    }

    /// Where at least so many groups receive. They are made if need be.
    pub(super) fn groups(
        &mut self,
        count: usize,
        interrupted: &AtomicBool,
    ) -> Result<&[SocketAddr]> {
        while self.targets.len() < count {
            ensure!(!interrupted.load(Ordering::Relaxed), "interrupted");
            let made = self.control.call(async |client| self.add_district(client).await)?;
            self.targets.extend(made);
        }
        Ok(&self.targets)
    }

    pub(super) fn remove(&mut self) -> Result<()> {
        self.pools.remove()
    }

    /// The emergency has the first to itself, since all its bearers are read.
    async fn add_district(&self, mut client: Client) -> Result<Vec<SocketAddr>> {
        let first = self.targets.len();
        let (groups, district) = (if first == 0 { 1 } else { DISTRICT }, first.div_ceil(DISTRICT));
        let bearers = district * FAN_OUT..(district + 1) * FAN_OUT;
        let calls = bearers.clone().map(|index| {
            let is_read = witnesses(first) & 1 << (index % FAN_OUT) != 0;
            let bearer = Some(
                self.bearer(index, if is_read { self.tester.read } else { self.tester.unread }),
            );
            let mut client = client.clone();
            async move { client.create_bearer(api::CreateBearerRequest { bearer }).await.map(drop) }
        });
        all(calls).await.context("creating bearers")?;

        let bearers = Vec::from_iter(bearers.map(names::bearer_id));
        let wanted = (first..first + groups).map(|index| self.group(index, bearers.clone()));
        let made =
            client.batch_create_groups(api::BatchCreateGroupsRequest { groups: wanted.collect() });
        let made = made.await.map_err(refused).context("creating groups")?.into_inner().groups;
        ensure!(made.len() == groups, "the gateway made only some groups");
        made.iter()
            .map(|it| Ok(SocketAddr::new(it.address.parse()?, it.port.try_into()?)))
            .collect()
    }

    fn bearer(&self, index: usize, to: SocketAddr) -> api::Bearer {
        api::Bearer {
            id: names::bearer_id(index),
            pool: self.pool.clone(),
            tmgi: format!("{:06x}00f110", index + 1),
            multicast: names::multicast(index).to_string(),
            max_groups: DISTRICT as u32,
            max_bursts: Some(DISTRICT as u32),
            bitrate: BITRATE,
            egress: Some(api::Egress {
                kind: api::EgressKind::Mb2u.into(),
                to: to.to_string(),
                inner_source: "192.0.2.1".into(),
                ..Default::default()
            }),
            ..Default::default()
        }
    }

    fn group(&self, index: usize, bearers: Vec<String>) -> api::Group {
        api::Group {
            id: format!("group-{}", index + 1),
            pool: self.pool.clone(),
            uri: names::uri(index),
            bearers,
            server: vec![self.tester.server.to_string()],
            mux: true,
            timers: Some(Box::new(api::Timers {
                conversation: CONVERSATION.try_into().ok(),
                unmap_repeats: Some(0),
                ..Default::default()
            })),
            ..Default::default()
        }
    }
}
