//! The flags of a group that concern its listeners.

use std::net::SocketAddr;

use clap::Args;
use mbms_control_api::v1 as api;
use prost_types::Duration;

use super::UpdateMaskBuilder;
use crate::output::DetailLines;
use crate::values::{self, choice, given, parse_positive, parse_time};

#[derive(Args)]
#[command(next_help_heading = "Listeners")]
pub(super) struct UnicastFields {
    /// How its calls reach them [default: mixed]
    #[arg(long, ignore_case = true, value_parser = choice(api::Delivery::as_str_name))]
    delivery: Option<i32>,
    /// The least audience for which a bearer is used [default: 0]
    #[arg(long, value_name = "N")]
    min_audience: Option<u32>,
    /// Where their voice goes [default: where the server last sent voice from]
    #[arg(long, value_name = "IP:PORT")]
    uplink_media: Option<SocketAddr>,
    /// Where their floor messages go [default: as --uplink-media]
    #[arg(long, value_name = "IP:PORT")]
    uplink_floor: Option<SocketAddr>,
    /// Follow a listener's changed port, on proof.
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true)]
    #[arg(default_missing_value = "true")]
    follow_nat: Option<bool>,
    /// Probe reception, at most this often. `--reset probe` turns it off.
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    probe_interval: Option<Duration>,
    /// Probe reception, and move a listener to unicast after this many misses.
    #[arg(long, value_name = "N", value_parser = parse_positive)]
    probe_misses: Option<u32>,
}

impl UnicastFields {
    /// A group with these fields alone set.
    pub(super) fn build(self, mask: &mut UpdateMaskBuilder) -> api::Group {
        let uplink = api::Uplink {
            media: mask.text("uplink.media", self.uplink_media),
            floor: mask.text("uplink.floor", self.uplink_floor),
        };
        let probe = api::Probe {
            interval: mask.optional("probe.interval", self.probe_interval),
            misses: mask.plain("probe.misses", self.probe_misses),
        };
        api::Group {
            delivery: mask.plain("delivery", self.delivery),
            min_audience: mask.plain("min_audience", self.min_audience),
            uplink: (uplink != api::Uplink::default()).then(|| uplink.into()),
            follow_nat: mask.plain("follow_nat", self.follow_nat),
            probe: (probe != api::Probe::default()).then(|| probe.into()),
            ..api::Group::default()
        }
    }
}

pub(super) fn describe(group: &api::Group, details: &mut DetailLines) {
    let (uplink, probe) = (group.uplink.as_ref(), group.probe.as_ref());
    details
        .add("delivery", values::delivery(group.delivery()))
        .add_each("min_audience", given(group.min_audience))
        .add_each("uplink.media", uplink.map(|uplink| &uplink.media))
        .add_each("uplink.floor", uplink.map(|uplink| &uplink.floor))
        .add("follow_nat", group.follow_nat)
        .add_each("probe.interval", probe.and_then(|probe| probe.interval).map(values::time))
        .add_each("probe.misses", probe.map(|probe| probe.misses));
}
