//! etcd's history is compacted, and an etcd that fills up says so.

use etcd_client::{AlarmAction, AlarmType, GetOptions};
use tonic::Code;

use super::{export, node_on_etcd, unicast_group};
use crate::client::{assert_refused, assert_says};
use crate::rig::eventually;

const QUOTA: &str = "--quota-backend-bytes 4194304";
const METRICS: &str = "[metrics]\nlisten = '127.0.0.1:0'\n";

#[tokio::test]
async fn history_is_compacted_once_it_takes_a_quarter_of_the_quota() {
    let Some((_rig, etcd)) = node_on_etcd(QUOTA, "").await else { return };
    etcd.put("padding", b"first").await;
    let first = GetOptions::new().with_revision(etcd.get("padding").await.mod_revision());
    for _ in 0..15 {
        etcd.put("padding", &[0; 100_000]).await;
    }
    eventually("a compaction", async || {
        let old = etcd.client().await.get("/mbms/padding", Some(first.clone())).await;
        old.is_err_and(|error| error.to_string().contains("compacted"))
    })
    .await;
}

#[tokio::test]
async fn a_full_etcd_is_foretold_and_named_and_changes_resume_after_the_mend() {
    let more = format!("compaction = false\n{METRICS}");
    let Some((rig, etcd)) = node_on_etcd(QUOTA, &more).await else { return };
    let mut client = etcd.client().await;
    while client.put("padding", [0; 100_000], None).await.is_ok() {}
    let problem = async || rig.api.get_status().await.unwrap().cluster_error;
    eventually("the alarm", async || problem().await.contains("full")).await;
    assert_says(problem().await, "etcdctl alarm disarm");
    eventually("a warning", async || rig.gateway.log().contains("etcd is filling up")).await;
    let scrape = rig.scrape();
    assert_eq!(scrape.sum("mbms_etcd_quota_bytes", &[]), 4194304.0);
    assert!(scrape.sum("mbms_etcd_size_bytes", &[]) > 0.7 * 4194304.0);
    let create = async || rig.api.create_group(unicast_group(&rig, "g")).await;
    assert_refused(create().await, Code::ResourceExhausted, "it is full");
    assert!(!export(&rig.api).await.is_empty());

    let revision = client.status().await.unwrap().header().unwrap().revision();
    let at_once = etcd_client::CompactionOptions::new().with_physical();
    client.compact(revision, Some(at_once)).await.unwrap();
    client.defragment().await.unwrap();
    let mut member = etcd_client::AlarmOptions::new();
    member.with_member(client.status().await.unwrap().header().unwrap().member_id());
    client.alarm(AlarmAction::Deactivate, AlarmType::Nospace, Some(member)).await.unwrap();
    eventually("a change", async || create().await.is_ok()).await;
    eventually("no problem", async || problem().await.is_empty()).await;
}
