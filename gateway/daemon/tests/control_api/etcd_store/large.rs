//! Changes that are more than etcd takes in one transaction.

use mbms_control_api::v1::*;
use nix::sys::resource::{Resource, getrlimit};
use prost::Message;
use tonic::Code;

use super::{export, import, node_on_etcd, unicast_group};
use crate::client::assert_refused;
use crate::cluster::wait_for_owner;
use crate::rig::{Rig, eventually};

/// So that a busy host does not cost a node its pools in mid-test.
const LONG_LEASE: &str = "lease = '6s'\n";

#[tokio::test]
async fn a_batch_over_a_hundred_pools_succeeds_and_one_over_more_is_refused_alone() {
    let Some((rig, _etcd)) = node_on_etcd("", LONG_LEASE).await else { return };
    for number in 1..=130 {
        rig.add_pool(&format!("p{number}"), number).await;
    }
    for number in 1..=130 {
        wait_for_owner(&rig.api, &format!("p{number}"), "a").await;
    }
    let batch = |pools: u32, each: u32| {
        let names = (1..=pools).flat_map(|pool| (0..each).map(move |it| format!("p{pool}/g{it}")));
        rig.api.batch_create_groups(names.map(|name| unicast_group(&rig, &name)).collect())
    };
    assert_refused(batch(130, 1).await, Code::ResourceExhausted, "make it in parts");
    assert_refused(rig.api.get_group("p1/g0").await, Code::NotFound, "g0");
    assert_eq!(batch(100, 10).await.unwrap().groups.len(), 1000);
    assert_eq!(rig.api.get_status().await.unwrap().store_error, "");
}

#[tokio::test]
async fn a_pool_is_stored_in_parts_as_small_as_etcd_needs() {
    let flags = "--max-request-bytes 16384";
    let server = "127.0.0.1:9";
    let groups = (0..600).map(|number| {
        format!("[[group]]\nid='g{number}'\nuri='sip:g{number}@example.org'\ndelivery='unicast'\nserver='{server}'\n")
    });
    let Some((_rig, etcd)) = node_on_etcd(flags, &groups.collect::<String>()).await else { return };
    assert_eq!(etcd.count("state/groups/").await, 600);
}

/// The entries of so many groups like this one.
fn copies(group: &Group, count: u32) -> impl Iterator<Item = BackupEntry> {
    (0..count).map(move |number| {
        let (id, uri) = (format!("g{number}"), format!("sip:g{number}@example.org"));
        let key = format!("groups/default/{id}");
        let copy = Group { id, uri, port: 10_000 + number, ..group.clone() };
        BackupEntry { key, value: copy.encode_to_vec() }
    })
}

/// A group as it is stored, and the state once that has been deleted.
async fn model(rig: &Rig) -> (Group, Vec<BackupEntry>) {
    let group = rig.api.create_group(unicast_group(rig, "model")).await.unwrap();
    rig.api.delete_group("model").await.unwrap();
    (group, export(&rig.api).await)
}

#[tokio::test]
async fn a_backup_of_20_000_groups_is_imported_once_no_node_of_the_first_release_is_left() {
    let Some((rig, etcd)) = node_on_etcd("", LONG_LEASE).await else { return };
    // Each group has a socket.
    let count = (getrlimit(Resource::RLIMIT_NOFILE).unwrap().1 * 9 / 10).min(20_000) as u32;
    let (group, mut backup) = model(&rig).await;
    backup.extend(copies(&group, count));

    etcd.add_node("old", &[]).await;
    assert_refused(import(&rig.api, &backup).await, Code::FailedPrecondition, "node old");
    assert_eq!(etcd.count("state/groups/").await, 0);
    etcd.delete("live/nodes/old").await;
    etcd.put("import/chunks/99999999", b"abandoned").await;
    import(&rig.api, &backup).await.unwrap();
    assert_eq!(etcd.count("state/groups/").await, i64::from(count));
    assert_eq!(etcd.count("import/").await, 0);
    let last = format!("g{}", count - 1);
    eventually("the last group", async || rig.api.get_group(&last).await.is_ok()).await;
}

#[tokio::test]
async fn an_import_whose_node_died_counts_for_nothing_before_its_commit_and_is_finished_after() {
    let Some((mut rig, etcd)) = node_on_etcd("", "").await else { return };
    let entries: Vec<_> = copies(&model(&rig).await.0, 4).collect();
    for (number, entries) in entries.chunks(2).enumerate() {
        // A chunk has the form of a backup's part.
        let chunk = BackupPart { entries: entries.into(), sha256: Vec::new() };
        etcd.put(&format!("import/chunks/{number:08}"), &chunk.encode_to_vec()).await;
    }
    assert!(export(&rig.api).await.iter().all(|entry| !entry.key.starts_with("groups/")));

    rig.gateway.kill().unwrap();
    etcd.put("import/committed", b"").await;
    rig.restart();
    wait_for_owner(&rig.api, "default", "a").await;
    assert_eq!(rig.api.groups("").await.len(), 4);
    assert_eq!(etcd.count("import/").await, 0);
}
