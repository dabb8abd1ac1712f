//! The incident's pool on the gateway, which grows as more groups are wanted.

use std::net::SocketAddr;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use anyhow::Result;
use mbms_control_api::v1 as api;

use super::OverloadHosts;
use super::play::TesterAddresses;
use super::script::{FAN_OUT, witnesses};
use crate::control::{ApiCaller, ControlClient};
use crate::load::names;
use crate::load::provision::{ProvisionedPools, create_bearers, create_groups, tunnelled_bearer};

/// How many groups share a set of bearers. Each has a slot, so only the worker's time runs short.
const DISTRICT: usize = 60;
/// The bit rate of a bearer: so high that it is never the limit.
const BITRATE: u32 = 50_000_000;
/// Short, so that the Maps and repeats of one step are no load on the next.
pub(super) const CONVERSATION: Duration = Duration::from_millis(600);

pub(super) struct IncidentPool<'a> {
    control: &'a ApiCaller,
    pub(super) pools: ProvisionedPools<'a>,
    pool: String,
    tester: TesterAddresses,
    /// Where each group receives.
    targets: Vec<SocketAddr>,
}

impl<'a> IncidentPool<'a> {
    pub(super) fn new(hosts: OverloadHosts<'a>, tester: TesterAddresses) -> Result<Self> {
        let OverloadHosts { control, gateway, .. } = hosts;
        let mut pools = ProvisionedPools::new(control);
        let add = async |mut client| pools.add(&mut client, gateway, tester.server.ip()).await;
        let pool = control.call(add)?;
        Ok(Self { control, pools, pool, tester, targets: Vec::new() })
    }

    /// Where at least so many groups receive. They are made if need be.
    pub(super) fn groups(
        &mut self,
        count: usize,
        interrupted: &AtomicBool,
    ) -> Result<&[SocketAddr]> {
        while self.targets.len() < count {
            crate::subcommand::stop_if(interrupted)?;
            let made = self.control.call(async |client| self.add_district(client).await)?;
            self.targets.extend(made);
        }
        Ok(&self.targets)
    }

    /// Adds a set of bearers with its groups. The first set is for the emergency alone, since the
    /// tester reads all of that call's bearers.
    async fn add_district(&self, mut client: ControlClient) -> Result<Vec<SocketAddr>> {
        let first = self.targets.len();
        let (groups, district) = (if first == 0 { 1 } else { DISTRICT }, first.div_ceil(DISTRICT));
        let bearers = district * FAN_OUT..(district + 1) * FAN_OUT;
        let wanted = bearers.clone().map(|index| {
            let is_read = witnesses(first) & 1 << (index % FAN_OUT) != 0;
            let to = if is_read { self.tester.read } else { self.tester.unread };
            api::Bearer {
                max_groups: DISTRICT as u32,
                max_bursts: Some(DISTRICT as u32),
                bitrate: BITRATE,
                ..tunnelled_bearer(&self.pool, index, to)
            }
        });
        create_bearers(&client, wanted).await?;

        let bearers = Vec::from_iter(bearers.map(names::bearer_id));
        let wanted = (first..first + groups).map(|index| self.group(index, bearers.clone()));
        create_groups(&mut client, wanted.collect()).await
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
