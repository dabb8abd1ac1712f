//! TMGIs that a server gets ahead of their bearers.

use tonic::Code::{FailedPrecondition, NotFound};

use super::*;
use crate::client::{Answer, assert_violation};

async fn allocate(lab: &Lab, bmsc: &str) -> Answer<Tmgi> {
    let request = AllocateTmgiRequest { bmsc: bmsc.into(), ..Default::default() };
    Ok(lab.rig.api.raw().allocate_tmgi(request).await?.into_inner())
}

async fn release(lab: &Lab, tmgi: &str, allow_missing: bool) -> Answer<()> {
    let (tmgi, bmsc) = (tmgi.into(), "core".into());
    let request = ReleaseTmgiRequest { tmgi, bmsc, allow_missing, ..Default::default() };
    lab.rig.api.raw().release_tmgi(request).await.map(drop)
}

#[tokio::test]
async fn tmgis_are_allocated_listed_kept_over_a_crash_and_released() {
    let mut lab = Lab::start();
    assert_violation(allocate(&lab, "edge").await, NotFound, "bmsc");
    let first = allocate(&lab, "core").await.unwrap();
    let second = allocate(&lab, "core").await.unwrap();
    assert_eq!((first.state(), first.reserved), (TmgiState::Held, true));
    lab.rig.restart();

    let page = async |page_token| {
        let request = ListTmgisRequest { page_size: 1, page_token, ..Default::default() };
        lab.rig.api.raw().list_tmgis(request).await.unwrap().into_inner()
    };
    let one = page(String::new()).await;
    let two = page(one.next_page_token).await;
    let listed: Vec<_> = one.tmgis.iter().chain(&two.tmgis).map(|held| &held.tmgi).collect();
    assert_eq!(listed, [&first.tmgi, &second.tmgi]);

    release(&lab, &first.tmgi, false).await.unwrap();
    assert_eq!(lab.given(), [(second.tmgi, vec![])]);
    assert_violation(release(&lab, &first.tmgi, false).await, NotFound, "tmgi");
    release(&lab, &first.tmgi, true).await.unwrap();
}

#[tokio::test]
async fn a_reserved_tmgi_serves_a_bearer_and_outlives_it() {
    let lab = Lab::start();
    let tmgi = allocate(&lab, "core").await.unwrap().tmgi;
    let wanted = Bearer { tmgi: tmgi.clone(), ..lab.bearer("north") };
    lab.rig.api.create_bearer(wanted).await.unwrap();
    assert_eq!(lab.agreed().await, tmgi);
    assert_violation(release(&lab, &tmgi, false).await, FailedPrecondition, "tmgi");

    lab.rig.api.delete_bearer("north").await.unwrap();
    eventually("the bearer's end", async || lab.tmgis().await[0].state() == TmgiState::Held).await;
    assert_eq!(lab.given(), [(tmgi.clone(), vec![])]);
    release(&lab, &tmgi, false).await.unwrap();
    lab.all_is_given_back().await;
}
