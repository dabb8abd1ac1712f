//! The manners of each group's server and handsets, and the settings that these need.

use mbms_engine::{GroupOptions, GroupSpec, ListenerOptions, Numbering, Probe};
use mbms_perf::manners::{HandsetManner, MannerSet, ServerManner};
use mbms_wire::Ssrc;

use crate::network::{self, BEARERS};

/// The bearer that has `mux`, if any group's handsets need that.
pub(crate) const MUXED_BEARER: usize = 1;

/// For each group, the names of its server's manners and of its handsets'.
const MIXED: [(&str, &str); network::GROUPS] = [
    ("omx asks-for-acks", "omx"),
    ("ella", "mcop"),
    ("cims", ""),
    ("one-ssrc keep-alives dtmf", "ella"),
    ("", ""),
    ("repeated-taken long-pause", "map-ssrc"),
    ("quick-turns late-taken early-report", "session-reports"),
    ("anonymous-answers bare-taken", "floor-ssrc"),
    ("unnumbered-idle asks-for-acks", "rising-numbers"),
    ("dual-floor leg-copies", "heeds-repeats"),
    ("one-ssrc quick-turns bare-taken", "last-map"),
    ("leg-counts unnumbered-idle repeated-taken", ""),
    ("rewritten-ssrc late-taken dtmf", "mcop"),
    ("ella long-pause keep-alives", "omx"),
    ("anonymous-answers dual-floor early-report", ""),
    ("omx quick-turns rewritten-ssrc", "first-map"),
    ("one-ssrc late-taken long-pause", ""),
    ("dual-floor bare-taken dtmf", "map-ssrc floor-ssrc"),
    ("leg-counts late-taken", "ella"),
    ("", "omx"),
];

#[derive(Clone, Default)]
pub(crate) struct Equipment {
    pub(crate) server: MannerSet<ServerManner>,
    pub(crate) handsets: MannerSet<HandsetManner>,
}

impl Equipment {
    pub(crate) fn named(server: &str, handsets: &str) -> Self {
        Self {
            server: MannerSet::named(server.split_whitespace()).expect("known names"),
            handsets: MannerSet::named(handsets.split_whitespace()).expect("known names"),
        }
    }

    pub(crate) fn mixed(group: usize) -> Self {
        Self::named(MIXED[group].0, MIXED[group].1)
    }

    pub(crate) fn needs_mux(&self) -> bool {
        self.handsets.has(HandsetManner::MediaPortOnly)
    }

    /// Groups also differ in their bearers, their rank and each optional feature.
    pub(crate) fn group(&self, index: usize) -> (GroupSpec, GroupOptions) {
        let has = |manner| self.handsets.has(manner);
        let bearers = if self.needs_mux() {
            vec![MUXED_BEARER]
        } else if has(HandsetManner::FirstMap) || has(HandsetManner::LastMap) {
            vec![index % 2 * 2]
        } else {
            Vec::from_iter((0..BEARERS).filter(|&bearer| bearer != index % 6))
        };
        // The gateway's stamps run ahead of such a server, whose next call would reuse them.
        let falls_behind = self.server.has(ServerManner::LegCounts)
            || self.server.has(ServerManner::UnnumberedIdle);
        let counts = index % 5 == 1 || falls_behind;
        let probe = Probe { interval: std::time::Duration::from_secs(10), misses: 3 };
        let spec = GroupSpec {
            priority: index as u32 % 3,
            numbering: if counts { Numbering::Gateway } else { Numbering::Server },
            min_audience: if index % 7 == 3 { 3 } else { 0 },
            probe: index.is_multiple_of(2).then_some(probe),
            ..network::group(index, bearers)
        };
        let mut options = GroupOptions::default();
        options.replays_taken = !has(HandsetManner::HeedsRepeats);
        options.server_ssrc =
            self.server.has(ServerManner::AsksForAcks).then(|| server_ssrc(index));
        (spec, options)
    }

    pub(crate) fn listener(&self, handset: usize) -> ListenerOptions {
        let has_leg =
            self.server.has(ServerManner::LegCopies) || self.server.has(ServerManner::LegCounts);
        let mut options = ListenerOptions::default();
        options.floor_ssrc =
            (has_leg || self.handsets.has(HandsetManner::FloorSsrc)).then(|| floor_ssrc(handset));
        if self.handsets.has(HandsetManner::SessionReports) {
            options.reported = (0..BEARERS).map(network::bearer_name).collect();
        }
        options
    }
}

pub(crate) fn server_ssrc(group: usize) -> Ssrc {
    Ssrc(group as u32)
}

/// The header SSRC that a handset has asked its server for.
pub(crate) fn floor_ssrc(handset: usize) -> Ssrc {
    Ssrc(0x0f10_0000 | handset as u32)
}
