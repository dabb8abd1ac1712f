//! An etcd that has lost its state, is full, or hangs.

use etcd_client::GetOptions;
use mbms_control_api::v1::{Delivery, Group, Pool};
use mbms_perf::site::Host;
use nix::sys::signal::Signal;
use tempfile::TempDir;

use super::network::NODES;
use super::rig::{Fault, POOL, Plan, Rig, Shape, let_it_be_saved};
use crate::client::assert_says;
use crate::cluster::wait_for_owner;
use crate::rig::{PATIENCE, eventually};

/// Runs `work` with a client of the test's own, in etcd's namespace.
fn at_etcd<T: Send>(
    rig: &Rig,
    work: impl AsyncFnOnce(etcd_client::Client) -> Result<T, etcd_client::Error> + Send,
) -> Result<T, etcd_client::Error> {
    let endpoint = rig.etcd().address.to_string();
    rig.site(0).on(Host::Server, || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let call = async { work(etcd_client::Client::connect([endpoint], None).await?).await };
        runtime
            .block_on(async { tokio::time::timeout(PATIENCE, call).await })
            .expect("an answer from etcd")
    })
}

fn is_stored(rig: &Rig, group: &Group) -> bool {
    let everything = Some(GetOptions::new().with_all_keys());
    let uri = group.uri.as_bytes();
    at_etcd(rig, async |mut etcd| etcd.get("", everything).await).is_ok_and(|stored| {
        stored.kvs().iter().any(|entry| entry.value().windows(uri.len()).any(|part| part == uri))
    })
}

/// For an etcd that has only just come back. A change that is refused may be made all the same.
async fn add_group_patiently(rig: &Rig, id: &str) -> Group {
    eventually("a change", async || {
        drop(rig.api().create_group(rig.group(id)).await);
        rig.api().get_group(id).await.is_ok() && is_stored(rig, &rig.group(id))
    })
    .await;
    rig.api().get_group(id).await.unwrap()
}

async fn nothing_is_lost_when_etcd_returns_with(
    mut rig: Rig,
    copy: impl Fn(&Rig) -> Option<TempDir>,
) {
    let early = rig.provision(POOL).await;
    // With three pools, one node has several to claim and to store again.
    let mut others = Vec::new();
    for (number, id) in [(1, "fire"), (2, "police")] {
        let address = rig.pool_address(number).to_string();
        rig.api().create_pool(Pool { id: id.into(), address, ..Default::default() }).await.unwrap();
        rig.wait_until_served(id).await;
        let group = Group {
            delivery: Delivery::Unicast.into(),
            bearers: Vec::new(),
            ..rig.group(&format!("{id}/{id}-1"))
        };
        others.push(rig.api().create_group(group).await.unwrap());
    }
    let deleted = rig.add_group("deleted").await;
    rig.owner_and_standby(POOL).await;
    let copy = copy(&rig);
    let late = add_group_patiently(&rig, "late").await;
    rig.api().delete_group("deleted").await.unwrap();
    assert!(is_stored(&rig, &late) && !is_stored(&rig, &deleted));
    let voice = rig.peers.talk(&late);
    let first = rig.peers.hear(&voice).await;

    let mut etcd = rig.etcd.take().unwrap();
    rig.site(0).on(Host::Server, || etcd.restart_from(copy.as_ref()));
    rig.etcd = Some(etcd);
    eventually("the groups in etcd", async || is_stored(&rig, &early) && is_stored(&rig, &late))
        .await;
    eventually("the other pools", async || others.iter().all(|group| is_stored(&rig, group))).await;
    rig.owner_and_standby(POOL).await;
    add_group_patiently(&rig, "new").await;
    let_it_be_saved().await;
    rig.peers.assert_whole(&voice, first).await;
    drop(voice);
    let groups = rig.api().groups(POOL).await;
    assert_eq!(Vec::from_iter(groups.iter().map(|group| &*group.id)), ["g", "late", "new"]);

    let heir = rig.suffer(Fault::Crash).await;
    assert_serves(&rig, &groups).await;
    rig.kill(heir);
    (0..rig.nodes.len()).for_each(|node| rig.restart(node));
    rig.wait_until_served(POOL).await;
    assert_serves(&rig, &groups).await;
}

async fn assert_serves(rig: &Rig, groups: &[Group]) {
    assert_eq!(rig.api().groups(POOL).await, groups);
    for group in groups {
        rig.peers.assert_served(group).await;
    }
}

#[tokio::test]
async fn an_etcd_that_comes_back_empty_costs_no_frame_and_no_group() {
    let Some(rig) = Rig::start(Shape::Ipv4).await else { return };
    nothing_is_lost_when_etcd_returns_with(rig, |_| None).await;
}

#[tokio::test]
async fn an_etcd_that_comes_back_older_costs_no_frame_and_no_group() {
    let Some(rig) = Rig::start(Shape::Ipv4).await else { return };
    nothing_is_lost_when_etcd_returns_with(rig, |rig| Some(rig.etcd().copy_data())).await;
}

#[tokio::test]
async fn a_full_etcd_is_reported_and_voice_still_fails_over() {
    let plan = Plan { etcd_flags: "--quota-backend-bytes 2000000", ..Plan::IPV4 };
    let Some(mut rig) = Rig::start_with(plan).await else { return };
    let voice = rig.peers.talk(&rig.provision(POOL).await);
    rig.peers.hear(&voice).await;
    let (owner, _) = rig.owner_and_standby(POOL).await;
    let filled = at_etcd(&rig, async |mut etcd| {
        for number in 0..1000 {
            etcd.put(format!("/junk/{number}"), vec![0; 100_000], None).await?;
        }
        Ok(())
    });
    assert_says(filled.unwrap_err(), "database space exceeded");
    for node in &rig.nodes {
        let complaint = async || node.api.get_status().await.unwrap().cluster_error;
        eventually("a word that etcd is full", async || complaint().await.contains("full")).await;
    }
    rig.kill(owner);
    rig.peers.hear(&voice).await;
}

#[tokio::test]
async fn a_group_newer_than_the_standby_is_served_after_a_crash_without_etcd() {
    let Some(mut rig) = Rig::start(Shape::Ipv4).await else { return };
    let early = rig.provision(POOL).await;
    rig.owner_and_standby(POOL).await;
    let late = rig.add_group("late").await;
    rig.peers.assert_served(&late).await;
    let_it_be_saved().await;
    let (owner, standby) = rig.owner_and_standby(POOL).await;
    rig.etcd().signal(Signal::SIGSTOP);
    rig.kill(owner);
    rig.peers.assert_served(&early).await;
    let voice = rig.peers.talk(&late);
    let first = rig.peers.hear(&voice).await;

    rig.etcd().signal(Signal::SIGCONT);
    wait_for_owner(rig.api(), POOL, NODES[standby]).await;
    rig.peers.assert_whole(&voice, first).await;
}
