//! What a GCS-Action-Request asks of the ledger, and the AVPs that answer it.

use std::net::SocketAddr;
use std::time::Duration;

use mbms_mb2::avp::{self, Cells, FlowId, Lifetime, ServiceAreas, StartStop};
use mbms_mb2::diameter::{Avps, Malformed};

use super::ledger::{BAD_COMBINATION, OUT_OF_RESOURCES, QUOTA_EXCEEDED, RefusalBit, TmgiTable};
use super::{Action, Tmgi, Wish};

/// Keeps an answer within the size of one message.
const MAX_NEW_TMGIS: u32 = 1000;
const SUCCESS: u32 = 1;

/// Opens a bearer's MB2-U port, if one is to be had.
pub(super) type Mb2uPortOpener<'a> = &'a mut dyn FnMut() -> Option<SocketAddr>;

/// A whole request, read before any of it is carried out.
pub(super) struct Mb2Request {
    /// How many new TMGIs, and which to refresh.
    allocation: Option<(u32, Vec<Tmgi>)>,
    /// An empty list means all.
    release: Option<Vec<Tmgi>>,
    bearers: Vec<BearerRequest>,
}

struct BearerRequest {
    action: Action,
    tmgi: Option<Tmgi>,
    flow: Option<FlowId>,
    wish: Wish,
}

/// Carries out one client's request at one moment.
pub(super) struct Mb2Responder<'a> {
    pub(super) ledger: &'a mut TmgiTable,
    pub(super) owner: &'a str,
    pub(super) now: Duration,
    pub(super) lifetime: Duration,
    pub(super) open: Mb2uPortOpener<'a>,
    /// Each action, with its TMGI and outcome.
    pub(super) done: Vec<(Action, Option<Tmgi>, Option<RefusalBit>)>,
}

impl Mb2Request {
    pub(super) fn is_heartbeat(&self) -> bool {
        self.allocation.is_none() && self.release.is_none() && self.bearers.is_empty()
    }

    pub(super) fn read(avps: &Avps) -> Result<Self, Malformed> {
        let allocation = avps.get::<Avps>(avp::TMGI_ALLOCATION_REQUEST)?;
        let allocation =
            allocation.map(|it| Ok((it.require(avp::TMGI_NUMBER)?, it.all(avp::TMGI)?)));
        let release = avps.get::<Avps>(avp::TMGI_DEALLOCATION_REQUEST)?;
        let bearers = avps.all::<Avps>(avp::BEARER_REQUEST)?;
        Ok(Self {
            allocation: allocation.transpose()?,
            release: release.map(|it| it.all(avp::TMGI)).transpose()?,
            bearers: bearers.iter().map(BearerRequest::read).collect::<Result<_, _>>()?,
        })
    }
}

impl BearerRequest {
    fn read(avps: &Avps) -> Result<Self, Malformed> {
        let action = match avps.require(avp::START_STOP_INDICATION)? {
            StartStop::Start => Action::Activate,
            StartStop::Update => Action::Modify,
            StartStop::Stop => Action::Deactivate,
        };
        let qos: Avps = avps.get(avp::QOS_INFORMATION)?.unwrap_or_default();
        let arp: Avps = qos.get(avp::ALLOCATION_RETENTION_PRIORITY)?.unwrap_or_default();
        let wish = Wish {
            service_areas: avps.get(avp::SERVICE_AREA)?.map_or(Vec::new(), |ServiceAreas(it)| it),
            cells: avps.get(avp::CELL_LIST)?.map_or(Vec::new(), |Cells(it)| it),
            qos: qos.get(avp::QOS_CLASS_IDENTIFIER)?.zip(qos.get(avp::GUARANTEED_BITRATE_DL)?),
            priority: arp.get(avp::PRIORITY_LEVEL)?,
        };
        Ok(Self { action, tmgi: avps.get(avp::TMGI)?, flow: avps.get(avp::FLOW_IDENTIFIER)?, wish })
    }
}

