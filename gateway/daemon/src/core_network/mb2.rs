//! The driver for a BM-SC, over MB2-C (TS 29.468).

use std::sync::LazyLock;
use std::time::SystemTime;

use futures_util::stream::BoxStream;
use mbms_control_api::v1 as api;
use mbms_mb2::{
    self as mb2, Arp, BearerRequest, Connections, Event, FlowId, Grant, Link, LinkSettings, Notice,
    Rohc, Settings,
};
use mbms_wire::Tmgi;
use tokio_stream::StreamExt;
use tokio_stream::wrappers::ReceiverStream;

use super::dialing;
use super::driver::{
    BearerEvent, CoreNetworkDriver, CoreNotice, DriverError, DriverFault, RefusalCause, TmgiLease,
};
use super::links::BmscLinkSettings;
use crate::catalog;
use crate::violation::Violation;

/// A peer allows an identity one connection, whichever links of the process use it.
static CONNECTIONS: LazyLock<Connections> = LazyLock::new(Connections::default);

pub(super) fn connect(
    link: &BmscLinkSettings,
) -> Result<(Box<dyn CoreNetworkDriver>, BoxStream<'static, CoreNotice>), Violation> {
    let mut settings = LinkSettings::from(client_settings(link));
    settings.dialers = dialing::dialers(link)?;
    settings.revision = format!("{:?}", link.bmsc.credentials);
    let (link, events) = CONNECTIONS.link(settings);
    Ok((Box::new(Mb2Driver(link)), Box::pin(ReceiverStream::new(events).filter_map(core_notice))))
}

struct Mb2Driver(Link);

#[tonic::async_trait]
impl CoreNetworkDriver for Mb2Driver {
    async fn lease(
        &self,
        held: Option<Tmgi>,
        node: Option<&str>,
    ) -> Result<TmgiLease, DriverError> {
        Ok(tmgi_lease(match held {
            Some(tmgi) => self.0.refresh(tmgi, node).await?,
            None => self.0.allocate().await?,
        }))
    }

    async fn release(&self, tmgi: Tmgi, node: Option<&str>) -> Result<(), DriverError> {
        Ok(self.0.release(tmgi, node).await?)
    }

    async fn activate(
        &self,
        tmgi: Tmgi,
        node: Option<&str>,
        wanted: &api::Bearer,
    ) -> Result<(api::Activation, bool), DriverError> {
        let answer = self.0.activate(tmgi, node, &diameter_request(wanted)).await?;
        let activation = api::Activation {
            flow: answer.flow.0.into(),
            destinations: answer.destinations.iter().map(ToString::to_string).collect(),
            frequencies: answer.frequencies,
            time: Some(SystemTime::now().into()),
            request: Some(wanted.clone()),
            rohc_problem: answer.rohc_problem,
            fec_problem: answer.fec_problem,
        };
        Ok((activation, !answer.under_way))
    }

    /// Only the area and the priority of an active bearer can change (TS 29.468 5.3.4).
    fn can_modify(&self, granted: &api::Bearer, wanted: &api::Bearer) -> bool {
        let (service_areas, cells) = (wanted.service_areas.clone(), wanted.cells.clone());
        // A list that is left out of a modification stays as it was.
        let drops_a_list = service_areas.is_empty() != granted.service_areas.is_empty()
            || cells.is_empty() != granted.cells.is_empty();
        !drops_a_list
            && api::Bearer { service_areas, cells, arp: wanted.arp, ..granted.clone() } == *wanted
    }

    async fn modify(
        &self,
        tmgi: Tmgi,
        node: Option<&str>,
        flow: u32,
        wanted: &api::Bearer,
    ) -> Result<(), DriverError> {
        Ok(self.0.modify(tmgi, node, FlowId(flow as u16), &diameter_request(wanted)).await?)
    }

    async fn deactivate(
        &self,
        tmgi: Tmgi,
        node: Option<&str>,
        flow: u32,
    ) -> Result<(), DriverError> {
        Ok(self.0.deactivate(tmgi, node, FlowId(flow as u16)).await?)
    }

    async fn disconnect(&self) {
        self.0.disconnect().await;
    }
}

