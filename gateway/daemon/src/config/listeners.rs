//! The keys of a group that concern its listeners.

use mbms_control_api::v1 as api;

use super::reader::ConfigTable;
use super::sections::{FILE, LocatedResource, each};
use super::source::Diagnostic;
use super::values::{choice, duration, flag, number, positive, text};

/// A group with those keys alone set.
pub(super) fn group_settings(group: &ConfigTable<'_>) -> Result<api::Group, Diagnostic> {
    const DELIVERIES: &[(&str, api::Delivery)] = &[
        ("mixed", api::Delivery::Mixed),
        ("unicast", api::Delivery::Unicast),
        ("broadcast", api::Delivery::Broadcast),
    ];
    let up = group.table("uplink", &["media", "floor"])?;
    let probing = group.table("probe", &["interval", "misses"])?;
    let uplink =
        api::Uplink { media: up.or_default("media", text)?, floor: up.or_default("floor", text)? };
    let probe = api::Probe {
        interval: probing.get("interval", duration)?,
        misses: probing.or_default("misses", positive)?,
    };
    Ok(api::Group {
        delivery: group.or_default("delivery", |value| choice(value, DELIVERIES))?.into(),
        min_audience: group.or_default("min_audience", number)?,
        uplink: up.is_present().then(|| uplink.into()),
        follow_nat: group.or_default("follow_nat", flag)?,
        probe: probing.is_present().then(|| probe.into()),
        ..api::Group::default()
    })
}

pub(super) fn listeners(
    table: &ConfigTable<'_>,
    group: &api::Group,
) -> Result<Vec<LocatedResource<api::Listener>>, Diagnostic> {
    const KEYS: &[&str] =
        &["user", "media", "floor", "ssrc", "floor_ssrc", "bearers", "reception", "radio", "keys"];
    const RECEPTIONS: &[(&str, api::Reception)] =
        &[("good", api::Reception::Good), ("poor", api::Reception::Poor)];
    const RADIOS: &[(&str, api::Radio)] = &[
        ("unknown", api::Radio::Unknown),
        ("idle", api::Radio::Idle),
        ("connected", api::Radio::Connected),
    ];
    each(table, "listeners", KEYS, |table| {
        Ok(api::Listener {
            user: table.or_default("user", text)?,
            group: group.id.clone(),
            pool: group.pool.clone(),
            media: table.or_default("media", text)?,
            floor: table.or_default("floor", text)?,
            ssrc: table.get("ssrc", number)?,
            floor_ssrc: table.get("floor_ssrc", number)?,
            bearers: table.list("bearers", text)?,
            reception: table.or_default("reception", |value| choice(value, RECEPTIONS))?.into(),
            radio: table.or_default("radio", |value| choice(value, RADIOS))?.into(),
            keys: table.list("keys", text)?,
            origin: FILE,
            ..api::Listener::default()
        })
    })
}
