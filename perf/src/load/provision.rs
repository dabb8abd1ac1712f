//! A scenario's pools, bearers, groups and listeners on a gateway, and their removal.

use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use indicatif::ProgressBar;
use mbms_control_api::v1 as api;
use tokio::task::JoinSet;
use tonic::{Code, Status};

use super::drive::TesterPorts;
use super::names;
use super::outcome::Check;
use super::scenario::{Group, Scenario};
use crate::control::{ApiCaller, ControlClient, address_of, refused};
use crate::subcommand::stop_if;

/// Within the API's limits of 1,000 resources and 16,384 subchannels in one call.
const BATCH: usize = 1000;
const BATCH_SUBCHANNELS: usize = 16_000;
const CALLS_AT_ONCE: usize = 64;

/// The pools of one run. Dropping it removes them, with all that they hold.
pub(super) struct ProvisionedPools<'a> {
    control: &'a ApiCaller,
    stem: String,
    /// A pool is listed here before it is created, since a call that fails may still have worked.
    made: Vec<String>,
}

impl<'a> ProvisionedPools<'a> {
    pub(super) fn new(control: &'a ApiCaller) -> Self {
        Self { control, stem: format!("load-{:012x}", fastrand::u64(..1 << 48)), made: Vec::new() }
    }

    /// Makes it all, and returns where each group receives. Pools take turns at `addresses`.
    pub(super) fn create(
        &mut self,
        scenario: &Scenario,
        addresses: &[IpAddr],
        ports: TesterPorts,
        interrupted: &AtomicBool,
    ) -> Result<Vec<SocketAddr>> {
        self.control.call(async |mut client| {
            let mut addresses = addresses.iter().cycle();
            for number in 0..scenario.pools as usize {
                stop_if(interrupted)?;
                let id =
                    self.add(&mut client, addresses.next().copied(), ports.server().ip()).await?;
                let each = scenario.bearers as usize;
                let indexes = (number * each..(number + 1) * each)
                    .take_while(|_| stop_if(interrupted).is_ok());
                create_bearers(&client, indexes.map(|it| bearer(scenario, &id, it, ports))).await?;
            }

            let layout = scenario.layout();
            let reach = layout.iter().map(|group| group.bearers.len()).max().unwrap_or(1);
            let mut targets = Vec::new();
            let pools = layout.chunk_by(|one, next| one.pool == next.pool);
            for batch in pools.flat_map(|it| it.chunks(BATCH.min(BATCH_SUBCHANNELS / reach))) {
                stop_if(interrupted)?;
                let pool = &self.made[batch[0].pool];
                let groups = (batch.iter().zip(targets.len()..))
                    .map(|(it, index)| group(scenario, pool, it, index, ports));
                targets.extend(create_groups(&mut client, groups.collect()).await?);
                let mut rest = batch.iter().flat_map(|it| listeners(pool, it, ports)).peekable();
                while rest.peek().is_some() {
                    stop_if(interrupted)?;
                    let listeners = rest.by_ref().take(BATCH).collect();
                    let put =
                        client.batch_put_listeners(api::BatchPutListenersRequest { listeners });
                    put.await.map_err(refused).context("creating listeners")?;
                }
            }
            Ok(targets)
        })
    }

    /// Makes one more pool, empty, and returns its ID.
    pub(super) async fn add(
        &mut self,
        client: &mut ControlClient,
        address: Option<IpAddr>,
        tester: IpAddr,
    ) -> Result<String> {
        let id = format!("{}-{}", self.stem, self.made.len() + 1);
        self.made.push(id.clone());
        let address = address.as_ref().map(IpAddr::to_string).unwrap_or_default();
        let pool = Some(api::Pool { id: id.clone(), address, ..Default::default() });
        let made = client.create_pool(api::CreatePoolRequest { pool }).await;
        let made = made.map_err(refused).context("creating a pool")?.into_inner();
        check_reach(made.address.parse()?, tester)?;
        Ok(id)
    }

    /// Removes it all. If something is left, it says so and gives a failed check.
    pub(super) fn finish(&mut self, progress: &ProgressBar) -> Option<Check> {
        progress.set_message("removing");
        let error = self.remove().err()?;
        progress.suspend(|| eprintln!("mbms-perf: {error:#}"));
        Some(Check::new("removal", "pools left", "none", false))
    }

    fn remove(&mut self) -> Result<()> {
        let mut left = std::mem::take(&mut self.made);
        if left.is_empty() {
            return Ok(());
        }
        let removed = self.control.call(async |client| {
            while let Some(pool) = left.last() {
                remove_pool(client.clone(), pool).await?;
                left.pop();
            }
            Ok(())
        });
        removed.with_context(|| {
            let left = left.join(", ");
            format!("these pools may be left; delete them and their contents with mbmsctl: {left}")
        })
    }
}

impl Drop for ProvisionedPools<'_> {
    fn drop(&mut self) {
        if let Err(error) = self.remove() {
            eprintln!("mbms-perf: {error:#}");
        }
    }
}

fn check_reach(gateway: IpAddr, tester: IpAddr) -> Result<()> {
    ensure!(
        gateway.is_loopback() == tester.is_loopback() && gateway.is_ipv4() == tester.is_ipv4(),
        "the gateway receives at {gateway} and the tester at {tester}, which cannot reach each \
         other; set --address or --gateway-address"
    );
    Ok(())
}

pub(crate) async fn create_bearers(
    client: &ControlClient,
    bearers: impl Iterator<Item = api::Bearer>,
) -> Result<()> {
    let calls = bearers.map(|bearer| {
        let (mut client, request) =
            (client.clone(), api::CreateBearerRequest { bearer: Some(bearer) });
        async move { client.create_bearer(request).await.map(drop) }
    });
    all(calls).await.context("creating bearers")
}

