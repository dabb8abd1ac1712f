//! The relay between direct links.

use std::time::Duration;

use mbms_wire::{DropReason, MAX_PAYLOAD, rtcp, rtp};

use super::MAX_RECENT;
use crate::keys::looks_sealed;
use crate::message::FloorPacket;
use crate::recent::DuplicateFilter;
use crate::{Drops, Reason};

/// Decides which datagrams cross between two links. They cross unchanged, so it needs no key.
///
/// It knows a datagram again by its bytes. However links and repeaters are joined, each repeater
/// therefore sends each packet once.
#[derive(Debug)]
pub struct Repeater {
    /// Marked with the link on which they came.
    recent: DuplicateFilter<usize>,
    drops: Drops,
}

impl Default for Repeater {
    fn default() -> Self {
        Self { recent: DuplicateFilter::new(MAX_RECENT), drops: Drops::default() }
    }
}

impl Repeater {
    /// Whether a datagram that came on the link with this number is to be sent on the other.
    pub fn repeats(&mut self, now: Duration, link: usize, datagram: &[u8]) -> bool {
        let outcome = self.admit(now, link, datagram);
        self.drops.sift(outcome).is_some()
    }

    /// The packets that went no further.
    pub fn drops(&self) -> &Drops {
        &self.drops
    }

    fn admit(&mut self, now: Duration, link: usize, datagram: &[u8]) -> Result<(), Reason> {
        if datagram.len() > MAX_PAYLOAD {
            return Err(DropReason::Oversize.into());
        } else if !rtcp::is_rtcp(datagram) {
            rtp::Header::parse(datagram)?;
        } else if !looks_sealed(datagram) {
            FloorPacket::parse(datagram)?;
        }
        self.recent.check(now, datagram, |first| first != link)?;
        self.recent.note(now, datagram, link);
        Ok(())
    }
}
