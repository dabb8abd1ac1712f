//! What a run plays: bearers, groups and their habits, from a TOML file.

use std::fs;
use std::ops::RangeInclusive;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use mbms_input::text::{NOT_TEXT, decode, normalized};
use serde::{Deserialize, Serialize};

use super::values;
use crate::server::FRAME;

/// The scenarios that are built in, by name.
pub const BUILT_IN: [(&str, &str); 4] = [
    ("4-of-20", include_str!("../../scenarios/4-of-20.toml")),
    ("major-incident", include_str!("../../scenarios/major-incident.toml")),
    ("national", include_str!("../../scenarios/national.toml")),
    ("saturation", include_str!("../../scenarios/saturation.toml")),
];

/// The one that is built in and has manners, which a [`Scenario`] alone cannot hold.
const WITH_MANNERS: (&str, &str) =
    ("mixed-manners", include_str!("../../scenarios/mixed-manners.toml"));

/// The modes of AMR-WB in kbit/s, in the order of their frame types, and the bytes of a frame.
pub const MODES: [(f64, usize); 9] = [
    (6.6, 17),
    (8.85, 23),
    (12.65, 32),
    (14.25, 36),
    (15.85, 40),
    (18.25, 46),
    (19.85, 50),
    (23.05, 58),
    (23.85, 60),
];

/// The lowest `pace`, at which silence frames still come often enough to keep a burst alive.
pub const MIN_PACE: f64 = 0.1;
/// The highest `pace`.
pub const MAX_PACE: f64 = 1000.0;
/// A talker's SSRC has 20 bits for its group.
pub(super) const MAX_GROUPS: u64 = 1 << 20;

/// A whole run. Every key has a default.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Scenario {
    /// Its name in reports.
    pub name: String,
    /// One line on what it stands for.
    pub description: String,
    /// How long voice is sent.
    #[serde(with = "values::time")]
    pub duration: Duration,
    /// The same seed gives the same packets at the same times.
    pub seed: u64,
    /// How many pools, all alike.
    pub pools: u32,
    /// How many bearers each pool has.
    pub bearers: u32,
    /// How many bursts a bearer carries at once.
    pub slots: u32,
    /// A bearer's cap in bit/s at a `pace` of 1. Without it, enough for its slots and signalling.
    #[serde(deserialize_with = "values::bitrate")]
    pub bitrate: Option<u32>,
    /// The mode of AMR-WB, in kbit/s.
    pub codec: f64,
    /// How many times as often as every 20 ms a talker sends.
    pub pace: f64,
    /// Between repeats of Floor Taken.
    #[serde(with = "values::time")]
    pub replay_taken: Duration,
    /// Between repeats of Floor Idle.
    #[serde(with = "values::time")]
    pub replay_idle: Duration,
    /// Between Maps.
    #[serde(with = "values::time")]
    pub map: Duration,
    /// The kinds of group that each bearer is home to.
    pub groups: Vec<Class>,
}

/// Groups that behave alike.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Class {
    /// The stem of their names.
    pub name: String,
    /// How many each bearer is home to.
    pub count: u32,
    /// How many bearers each is on: its home, and the next ones of the pool.
    pub bearers: u32,
    /// Higher wins a slot.
    pub priority: u32,
    /// The share of bursts that are emergency calls.
    #[serde(deserialize_with = "values::share")]
    pub emergency: f64,
    /// Each group's listeners in the coverage of its home bearer.
    pub listeners: u32,
    /// Each group's listeners on unicast.
    pub unicast_listeners: u32,
    /// The mean length of a burst.
    #[serde(with = "values::time")]
    pub burst: Duration,
    /// The mean time between bursts.
    #[serde(with = "values::time")]
    pub pause: Duration,
    /// How both vary.
    pub lengths: Lengths,
    /// The share of a burst's time that is silence, with a short frame every 160 ms.
    #[serde(deserialize_with = "values::share")]
    pub silence: f64,
}

