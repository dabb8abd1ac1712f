//! Provisions the real program over gRPC, kills it and starts it again, at two sizes.

use std::net::IpAddr;
use std::path::Path;
use std::time::Instant;
use std::{fs, io};

use anyhow::{Context, Result, ensure};
use futures_util::{TryStreamExt, stream};
use mbms_control_api::v1::gateway_client::GatewayClient;
use mbms_control_api::v1::*;
use mbms_perf::gateway::Gateway;
use mbms_perf::site::{Host, Layout, Site};
use tonic::transport::Channel;

const GROUPS_PER_BEARER: usize = 20;
/// Their 10,000 groups fit the ports of one address.
const BEARERS_PER_POOL: usize = 500;
const BATCH: usize = 1_000;
const CALLS_AT_ONCE: usize = 64;
const ROUNDS: usize = 5;
const COLUMNS: [&str; 6] =
    ["provision s", "singly s", "restart s", "resident MB", "restarted MB", "store MB"];

type Client = GatewayClient<Channel>;
type Figures = [f64; COLUMNS.len()];

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let sizes = if mbms_lab::privileged() {
        [1_000, 10_000]
    } else {
        println!("Without root there is no AF_XDP, and each port takes a descriptor: small sizes.");
        [10, 100]
    };
    println!("The median of {ROUNDS} rounds, then the least and the most.");
    print_row("bearers, groups", COLUMNS.map(String::from));
    let mut medians = Vec::new();
    for bearers in sizes {
        let mut rounds = Vec::new();
        for _ in 0..ROUNDS {
            rounds.push(round(bearers).await?);
        }
        let size = format!("{bearers}, {}", bearers * GROUPS_PER_BEARER);
        for (label, rank) in [(&*size, ROUNDS / 2), ("least", 0), ("most", ROUNDS - 1)] {
            print_row(label, ranked(&rounds, rank).map(|figure| format!("{figure:.3}")));
        }
        medians.push(ranked(&rounds, ROUNDS / 2));
    }
    print_row("ratio", std::array::from_fn(|c| format!("{:.1}", medians[1][c] / medians[0][c])));
    Ok(())
}

fn ranked(rounds: &[Figures], rank: usize) -> Figures {
    std::array::from_fn(|column| {
        let mut figures = Vec::from_iter(rounds.iter().map(|round| round[column]));
        figures.sort_by(f64::total_cmp);
        figures[rank]
    })
}

fn print_row(label: &str, cells: [String; COLUMNS.len()]) {
    println!("{label:>16}{}", cells.map(|cell| format!("{cell:>14}")).concat());
}

async fn round(bearers: usize) -> Result<Figures> {
    let singly = Run::start(bearers)?.provision(1).await?;
    let mut run = Run::start(bearers)?;
    let batched = run.provision(BATCH).await?;
    let resident = run.resident_bytes()?;

    run.gateway.kill()?;
    let start = Instant::now();
    run.gateway.restart(&run.site)?;
    let restart = start.elapsed().as_secs_f64();
    run.check_counts().await?;
    let store = run.gateway.directory().join("state/gateway.redb").metadata()?.len();
    let [resident, restarted, store] =
        [resident, run.resident_bytes()?, store].map(|b| b as f64 / 1e6);
    Ok([batched, singly, restart, resident, restarted, store])
}

/// A gateway that starts empty, with an address for each pool.
struct Run {
    gateway: Gateway,
    site: Site,
    addresses: Vec<IpAddr>,
    bearers: usize,
}

