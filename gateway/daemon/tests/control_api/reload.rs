//! The file's resources, and SIGHUP.

use mbms_control_api::v1::*;
use tonic::Code::{AlreadyExists, FailedPrecondition};

use crate::client::{assert_says, assert_violation};
use crate::rig::{File, Rig};

/// The bearer `north`, with these groups.
fn resources(rig: &Rig, groups: &[&str]) -> String {
    let bmsc = rig.air.bmsc;
    let mut text = format!(
        r#"[[bearer]]
id = "north"
tmgi = "00000100f110"
multicast = "239.1.0.1"
bitrate = "100000 kbit/s"
egress = {{ kind = "mb2u", to = "{bmsc}" }}
"#
    );
    for id in groups {
        text += &format!(
            r#"
[[group]]
id = "{id}"
uri = "sip:{id}@example.org"
bearers = ["north"]
server = ["127.0.0.1"]
"#
        );
    }
    text
}

fn started_with(groups: &[&str]) -> Rig {
    let mut rig = Rig::start();
    rig.file.resources = resources(&rig, groups);
    rig.restart();
    rig
}

#[tokio::test]
async fn the_file_s_resources_can_be_read_and_used_but_not_changed() {
    let rig = started_with(&["a"]);
    let (pool, bearer) =
        (rig.api.get_pool("default").await.unwrap(), rig.api.get_bearer("north").await.unwrap());
    let group = rig.api.get_group("a").await.unwrap();
    assert_eq!([pool.origin(), bearer.origin(), group.origin()], [Origin::File; 3]);

    let other = Group { priority: 1, ..group.clone() };
    for (answer, field) in [
        (rig.api.update_pool(pool, &[]).await.map(drop), "pool.id"),
        (rig.api.update_bearer(bearer, &[]).await.map(drop), "bearer.id"),
        (rig.api.update_group(other.clone(), &[]).await.map(drop), "group.id"),
        (rig.api.delete_bearer("north").await, "id"),
        (rig.api.delete_group("a").await, "id"),
    ] {
        assert_says(assert_violation(answer, FailedPrecondition, field), "configuration file");
    }
    assert_violation(rig.api.create_group(other).await, AlreadyExists, "group.id");
    assert_eq!(rig.add_group("a").await.origin(), Origin::File);
    rig.air.assert_carries(&group);
    rig.air.assert_carries(&rig.add_group("b").await);
}

#[tokio::test]
async fn a_good_file_is_applied_while_voice_flows() {
    let mut rig = started_with(&["gone", "kept"]);
    let by_api = rig.add_group("other").await;
    let kept = rig.api.groups("").await.remove(1);
    let talk = rig.air.talk(&kept).await;
    for groups in [&["new", "gone", "kept"][..], &["kept"], &["new", "kept"]] {
        rig.file.resources = resources(&rig, groups) + "priority = 7";
        rig.reload().unwrap();
        talk.goes_on().await;
    }
    talk.assert_nothing_lost().await;

    let groups = rig.api.groups("").await;
    let [still, new, other] = &groups[..] else { panic!("{groups:?}") };
    assert_eq!((still, other), (&Group { priority: 7, ..kept }, &by_api));
    rig.air.assert_carries(new);
    rig.restart();
    assert_eq!(rig.api.groups("").await, groups);
}

#[tokio::test]
async fn a_group_inserted_in_the_file_moves_no_other_across_a_restart() {
    let mut rig = started_with(&["a", "c"]);
    rig.add_group("d").await;
    let before = rig.api.groups("").await;
    rig.file.resources = resources(&rig, &["a", "b", "c"]);
    rig.restart();
    let mut after = rig.api.groups("").await;
    after.iter().for_each(|group| rig.air.assert_carries(group));
    rig.file.resources = resources(&rig, &["c", "b", "a"]);
    rig.restart();
    assert_eq!(rig.api.groups("").await, after);
    assert_eq!(after.remove(1).id, "b");
    assert_eq!(after, before);
}

#[tokio::test]
async fn the_file_takes_over_a_resource_of_the_same_name_for_good() {
    let mut rig = Rig::with_bearer().await;
    let by_api = rig.add_group("a").await;
    rig.file.resources = resources(&rig, &["a"]);
    rig.reload().unwrap();
    assert_eq!(rig.api.groups("").await, [Group { origin: Origin::File.into(), ..by_api }]);
    rig.file.resources.clear();
    rig.restart();
    assert_eq!((rig.api.bearers("").await, rig.api.groups("").await), (vec![], vec![]));
}

#[tokio::test]
async fn a_file_that_cannot_be_applied_changes_nothing_and_is_reported() {
    let mut rig = started_with(&["a"]);
    let taken = rig.add_group("by-api").await.port;
    let (good, before) = (rig.file.clone(), rig.api.groups("").await);
    let talk = rig.air.talk(&before[0]).await;
    let _held = std::net::UdpSocket::bind((rig.address(0), 12_000)).unwrap();
    let more = resources(&rig, &["a", "b", "c"]);
    for (control, resources, words) in [
        (&*good.control, format!("{more}prioriti = 1"), "unknown key \"prioriti\""),
        (&good.control, format!("{more}port = {taken}"), "group by-api already has port"),
        (&good.control, format!("{more}port = 12000"), "in use"),
        (&good.control, String::new(), "group default/by-api, which was made through the API"),
        (&good.control, format!("{more}[state]\ndir = \"other\""), "state.dir: this cannot change"),
        ("listen = []", more.clone(), "control.listen: this cannot change"),
    ] {
        (rig.file.control, rig.file.resources) = (control.into(), resources);
        assert_says(rig.reload().unwrap_err(), words);
        assert_says(rig.api.get_status().await.unwrap().reload_error, words);
        assert_eq!(rig.api.groups("").await, before);
    }
    rig.file = File { backend: "sockets", ..good.clone() };
    assert_says(rig.reload().unwrap_err(), "data_plane.backend: this cannot change");

    rig.file = File { resources: more, ..good };
    rig.reload().unwrap();
    let status = rig.api.get_status().await.unwrap();
    assert_eq!((&*status.reload_error, status.groups), ("", 4));
    talk.assert_nothing_lost().await;
}
