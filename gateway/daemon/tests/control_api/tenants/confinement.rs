//! A client's `addresses` and `quota`.

use mbms_control_api::v1::*;
use tonic::Code::{PermissionDenied, ResourceExhausted};

use super::{Shared, fire_listener, key};
use crate::client::{assert_says, assert_violation};

pub(super) const CONFINED: &str = r#"{ name = "fire", role = "writer", pools = ["fire"], addresses = ["127.0.0.0/8", "::1"], quota = { bearers = 1, groups = 2, listeners = 1, keys = 1 } },"#;
/// No test sends there.
pub(super) const OUTSIDE: &str = "198.51.100.1";

#[tokio::test]
async fn every_address_that_a_client_gives_must_be_within_its_ranges() {
    let shared = Shared::start_with(CONFINED).await;
    let (fire, endpoint) = (&shared.fire, format!("{OUTSIDE}:5004"));
    let pool = Pool { id: "fire".into(), address: OUTSIDE.into(), ..Default::default() };
    assert_violation(fire.update_pool(pool, &[]).await, PermissionDenied, "pool.address");

    let group = shared.fire_group("a", 0);
    let answer = fire.create_group(Group { server: vec![OUTSIDE.into()], ..group.clone() }).await;
    assert_violation(answer, PermissionDenied, "group.server");
    let uplink = Uplink { media: "127.0.0.1:9".into(), floor: endpoint.clone() };
    let answer = fire.create_group(Group { uplink: Some(uplink.into()), ..group.clone() }).await;
    assert_violation(answer, PermissionDenied, "group.uplink.floor");
    fire.create_group(group).await.unwrap();
    let answer = fire.batch_put_listeners(vec![fire_listener("a", &endpoint)]).await;
    assert_violation(answer, PermissionDenied, "listeners[0].media");

    let own = shared.fire_bearer("b").egress.unwrap();
    for (field, egress) in [
        ("egress.to", Egress { to: endpoint, ..own.clone() }),
        ("egress.source", Egress { source: OUTSIDE.into(), ..own.clone() }),
        ("egress.inner_source", Egress { inner_source: OUTSIDE.into(), ..own }),
        ("multicast", Egress { kind: EgressKind::Multicast.into(), ..Default::default() }),
    ] {
        let answer =
            fire.create_bearer(Bearer { egress: Some(egress), ..shared.fire_bearer("b") }).await;
        assert_violation(answer, PermissionDenied, &format!("bearer.{field}"));
    }
}

#[tokio::test]
async fn a_client_gets_its_quota_and_no_more_and_the_operator_is_not_bound() {
    let shared = Shared::start_with(CONFINED).await;
    let fire = &shared.fire;
    let groups = ["a", "b", "c"].map(|id| shared.fire_group(id, 0));
    let answer = fire.batch_create_groups(groups.to_vec()).await;
    assert_says(assert_violation(answer, ResourceExhausted, "groups[2].id"), "quota.groups");
    fire.batch_create_groups(groups[..2].into()).await.unwrap();
    fire.update_group(Group { priority: 3, ..groups[0].clone() }, &[]).await.unwrap();
    fire.delete_group("fire/b").await.unwrap();
    fire.create_group(groups[2].clone()).await.unwrap();
    shared.rig.api.create_group(groups[1].clone()).await.unwrap();

    for (number, id) in (0..).zip(["a", "b"]) {
        let (key, secret) = key("fire", id, number);
        let answers = [
            fire.create_bearer(shared.fire_bearer(id)).await.map(drop),
            fire.create_listener(fire_listener(id, format!("127.0.0.9:{}", 9 + number)))
                .await
                .map(drop),
            fire.create_key(key, secret).await.map(drop),
        ];
        let codes = answers.map(|answer| answer.err().map(|status| status.code()));
        assert_eq!(codes, [(id == "b").then_some(ResourceExhausted); 3]);
    }
}
