//! Every reason for which a packet is not forwarded.

use std::fmt;

macro_rules! drop_reasons {
    ($($variant:ident $label:literal $help:literal,)*) => {
        /// Why a packet, or one copy of it, went no further.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum DropReason {
            $(#[doc = $help] $variant,)*
        }

        impl DropReason {
            /// All reasons, in the order in which a packet meets them.
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            /// The name in logs and metrics.
            pub fn label(self) -> &'static str {
                match self {
                    $(Self::$variant => $label,)*
                }
            }

            /// The reason's line in the manual.
            pub fn help(self) -> &'static str {
                match self {
                    $(Self::$variant => $help,)*
                }
            }
        }
    };
}

drop_reasons! {
    MalformedIp "malformed_ip" "The IP or UDP header is cut short, or its lengths disagree.",
    BadChecksum "bad_checksum" "The IPv4 header checksum or the UDP checksum is wrong.",
    Fragment "fragment" "The packet is an IP fragment. The gateway does not count this: the kernel reassembles them.",
    IpExtension "ip_extension" "The packet has an IPv6 extension header. The gateway does not count this: the kernel reads them.",
    Oversize "oversize" "The UDP payload is longer than 1,472 bytes.",
    HandOverFull "hand_over_full" "The packet reached another worker's queue, and its own worker is too far behind to take it.",
    Paused "paused" "The packet waited while this node of a cluster stood still, and is too old to be of use.",
    StandingBy "standing_by" "The packet reached a node of a cluster that has its pool loaded, while another node serves it.",
    UnknownPort "unknown_port" "No group receives at this address and port.",
    Stranger "stranger" "The sender is neither one of the group's `server` addresses nor one of its listeners, or it is a group of another pool.",
    Stopping "stopping" "The gateway is shutting down.",
    OverRate "over_rate" "The server sends more than the group's `max_packet_rate`, or a listener more than 200 packets a second.",
    Unprotected "unprotected" "The sender must use SRTCP, and the message is plain.",
    UnknownKey "unknown_key" "The SRTCP has an MKI that is not among the sender's keys.",
    Replayed "replayed" "The SRTCP index has come before, or is more than 127 behind.",
    BadTag "bad_tag" "The SRTCP fails its check: it is damaged or forged, or the two ends have different keys.",
    NoKey "no_key" "The group is protected and the listener has no key, or a key's secret could not be read.",
    KeyUsedUp "key_used_up" "The key has no SRTCP index left: replace it. While the store fails, no more can be reserved.",
    MalformedRtp "malformed_rtp" "The payload is neither RTP nor RTCP, or its RTP header is cut short.",
    MalformedRtcp "malformed_rtcp" "The lengths in an RTCP datagram do not add up.",
    MalformedFloor "malformed_floor" "A field runs past the end of its floor message.",
    FloorTooLong "floor_too_long" "A floor state is longer than 1,024 bytes.",
    KeepAlive "keep_alive" "The RTP packet is empty, and is no part of a burst. No voice is lost.",
    Duplicate "duplicate" "The same voice packet, report or floor state has come before.",
    StaleFloor "stale_floor" "A newer floor state has come before this one.",
    NoListener "no_listener" "The floor message is for one participant, and the gateway cannot tell which of its listeners that is, if any.",
    UnusedRtcp "unused_rtcp" "The RTCP is neither floor control nor the sender report of a talker.",
    NotFromClient "not_from_client" "A listener sent a floor message that only a server may send.",
    Impersonation "impersonation" "A listener used the user ID or SSRC of someone else.",
    NoUplink "no_uplink" "The group has no `uplink`, and its server has not yet sent such a packet.",
    Straggler "straggler" "Deprecated, and never counted: no voice is dropped for its SSRC.",
    TooManyTalkers "too_many_talkers" "`ReserveBurst` found four talkers in the group already.",
    Overload "overload" "The worker has more to send than it can, and keeps its time for floor messages and more urgent calls.",
    NoSlot "no_slot" "The burst holds no slot on the bearer, and no listener takes it by unicast.",
    OverShare "over_share" "The talker sends more than its slot's share of the bearer's `bitrate`.",
    SignallingOverflow "signalling_overflow" "The group's floor messages come faster than the bearer can carry them. The newest are kept.",
    FanOutBacklog "fan_out_backlog" "The group's floor states come faster than they can be copied to its listeners. The newest still reaches them.",
    Unreachable "unreachable" "The listener's next hop does not answer ARP or neighbour discovery, so it is skipped.",
    OverMtu "over_mtu" "With its headers, the packet is longer than the MTU of the way out.",
    NoRoute "no_route" "The host has no route to the destination, or the link is down.",
    SendQueueFull "send_queue_full" "The interface or socket takes packets more slowly than they come.",
    SendFailed "send_failed" "The kernel refused the packet for another cause, such as a firewall rule.",
}

impl fmt::Display for DropReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.label())
    }
}

impl std::error::Error for DropReason {}

/// One counter for each [`DropReason`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DropCounts([u64; DropReason::ALL.len()]);

impl DropCounts {
    /// Counts one drop.
    #[inline]
    pub fn count(&mut self, reason: DropReason) {
        self.add(reason, 1);
    }

    /// Counts several drops.
    #[inline]
    pub fn add(&mut self, reason: DropReason, drops: u64) {
        if let Some(counter) = self.0.get_mut(reason as usize) {
            *counter += drops;
        }
    }

    /// Adds all of another set of counters.
    pub fn merge(&mut self, other: &Self) {
        other.iter().for_each(|(reason, drops)| self.add(reason, drops));
    }

    /// The drops for one reason.
    pub fn get(&self, reason: DropReason) -> u64 {
        self.0.get(reason as usize).copied().unwrap_or(0)
    }

    /// The drops for all reasons.
    pub fn total(&self) -> u64 {
        self.0.iter().sum()
    }

    /// The reasons that have occurred, with their counts.
    pub fn iter(&self) -> impl Iterator<Item = (DropReason, u64)> {
        let counts = DropReason::ALL.iter().copied().zip(self.0);
        counts.filter(|&(_, drops)| drops > 0)
    }
}

impl Default for DropCounts {
    fn default() -> Self {
        Self([0; DropReason::ALL.len()])
    }
}

impl fmt::Display for DropCounts {
    /// Writes `reason=count` for each reason that has occurred, or `none`.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.total() == 0 {
            return f.write_str("none");
        }
        let mut separator = "";
        for (reason, drops) in self.iter() {
            write!(f, "{separator}{reason}={drops}")?;
            separator = " ";
        }
        Ok(())
    }
}
