//! The TMGIs and bearers that the BM-SC has given out (TS 29.468 5.2 and 5.3).

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::fmt;
use std::net::SocketAddr;
use std::time::Duration;

use mbms_mb2::diameter::{Decode, Encode};

use super::Action;

const MAX_TMGIS: usize = 65_536;
const MAX_BEARERS_OF_A_TMGI: usize = 256;
/// 001-01, which is kept for tests.
const PLMN: [u8; 3] = [0x00, 0xf1, 0x10];

/// A service ID and a PLMN.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Tmgi(pub [u8; 6]);

/// The number of the bit that says why, in the result that belongs to the action.
pub(super) type RefusalBit = u8;
/// What an action gives, unless it is refused.
type ActionResult<T = ()> = Result<T, RefusalBit>;

const NOT_AUTHORISED: RefusalBit = 1;
pub(super) const OUT_OF_RESOURCES: RefusalBit = 2;
pub(super) const QUOTA_EXCEEDED: RefusalBit = 4;
const UNKNOWN_TMGI: RefusalBit = 3;
const UNKNOWN_TMGI_AT_RELEASE: RefusalBit = 2;
const NO_BEARER: RefusalBit = 4;
const AREA_OVERLAPS: RefusalBit = 5;
const UNKNOWN_FLOW: RefusalBit = 6;
const QOS_REFUSED: RefusalBit = 7;
pub(super) const BAD_COMBINATION: RefusalBit = 11;

/// An allocated TMGI.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Lease {
    /// The Origin-Host that holds it.
    pub owner: String,
    /// Its bearers, by flow identifier.
    pub bearers: BTreeMap<u16, Bearer>,
    expiry: Duration,
    last_flow: u16,
}

/// An active bearer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Bearer {
    /// Where it takes MB2-U.
    pub address: SocketAddr,
    /// What was asked for, with later changes.
    pub wish: Wish,
}

/// What a request says of a bearer. What it leaves out is empty.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Wish {
    /// MBMS service area codes.
    pub service_areas: Vec<u16>,
    /// Cells, each a PLMN and a cell ID.
    pub cells: Vec<[u8; 7]>,
    /// The QCI and the guaranteed bit rate, which cannot change.
    pub qos: Option<(u32, u32)>,
    /// The level of its allocation and retention priority.
    pub priority: Option<u32>,
}

#[derive(Debug, Default)]
pub(super) struct TmgiTable {
    pub(super) leases: BTreeMap<Tmgi, Lease>,
    pub(super) refusals: BTreeMap<Action, RefusalBit>,
    /// The most TMGIs of one owner.
    pub(super) quota: Option<usize>,
    pub(super) reuses_flows: bool,
    /// The service ID before the first.
    base_id: u32,
    last_id: u32,
}

impl TmgiTable {
    /// Numbering starts again, so a client meets its old TMGIs with nothing behind them.
    pub(super) fn forget_all(&mut self) {
        (self.leases, self.last_id) = (BTreeMap::new(), self.base_id);
    }

    pub(super) fn number_from(&mut self, id: u32) {
        self.base_id = id.saturating_sub(1);
        self.last_id = self.base_id;
    }

    pub(super) fn allocate(&mut self, owner: &str, expiry: Duration) -> ActionResult<Tmgi> {
        self.permit(Action::Allocate)?;
        if self.leases.len() >= MAX_TMGIS {
            return Err(OUT_OF_RESOURCES);
        }
        if self.quota.is_some_and(|most| self.held_by(owner).len() >= most) {
            return Err(QUOTA_EXCEEDED);
        }
        loop {
            self.last_id = self.last_id % 0xff_ffff + 1;
            let [_, high, middle, low] = self.last_id.to_be_bytes();
            let tmgi = Tmgi([high, middle, low, PLMN[0], PLMN[1], PLMN[2]]);
            if let Entry::Vacant(place) = self.leases.entry(tmgi) {
                let (owner, bearers) = (owner.into(), BTreeMap::new());
                place.insert(Lease { owner, bearers, expiry, last_flow: 0 });
                return Ok(tmgi);
            }
        }
    }

