//! Members that are given by name, and certificates that are renewed.

use std::net::SocketAddr;
use std::path::Path;

use mbms_perf::gateway::Gateway;
use mbms_perf::site::Site;

use super::member::EtcdMember;
use super::unicast_group;
use crate::authority::{Authority, GATEWAY};
use crate::client::assert_says;
use crate::cluster::wait_for_owner;
use crate::rig::{File, PROGRAM, Rig, eventually};

fn localhost() -> SocketAddr {
    ([127, 0, 0, 1], 0).into()
}

#[tokio::test]
async fn a_name_that_does_not_resolve_costs_only_its_member_and_a_reload_changes_the_members() {
    let Some(etcd) = EtcdMember::start(localhost(), "", None) else { return };
    // Too long for a label of the DNS, so no server is asked.
    let (unknown, known) =
        (format!("'{}:2379'", "x".repeat(70)), format!("'localhost:{}'", etcd.address.port()));
    let section = |members: &str| format!("[cluster]\nnode = 'a'\netcd = [{members}]\n");
    let file = File { resources: section(&format!("{unknown}, {known}")), ..File::default() };
    let mut rig = Rig::start_with(file, tempfile::tempdir().unwrap());
    rig.add_bearer("north").await;

    rig.file.resources = section(&unknown);
    assert_says(rig.reload().unwrap_err(), "check `cluster.etcd`");
    rig.add_bearer("south").await;
    rig.file.resources = section(&format!("'{}'", etcd.address));
    rig.reload().unwrap();
    rig.add_bearer("east").await;
    rig.file.resources += "lease = '5s'";
    assert_says(rig.reload().unwrap_err(), "cannot change while the gateway runs");
}

#[tokio::test]
async fn a_reload_takes_renewed_certificates_toward_etcd_and_the_other_nodes() {
    let (old, new) = (Authority::new(), Authority::new());
    let flags = "--quota-backend-bytes 100000000";
    let Some(mut etcd) = EtcdMember::start(localhost(), flags, Some(&old)) else { return };
    let control = r#"listen = ["unix:api", "127.0.0.1:0"]
        tls = { certificate = "own.pem", key = "own.key", client_ca = "ca.pem" }
        client = [{ name = "gateway", role = "writer", pools = ["*"] }]"#;
    let (port, names) = (etcd.address.port(), [GATEWAY, "127.0.0.1"]);
    let node = |name: &str, authority: &Authority| {
        let resources = format!(
            "[metrics]\nlisten = '127.0.0.1:0'\n[cluster]\nnode = '{name}'\netcd = ['localhost:{port}']\n\
             tls = {{ ca = 'ca.pem', certificate = 'own.pem', key = 'own.key' }}"
        );
        let home = tempfile::tempdir().unwrap();
        authority.install_for(home.path(), &names);
        (File { control: control.into(), resources, ..File::default() }, home)
    };
    let (file, home) = node("a", &old);
    let mut rig = Rig::start_at(Site::loopback().unwrap(), file, home);
    wait_for_owner(&rig.api, "default", "a").await;
    let has_quota = async || rig.scrape().0.contains("mbms_etcd_quota_bytes 100000000");
    eventually("the quota", has_quota).await;

    etcd.restart_under(&new);
    let is_cut_off = async || !rig.api.get_status().await.unwrap().cluster_error.is_empty();
    eventually("the loss to show", is_cut_off).await;
    new.install_for(rig.gateway.directory(), &names);
    eventually("a reload", async || rig.reload().is_ok()).await;
    let group = unicast_group(&rig, "g");
    eventually("a change", async || rig.api.create_group(group.clone()).await.is_ok()).await;

    let (file, home) = node("b", &new);
    let _b = Gateway::start_in(home, Path::new(PROGRAM), &rig.site, &file.text(&rig.site)).unwrap();
    rig.api.move_pool("default", "b").await.unwrap();
    rig.api.get_group("g").await.unwrap();
}
