//! The flags of a bearer's way out.

use std::net::{IpAddr, SocketAddr};

use clap::Args;
use mbms_control_api::v1 as api;
use prost_types::{Duration, Timestamp};

use super::UpdateMaskBuilder;
use crate::output::DetailLines;
use crate::values::{
    self, choice, given, parse_instant, parse_positive, parse_ssrc, parse_time, word,
};

#[derive(Args)]
#[command(next_help_heading = "Egress")]
#[group(skip)]
pub(super) struct EgressFields {
    /// What is put around its packets. Needed without --bmsc.
    #[arg(long, ignore_case = true, value_parser = choice(api::EgressKind::as_str_name))]
    kind: Option<i32>,
    /// The BM-SC for mb2u, the MBMS-GW for sgimb, or the base stations' group for m1.
    #[arg(long, value_name = "IP:PORT")]
    to: Option<SocketAddr>,
    /// The source address of the outermost packet [default: the route's]
    #[arg(long, value_name = "IP")]
    source: Option<IpAddr>,
    /// The interface to leave by [default: the route's]
    #[arg(long, value_name = "NAME")]
    interface: Option<String>,
    /// The TTL or hop limit [default: the gateway's data_plane.ttl]
    #[arg(long, value_name = "N", value_parser = parse_positive)]
    ttl: Option<u32>,
    /// The DSCP [default: the gateway's data_plane.dscp]
    #[arg(long, value_name = "N")]
    dscp: Option<u32>,
    /// The longest outermost IP packet [default: 1500]
    #[arg(long, value_name = "BYTES", value_parser = parse_positive)]
    mtu: Option<u32>,
    /// The source address of the packets inside a tunnel [default: the pool's]
    #[arg(long, value_name = "IP")]
    inner_source: Option<IpAddr>,
    /// The tunnel endpoint identifier. Needed for m1.
    #[arg(long, value_parser = parse_ssrc)]
    teid: Option<u32>,
    /// For m1: whether packets have SYNC; srsRAN needs --sync=false [default: true]
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    sync: Option<bool>,
    #[command(flatten)]
    timing: SyncTimingFields,
}

#[derive(Args)]
#[command(next_help_heading = "SYNC timing")]
struct SyncTimingFields {
    /// The length of a synchronisation sequence: a multiple of 10ms [default: 80ms]
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    sequence: Option<Duration>,
    /// The synchronisation period: a multiple of the sequence [default: 600s]
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    period: Option<Duration>,
    /// How far ahead packets are stamped, at the least [default: 160ms]
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    delay: Option<Duration>,
    /// A reading of the clock at which a period begins [default: 1970-01-01T00:00:00Z]
    #[arg(long, value_name = "DATE", value_parser = parse_instant)]
    epoch: Option<Timestamp>,
    /// The system clock to follow [default: tai]
    #[arg(long, ignore_case = true, value_parser = choice(api::SyncClock::as_str_name))]
    clock: Option<i32>,
    /// The PDU that closes a sequence: 0, or 3 to add the packets' lengths [default: 0]
    #[arg(long, value_name = "TYPE")]
    closing_type: Option<u32>,
    /// How many times that PDU is sent [default: 1]
    #[arg(long, value_name = "N", value_parser = parse_positive)]
    closing_copies: Option<u32>,
    /// What the Packet Number of type 3 holds [default: count]
    #[arg(long, ignore_case = true, value_name = "WHAT")]
    #[arg(value_parser = choice(api::PacketNumber::as_str_name))]
    packet_number: Option<i32>,
}

impl EgressFields {
    pub(super) fn build(self, mask: &mut UpdateMaskBuilder) -> api::Egress {
        api::Egress {
            kind: mask.plain("egress.kind", self.kind),
            to: mask.text("egress.to", self.to),
            source: mask.text("egress.source", self.source),
            interface: mask.plain("egress.interface", self.interface),
            ttl: mask.plain("egress.ttl", self.ttl),
            dscp: mask.optional("egress.dscp", self.dscp),
            mtu: mask.plain("egress.mtu", self.mtu),
            inner_source: mask.text("egress.inner_source", self.inner_source),
            teid: mask.optional("egress.teid", self.teid),
            sync: mask.optional("egress.sync", self.sync),
            timing: mask.message(|mask| self.timing.build(mask).into()),
        }
    }
}

impl SyncTimingFields {
    fn build(self, mask: &mut UpdateMaskBuilder) -> api::SyncTiming {
        api::SyncTiming {
            sequence: mask.optional("egress.timing.sequence", self.sequence),
            period: mask.optional("egress.timing.period", self.period),
            delay: mask.optional("egress.timing.delay", self.delay),
            epoch: mask.optional("egress.timing.epoch", self.epoch),
            clock: mask.plain("egress.timing.clock", self.clock),
            closing_type: mask.plain("egress.timing.closing_type", self.closing_type),
            closing_copies: mask.plain("egress.timing.closing_copies", self.closing_copies),
            packet_number: mask.plain("egress.timing.packet_number", self.packet_number),
        }
    }
}

pub(super) fn describe(egress: &api::Egress, details: &mut DetailLines) {
    details
        .add("egress.kind", word(egress.kind().as_str_name(), "EGRESS_KIND_"))
        .add("egress.to", &egress.to)
        .add("egress.source", &egress.source)
        .add("egress.interface", &egress.interface)
        .add_each("egress.ttl", given(egress.ttl))
        .add_each("egress.dscp", egress.dscp)
        .add_each("egress.mtu", given(egress.mtu))
        .add("egress.inner_source", &egress.inner_source)
        .add_each("egress.teid", egress.teid)
        .add_each("egress.sync", egress.sync);
    let Some(timing) = &egress.timing else { return };
    details
        .add_each("timing.sequence", timing.sequence.map(values::time))
        .add_each("timing.period", timing.period.map(values::time))
        .add_each("timing.delay", timing.delay.map(values::time))
        .add_each("timing.epoch", timing.epoch)
        .add("timing.clock", word(timing.clock().as_str_name(), "SYNC_CLOCK_"))
        .add("timing.closing_type", timing.closing_type)
        .add("timing.closing_copies", timing.closing_copies)
        .add("timing.packet_number", word(timing.packet_number().as_str_name(), "PACKET_NUMBER_"));
}
