//! Access that ends.

use std::time::{Duration, SystemTime};

use tonic::Code::{PermissionDenied, Unauthenticated};

use super::{FIRE, Shared, control};
use crate::authority::params;
use crate::client::assert_refused;
use crate::rig::eventually;

fn open_descriptors(shared: &Shared) -> usize {
    std::fs::read_dir(format!("/proc/{}/fd", shared.rig.gateway.id())).unwrap().count()
}

#[tokio::test]
async fn a_connection_ends_when_its_certificate_expires() {
    let shared = Shared::start().await;
    let mut brief = params("fire", &[]);
    brief.not_after = (SystemTime::now() + Duration::from_secs(6)).into();
    let fire =
        shared.authority.client_as(shared.rig.place(1), Some(shared.authority.identity(brief)));
    let mut watcher = fire.watch(Default::default()).await;
    let mut answer = Ok(());
    eventually("a refusal", async || {
        answer = fire.get_status().await.map(drop);
        answer.is_err()
    })
    .await;
    assert_refused(answer, Unauthenticated, "has expired");
    watcher.try_next().await.unwrap_err();
}

#[tokio::test]
async fn the_connections_of_a_removed_client_are_closed() {
    let mut shared = Shared::start().await;
    let (before, clients) = (open_descriptors(&shared), [(); 20].map(|()| shared.client("fire")));
    for client in &clients {
        client.get_status().await.unwrap();
    }
    assert!(open_descriptors(&shared) >= before + 20);
    shared.rig.file.control = control("");
    shared.rig.reload().unwrap();
    eventually("the connections to end", async || open_descriptors(&shared) < before + 5).await;
    shared.police.get_status().await.unwrap();
}

#[tokio::test]
async fn a_withdrawal_applies_whatever_else_is_wrong_with_the_file_and_a_grant_does_not() {
    let mut shared = Shared::start().await;
    let commented = format!("# {FIRE}");
    let visitor = FIRE.replace("name = \"fire", "name = \"visitor");
    let (demoted, moved) = (FIRE.replace("writer", "reader"), FIRE.replace("[\"fire", "[\"police"));
    for fault in ["[[group]]\nid = 'incomplete'", "[state]\ndir = 'moved'", "this is not TOML"] {
        for edit in ["", &commented, &visitor, &demoted, &moved] {
            (shared.rig.file.control, shared.rig.file.resources) = (control(edit), fault.into());
            shared.rig.reload().unwrap_err();
            for (name, pool) in [("fire", "fire"), ("fire", "police"), ("visitor", "fire")] {
                let answer = shared.client(name).end_call(&format!("{pool}/a")).await;
                assert_refused(answer, PermissionDenied, name);
            }
            shared.police.end_call("police/a").await.unwrap();

            (shared.rig.file.control, shared.rig.file.resources) = (control(FIRE), String::new());
            shared.rig.reload().unwrap();
            shared.client("fire").get_pool("fire").await.unwrap();
        }
    }
}

#[tokio::test]
async fn a_slip_in_or_near_a_client_s_entry_withdraws_nothing() {
    let mut shared = Shared::start().await;
    for (right, wrong) in [
        ("role", "rôle"),
        ("client =", "clients ="),
        ("client = [", "client = "),
        ("\"", "\u{201d}"),
    ] {
        shared.rig.file.control = control(FIRE).replace(right, wrong);
        shared.rig.reload().unwrap_err();
        shared.fire.get_pool("fire").await.unwrap();
    }
}
