//! Checks the floor messages, Maps and Unmaps that come back.

use std::collections::HashSet;

use anyhow::Result;
use mbms_wire::floor::{Kind, Message};
use mbms_wire::srtcp::{Cipher, Sealed};
use mbms_wire::{Ssrc, subchannel};

use super::calls::{self, GROUPS, SrtcpKeyKind, VoicePath};
use super::findings::SoakInvariant;
use crate::air::StateOrder;

pub(super) type InvariantBreach = (SoakInvariant, String);

#[derive(Clone, Copy, Debug, PartialEq)]
struct State {
    number: u16,
    kind: Kind,
    talker: Option<Ssrc>,
}

pub(crate) struct SignallingChecker {
    csk: Cipher,
    musik: Cipher,
    mscck: Cipher,
    /// Each key, SSRC and index so far.
    used: HashSet<[u32; 3]>,
    latest: [[(StateOrder, Option<State>); GROUPS]; 3],
    pub(crate) states: u64,
}

impl SignallingChecker {
    pub(super) fn new() -> Result<Self> {
        let (csk, musik, mscck) = (
            SrtcpKeyKind::Csk.cipher()?,
            SrtcpKeyKind::Musik.cipher()?,
            SrtcpKeyKind::Mscck.cipher()?,
        );
        Ok(Self { csk, musik, mscck, used: HashSet::new(), latest: Default::default(), states: 0 })
    }

    pub(crate) fn sealed(&self) -> usize {
        self.used.len()
    }

    /// Takes what came at a bearer's general purpose port.
    pub(super) fn map(&mut self, packet: &[u8]) -> Result<(), InvariantBreach> {
        let plain = open(&self.mscck, &mut self.used, packet)?;
        let parsed = subchannel::Message::parse(&plain).map(drop);
        parsed.map_err(|reason| (SoakInvariant::Intact, format!("a Map is {reason:?}")))
    }

    pub(super) fn floor(
        &mut self,
        path: VoicePath,
        group: usize,
        packet: &[u8],
    ) -> Result<(), InvariantBreach> {
        // Application Paging shares the floor port, but is under the bearer's key.
        if path != VoicePath::Unicast
            && Sealed::parse(packet).is_ok_and(|it| it.mki == self.mscck.mki())
        {
            let plain = open(&self.mscck, &mut self.used, packet)?;
            let paging = subchannel::ApplicationPaging::parse(&plain).map(drop);
            return paging
                .ok_or_else(|| (SoakInvariant::Intact, format!("no paging: {plain:02x?}")));
        }
        let plain = match (calls::is_protected(group), path) {
            (false, _) => packet.to_vec(),
            (true, VoicePath::Unicast) => open(&self.csk, &mut self.used, packet)?,
            (true, _) => open(&self.musik, &mut self.used, packet)?,
        };
        let state = Message::parse(&plain).ok().and_then(|message| {
            let number = message.number()?;
            Some(State { number, kind: message.kind(), talker: message.talker() })
        });
        let state =
            state.ok_or_else(|| (SoakInvariant::Intact, format!("no state: {plain:02x?}")))?;
        let (order, latest) = &mut self.latest[path as usize][group];
        if order.hear_wrapping(state.number).is_gt() {
            *latest = Some(state);
            self.states += 1;
        } else if let Some(last) = latest.filter(|last| *last != state) {
            let what = format!("group {group} on {path:?}: {state:?} after {last:?}");
            return Err((SoakInvariant::Numbers, what));
        }
        Ok(())
    }

    /// Names a group and path that had no floor state, since the checks then show nothing.
    pub(crate) fn silent(&self) -> Option<(usize, VoicePath)> {
        let mut lanes =
            (0..GROUPS).flat_map(|it| [(it, calls::bearer(it)), (it, VoicePath::Unicast)]);
        lanes.find(|&(group, path)| self.latest[path as usize][group].1.is_none())
    }
}

fn open(
    cipher: &Cipher,
    used: &mut HashSet<[u32; 3]>,
    packet: &[u8],
) -> Result<Vec<u8>, InvariantBreach> {
    let refused =
        |reason| (SoakInvariant::Protection, format!("{reason:?} under {:?}", cipher.mki()));
    let sealed = Sealed::parse(packet).map_err(refused)?;
    let plain = cipher.open(&sealed).map_err(refused)?;
    let triple = [cipher.mki().0, sealed.sender.0, sealed.index];
    if !used.insert(triple) {
        return Err((
            SoakInvariant::Indexes,
            format!("key, SSRC and index {triple:x?} came twice"),
        ));
    }
    Ok(plain.to_vec())
}
