//! One gateway or a pair, with the pool `default`, and the faults that befall them.

use std::net::IpAddr;
use std::path::Path;
use std::time::Duration;

use mbms_control_api::v1::*;
use mbms_perf::gateway::Gateway;
use mbms_perf::site::{Host, SERVER_INTERFACE, Site};

use super::network::{NODES, Network};
use super::peers::Peers;
use crate::client::{self, Client};
use crate::cluster::wait_for_owner;
use crate::etcd::Etcd;
use crate::rig::{PROGRAM, address, eventually};

pub(super) const POOL: &str = "default";
pub(super) const TAKEOVER: &str = "took a pool over";

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Shape {
    /// One gateway on loopback, without etcd.
    Alone,
    /// A pair whose pool has no standby, and moves by the lease.
    Loopback,
    Ipv4,
    Ipv6,
}

#[derive(Clone, Copy)]
pub(super) enum Fault {
    Move,
    Drain,
    Crash,
    KillAndRestart,
    StopAndRestart,
}

#[derive(Clone, Copy)]
pub(super) struct Plan<'a> {
    pub(super) shape: Shape,
    /// More lines for `[cluster]`.
    pub(super) settings: &'a str,
    pub(super) etcd_flags: &'a str,
    pub(super) program: &'a str,
}

impl Plan<'_> {
    pub(super) const IPV4: Self =
        Self { shape: Shape::Ipv4, settings: "", etcd_flags: "", program: PROGRAM };
}

pub(super) struct Member {
    pub(super) gateway: Gateway,
    pub(super) api: Client,
    is_running: bool,
}

pub(super) struct Rig {
    pub(super) nodes: Vec<Member>,
    pub(super) peers: Peers,
    pub(super) etcd: Option<Etcd>,
    network: Option<Network>,
    /// One for each node, or on loopback one for all.
    sites: Vec<Site>,
    settings: String,
}

impl Rig {
    pub(super) async fn start(shape: Shape) -> Option<Self> {
        Self::start_with(Plan { shape, ..Plan::IPV4 }).await
    }

    /// `None` on a host without etcd, or without root where that is needed.
    pub(super) async fn start_with(plan: Plan<'_>) -> Option<Self> {
        let (network, sites) = match plan.shape {
            Shape::Alone | Shape::Loopback => (None, vec![Site::loopback().unwrap()]),
            _ if !mbms_lab::privileged_or_skip() => return None,
            shape => {
                let (network, sites) = Network::new(shape == Shape::Ipv6);
                (Some(network), sites)
            }
        };
        let host = network.as_ref().map_or_else(|| address(&sites[0], 9), Network::etcd);
        let etcd = match plan.shape {
            Shape::Alone => None,
            _ => Some(sites[0].on(Host::Server, || Etcd::start_with(host, None, plan.etcd_flags))?),
        };
        let (peers, settings) = (Peers::new(&sites[0]), plan.settings.into());
        let mut rig = Self { nodes: Vec::new(), peers, etcd, network, sites, settings };
        rig.nodes.push(rig.launch(0, plan.program));
        if rig.etcd.is_some() {
            rig.nodes.push(rig.launch(1, plan.program));
            rig.wait_until_served(POOL).await;
        }
        Some(rig)
    }

    pub(super) fn launch(&self, node: usize, program: &str) -> Member {
        let home = self.etcd.as_ref().map_or_else(|| tempfile::tempdir().unwrap(), Etcd::home);
        let gateway =
            Gateway::start_in(home, Path::new(program), self.site(node), &self.file(node)).unwrap();
        let api = Client::to(gateway.control().next().unwrap());
        Member { gateway, api, is_running: true }
    }

    /// Bursts outlast any test.
    fn file(&self, node: usize) -> String {
        let (listen, interface) = match &self.network {
            Some(network) => {
                (network.api(node).to_string(), format!("interface = '{SERVER_INTERFACE}'"))
            }
            None => ("127.0.0.1:0".into(), String::new()),
        };
        let (address, settings) = (self.pool_address(0), &self.settings);
        let cluster = self.etcd.as_ref().map(|etcd| etcd.section(NODES[node])).unwrap_or_default();
        format!(
            "control = {{ listen = ['unix:api', '{listen}'], allow_plaintext = true }}\n\
             metrics.listen = []\n\
             data_plane = {{ backend = 'sockets', address = '{address}' }}\n\
             timers = {{ burst = '600s', conversation = '600s' }}\n\
             {cluster}{interface}\n{settings}"
        )
    }

    pub(super) fn site(&self, node: usize) -> &Site {
        self.sites.get(node).unwrap_or(&self.sites[0])
    }

    pub(super) fn network(&self) -> &Network {
        self.network.as_ref().unwrap()
    }

    pub(super) fn etcd(&self) -> &Etcd {
        self.etcd.as_ref().unwrap()
    }

    pub(super) fn pool_address(&self, pool: u8) -> IpAddr {
        self.network.as_ref().map_or_else(|| address(self.site(0), pool), |it| it.floating(pool))
    }

    /// Runs `ip` on a node's machine.
    pub(super) fn ip(&self, node: usize, arguments: &str) -> String {
        self.site(node).namespace(Host::Gateway).unwrap().ip(arguments).unwrap()
    }