    pub(super) fn refresh(&mut self, owner: &str, tmgi: Tmgi, expiry: Duration) -> ActionResult {
        self.lease(Action::Refresh, owner, tmgi).map(|lease| lease.expiry = expiry)
    }

    pub(super) fn release(&mut self, owner: &str, tmgi: Tmgi) -> ActionResult {
        self.lease(Action::Release, owner, tmgi)?;
        self.leases.remove(&tmgi);
        Ok(())
    }

    pub(super) fn held_by(&self, owner: &str) -> Vec<Tmgi> {
        self.leases.iter().filter(|(_, it)| it.owner == owner).map(|(tmgi, _)| *tmgi).collect()
    }

    /// Returns the flow, the address that `open` gave, and when the TMGI expires.
    pub(super) fn activate(
        &mut self,
        owner: &str,
        tmgi: Tmgi,
        wish: Wish,
        open: impl FnOnce() -> Option<SocketAddr>,
    ) -> ActionResult<(u16, SocketAddr, Duration)> {
        let reuses_flows = self.reuses_flows;
        let lease = self.lease(Action::Activate, owner, tmgi)?;
        if reuses_flows && lease.bearers.is_empty() {
            lease.last_flow = 0;
        }
        if wish.qos.is_none() || wish.service_areas.is_empty() && wish.cells.is_empty() {
            return Err(BAD_COMBINATION);
        }
        lease.check_overlap(&wish, None)?;
        let has_room = lease.bearers.len() < MAX_BEARERS_OF_A_TMGI;
        let flow = lease.last_flow.checked_add(1).filter(|_| has_room).ok_or(OUT_OF_RESOURCES)?;
        let address = open().ok_or(OUT_OF_RESOURCES)?;
        lease.last_flow = flow;
        lease.bearers.insert(flow, Bearer { address, wish });
        Ok((flow, address, lease.expiry))
    }

    pub(super) fn modify(&mut self, owner: &str, tmgi: Tmgi, flow: u16, new: Wish) -> ActionResult {
        let lease = self.lease(Action::Modify, owner, tmgi)?;
        let old = &lease.bearer(flow)?.wish;
        if new == Wish::default() {
            return Err(BAD_COMBINATION);
        }
        if new.qos.is_some() && new.qos != old.qos {
            return Err(QOS_REFUSED);
        }
        lease.check_overlap(&new, Some(flow))?;
        let wish = &mut lease.bearer(flow)?.wish;
        wish.priority = new.priority.or(wish.priority);
        if !new.service_areas.is_empty() {
            wish.service_areas = new.service_areas;
        }
        if !new.cells.is_empty() {
            wish.cells = new.cells;
        }
        Ok(())
    }

    pub(super) fn deactivate(&mut self, owner: &str, tmgi: Tmgi, flow: u16) -> ActionResult {
        let lease = self.lease(Action::Deactivate, owner, tmgi)?;
        lease.bearer(flow)?;
        lease.bearers.remove(&flow);
        Ok(())
    }

    /// Takes out the TMGIs whose time has come.
    pub(super) fn expire(&mut self, now: Duration) -> Vec<(Tmgi, Lease)> {
        self.leases.extract_if(.., |_, lease| lease.expiry <= now).collect()
    }

    /// Ends every bearer, and returns the TMGIs that had one, as they were.
    pub(super) fn terminate(&mut self) -> Vec<(Tmgi, Lease)> {
        self.terminate_where(|_| true)
    }

    pub(super) fn terminate_where(
        &mut self,
        is_chosen: impl Fn(&Tmgi) -> bool,
    ) -> Vec<(Tmgi, Lease)> {
        let mut ended = Vec::new();
        for (tmgi, lease) in &mut self.leases {
            if !lease.bearers.is_empty() && is_chosen(tmgi) {
                ended.push((*tmgi, lease.clone()));
                lease.bearers.clear();
            }
        }
        ended
    }

    fn permit(&self, action: Action) -> ActionResult {
        self.refusals.get(&action).map_or(Ok(()), |&bit| Err(bit))
    }

