//! A running gateway, with a client, a controlling server and a BM-SC.

use std::net::{IpAddr, SocketAddr};
use std::path::Path;
use std::time::{Duration, Instant};

use mbms_control_api::v1::*;
use mbms_perf::gateway::Gateway;
use mbms_perf::site::{Layout, Site};
use tempfile::TempDir;

use crate::air::Air;
use crate::client::{self, Client};
use crate::etcd::Etcd;
use crate::host::two_cores;

pub(crate) const PATIENCE: Duration = Duration::from_secs(30);
pub(crate) const PROGRAM: &str = env!("CARGO_BIN_EXE_mbms-gateway");

pub(crate) struct Rig {
    pub(crate) gateway: Gateway,
    /// Reaches the gateway's first listener.
    pub(crate) api: Client,
    pub(crate) air: Air,
    pub(crate) site: Site,
    pub(crate) file: File,
    pub(crate) etcd: Option<Etcd>,
}

/// The parts of the configuration file that tests vary.
#[derive(Clone)]
pub(crate) struct File {
    pub(crate) backend: &'static str,
    /// The body of `[control]`.
    pub(crate) control: String,
    pub(crate) resources: String,
}

impl Default for File {
    fn default() -> Self {
        let control = r#"listen = "127.0.0.1:0""#.into();
        Self { backend: "auto", control, resources: String::new() }
    }
}

impl Rig {
    pub(crate) fn start() -> Self {
        Self::start_with(File::default(), tempfile::tempdir().unwrap())
    }

    /// As the node `a` of a cluster, with an etcd of its own. `None` on a host without etcd.
    pub(crate) fn on_etcd() -> Option<Self> {
        let site = Site::loopback().unwrap();
        let etcd = Etcd::start(address(&site, 0), None)?;
        let (file, directory) =
            (File { resources: etcd.section("a"), ..File::default() }, etcd.home());
        let mut rig = Self::start_at(site, file, directory);
        rig.etcd = Some(etcd);
        Some(rig)
    }

    /// With the bearer `north`.
    pub(crate) async fn with_bearer() -> Self {
        let rig = Self::start();
        rig.add_bearer("north").await;
        rig
    }

    /// On loopback, except that AF_XDP gets namespaces and two workers.
    pub(crate) fn start_with(file: File, directory: TempDir) -> Self {
        let site = match file.backend {
            "af_xdp" => Site::linked(Layout { queues: 4, ..Layout::PLAIN }).unwrap(),
            _ => Site::loopback().unwrap(),
        };
        Self::start_at(site, file, directory)
    }

    pub(crate) fn start_at(site: Site, file: File, directory: TempDir) -> Self {
        let gateway =
            Gateway::start_in(directory, Path::new(PROGRAM), &site, &file.text(&site)).unwrap();
        let api = Client::to(gateway.control().next().unwrap());
        Self { gateway, api, air: Air::new(&site), site, file, etcd: None }
    }

    /// Starts the gateway again with `file`, having killed it if it still runs.
    pub(crate) fn try_restart(&mut self) -> anyhow::Result<()> {
        self.gateway.configure(&self.file.text(&self.site))?;
        self.gateway.restart(&self.site)?;
        self.api = Client::to(self.place(0));
        Ok(())
    }

    pub(crate) fn restart(&mut self) {
        self.try_restart().unwrap();
    }

    /// Has the running gateway read `file`.
    pub(crate) fn reload(&mut self) -> anyhow::Result<()> {
        self.gateway.configure(&self.file.text(&self.site))?;
        self.gateway.reload()
    }

    /// Where one of the gateway's listeners is.
    pub(crate) fn place(&self, listener: usize) -> &str {
        self.gateway.control().nth(listener).unwrap()
    }

    /// One of the gateway's addresses. The first is the default pool's.
    pub(crate) fn address(&self, number: u8) -> IpAddr {
        address(&self.site, number)
    }

    pub(crate) fn pool(&self, id: &str, address: u8) -> Pool {
        Pool { id: id.into(), address: self.address(address).to_string(), ..Default::default() }
    }

    /// Its bit rate is ample, so that no stall changes an outcome.
    pub(crate) fn bearer(&self, name: &str) -> Bearer {
        let (kind, to) = (EgressKind::Mb2u.into(), self.air.bmsc.to_string());
        Bearer {
            id: client::id(name),
            pool: client::pool(name),
            tmgi: "00000100f110".into(),
            multicast: "239.1.0.1".into(),
            bitrate: 100_000_000,
            egress: Some(Egress { kind, to, ..Default::default() }),
            ..Default::default()
        }
    }

    pub(crate) fn group(&self, name: &str, bearers: &[&str]) -> Group {
        let id = client::id(name);
        Group {
            uri: format!("sip:{id}@example.org"),
            id,
            pool: client::pool(name),
            bearers: bearers.iter().map(ToString::to_string).collect(),
            server: vec![self.site.addresses.server.to_string()],
            ..Default::default()
        }
    }

    pub(crate) async fn add_pool(&self, id: &str, address: u8) -> Pool {
        self.api.create_pool(self.pool(id, address)).await.unwrap()
    }

    pub(crate) async fn add_bearer(&self, name: &str) -> Bearer {
        self.api.create_bearer(self.bearer(name)).await.unwrap()
    }

    /// On the bearer `north` of its pool.
    pub(crate) async fn add_group(&self, name: &str) -> Group {
        self.api.create_group(self.group(name, &["north"])).await.unwrap()
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let log = self.gateway.log();
            let last: Vec<&str> = log.lines().rev().take(20).collect();
            last.iter().rev().for_each(|line| eprintln!("{line:.300}"));
        }
    }
}

impl File {
    /// Bursts outlast any test.
    pub(crate) fn text(&self, site: &Site) -> String {
        let Self { backend, control, resources } = self;
        let (address, interfaces) = (address(site, 0), site.interfaces());
        let cores = if interfaces.is_empty() { Vec::new() } else { two_cores().into() };
        format!(
            r#"[control]
{control}

[data_plane]
backend = "{backend}"
address = "{address}"
interfaces = {interfaces:?}
cores = {cores:?}

[timers]
burst = "600s"
conversation = "600s"

{resources}"#
        )
    }
}

/// On loopback each site has addresses of its own, so that gateways may allocate any port and
/// find it free again after a restart.
pub(crate) fn address(site: &Site, number: u8) -> IpAddr {
    if !site.interfaces().is_empty() {
        return site.addresses.gateway[usize::from(number)];
    }
    let [high, low] = site.addresses.first_port.to_be_bytes();
    [127, high, low, number + 1].into()
}

/// Where a group receives.
pub(crate) fn port_of(group: &Group) -> SocketAddr {
    SocketAddr::new(group.address.parse().unwrap(), group.port.try_into().unwrap())
}

pub(crate) async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !holds().await {
        assert!(Instant::now() < deadline, "waited in vain for {what}");
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}

/// A number that the environment may change, for a longer run.
pub(crate) fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().expect(name))
}
