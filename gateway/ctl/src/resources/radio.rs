//! The flags that say where and how a bearer is on the air, and which BM-SC is asked for that.

use clap::Args;
use mbms_control_api::v1 as api;
use prost_types::Duration;

use super::UpdateMaskBuilder;
use crate::output::DetailLines;
use crate::values::{self, given, parse_bitrate, parse_positive, parse_time};

#[derive(Args)]
#[command(next_help_heading = "BM-SC and radio")]
#[group(skip)]
pub(super) struct RadioFields {
    /// The BM-SC of the configuration file that is to give it a TMGI and an address.
    #[arg(long, value_name = "ID")]
    bmsc: Option<String>,
    /// The MBMS service areas that it covers. Needed for an announcement.
    #[arg(long, value_name = "N", value_delimiter = ',')]
    service_areas: Option<Vec<u32>>,
    /// The cells that it covers, of 14 hexadecimal digits each.
    #[arg(long, value_name = "HEX", value_delimiter = ',')]
    cells: Option<Vec<String>>,
    /// Its QoS class [default: 65]
    #[arg(long, value_name = "N", value_parser = parse_positive)]
    qci: Option<u32>,
    /// The bit rate to ask of the BM-SC [default: as --bitrate]
    #[arg(long, value_name = "RATE", value_parser = parse_bitrate)]
    gbr: Option<u32>,
    /// Its allocation and retention priority, from 1, the highest, to 15 [default: 8]
    #[arg(long, value_name = "N", value_parser = parse_positive)]
    arp_priority: Option<u32>,
    /// It may take the resources of a bearer with a lower priority.
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    arp_may_preempt: Option<bool>,
    /// A bearer with a higher priority may take its resources.
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    arp_preemptable: Option<bool>,
    /// The BM-SC compresses headers, with the defaults for the --rohc-* flags that are not given.
    #[arg(long)]
    rohc: bool,
    /// The profile: 1 for RTP, or 2 for UDP [default: 1]
    #[arg(long, value_name = "N", value_parser = parse_positive)]
    rohc_profile: Option<u32>,
    /// The highest context ID [default: the BM-SC's]
    #[arg(long, value_name = "N")]
    rohc_max_cid: Option<u32>,
    /// How often a full header is sent [default: the BM-SC's]
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    rohc_full_header_period: Option<Duration>,
    /// The SDP that asks the BM-SC for forward error correction.
    #[arg(long, value_name = "SDP")]
    fec: Option<String>,
    /// The radio frequency for its announcement [default: the BM-SC's]
    #[arg(long, value_name = "EARFCN")]
    frequency: Option<u32>,
}

impl RadioFields {
    /// A bearer with these fields alone set.
    pub(super) fn build(self, mask: &mut UpdateMaskBuilder) -> api::Bearer {
        let arp = mask.message(|mask| api::Arp {
            priority: mask.plain("arp.priority", self.arp_priority),
            may_preempt: mask.plain("arp.may_preempt", self.arp_may_preempt),
            preemptable: mask.plain("arp.preemptable", self.arp_preemptable),
        });
        let rohc = mask.message(|mask| {
            mask.optional("rohc", self.rohc.then_some(()));
            let period = self.rohc_full_header_period;
            api::Rohc {
                profile: mask.plain("rohc.profile", self.rohc_profile),
                max_cid: mask.optional("rohc.max_cid", self.rohc_max_cid),
                full_header_period: mask.optional("rohc.full_header_period", period),
            }
        });
        api::Bearer {
            bmsc: mask.plain("bmsc", self.bmsc),
            service_areas: mask.plain("service_areas", self.service_areas),
            cells: mask.plain("cells", self.cells),
            qci: mask.plain("qci", self.qci),
            gbr: mask.plain("gbr", self.gbr),
            arp,
            rohc,
            fec: mask.plain("fec", self.fec),
            frequency: mask.optional("frequency", self.frequency),
            ..api::Bearer::default()
        }
    }
}

pub(super) fn describe(bearer: &api::Bearer, details: &mut DetailLines) {
    let areas: Vec<String> = bearer.service_areas.iter().map(u32::to_string).collect();
    details
        .add("bmsc", &bearer.bmsc)
        .add("service_areas", areas.join(", "))
        .add("cells", bearer.cells.join(", "))
        .add_each("qci", given(bearer.qci))
        .add_each("gbr", given(bearer.gbr).map(values::bitrate));
    if let Some(arp) = bearer.arp {
        details
            .add_each("arp.priority", given(arp.priority))
            .add("arp.may_preempt", arp.may_preempt)
            .add("arp.preemptable", arp.preemptable);
    }
    if let Some(rohc) = bearer.rohc {
        details
            .add("rohc", true)
            .add_each("rohc.profile", given(rohc.profile))
            .add_each("rohc.max_cid", rohc.max_cid)
            .add_each("rohc.full_header_period", rohc.full_header_period.map(values::time));
    }
    details.add_each("fec", bearer.fec.lines()).add_each("frequency", bearer.frequency);
}
