//! The loads under which relays are compared, and the packets that make them.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use clap::{Args, ValueEnum};
use mbms_io::bench::MARK;
use mbms_wire::rtp;

use super::Contender;
use crate::server::{PAYLOAD_TYPE, Talker};

/// With its headers, a frame of 87 bytes.
const VOICE: usize = rtp::FIXED_HEADER + 33;
pub(super) const FRAME_INTERVAL: Duration = Duration::from_millis(20);
/// The listeners' addresses, which are behind one router.
pub(super) const HANDSETS: &str = "100.64.0.0/10";
const FIRST_HANDSET: Ipv4Addr = Ipv4Addr::new(100, 64, 0, 1);

/// Which loads to run.
#[derive(Debug, Default, Args)]
#[non_exhaustive]
pub struct LoadSelection {
    /// The loads to run besides lock step [default: all, or with --only none].
    #[arg(long, value_delimiter = ',', value_name = "A,B")]
    pub loads: Option<Vec<LoadPattern>>,
}

/// A pattern of packets, and what the relay is to make of each.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
#[non_exhaustive]
pub enum LoadPattern {
    /// 1,024 flows, each with a frame as soon as all the last have come back.
    #[default]
    LockStep,
    /// 512 talkers, spread evenly in time. It needs a second core.
    Paced,
    /// 16 groups, each on 64 bearers.
    Bearers,
    /// One group with 2,000 listeners at their own addresses.
    Listeners,
    /// 250 such groups, which talk in turn.
    Crowd,
}

impl LoadPattern {
    pub(super) fn title(self) -> &'static str {
        match self {
            Self::LockStep => "Lock step",
            Self::Paced => "Paced, 512 talkers",
            Self::Bearers => "A copy to each of 64 bearers",
            Self::Listeners => "A copy to each of 2,000 listeners",
            Self::Crowd => "The same, with 500,000 listeners in all",
        }
    }

    pub(super) fn flows(self) -> u16 {
        match self {
            Self::LockStep => 1024,
            Self::Paced => 512,
            Self::Bearers => 16,
            Self::Listeners => 1,
            Self::Crowd => 250,
        }
    }

    /// How many packets are sent before their copies are awaited.
    pub(super) fn sweep(self) -> u16 {
        if self.is_unicast() { 1 } else { self.flows() }
    }

    /// How many packets come back for each.
    pub(super) fn copies(self) -> u16 {
        match self {
            Self::LockStep | Self::Paced => 1,
            Self::Bearers => 64,
            Self::Listeners | Self::Crowd => 2_000,
        }
    }

    pub(super) fn is_unicast(self) -> bool {
        matches!(self, Self::Listeners | Self::Crowd)
    }

    /// How much of the rig's cost for a packet is in a relay's figure.
    pub(super) fn share_of_rig(self) -> f64 {
        if self == Self::Paced { 0.0 } else { 1.0 / f64::from(self.copies()) }
    }

    pub(super) fn is_for(self, contender: Contender) -> bool {
        match self {
            Self::LockStep => true,
            // NAT has no process to charge, and osmo-mgw cannot keep this pace.
            Self::Paced => !matches!(contender, Contender::Nat | Contender::OsmoMgw),
            Self::Bearers | Self::Listeners | Self::Crowd => contender == Contender::AfXdp,
        }
    }

    /// Where a flow's copy of this number goes, if the load is unicast.
    pub(super) fn listener(self, flow: u16, copy: u16) -> SocketAddr {
        let number = u32::from(flow) * u32::from(self.copies()) + u32::from(copy);
        (Ipv4Addr::from_bits(FIRST_HANDSET.to_bits() + 7 * number), 5000).into()
    }

    pub(super) fn flow_of(self, ticket: u32) -> u16 {
        (ticket % u32::from(self.flows())) as u16
    }

    /// The RTP packet with this ticket: bandwidth-efficient AMR-WB 12.65 that ends as the sink expects.
    pub(super) fn voice(self, ticket: u32) -> [u8; VOICE] {
        let frame = ticket / u32::from(self.flows());
        let header = rtp::Header {
            marker: frame == 0,
            payload_type: PAYLOAD_TYPE,
            sequence: frame as u16,
            timestamp: frame.wrapping_mul(320),
            ssrc: Talker::new(self.flow_of(ticket)).ssrc(),
        };
        let mut packet = [0x55; VOICE];
        packet[..rtp::FIXED_HEADER].copy_from_slice(&header.to_bytes());
        packet[rtp::FIXED_HEADER..][..2].copy_from_slice(&[0xf1, 0x40]);
        packet[VOICE - 8..VOICE - 4].copy_from_slice(&ticket.to_ne_bytes());
        packet[VOICE - 4..].copy_from_slice(&MARK);
        packet
    }
}
