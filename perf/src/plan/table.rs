//! A plan, for people to read.

use std::io::{self, Write};

use super::{Options, Plan};

pub(super) fn write(options: &Options, plan: &Plan, out: &mut impl Write) -> io::Result<()> {
    let (groups, activity, mode) = (options.groups, percent(options.activity), options.mode.name());
    let packing = if options.octet_aligned { ", octet-aligned," } else { "" };
    let protection = if options.srtp { " with SRTP" } else { "" };
    let family = if options.ipv6 { "IPv6" } else { "IPv4" };
    write!(out, "Groups: {groups}, each talking {activity} of the time. ")?;
    writeln!(out, "AMR-WB {mode}{packing}{protection} over {family}.\n")?;
    writeln!(out, "  Slots  Voice without a slot  Bursts that wait  kbit/s")?;
    for size in &plan.sizes {
        let (slots, rate) = (size.max_bursts, size.bitrate / 1000);
        let (overflow, waiting) = (percent(size.overflow), percent(size.waiting));
        let mark = if slots == plan.bearer.max_bursts { '>' } else { ' ' };
        writeln!(out, "{mark} {slots:>5}  {overflow:>20}  {waiting:>16}  {rate:>6}")?;
    }

    let kbit = |rate: u32| f64::from(rate) / 1e3;
    let reason = if plan.slot_bitrate == options.least_slot_rate() {
        "`mbms-gateway check` expects room for 12.65 with SRTP"
    } else {
        "the rest is for RTCP"
    };
    let (slot, voice) = (kbit(plan.slot_bitrate), kbit(plan.voice_bitrate));
    writeln!(out, "\nEach slot      {slot:>7.1} kbit/s (voice takes {voice:.1}; {reason})")?;
    writeln!(out, "Maps           {:>7.1} kbit/s", kbit(plan.map_bitrate))?;
    writeln!(out, "Floor messages {:>7.1} kbit/s", kbit(plan.floor_bitrate))?;
    write!(out, "\n[[bearer]]\n{}", plan.bearer.keys())
}

pub(super) fn percent(share: f64) -> String {
    match share * 100.0 {
        0.0 => "0%".into(),
        ..0.001 => "<0.001%".into(),
        percent @ ..1.0 => format!("{percent:.3}%"),
        percent => format!("{percent:.2}%"),
    }
}
