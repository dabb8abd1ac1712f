//! The store in etcd at its edges: large, full, hung, renewed, and shared with other releases.

mod connections;
mod gaps;
mod large;
mod member;
mod releases;
mod reports;
mod space;

use std::path::Path;

use mbms_control_api::v1::*;
use mbms_perf::gateway::Gateway;
use mbms_perf::site::Site;
use sha2::{Digest, Sha256};

use self::member::EtcdMember;
use crate::client::{Answer, Client};
use crate::cluster::wait_for_owner;
use crate::rig::{File, PROGRAM, Rig, address};

/// The node `a`, which serves the default pool, and an etcd with these flags. `more` continues
/// `[cluster]`.
async fn node_on_etcd(flags: &str, more: &str) -> Option<(Rig, EtcdMember)> {
    let site = Site::loopback().unwrap();
    let etcd = EtcdMember::start((address(&site, 0), 2379).into(), flags, None)?;
    let resources = format!("[cluster]\nnode = 'a'\netcd = ['{}']\n{more}", etcd.address);
    let rig =
        Rig::start_at(site, File { resources, ..File::default() }, tempfile::tempdir().unwrap());
    wait_for_owner(&rig.api, "default", "a").await;
    Some((rig, etcd))
}

/// Another node with the same file.
fn join(rig: &Rig, node: &str) -> (Gateway, Client) {
    let file = rig.file.text(&rig.site).replace("node = 'a'", &format!("node = '{node}'"));
    let gateway = Gateway::start(Path::new(PROGRAM), &rig.site, &file).unwrap();
    let api = Client::to(gateway.control().next().unwrap());
    (gateway, api)
}

fn unicast_group(rig: &Rig, name: &str) -> Group {
    Group { delivery: Delivery::Unicast.into(), mux: true, ..rig.group(name, &[]) }
}

async fn export(api: &Client) -> Vec<BackupEntry> {
    let mut parts = api.raw().export_state(ExportStateRequest {}).await.unwrap().into_inner();
    let mut entries = Vec::new();
    while let Some(part) = parts.message().await.unwrap() {
        entries.extend(part.entries);
    }
    entries
}

async fn import(api: &Client, entries: &[BackupEntry]) -> Answer<()> {
    let mut digest = Sha256::new();
    for field in entries.iter().flat_map(|entry| [entry.key.as_bytes(), &entry.value]) {
        digest.update((field.len() as u32).to_be_bytes());
        digest.update(field);
    }
    let parts =
        entries.chunks(1000).map(|part| BackupPart { entries: part.into(), sha256: Vec::new() });
    let last = BackupPart { entries: Vec::new(), sha256: digest.finalize().to_vec() };
    let requests: Vec<_> =
        parts.chain([last]).map(|it| ImportStateRequest { part: Some(it) }).collect();
    api.raw().import_state(futures_util::stream::iter(requests)).await.map(drop)
}