/// How the lengths of bursts and pauses are drawn, each independently.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Lengths {
    /// Without memory, as in teletraffic models.
    Exponential,
    /// From half the mean to one and a half.
    Uniform,
    /// Always the mean.
    Fixed,
}

/// One group of a scenario.
#[derive(Clone, Debug)]
pub struct Group<'a> {
    /// Unique in the scenario.
    pub name: String,
    /// Its pool, from 0.
    pub pool: usize,
    /// Its bearers, counted from 0 across all pools. The first is its home.
    pub bearers: Vec<usize>,
    /// How it behaves.
    pub class: &'a Class,
}

impl Default for Scenario {
    fn default() -> Self {
        Self {
            name: "unnamed".into(),
            description: String::new(),
            duration: Duration::from_secs(30),
            seed: 1,
            pools: 1,
            bearers: 1,
            slots: 4,
            bitrate: None,
            codec: 12.65,
            pace: 1.0,
            replay_taken: Duration::from_millis(500),
            replay_idle: Duration::from_secs(1),
            map: Duration::from_millis(500),
            groups: vec![Class::default()],
        }
    }
}

impl Default for Class {
    fn default() -> Self {
        Self {
            name: "group".into(),
            count: 20,
            bearers: 1,
            priority: 0,
            emergency: 0.0,
            listeners: 0,
            unicast_listeners: 0,
            burst: Duration::from_secs(4),
            pause: Duration::from_secs(16),
            lengths: Lengths::Exponential,
            silence: 0.0,
        }
    }
}

impl Scenario {
    /// The built-in scenario of this name, or else the file at this path.
    pub fn find(name: &str) -> Result<Self> {
        Self::parse(&read(name)?).with_context(|| format!("scenario {name}"))
    }

    /// Reads and validates TOML.
    pub fn parse(text: &str) -> Result<Self> {
        let scenario: Self = toml::from_str(text)?;
        scenario.validate()?;
        Ok(scenario)
    }

    /// Says what is out of range, if anything is.
    pub fn validate(&self) -> Result<()> {
        within("duration in seconds", self.duration.as_secs_f64(), 0.1..=43_200.0)?;
        within("pools", self.pools, 1.0..=256.0)?;
        within("bearers", self.bearers, 1.0..=4096.0)?;
        within("slots", self.slots, 1.0..=64.0)?;
        within("pace", self.pace, MIN_PACE..=MAX_PACE)?;
        within("bitrate", self.bitrate.unwrap_or(1), 1.0..=4e9)?;
        within("replay_taken in seconds", self.replay_taken.as_secs_f64(), 0.01..=60.0)?;
        within("replay_idle in seconds", self.replay_idle.as_secs_f64(), 0.01..=60.0)?;
        within("map in seconds", self.map.as_secs_f64(), 0.01..=60.0)?;
        let modes = MODES.map(|(rate, _)| rate);
        ensure!(modes.contains(&self.codec), "codec is {}; give one of {modes:?}", self.codec);
        ensure!(!self.groups.is_empty(), "there are no groups; add a [[groups]] section");
        for class in &self.groups {
            class.validate(self.bearers).with_context(|| format!("groups {:?}", class.name))?;
        }
        let at_home: u64 = self.groups.iter().map(|class| u64::from(class.count)).sum();
        let groups = at_home * self.bearer_count() as u64;
        ensure!(groups <= MAX_GROUPS, "that makes {groups} groups; keep to {MAX_GROUPS}");
        Ok(())
    }

    /// The bearers of all pools.
    pub fn bearer_count(&self) -> usize {
        self.pools as usize * self.bearers as usize
    }

    /// How many groups each bearer carries, its neighbours' included.
    pub fn groups_per_bearer(&self) -> u32 {
        self.groups.iter().map(|class| class.count * class.bearers).sum()
    }

