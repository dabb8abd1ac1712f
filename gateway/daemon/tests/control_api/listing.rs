//! Lists, their pages and their filters.

use mbms_control_api::v1::*;
use tonic::Code::{InvalidArgument, NotFound};

use crate::client::assert_violation;
use crate::rig::Rig;

/// Three pools, of which the middle one is empty.
async fn populated() -> Rig {
    let rig = Rig::with_bearer().await;
    rig.add_pool("fire", 1).await;
    rig.add_pool("empty", 2).await;
    for bearer in ["fire/south", "fire/north"] {
        rig.add_bearer(bearer).await;
    }
    for group in ["fire/c", "z", "fire/a", "y"] {
        rig.add_group(group).await;
    }
    rig.api.create_group(rig.group("fire/b", &["south"])).await.unwrap();
    rig
}

/// Follows the tokens, and returns the names with a bar between pages.
async fn pages(mut list: impl AsyncFnMut(String) -> (Vec<String>, String)) -> String {
    let (mut pages, mut token) = (Vec::new(), String::new());
    while pages.is_empty() || (!token.is_empty() && pages.len() < 10) {
        let (names, next) = list(token).await;
        pages.push(names.join(" "));
        token = next;
    }
    pages.join(" | ")
}

async fn group_pages(rig: &Rig, page_size: i32, pool: &str, bearer: &str) -> String {
    pages(async |page_token| {
        let request =
            ListGroupsRequest { page_size, page_token, pool: pool.into(), bearer: bearer.into() };
        let page = rig.api.list_groups(request).await.unwrap();
        assert!(page.groups.iter().all(|group| group.status.is_some()));
        (page.groups.into_iter().map(|group| group.id).collect(), page.next_page_token)
    })
    .await
}

#[tokio::test]
async fn pages_run_in_the_order_of_pool_and_id() {
    let rig = populated().await;
    assert_eq!(group_pages(&rig, 2, "", "").await, "y z | a b | c");
    assert_eq!(group_pages(&rig, 5, "", "").await, "y z a b c");
    let bearers = pages(async |page_token| {
        let request = ListBearersRequest { page_size: 2, page_token, pool: String::new() };
        let page = rig.api.list_bearers(request).await.unwrap();
        assert!(page.bearers.iter().all(|bearer| bearer.status.is_some()));
        let names = page.bearers.iter().map(|bearer| format!("{}/{}", bearer.pool, bearer.id));
        (names.collect(), page.next_page_token)
    });
    assert_eq!(bearers.await, "default/north fire/north | fire/south");
    let pools = pages(async |page_token| {
        let page = rig.api.list_pools(ListPoolsRequest { page_size: 1, page_token }).await.unwrap();
        (page.pools.into_iter().map(|pool| pool.id).collect(), page.next_page_token)
    });
    assert_eq!(pools.await, "default | empty | fire");
}

#[tokio::test]
async fn filters_keep_one_pool_or_one_bearer() {
    let rig = populated().await;
    assert_eq!(group_pages(&rig, 2, "fire", "").await, "a b | c");
    assert_eq!(group_pages(&rig, 1, "fire", "north").await, "a | c");
    assert_eq!(group_pages(&rig, 0, "", "north").await, "y z");
    assert_eq!(group_pages(&rig, 0, "empty", "").await, "");
    assert_eq!(rig.api.bearers("fire").await.len(), 2);
}

#[tokio::test]
async fn a_token_outlives_the_resource_at_which_its_page_ended() {
    let rig = populated().await;
    let request = ListGroupsRequest { page_size: 3, ..Default::default() };
    let page_token = rig.api.list_groups(request.clone()).await.unwrap().next_page_token;
    rig.api.delete_group("fire/a").await.unwrap();
    let rest = rig.api.list_groups(ListGroupsRequest { page_token, ..request }).await.unwrap();
    assert_eq!(Vec::from_iter(rest.groups.iter().map(|group| &group.id)), ["b", "c"]);
}

#[tokio::test]
async fn a_bad_list_request_names_its_field() {
    let (rig, plain) = (Rig::start(), ListGroupsRequest::default);
    for (request, code, field) in [
        (ListGroupsRequest { page_size: -1, ..plain() }, InvalidArgument, "page_size"),
        (ListGroupsRequest { page_token: "next".into(), ..plain() }, InvalidArgument, "page_token"),
        (ListGroupsRequest { pool: "absent".into(), ..plain() }, NotFound, "pool"),
        (ListGroupsRequest { bearer: "absent".into(), ..plain() }, NotFound, "bearer"),
    ] {
        assert_violation(rig.api.list_groups(request).await, code, field);
    }
}