impl From<mb2::Error> for DriverError {
    fn from(error: mb2::Error) -> Self {
        let fault = match &error {
            // RFC 6733 7.1.5.
            mb2::Error::Failed { code: 5000.., .. } => DriverFault::Permanent,
            mb2::Error::Failed { .. } | mb2::Error::Unreachable(_) => DriverFault::Transient,
            mb2::Error::Unanswered | mb2::Error::Malformed(_) => DriverFault::OutcomeUnknown,
            mb2::Error::Refused(refusal) => DriverFault::Refused(match refusal.cause() {
                mb2::Cause::OutOfResources | mb2::Cause::QuotaExceeded => {
                    RefusalCause::OutOfResources
                }
                mb2::Cause::NotAuthorised => RefusalCause::NotAuthorised,
                mb2::Cause::UnknownTmgi => RefusalCause::UnknownTmgi,
                mb2::Cause::NoBearer => RefusalCause::NoBearer,
                mb2::Cause::UnknownArea => RefusalCause::UnknownArea,
                mb2::Cause::AreaOverlaps => RefusalCause::AreaOverlaps,
                mb2::Cause::AreaRefused => RefusalCause::AreaRefused,
                mb2::Cause::QosRefused => RefusalCause::QosRefused,
                mb2::Cause::BadRequest => RefusalCause::BadRequest,
                mb2::Cause::SystemError => RefusalCause::SystemError,
            }),
        };
        Self { fault, message: error.to_string() }
    }
}

fn tmgi_lease(Grant { lease, node, .. }: Grant) -> TmgiLease {
    let mb2::Lease { tmgi, lifetime, restart_counter } = lease;
    TmgiLease { tmgi, node, lifetime, restart_counter }
}

fn core_notice(event: Event) -> Option<CoreNotice> {
    Some(match event {
        Event::Notice { node, notice } => notice_from(node, notice),
        Event::LateLease(grant) => CoreNotice::LateLease(tmgi_lease(grant)),
        Event::LateAnswer(tmgi) => CoreNotice::LateAnswer(tmgi),
        Event::NoticesMayBeLost => CoreNotice::NoticesMayBeLost,
        _ => return None,
    })
}

fn notice_from(node: Option<String>, notice: Notice) -> CoreNotice {
    match notice {
        Notice::Reachable => CoreNotice::Reachable,
        Notice::Unreachable(cause) => CoreNotice::Unreachable(cause),
        Notice::RestartCounter(counter) => CoreNotice::RestartCounter { node, counter },
        Notice::Expired(tmgis) => CoreNotice::Expired { node, tmgis },
        Notice::Bearer { tmgi, flow, event } => {
            let event = match event {
                mb2::BearerEvent::Activated => BearerEvent::Activated,
                mb2::BearerEvent::Ended(cause) => BearerEvent::Ended(cause),
                mb2::BearerEvent::Rohc(problem) => BearerEvent::Rohc(problem),
                mb2::BearerEvent::Fec(problem) => BearerEvent::Fec(problem),
            };
            CoreNotice::Bearer { node, tmgi, flow: flow.0.into(), event }
        }
    }
}

fn client_settings(link: &BmscLinkSettings) -> Settings {
    let bmsc = &link.bmsc;
    Settings {
        origin_host: link.origin_host.clone(),
        origin_realm: bmsc.origin_realm.clone(),
        destination_realm: bmsc.realm.clone(),
        destination_host: bmsc.host.clone(),
        restart_counter: link.restart_counter,
        peers: Vec::new(),
        timeout: bmsc.timeout,
        watchdog: bmsc.watchdog,
        reconnect: bmsc.reconnect,
        heartbeat: Some(bmsc.heartbeat),
    }
}

/// The catalog has checked every range.
fn diameter_request(wanted: &api::Bearer) -> BearerRequest {
    let api::Arp { priority, may_preempt, preemptable } = wanted.arp.unwrap_or_default();
    let rohc = wanted.rohc.zip(wanted.multicast.parse().ok()).map(|(rohc, multicast)| Rohc {
        multicast,
        profile: rohc.profile as u8,
        max_cid: rohc.max_cid.map(|id| id as u16),
        full_header_period: rohc.full_header_period.and_then(|period| period.try_into().ok()),
    });
    BearerRequest {
        service_areas: wanted.service_areas.iter().map(|&area| area as u16).collect(),
        cells: wanted.cells.iter().filter_map(|cell| catalog::cell(cell)).collect(),
        qci: wanted.qci as u8,
        bitrate: wanted.gbr,
        arp: Arp { priority: priority as u8, may_preempt, preemptable },
        rohc,
        fec_sdp: Some(wanted.fec.clone()).filter(|sdp| !sdp.is_empty()),
    }
}
