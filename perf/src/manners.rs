//! The ways in which real servers and handsets differ from the plainest ones, by name.

use anyhow::{Result, bail};

/// One kind of manner: a server's, or a handset's.
pub trait MannerKind: Copy + PartialEq + 'static {
    /// Each manner under its name.
    const NAMES: &'static [(&'static str, Self)];
    /// The manners of known products, as their source or documents show them.
    const PRESETS: &'static [(&'static str, &'static [Self])];
}

/// How a controlling server, and the media relay before it, may behave.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ServerManner {
    /// Every talker's voice has the same SSRC, though each Taken names the talker's own.
    OneSsrc,
    /// Each talker's voice has an SSRC that no Taken names.
    RewrittenSsrc,
    /// Empty RTP comes while nobody talks.
    KeepAlives,
    /// Telephone events come in a burst, under an SSRC of their own.
    Dtmf,
    /// A sender report comes just before a burst's first RTP.
    EarlyReport,
    /// The same Taken comes every second.
    RepeatedTaken,
    /// A talker keeps the floor through five seconds of silence.
    LongPause,
    /// Each leg gets a copy of a state under its own header SSRC, all with one number.
    LegCopies,
    /// The same, but each leg has its own count. The talker's gets no Taken, so they drift apart.
    LegCounts,
    /// An Idle has no number.
    UnnumberedIdle,
    /// A Taken names no SSRC.
    BareTaken,
    /// A Taken comes after its talker's first frames.
    LateTaken,
    /// A Taken follows a Taken, and the last talker's tail follows that.
    QuickTurns,
    /// A second talker overrides the first, who goes on.
    DualFloor,
    /// Granted, Deny and Revoke echo no Track Info, and name no user.
    AnonymousAnswers,
    /// A state asks for a Floor Ack.
    AsksForAcks,
}

impl MannerKind for ServerManner {
    const NAMES: &'static [(&'static str, Self)] = &[
        ("one-ssrc", Self::OneSsrc),
        ("rewritten-ssrc", Self::RewrittenSsrc),
        ("keep-alives", Self::KeepAlives),
        ("dtmf", Self::Dtmf),
        ("early-report", Self::EarlyReport),
        ("repeated-taken", Self::RepeatedTaken),
        ("long-pause", Self::LongPause),
        ("leg-copies", Self::LegCopies),
        ("leg-counts", Self::LegCounts),
        ("unnumbered-idle", Self::UnnumberedIdle),
        ("bare-taken", Self::BareTaken),
        ("late-taken", Self::LateTaken),
        ("quick-turns", Self::QuickTurns),
        ("dual-floor", Self::DualFloor),
        ("anonymous-answers", Self::AnonymousAnswers),
        ("asks-for-acks", Self::AsksForAcks),
    ];
    const PRESETS: &'static [(&'static str, &'static [Self])] = &[
        ("ella", &[Self::LegCopies, Self::AnonymousAnswers]),
        ("omx", &[Self::LegCounts, Self::AnonymousAnswers]),
        ("cims", &[Self::RewrittenSsrc, Self::DualFloor]),
    ];
}

/// How a handset may behave.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum HandsetManner {
    /// A Taken cancels its request even if it has had that number before.
    HeedsRepeats,
    /// It takes only rising numbers, with one count for bearers and one for unicast.
    RisingNumbers,
    /// On a bearer it takes only states that have the SSRC of the Map.
    MapSsrc,
    /// On unicast it takes only floor messages that have its own floor SSRC.
    FloorSsrc,
    /// It keeps the first Map, and ignores later ones and Unmap.
    FirstMap,
    /// It keeps only the last Map.
    LastMap,
    /// It opens only a subchannel's media port.
    MediaPortOnly,
    /// It hears floor messages on a bearer only if they have a port of their own.
    FloorPortOnly,
    /// It reports its coverage, and apart from that each subchannel that it joins.
    SessionReports,
}

impl MannerKind for HandsetManner {
    const NAMES: &'static [(&'static str, Self)] = &[
        ("heeds-repeats", Self::HeedsRepeats),
        ("rising-numbers", Self::RisingNumbers),
        ("map-ssrc", Self::MapSsrc),
        ("floor-ssrc", Self::FloorSsrc),
        ("first-map", Self::FirstMap),
        ("last-map", Self::LastMap),
        ("media-port-only", Self::MediaPortOnly),
        ("floor-port-only", Self::FloorPortOnly),
        ("session-reports", Self::SessionReports),
    ];
    const PRESETS: &'static [(&'static str, &'static [Self])] = {
        use HandsetManner::*;
        &[
            ("mcop", &[HeedsRepeats, FirstMap, FloorPortOnly, SessionReports]),
            ("ella", &[HeedsRepeats]),
            ("omx", &[RisingNumbers, MapSsrc, FloorSsrc, LastMap, MediaPortOnly, SessionReports]),
        ]
    };
}

/// The manners of one server or handset. The default is none.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MannerSet<M>(Vec<M>);

impl<M> Default for MannerSet<M> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<M: MannerKind> MannerSet<M> {
    /// Reads the names of manners and presets, in any letter case.
    pub fn named(names: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Self> {
        let singles = M::NAMES.iter().map(|(name, manner)| (*name, std::slice::from_ref(manner)));
        let known = singles.chain(M::PRESETS.iter().copied());
        let mut chosen = Vec::new();
        for name in names {
            let name = name.as_ref();
            let Some((_, manners)) = known.clone().find(|it| it.0.eq_ignore_ascii_case(name))
            else {
                let known = Vec::from_iter(known.map(|(known, _)| known)).join(", ");
                bail!("there is no manner {name:?}; give any of {known}");
            };
            chosen.extend(manners);
        }
        Ok(Self(chosen))
    }

    /// Whether this one is among them.
    pub fn has(&self, manner: M) -> bool {
        self.0.contains(&manner)
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Their names, each once.
    pub fn names(&self) -> Vec<&'static str> {
        M::NAMES.iter().filter(|(_, manner)| self.has(*manner)).map(|(name, _)| *name).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_and_presets_are_read_in_any_letter_case() {
        let manners = MannerSet::<ServerManner>::named(["ELLA", "Dtmf", "leg-copies"]).unwrap();
        assert_eq!(manners.names(), ["dtmf", "leg-copies", "anonymous-answers"]);
    }

    #[test]
    fn the_manual_has_every_name() {
        fn names<M: MannerKind>() -> impl Iterator<Item = &'static str> {
            M::NAMES.iter().map(|it| it.0).chain(M::PRESETS.iter().map(|it| it.0))
        }
        let manual = include_str!("../../docs/load-testing.md");
        for name in names::<ServerManner>().chain(names::<HandsetManner>()) {
            assert!(manual.contains(&format!("| `{name}` |")), "{name}");
        }
    }
}