    /// Every group, in the order by which traffic numbers them.
    pub fn layout(&self) -> Vec<Group<'_>> {
        let per_pool = self.bearers as usize;
        let mut groups = Vec::new();
        for home in 0..self.bearer_count() {
            let pool = home / per_pool;
            for class in &self.groups {
                let reach = 0..class.bearers as usize;
                let bearers: Vec<_> =
                    reach.map(|step| pool * per_pool + (home + step) % per_pool).collect();
                for _ in 0..class.count {
                    let name = format!("{}-{}", class.name, groups.len() + 1);
                    groups.push(Group { name, pool, bearers: bearers.clone(), class });
                }
            }
        }
        groups
    }

    /// The codec's frame type, and the bytes of a frame.
    pub fn mode(&self) -> (u8, usize) {
        let index = MODES.iter().position(|&(rate, _)| rate >= self.codec).unwrap_or(0);
        (index as u8, MODES[index].1)
    }

    /// The time between two frames of speech.
    pub fn frame(&self) -> Duration {
        FRAME.div_f64(self.pace)
    }

    /// A bearer's cap in bit/s, and the part of it for signalling; 0 leaves that to the gateway.
    pub fn bitrates(&self) -> (u32, u32) {
        // IPv4, UDP, RTP and the payload's header; and more than any Map or floor message here.
        const VOICE_HEADERS: usize = 42;
        const MESSAGE_BITS: f64 = 8.0 * 130.0;
        if let Some(bitrate) = self.bitrate {
            return ((f64::from(bitrate) * self.pace) as u32, 0);
        }
        let slot = 8.0 * (VOICE_HEADERS + self.mode().1) as f64 / self.frame().as_secs_f64();
        let repeats = 1.0 / self.map.as_secs_f64()
            + 1.0 / self.replay_taken.min(self.replay_idle).as_secs_f64();
        let messages = self.groups.iter().map(|class| {
            let states = 2.0 / (class.burst + class.pause).as_secs_f64();
            f64::from(class.count * class.bearers) * (repeats + states)
        });
        let signalling = 1.5 * MESSAGE_BITS * messages.sum::<f64>();
        ((1.1 * slot * f64::from(self.slots) + signalling) as u32, signalling as u32)
    }
}

impl Class {
    fn validate(&self, bearers: u32) -> Result<()> {
        let plain = self.name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
        ensure!(plain && (1..=24).contains(&self.name.len()), "name: use 1 to 24 of a-z, 0-9, -");
        within("count", self.count, 1.0..=4096.0)?;
        within("bearers", self.bearers, 1.0..=f64::from(bearers))?;
        within("emergency in percent", 100.0 * self.emergency, 0.0..=100.0)?;
        within("silence in percent", 100.0 * self.silence, 0.0..=90.0)?;
        within("listeners", self.listeners, 0.0..=500.0)?;
        within("unicast_listeners", self.unicast_listeners, 0.0..=500.0)?;
        within("burst in seconds", self.burst.as_secs_f64(), 0.02..=86_400.0)?;
        within("pause in seconds", self.pause.as_secs_f64(), 0.0..=86_400.0)
    }
}

/// The text of the built-in scenario of this name, or else of the file at this path.
pub(super) fn read(name: &str) -> Result<String> {
    let built_in = BUILT_IN.into_iter().chain([WITH_MANNERS]);
    if let Some((_, text)) = built_in.clone().find(|(known, _)| *known == name) {
        return Ok(text.into());
    }
    let bytes = fs::read(name).map_err(|error| {
        let known = Vec::from_iter(built_in.map(|(known, _)| known)).join(", ");
        anyhow!("cannot read scenario {name}: {error}; give a TOML file, or {known}, overload")
    })?;
    let text = normalized(&decode(bytes).map_err(|_| anyhow!("scenario {name}: {NOT_TEXT}"))?);
    values::warnings(&text).iter().for_each(|warning| eprintln!("warning: {name}: {warning}"));
    Ok(text)
}

fn within(key: &str, value: impl Into<f64>, range: RangeInclusive<f64>) -> Result<()> {
    let (value, least, most) = (value.into(), range.start(), range.end());
    ensure!(range.contains(&value), "{key} is {value}; give from {least} to {most}");
    Ok(())
}