/// Returns where each receives.
pub(crate) async fn create_groups(
    client: &mut ControlClient,
    groups: Vec<api::Group>,
) -> Result<Vec<SocketAddr>> {
    let wanted = groups.len();
    let made = client.batch_create_groups(api::BatchCreateGroupsRequest { groups }).await;
    let made = made.map_err(refused).context("creating groups")?.into_inner().groups;
    ensure!(made.len() == wanted, "the gateway made only some groups");
    made.iter().map(address_of).collect()
}

async fn remove_pool(mut client: ControlClient, id: &str) -> Result<()> {
    match client.get_pool(api::GetPoolRequest { id: id.into() }).await {
        Err(status) if status.code() == Code::NotFound => return Ok(()),
        found => found.map_err(refused)?,
    };
    let (pool, page_size, allow_missing) = (|| id.to_owned(), BATCH as i32, true);
    loop {
        let page = api::ListGroupsRequest { pool: pool(), page_size, ..Default::default() };
        let groups = client.list_groups(page).await.map_err(refused)?.into_inner().groups;
        if groups.is_empty() {
            break;
        }
        all(groups.into_iter().map(|api::Group { id, .. }| {
            let request = api::DeleteGroupRequest { id, pool: pool(), allow_missing };
            let mut client = client.clone();
            async move { client.delete_group(request).await.map(drop) }
        }))
        .await?;
    }
    loop {
        let page = api::ListBearersRequest { pool: pool(), page_size, ..Default::default() };
        let bearers = client.list_bearers(page).await.map_err(refused)?.into_inner().bearers;
        if bearers.is_empty() {
            break;
        }
        all(bearers.into_iter().map(|api::Bearer { id, .. }| {
            let request = api::DeleteBearerRequest { id, pool: pool(), allow_missing };
            let mut client = client.clone();
            async move { client.delete_bearer(request).await.map(drop) }
        }))
        .await?;
    }
    let deleted = client.delete_pool(api::DeletePoolRequest { id: pool(), allow_missing }).await;
    deleted.map(drop).map_err(refused)
}

/// After a failure it starts no more calls, and waits for the rest, so none outlives the removal.
async fn all<F>(mut calls: impl Iterator<Item = F>) -> Result<()>
where
    F: Future<Output = Result<(), Status>> + Send + 'static,
{
    let (mut running, mut outcome) = (JoinSet::new(), Ok(()));
    loop {
        if outcome.is_ok() {
            running.extend(calls.by_ref().take(CALLS_AT_ONCE - running.len()));
        }
        let Some(ended) = running.join_next().await else { return outcome.map_err(refused) };
        outcome = outcome.and(ended?);
    }
}

fn bearer(scenario: &Scenario, pool: &str, index: usize, ports: TesterPorts) -> api::Bearer {
    let (bitrate, signalling_bitrate) = scenario.bitrates();
    api::Bearer {
        max_groups: scenario.groups_per_bearer(),
        max_bursts: Some(scenario.slots),
        bitrate,
        signalling_bitrate,
        ..tunnelled_bearer(pool, index, ports.bearer(index))
    }
}

/// A bearer whose packets come back to the tester at `to`. Its size is left to the caller.
pub(crate) fn tunnelled_bearer(pool: &str, index: usize, to: SocketAddr) -> api::Bearer {
    api::Bearer {
        id: names::bearer_id(index),
        pool: pool.into(),
        // 001 01 is the PLMN of test networks.
        tmgi: format!("{:06x}00f110", index + 1),
        multicast: names::multicast(index).to_string(),
        egress: Some(api::Egress {
            kind: api::EgressKind::Mb2u.into(),
            to: to.to_string(),
            // The bit rate counts the inner headers, so they are IPv4 whatever the tunnel is.
            inner_source: "192.0.2.1".into(),
            ..Default::default()
        }),
        ..Default::default()
    }
}

fn group(
    scenario: &Scenario,
    pool: &str,
    group: &Group,
    index: usize,
    ports: TesterPorts,
) -> api::Group {
    let time = |time: Duration| time.try_into().ok();
    api::Group {
        // A search for the loss-free rate must not meet the group's own limit.
        max_packet_rate: 1_000_000,
        id: group.name.clone(),
        pool: pool.into(),
        uri: names::uri(index),
        bearers: group.bearers.iter().copied().map(names::bearer_id).collect(),
        priority: group.class.priority,
        server: vec![ports.server().to_string()],
        // One port keeps a burst's floor messages in order with its voice.
        mux: true,
        timers: Some(Box::new(api::Timers {
            replay_taken: time(scenario.replay_taken),
            replay_idle: time(scenario.replay_idle),
            map: time(scenario.map),
            // No conversation ends and no burst lapses, whatever the gateway's own timers are.
            conversation: time(scenario.duration + Duration::from_secs(120)),
            burst: time(Duration::from_secs(4)),
            ..Default::default()
        })),
        ..Default::default()
    }
}

fn listeners(pool: &str, group: &Group, ports: TesterPorts) -> impl Iterator<Item = api::Listener> {
    let on_unicast = group.class.unicast_listeners as usize;
    (0..on_unicast + group.class.listeners as usize).map(move |index| api::Listener {
        user: format!("sip:{}.{index}@load.invalid", group.name),
        group: group.name.clone(),
        pool: pool.into(),
        media: ports.listener(index).to_string(),
        bearers: Vec::from_iter((index >= on_unicast).then(|| names::bearer_id(group.bearers[0]))),
        ..Default::default()
    })
}
