//! `mbms-perf plan`: the slots and bit rate that a bearer needs.

mod overflow;
mod rates;
mod table;
#[cfg(test)]
mod tests;

use std::io::Write;

use anyhow::{Context, Result};
use clap::builder::TypedValueParser;
use clap::value_parser;
use mbms_input::duration;
use mbms_input::percentage::PercentageUnit;
use serde::Serialize;

pub use overflow::Talkers;
use rates::AmrWbMode;

/// The most that the gateway allows as `max_bursts`.
const MAX_SLOTS: u8 = 64;
/// The share of the time for which replays may be late because so many groups talk.
const LATE_REPLAYS: f64 = 0.001;
/// A slot carries its talker's RTCP too, for which RFC 3550 6.2 allows a twentieth.
const RTCP_DIVISOR: u32 = 20;

/// The traffic to plan for.
#[derive(Clone, Debug, clap::Parser)]
pub struct Options {
    /// How many groups share the bearer.
    #[arg(long, default_value_t = 20, value_parser = value_parser!(u16).range(1..=4096))]
    groups: u16,
    /// The share of the busy hour for which each group talks.
    #[arg(long, default_value = "10%", value_name = "PERCENT")]
    #[arg(value_parser = PercentageUnit::Fraction.try_map(activity))]
    activity: f64,
    /// The share of voice that may find no slot.
    #[arg(long, default_value = "1%", value_parser = PercentageUnit::Fraction, value_name = "PERCENT")]
    overflow: f64,
    /// Take this many slots, whatever the overflow.
    #[arg(long, conflicts_with = "overflow", value_parser = value_parser!(u8).range(1..=64))]
    slots: Option<u8>,
    /// The mean length of a burst, which sets how often the floor changes hands.
    #[arg(long, default_value = "5", value_parser = seconds, value_name = "SECONDS")]
    burst: f64,
    /// The AMR-WB mode: 0 to 8, or its rate in kbit/s.
    #[arg(long, default_value = "12.65", value_parser = AmrWbMode::parse)]
    mode: AmrWbMode,
    /// Frames are octet-aligned, not bandwidth-efficient.
    #[arg(long)]
    octet_aligned: bool,
    /// Voice is protected by SRTP.
    #[arg(long)]
    srtp: bool,
    /// The bearer's multicast address is IPv6.
    #[arg(long)]
    ipv6: bool,
    /// The length of the longest group URI, which every Map carries.
    #[arg(long, default_value_t = 32, value_parser = value_parser!(u8).range(1..))]
    uri_bytes: u8,
    /// Print JSON instead of a table.
    #[arg(long)]
    json: bool,
}

/// What a bearer needs.
#[derive(Clone, Debug, Serialize)]
pub struct Plan {
    /// The bearer to configure.
    #[serde(flatten)]
    pub bearer: Size,
    /// One talker's bit/s.
    pub voice_bitrate: u32,
    /// What each slot gets: the voice and its RTCP, or what `check` expects if that is more.
    pub slot_bitrate: u32,
    /// The bit/s of Maps.
    pub map_bitrate: u32,
    /// The bit/s of floor messages, new and replayed.
    pub floor_bitrate: u32,
    /// The same bearer with up to two slots fewer and more.
    pub sizes: Vec<Size>,
}

/// A bearer's keys, and the service that they give.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Size {
    /// Its groups.
    pub max_groups: u16,
    /// Its slots.
    pub max_bursts: u8,
    /// Its cap in bit/s, signalling included.
    pub bitrate: u32,
    /// The part of that kept for signalling.
    pub signalling_bitrate: u32,
    /// The share of voice that finds no slot.
    pub overflow: f64,
    /// The share of bursts that start without a slot.
    pub waiting: f64,
}

impl Plan {
    /// Finds the fewest slots that meet the target, and the bit rate for them.
    pub fn new(options: &Options) -> Result<Self> {
        let talkers = Talkers::new(options.groups, options.activity);
        let useful = options.groups.min(MAX_SLOTS.into()) as u8;
        let fewest = || (1..=useful).find(|&slots| talkers.overflow(slots) <= options.overflow);
        let slots = options.slots.or_else(fewest).with_context(|| {
            format!(
                "a bearer has at most {MAX_SLOTS} slots, and with those {} of the voice finds none; \
                 spread the groups over several bearers, or raise --overflow",
                table::percent(talkers.overflow(MAX_SLOTS))
            )
        })?;

        let voice_bitrate = options.voice_rate();
        let slot_bitrate =
            (voice_bitrate + voice_bitrate / RTCP_DIVISOR).max(options.least_slot_rate());
        let map_bitrate = options.map_rate();
        // A group's Floor Taken is replayed whether or not it has a slot.
        let floor_rate = |slots: u8| {
            let talking = talkers.peak(LATE_REPLAYS).max(slots.into());
            options.floor_rate(talking.min(options.groups.into()) as u32)
        };
        let size = |slots: u8| {
            let signalling_bitrate = (map_bitrate + floor_rate(slots)).next_multiple_of(1000);
            let voice = (u32::from(slots) * slot_bitrate + 1).next_multiple_of(1000);
            Size {
                max_groups: options.groups,
                max_bursts: slots,
                bitrate: voice + signalling_bitrate,
                signalling_bitrate,
                overflow: talkers.overflow(slots),
                waiting: talkers.waiting(slots),
            }
        };
        let nearby = slots.saturating_sub(2).max(1)..=(slots + 2).min(useful).max(slots);
        Ok(Self {
            bearer: size(slots),
            voice_bitrate,
            slot_bitrate,
            map_bitrate,
            floor_bitrate: floor_rate(slots),
            sizes: nearby.map(size).collect(),
        })
    }
}

impl Size {
    /// Its lines for a `[[bearer]]` of the gateway's configuration.
    pub fn keys(&self) -> String {
        let Self { max_groups, max_bursts, .. } = self;
        let (total, signalling) = (self.bitrate / 1000, self.signalling_bitrate / 1000);
        format!(
            "max_groups = {max_groups}\nmax_bursts = {max_bursts}\nbitrate = \"{total} kbit/s\"\n\
             signalling_bitrate = \"{signalling} kbit/s\"\n"
        )
    }
}

/// Prints the plan.
pub fn run(options: &Options, out: &mut impl Write) -> Result<()> {
    let write_table = |plan: &Plan, out: &mut _| table::write(options, plan, out);
    crate::subcommand::print(out, &Plan::new(options)?, options.json, write_table)
}

fn activity(share: f64) -> Result<f64, &'static str> {
    (share > 0.0).then_some(share).ok_or("groups that never talk need no slot; give more than 0%")
}

fn seconds(text: &str) -> Result<f64, &'static str> {
    let seconds = duration::parse_or_seconds(text).ok().map(|time| time.as_secs_f64());
    let seconds = seconds.filter(|seconds| (0.1..=3600.0).contains(seconds));
    seconds.ok_or("a burst lasts from 0.1 to 3600 seconds; write it as 5 or 5s")
}