impl Run {
    fn start(bearers: usize) -> Result<Self> {
        let site =
            if mbms_lab::privileged() { Site::linked(Layout::PLAIN) } else { Site::loopback() }?;
        let (pools, interfaces) = (0..bearers.div_ceil(BEARERS_PER_POOL) as u8, site.interfaces());
        let (backend, addresses) = match site.namespace(Host::Gateway) {
            Some(host) => {
                let add = |pool| {
                    let address = IpAddr::from([192, 0, 2, 100 + pool]);
                    host.ip(&format!("address add {address}/24 dev {}", interfaces[0]))
                        .map(|_| address)
                };
                ("af_xdp", pools.map(add).collect::<io::Result<_>>()?)
            }
            None => ("auto", pools.map(|pool| [127, 0, 1, 1 + pool].into()).collect()),
        };
        let configuration = format!(
            "control.listen = \"unix:api\"\ndata_plane = {{ backend = {backend:?}, interfaces = {interfaces:?} }}"
        );
        // The usual place for temporary files may be in memory, where a sync costs nothing.
        let directory = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?;
        let program = Path::new(env!("CARGO_BIN_EXE_mbms-gateway"));
        let gateway = Gateway::start_in(directory, program, &site, &configuration)?;
        Ok(Self { gateway, site, addresses, bearers })
    }

    /// Makes every resource, with so many groups in a call, and returns the seconds that it took.
    async fn provision(&self, groups_per_call: usize) -> Result<f64> {
        let (client, start) = (self.connect().await?, Instant::now());
        each(self.addresses.len(), async |number| {
            let (id, address) = (pool_id(number), self.addresses[number].to_string());
            let pool = Some(Pool { id, address, ..Pool::default() });
            client.clone().create_pool(CreatePoolRequest { pool }).await.map(drop)
        })
        .await?;
        each(self.bearers, async |number| {
            let bearer = Some(self.bearer(number));
            client.clone().create_bearer(CreateBearerRequest { bearer }).await.map(drop)
        })
        .await?;
        let total = self.bearers * GROUPS_PER_BEARER;
        each(total.div_ceil(groups_per_call), async |call| {
            if groups_per_call == 1 {
                let group = Some(self.group(call));
                return client.clone().create_group(CreateGroupRequest { group }).await.map(drop);
            }
            let numbers = (call * groups_per_call..total).take(groups_per_call);
            let groups = numbers.map(|number| self.group(number)).collect();
            client.clone().batch_create_groups(BatchCreateGroupsRequest { groups }).await.map(drop)
        })
        .await?;
        let seconds = start.elapsed().as_secs_f64();
        self.check_counts().await.map(|()| seconds)
    }

    fn bearer(&self, number: usize) -> Bearer {
        let to = format!("{}:9470", self.site.addresses.bmsc);
        Bearer {
            id: format!("bearer-{number}"),
            pool: pool_id(number / BEARERS_PER_POOL),
            tmgi: format!("{number:06x}00f110"),
            multicast: format!("239.1.{}.{}", number / 256, number % 256),
            bitrate: 260_000,
            egress: Some(Egress { kind: EgressKind::Mb2u.into(), to, ..Egress::default() }),
            ..Bearer::default()
        }
    }

    fn group(&self, number: usize) -> Group {
        let bearer = number / GROUPS_PER_BEARER;
        Group {
            id: format!("group-{number}"),
            pool: pool_id(bearer / BEARERS_PER_POOL),
            uri: format!("sip:group-{number}@example.org"),
            bearers: vec![format!("bearer-{bearer}")],
            server: vec![self.site.addresses.server.to_string()],
            ..Group::default()
        }
    }

    async fn connect(&self) -> Result<Client> {
        let place = self.gateway.control().next().context("the gateway has no API")?;
        Ok(Client::connect(place.to_owned()).await?)
    }

    async fn check_counts(&self) -> Result<()> {
        let status = self.connect().await?.get_status(GetStatusRequest {}).await?.into_inner();
        let found = [status.bearers, status.groups].map(|count| count as usize);
        ensure!(found == [self.bearers, self.bearers * GROUPS_PER_BEARER], "it has {found:?}");
        Ok(())
    }

    fn resident_bytes(&self) -> Result<u64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.gateway.id()))?;
        let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:")?.strip_suffix("kB"));
        Ok(line.context("no VmRSS")?.trim().parse::<u64>()? * 1024)
    }
}

fn pool_id(number: usize) -> String {
    format!("pool-{number}")
}

async fn each(count: usize, call: impl AsyncFn(usize) -> tonic::Result<()>) -> tonic::Result<()> {
    stream::iter((0..count).map(Ok)).try_for_each_concurrent(CALLS_AT_ONCE, |n| call(n)).await
}