    fn lease(&mut self, action: Action, owner: &str, tmgi: Tmgi) -> ActionResult<&mut Lease> {
        let unknown =
            if action == Action::Release { UNKNOWN_TMGI_AT_RELEASE } else { UNKNOWN_TMGI };
        // A client that is told so will never give it back, so it has to be true.
        if self.permit(action) == Err(unknown) {
            self.leases.remove(&tmgi);
        }
        self.permit(action)?;
        match self.leases.get_mut(&tmgi) {
            Some(lease) if lease.owner == owner => Ok(lease),
            Some(_) => Err(NOT_AUTHORISED),
            None => Err(unknown),
        }
    }
}

impl Lease {
    fn bearer(&mut self, flow: u16) -> ActionResult<&mut Bearer> {
        let refusal = if self.bearers.is_empty() { NO_BEARER } else { UNKNOWN_FLOW };
        self.bearers.get_mut(&flow).ok_or(refusal)
    }

    fn check_overlap(&self, new: &Wish, except: Option<u16>) -> ActionResult {
        let mut others = self.bearers.iter().filter(|(flow, _)| Some(**flow) != except);
        let overlaps = others.any(|(_, Bearer { wish, .. })| {
            wish.service_areas.iter().any(|area| new.service_areas.contains(area))
                || wish.cells.iter().any(|cell| new.cells.contains(cell))
        });
        if overlaps { Err(AREA_OVERLAPS) } else { Ok(()) }
    }
}

impl fmt::Display for Tmgi {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}

impl Encode for Tmgi {
    fn encode(&self) -> Vec<u8> {
        self.0.into()
    }
}

impl Decode for Tmgi {
    fn decode(data: &[u8]) -> Option<Self> {
        data.try_into().ok().map(Self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    fn wish(area: u16, qci: u32) -> Wish {
        Wish { service_areas: vec![area], qos: Some((qci, 64_000)), ..Wish::default() }
    }

    fn activate(ledger: &mut TmgiTable, tmgi: Tmgi, wish: Wish) -> ActionResult<u16> {
        ledger.activate("a", tmgi, wish, || Some(([127, 0, 0, 1], 9).into())).map(|given| given.0)
    }

    #[test]
    fn a_tmgi_lasts_until_its_expiry_and_only_its_owner_can_move_that() {
        let mut ledger = TmgiTable::default();
        let tmgi = ledger.allocate("a", SECOND).unwrap();
        assert_eq!(tmgi.0, [0, 0, 1, 0x00, 0xf1, 0x10]);
        assert_eq!(ledger.refresh("a", tmgi, 3 * SECOND), Ok(()));
        assert_eq!(ledger.refresh("b", tmgi, 9 * SECOND), Err(NOT_AUTHORISED));
        assert_eq!(ledger.expire(2 * SECOND), []);
        assert_eq!(ledger.expire(3 * SECOND).len(), 1);
        assert_eq!(ledger.refresh("a", tmgi, 9 * SECOND), Err(UNKNOWN_TMGI));
        assert_eq!(ledger.release("a", tmgi), Err(UNKNOWN_TMGI_AT_RELEASE));
    }

    #[test]
    fn bearers_of_one_tmgi_cannot_overlap_or_change_their_class() {
        let mut ledger = TmgiTable::default();
        let tmgi = ledger.allocate("a", SECOND).unwrap();
        assert_eq!(ledger.deactivate("a", tmgi, 1), Err(NO_BEARER));
        assert_eq!(activate(&mut ledger, tmgi, Wish::default()), Err(BAD_COMBINATION));
        assert_eq!(activate(&mut ledger, tmgi, wish(1, 65)), Ok(1));
        assert_eq!(activate(&mut ledger, tmgi, wish(1, 65)), Err(AREA_OVERLAPS));
        assert_eq!(activate(&mut ledger, tmgi, wish(2, 65)), Ok(2));
        assert_eq!(ledger.modify("a", tmgi, 2, wish(1, 65)), Err(AREA_OVERLAPS));
        assert_eq!(ledger.modify("a", tmgi, 2, wish(2, 66)), Err(QOS_REFUSED));
        assert_eq!(ledger.modify("a", tmgi, 3, wish(3, 65)), Err(UNKNOWN_FLOW));
        assert_eq!(ledger.deactivate("a", tmgi, 1), Ok(()));
        assert_eq!(ledger.modify("a", tmgi, 2, wish(1, 65)), Ok(()));
    }
}