impl Mb2Responder<'_> {
    pub(super) fn serve(
        &mut self,
        Mb2Request { allocation, release, bearers }: Mb2Request,
    ) -> Avps {
        let allocation = allocation.map(|(count, held)| self.allocation(count, held));
        let releases = release.map(|tmgis| self.release(tmgis)).unwrap_or_default();
        Avps::default()
            .with_each(avp::TMGI_ALLOCATION_RESPONSE, allocation)
            .with_each(avp::TMGI_DEALLOCATION_RESPONSE, releases)
            .with_each(avp::BEARER_RESPONSE, bearers.into_iter().map(|it| self.bearer(it)))
    }

    fn allocation(&mut self, count: u32, held: Vec<Tmgi>) -> Avps {
        let (first, expiry) = (self.done.len(), self.now + self.lifetime);
        for tmgi in held {
            let outcome = self.ledger.refresh(self.owner, tmgi, expiry);
            self.done.push((Action::Refresh, Some(tmgi), outcome.err()));
        }
        for _ in 0..count.min(MAX_NEW_TMGIS) {
            let outcome = self.ledger.allocate(self.owner, expiry);
            self.done.push((Action::Allocate, outcome.ok(), outcome.err()));
        }
        if count > MAX_NEW_TMGIS {
            self.done.push((Action::Allocate, None, Some(QUOTA_EXCEEDED)));
        }
        let done = &self.done[first..];
        let bits = done.iter().fold(0, |bits, (.., refusal)| bits | result(*refusal));
        let granted =
            done.iter().filter_map(|(_, tmgi, refusal)| tmgi.filter(|_| refusal.is_none()));
        let lifetime = (bits & SUCCESS != 0).then_some(Lifetime(Some(self.lifetime)));
        Avps::default()
            .with_each(avp::TMGI, granted)
            .with_each(avp::SESSION_DURATION, lifetime)
            .with_each(avp::TMGI_ALLOCATION_RESULT, (bits > SUCCESS).then_some(bits))
    }

    fn release(&mut self, tmgis: Vec<Tmgi>) -> Vec<Avps> {
        let tmgis = if tmgis.is_empty() { self.ledger.held_by(self.owner) } else { tmgis };
        let release = |tmgi| {
            let refusal = self.ledger.release(self.owner, tmgi).err();
            self.done.push((Action::Release, Some(tmgi), refusal));
            let response = Avps::default().with(avp::TMGI, tmgi);
            response.with(avp::TMGI_DEALLOCATION_RESULT, result(refusal))
        };
        tmgis.into_iter().map(release).collect()
    }

    fn bearer(&mut self, BearerRequest { action, tmgi, flow, wish }: BearerRequest) -> Avps {
        let outcome = match (action, tmgi, flow) {
            (Action::Activate, Some(tmgi), None) => self.activate(tmgi, wish),
            (Action::Activate, None, None) => self.activate_under_new_tmgi(wish),
            (Action::Modify, Some(tmgi), Some(FlowId(flow))) => {
                self.ledger.modify(self.owner, tmgi, flow, wish).map(|()| names(tmgi, flow))
            }
            (Action::Deactivate, Some(tmgi), Some(FlowId(flow))) => {
                self.ledger.deactivate(self.owner, tmgi, flow).map(|()| names(tmgi, flow))
            }
            _ => Err(BAD_COMBINATION),
        };
        let refusal = outcome.as_ref().err().copied();
        let given = outcome.as_ref().ok().and_then(|avps| avps.get(avp::TMGI).ok().flatten());
        self.done.push((action, tmgi.or(given), refusal));
        outcome.unwrap_or_default().with(avp::BEARER_RESULT, result(refusal))
    }

    fn activate(&mut self, tmgi: Tmgi, wish: Wish) -> Result<Avps, RefusalBit> {
        let (flow, address, expiry) =
            self.ledger.activate(self.owner, tmgi, wish, &mut *self.open)?;
        Ok(names(tmgi, flow)
            .with(avp::SESSION_DURATION, Lifetime(Some(expiry.saturating_sub(self.now))))
            .with(avp::BMSC_ADDRESS, address.ip())
            .with(avp::BMSC_PORT, u32::from(address.port())))
    }

    fn activate_under_new_tmgi(&mut self, wish: Wish) -> Result<Avps, RefusalBit> {
        // A bearer's result has no bit for the quota.
        let refusal = |bit| if bit == QUOTA_EXCEEDED { OUT_OF_RESOURCES } else { bit };
        let tmgi = self.ledger.allocate(self.owner, self.now + self.lifetime).map_err(refusal)?;
        self.activate(tmgi, wish).inspect_err(|_| drop(self.ledger.leases.remove(&tmgi)))
    }
}

/// The two AVPs that name a bearer.
pub(super) fn names(tmgi: Tmgi, flow: u16) -> Avps {
    Avps::default().with(avp::TMGI, tmgi).with(avp::FLOW_IDENTIFIER, FlowId(flow))
}

fn result(refusal: Option<RefusalBit>) -> u32 {
    refusal.map_or(SUCCESS, |bit| 1 << bit)
}
