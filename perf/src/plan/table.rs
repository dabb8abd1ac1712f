//! A plan, for people to read.

use std::io::{self, Write};

use super::{Options, Plan};

pub(super) fn write(options: &Options, plan: &Plan, out: &mut impl Write) -> io::Result<()> {
    writeln!(
        out,
        "Groups: {}, each talking {} of the time. AMR-WB {}{}{} over {}.\n",
        options.groups,
        percent(options.activity),
        options.mode.name(),
        if options.octet_aligned { ", octet-aligned," } else { "" },
        if options.srtp { " with SRTP" } else { "" },
        if options.ipv6 { "IPv6" } else { "IPv4" },
    )?;
    writeln!(out, "  Slots  Voice without a slot  Bursts that wait  kbit/s")?;
    for size in &plan.sizes {
        writeln!(
            out,
            "{} {:>5}  {:>20}  {:>16}  {:>6}",
            if size.max_bursts == plan.bearer.max_bursts { '>' } else { ' ' },
            size.max_bursts,
            percent(size.overflow),
            percent(size.waiting),
            size.bitrate / 1000
        )?;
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
