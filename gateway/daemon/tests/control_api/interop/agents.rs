//! Routing and recovery, with freeDiameter between the gateway and emulated BM-SCs.

use std::collections::BTreeSet;

use mbms_control_api::v1::*;
use mbms_perf::bmsc::{Action, Emulator, Settings};
use mbms_perf::site::Host;

use super::relay::{Plan, Relay, Transport};
use super::{ORIGIN_HOST, installed, plain_bearer, rig_in_namespaces};
use crate::rig::{Rig, eventually};

const REALM: &str = "carrier.example";
const EAST: &str = "east.carrier.example";
const WEST: &str = "west.carrier.example";
const AGENTS: [&str; 2] = ["first.agents.example", "second.agents.example"];
const PATIENT: &str = r#"timeout = "20s""#;

#[tokio::test]
async fn two_bmscs_behind_one_agent_share_one_connection() {
    let Some(mut rig) = rig() else { return };
    let (east, west) = (bmsc(&rig, EAST, 1), bmsc(&rig, WEST, 1000));
    let agent = agent(&rig, 0, &[(EAST, &east), (WEST, &west)], "").await;
    let section = |id, host| section(id, &[&agent], &format!("{PATIENT}\nhost = \"{host}\""));
    rig.file.resources = section("carrier", EAST) + &section("west", WEST);
    rig.restart();
    rig.api.create_bearer(plain_bearer()).await.unwrap();
    rig.api.create_bearer(Bearer { bmsc: "west".into(), ..bearer(1) }).await.unwrap();
    agreed(&rig, &[&east, &west], 2).await;

    // Each notice must find the link of its own BM-SC.
    for (node, activations) in [(&west, [1, 2]), (&east, [2, 2])] {
        tell(node, "terminate");
        agreed(&rig, &[&east, &west], 2).await;
        assert_eq!([&east, &west].map(|node| asked(node, Action::Activate)), activations);
    }
    let greeting = format!("Connected to '{ORIGIN_HOST}'");
    assert_eq!(agent.log().matches(&greeting).count(), 1);
    rig.air.assert_carries(&rig.add_group("fire").await);
}

#[tokio::test]
async fn each_tmgi_is_addressed_at_the_node_of_the_realm_that_gave_it() {
    const BEARERS: usize = 12;
    let Some(mut rig) = rig() else { return };
    let nodes = [&bmsc(&rig, EAST, 1), &bmsc(&rig, WEST, 1000)];
    tell(nodes[1], "counter 5");
    let spread = r#"LoadExtension = "rt_randomize.fdx";"#;
    let agent = agent(&rig, 0, &[(EAST, nodes[0]), (WEST, nodes[1])], spread).await;
    configure(&mut rig, &[&agent], &format!("{PATIENT}\nheartbeat = \"100ms\""));
    let (mut count, total) = (0, |action| nodes.map(|it| asked(it, action)).iter().sum::<u64>());
    while count < BEARERS || nodes.iter().any(|node| node.status().leases.is_empty()) {
        assert!(count < 100, "the agent does not spread requests");
        rig.api.create_bearer(bearer(count)).await.unwrap();
        count += 1;
    }
    agreed(&rig, &nodes, count).await;
    assert_eq!([Action::Allocate, Action::Activate].map(total), [count as u64; 2]);

    // One node's restart leaves the other's bearers alone.
    let kept = held(nodes[0]);
    tell(nodes[1], "restart");
    agreed(&rig, &nodes, count).await;
    assert!(held(nodes[0]).is_superset(&kept));
    for number in 0..count {
        rig.api.delete_bearer(&bearer(number).id).await.unwrap();
    }
    agreed(&rig, &nodes, 0).await;
}

#[tokio::test]
async fn a_bearer_whose_end_was_lost_while_the_agent_answered_3002_comes_back() {
    let Some(mut rig) = rig() else { return };
    let east = bmsc(&rig, EAST, 1);
    let agent = agent(&rig, 0, &[(EAST, &east)], "").await;
    // With no heartbeats to miss, one refused request is the gateway's only clue.
    configure(&mut rig, &[&agent], &format!("{PATIENT}\nheartbeat = \"1h\""));
    rig.api.create_bearer(plain_bearer()).await.unwrap();
    let group = rig.add_group("fire").await;

    tell(&east, "offline");
    tell(&east, "terminate");
    agent.expect_log(&format!("'STATE_OPEN'\t-> 'STATE_CLOSED'\t'{EAST}'")).await;
    let refusal = rig.api.create_bearer(bearer(1)).await.unwrap_err();
    assert!(refusal.message().contains("3002"), "{refusal:?}");
    tell(&east, "normal");
    eventually("delivery", async || rig.api.create_bearer(bearer(1)).await.is_ok()).await;
    agreed(&rig, &[&east], 2).await;
    rig.air.assert_carries(&group);
}

#[tokio::test]
async fn an_agent_that_swallows_requests_is_passed_over_from_then_on() {
    let Some(mut ways) = TwoWays::start("swallow").await else { return };
    ways.connect("timeout = \"2s\"\nheartbeat = \"1h\"").await;
    ways.rig.api.create_bearer(bearer(0)).await.unwrap();
    let swallowed = ways.dead_end.traffic().turned_away;
    assert!(swallowed > 0);
    for number in 1..4 {
        ways.rig.api.create_bearer(bearer(number)).await.unwrap();
    }
    // A heartbeat may try the first agent again, but none of those six requests.
    assert!(ways.dead_end.traffic().turned_away <= swallowed + 1);
    agreed(&ways.rig, &[&ways.bmsc], 4).await;
}