    /// Of a node that runs.
    pub(super) fn api(&self) -> &Client {
        &self.nodes.iter().find(|node| node.is_running).unwrap().api
    }

    /// The bearer `north` of a pool. Its bit rate is ample, so that no stall changes an outcome.
    pub(super) fn bearer(&self, pool: &str) -> Bearer {
        let to = self.peers.add_bmsc(self.site(0));
        Bearer {
            id: "north".into(),
            pool: pool.into(),
            tmgi: "00000100f110".into(),
            multicast: if to.is_ipv6() { "ff3e::8000:1" } else { "239.1.0.1" }.into(),
            bitrate: 100_000_000,
            max_bursts: Some(8),
            egress: Some(Egress {
                kind: EgressKind::Mb2u.into(),
                to: to.to_string(),
                ..Default::default()
            }),
            ..Default::default()
        }
    }

    /// On the bearer `north` of its pool.
    pub(super) fn group(&self, name: &str) -> Group {
        Group {
            id: client::id(name),
            pool: client::pool(name),
            uri: format!("sip:{}@example.org", client::id(name)),
            bearers: vec!["north".into()],
            server: vec![self.site(0).addresses.server.to_string()],
            ..Default::default()
        }
    }

    pub(super) async fn add_group(&self, name: &str) -> Group {
        self.api().create_group(self.group(name)).await.unwrap()
    }

    /// Adds the bearer `north`, and the group `g` on it.
    pub(super) async fn provision(&self, pool: &str) -> Group {
        self.api().create_bearer(self.bearer(pool)).await.unwrap();
        self.add_group(&format!("{pool}/g")).await
    }

    pub(super) async fn wait_until_served(&self, pool: &str) {
        let request = ListGroupsRequest { pool: pool.into(), ..Default::default() };
        eventually("an owner", async || self.api().list_groups(request.clone()).await.is_ok())
            .await;
    }

    /// Waits until one node owns the pool and the other is its standby, and returns the two.
    pub(super) async fn owner_and_standby(&self, pool: &str) -> (usize, usize) {
        self.pair(pool, true).await
    }

    /// The same for a pool that may have no standby.
    pub(super) async fn owner_and_other(&self, pool: &str) -> (usize, usize) {
        self.pair(pool, false).await
    }

    async fn pair(&self, pool: &str, needs_standby: bool) -> (usize, usize) {
        let (has_pool, mut pair) = (|pools: &[String]| pools.iter().any(|id| id == pool), None);
        eventually(if needs_standby { "a standby" } else { "both nodes" }, async || {
            let nodes = self.api().list_nodes().await.unwrap_or_default().nodes;
            pair = [(0, 1), (1, 0)].into_iter().find(|&(owner, other)| {
                nodes.len() == NODES.len()
                    && has_pool(&nodes[owner].pools)
                    && (!needs_standby || has_pool(&nodes[other].standby_pools))
            });
            pair.is_some()
        })
        .await;
        pair.unwrap()
    }

    pub(super) fn kill(&mut self, node: usize) {
        self.nodes[node].gateway.kill().unwrap();
        self.nodes[node].is_running = false;
    }

    /// Having killed it if it still runs.
    pub(super) fn restart(&mut self, node: usize) {
        let (site, member) =
            (self.sites.get(node).unwrap_or(&self.sites[0]), &mut self.nodes[node]);
        member.gateway.restart(site).unwrap();
        member.api = Client::to(member.gateway.control().next().unwrap());
        member.is_running = true;
    }

    /// How many pools a node has taken for want of heartbeats, since it started.
    pub(super) fn takeovers(&self, node: usize) -> usize {
        self.nodes[node].gateway.log().matches(TAKEOVER).count()
    }

    /// Lets the fault befall the owner of a whole rig. Returns the node that then has the pool.
    pub(super) async fn suffer(&mut self, fault: Fault) -> usize {
        if let Some(dead) = self.nodes.iter().position(|node| !node.is_running) {
            self.restart(dead);
        }
        let has_standby = self.network.is_some();
        let (owner, heir) =
            if self.etcd.is_some() { self.pair(POOL, has_standby).await } else { (0, 0) };
        match fault {
            Fault::Move => drop(self.api().move_pool(POOL, NODES[heir]).await.unwrap()),
            Fault::Drain => drop(self.api().drain_node(NODES[owner], false).await.unwrap()),
            Fault::Crash => {
                let before = self.takeovers(heir);
                self.kill(owner);
                eventually("a takeover", async || !has_standby || self.takeovers(heir) > before)
                    .await;
            }
            Fault::KillAndRestart => self.restart(owner),
            Fault::StopAndRestart => {
                self.nodes[owner].gateway.stop().unwrap();
                self.restart(owner);
            }
        }
        if self.etcd.is_some() {
            wait_for_owner(self.api(), POOL, NODES[heir]).await;
        }
        heir
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        if std::thread::panicking() {
            for (name, node) in NODES.iter().zip(&self.nodes) {
                let log = node.gateway.log();
                let last: Vec<&str> = log.lines().rev().take(30).collect();
                last.iter().rev().for_each(|line| eprintln!("{name}: {line:.300}"));
            }
        }
    }
}

/// Nothing shows when a gateway has saved what it learned, so this is several times what it takes.
pub(super) async fn let_it_be_saved() {
    tokio::time::sleep(Duration::from_millis(1500)).await;
}
