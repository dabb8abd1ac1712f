//! The subchannels on which a handset follows its group.

use std::net::{IpAddr, SocketAddr};

use mbms_wire::subchannel::Subchannel;
use mbms_wire::{Ssrc, Tmgi};

use super::MAX_SUBCHANNELS;
use crate::manners::{HandsetManner, MannerSet};

/// The latest first.
#[derive(Clone, Debug, Default)]
pub(super) struct MappedSubchannels(Vec<SubchannelMapping>);

#[derive(Clone, Copy, Debug)]
pub(super) struct SubchannelMapping {
    pub(super) tmgi: Tmgi,
    pub(super) subchannel: Subchannel,
    pub(super) sender: Ssrc,
}

impl MappedSubchannels {
    /// Says whether the Map moves the handset.
    pub(super) fn join(
        &mut self,
        map: SubchannelMapping,
        manners: &MannerSet<HandsetManner>,
    ) -> bool {
        let is_same =
            |old: &&mut SubchannelMapping| (old.tmgi, old.subchannel) == (map.tmgi, map.subchannel);
        if let Some(known) = self.0.iter_mut().find(is_same) {
            known.sender = map.sender;
            return false;
        }
        if manners.has(HandsetManner::FirstMap) && !self.0.is_empty() {
            return false;
        }
        self.0.retain(|old| old.tmgi != map.tmgi);
        self.0.insert(0, map);
        self.0.truncate(if manners.has(HandsetManner::LastMap) { 1 } else { MAX_SUBCHANNELS });
        true
    }

    /// Says whether it had a subchannel on that bearer.
    pub(super) fn leave(&mut self, bearer: IpAddr) -> bool {
        self.0.extract_if(.., |map| map.subchannel.address == bearer).count() > 0
    }

    pub(super) fn has_voice_at(&self, to: SocketAddr) -> bool {
        let is_there = |it: &Subchannel| it.media_port == to.port() && it.address == to.ip();
        self.0.iter().any(|map| is_there(&map.subchannel))
    }

    /// Whether it takes a floor message that `sender` sends there.
    pub(super) fn has_floor_at(
        &self,
        to: SocketAddr,
        sender: Ssrc,
        manners: &MannerSet<HandsetManner>,
    ) -> bool {
        self.0.iter().any(|SubchannelMapping { subchannel, sender: mapper, .. }| {
            let deafening = match to.port() == subchannel.media_port {
                true => HandsetManner::FloorPortOnly,
                false => HandsetManner::MediaPortOnly,
            };
            (subchannel.address, subchannel.floor_port) == (to.ip(), to.port())
                && !manners.has(deafening)
                && (*mapper == sender || !manners.has(HandsetManner::MapSsrc))
        })
    }
}