#[tokio::test]
async fn after_3003_the_second_agent_is_tried() {
    assert_second_agent_is_tried("answer 3003").await;
}

#[tokio::test]
async fn after_3005_the_second_agent_is_tried() {
    assert_second_agent_is_tried("answer 3005").await;
}

#[tokio::test]
async fn a_redirect_to_the_second_agent_is_followed() {
    assert_second_agent_is_tried(&format!("answer 3006 {}", AGENTS[1])).await;
}

async fn assert_second_agent_is_tried(quirk: &str) {
    let Some(mut ways) = TwoWays::start(quirk).await else { return };
    ways.connect(PATIENT).await;
    ways.rig.api.create_bearer(plain_bearer()).await.unwrap();
    assert!(ways.dead_end.traffic().turned_away > 0);
    agreed(&ways.rig, &[&ways.bmsc], 1).await;
    ways.rig.air.assert_carries(&ways.rig.add_group("fire").await);
}

/// Two agents, of which only the second leads to the BM-SC.
struct TwoWays {
    rig: Rig,
    agents: [Relay; 2],
    /// What the first agent takes for the BM-SC.
    dead_end: Emulator,
    bmsc: Emulator,
}

impl TwoWays {
    async fn start(quirk: &str) -> Option<Self> {
        let rig = rig()?;
        let (dead_end, bmsc) = (bmsc(&rig, EAST, 1), bmsc(&rig, EAST, 1));
        tell(&dead_end, quirk);
        let peers = [[(EAST, &dead_end)], [(EAST, &bmsc)]];
        let agents = tokio::join!(agent(&rig, 0, &peers[0], ""), agent(&rig, 1, &peers[1], ""));
        Some(Self { rig, agents: agents.into(), dead_end, bmsc })
    }

    /// Returns once a request has gone each way, so that the test's own find both open.
    async fn connect(&mut self, keys: &str) {
        configure(&mut self.rig, &self.agents.each_ref(), keys);
        eventually("a request to each agent", async || {
            // A link opens when a pool first needs it.
            if self.rig.api.create_bearer(bearer(99)).await.is_ok() {
                self.rig.api.delete_bearer(&bearer(99).id).await.unwrap();
            }
            self.dead_end.traffic().turned_away > 0
        })
        .await;
        self.agents[1].expect_open(ORIGIN_HOST).await;
    }
}

pub(super) fn rig() -> Option<Rig> {
    installed("freeDiameterd").then(rig_in_namespaces)?
}

/// An emulator whose bearers come out on the rig's air.
pub(super) fn bmsc(rig: &Rig, host: &str, first_tmgi: u32) -> Emulator {
    let defaults = Settings::at((rig.site.addresses.bmsc, 0).into());
    let settings = Settings { realm: REALM.into(), forward: Some(rig.air.bmsc), ..defaults };
    let quirks = [format!("identity {host}"), format!("first-tmgi {first_tmgi}")];
    let quirks = quirks.map(|line| line.parse().unwrap());
    rig.site.on(Host::BmSc, || Emulator::start_with(settings, quirks)).unwrap()
}

async fn agent(rig: &Rig, number: u16, bmscs: &[(&str, &Emulator)], more: &str) -> Relay {
    let peers: Vec<_> = bmscs.iter().map(|(host, bmsc)| (*host, bmsc.address())).collect();
    let (identity, more) = (AGENTS[usize::from(number)], &format!("TcTimer = 1;\n{more}"));
    let plan =
        Plan { identity, port: 3869 + number, transport: Transport::Tcp, peers: &peers, more };
    Relay::start(&rig.site, plan).await
}

fn section(id: &str, agents: &[&Relay], keys: &str) -> String {
    let peers: Vec<String> = agents.iter().map(|agent| agent.address.to_string()).collect();
    format!(
        r#"[[bmsc]]
id = "{id}"
peers = {peers:?}
realm = "{REALM}"
origin_realm = "mcptt.example"
reconnect = "200ms"
{keys}
"#
    )
}

fn configure(rig: &mut Rig, agents: &[&Relay], keys: &str) {
    rig.file.resources = section("carrier", agents, keys);
    rig.restart();
}

fn bearer(number: usize) -> Bearer {
    Bearer { id: format!("b{number}"), ..plain_bearer() }
}

pub(super) fn tell(bmsc: &Emulator, command: &str) {
    bmsc.act_out(command.parse().unwrap()).unwrap();
}

fn asked(bmsc: &Emulator, action: Action) -> u64 {
    bmsc.status().requests.get(&action).copied().unwrap_or(0)
}

/// Each TMGI that a BM-SC has given, with its bearers' addresses.
fn held(bmsc: &Emulator) -> BTreeSet<(String, Vec<String>)> {
    let leases = bmsc.status().leases.into_iter();
    leases
        .map(|(tmgi, it)| {
            (tmgi.to_string(), it.bearers.values().map(|it| it.address.to_string()).collect())
        })
        .collect()
}

/// Waits until the gateway has so many bearers, and the BM-SCs hold those and nothing else.
pub(super) async fn agreed(rig: &Rig, bmscs: &[&Emulator], count: usize) {
    eventually(&format!("both sides to hold {count} bearers"), async || {
        let bearers = rig.api.list_bearers(ListBearersRequest::default()).await.unwrap().bearers;
        let states = bearers.into_iter().map(|bearer| bearer.status.unwrap());
        let ours: BTreeSet<_> = states.map(|it| (it.tmgi, vec![it.destination])).collect();
        ours.len() == count && ours == bmscs.iter().flat_map(|bmsc| held(bmsc)).collect()
    })
    .await;
}
