//! The section `[[bmsc]]`, and the keys of a bearer that concern the radio network.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use mbms_control_api::v1 as api;
use tokio_rustls::rustls::pki_types::ServerName;

use super::reader::ConfigTable;
use super::sections::{LocatedResource, each};
use super::source::Diagnostic;
use super::transport;
use super::values::{bitrate, choice, duration, flag, instant, number, positive, text, verbatim};
use crate::catalog::fields;
use crate::settings::{BmscCredentials, BmscSettings};

pub(super) fn bmscs(
    root: &ConfigTable<'_>,
) -> Result<Vec<LocatedResource<Arc<BmscSettings>>>, Diagnostic> {
    const KEYS: &[&str] = &[
        "id",
        "peers",
        "transport",
        "source",
        "source_port",
        "listen_port",
        "realm",
        "host",
        "origin_realm",
        "tls",
        "timeout",
        "watchdog",
        "reconnect",
        "heartbeat",
    ];
    let mut earlier: Vec<Arc<BmscSettings>> = Vec::new();
    each(root, "bmsc", KEYS, |table| {
        let blame = |violation| table.violation(&violation);
        let id = table.or_default("id", text)?;
        fields::id("id", &id).map_err(blame)?;
        if earlier.iter().any(|other| other.id == id) {
            return Err(table.fault("id", &format!("{id} is given twice; rename one")));
        }
        let (peers, local) = transport::ends(table, root.has("cluster"))?;
        let identity = |key: &str| {
            let name = table.get(key, text)?;
            name.map(|name| fields::host_name(key, &name).map(|()| name).map_err(blame)).transpose()
        };
        let realm = identity("realm")?.ok_or_else(|| {
            table.fault("realm", "the BM-SC's realm is required; give one such as \"example.org\"")
        })?;
        let seconds = Duration::from_secs;
        let least = Duration::from_millis(100);
        let bmsc = Arc::new(BmscSettings {
            id,
            peers,
            local,
            host: identity("host")?,
            origin_realm: identity("origin_realm")?.unwrap_or_else(|| realm.clone()),
            realm,
            credentials: credentials(table)?,
            timeout: time(table, "timeout", least..=seconds(60))?.unwrap_or(seconds(5)),
            // RFC 3539 3.4.1 allows no less than 6 s.
            watchdog: time(table, "watchdog", seconds(6)..=seconds(3600))?.unwrap_or(seconds(30)),
            reconnect: time(table, "reconnect", least..=seconds(3600))?.unwrap_or(seconds(30)),
            heartbeat: time(table, "heartbeat", least..=seconds(3600))?.unwrap_or(seconds(10)),
        });
        earlier
            .iter()
            .try_for_each(|other| transport::check_beside(&bmsc, other))
            .map_err(blame)?;
        earlier.push(Arc::clone(&bmsc));
        Ok(bmsc)
    })
}

/// A bearer with those keys alone set.
pub(super) fn radio_settings(bearer: &ConfigTable<'_>) -> Result<api::Bearer, Diagnostic> {
    let priority = bearer.table("arp", &["priority", "may_preempt", "preemptable"])?;
    let arp = api::Arp {
        priority: priority.or_default("priority", positive)?,
        may_preempt: priority.or_default("may_preempt", flag)?,
        preemptable: priority.or_default("preemptable", flag)?,
    };
    let compression = bearer.table("rohc", &["profile", "max_cid", "full_header_period"])?;
    let rohc = api::Rohc {
        profile: compression.or_default("profile", positive)?,
        max_cid: compression.get("max_cid", number)?,
        full_header_period: compression.get("full_header_period", duration)?,
    };
    Ok(api::Bearer {
        bmsc: bearer.or_default("bmsc", text)?,
        service_areas: bearer.list("service_areas", number)?,
        cells: bearer.list("cells", text)?,
        qci: bearer.or_default("qci", positive)?,
        gbr: bearer.or_default("gbr", bitrate)?,
        arp: priority.is_present().then_some(arp),
        rohc: compression.is_present().then_some(rohc),
        fec: bearer.or_default("fec", verbatim)?,
        frequency: bearer.get("frequency", number)?,
        ..api::Bearer::default()
    })
}

pub(super) fn sync_timing(
    egress: &ConfigTable<'_>,
) -> Result<Option<Box<api::SyncTiming>>, Diagnostic> {
    const CLOCKS: &[(&str, api::SyncClock)] =
        &[("tai", api::SyncClock::Tai), ("utc", api::SyncClock::Utc)];
    const NUMBERS: &[(&str, api::PacketNumber)] =
        &[("count", api::PacketNumber::Count), ("last", api::PacketNumber::Last)];
    let keys = [
        "sequence",
        "period",
        "delay",
        "epoch",
        "clock",
        "closing_type",
        "closing_copies",
        "packet_number",
    ];
    let table = egress.table("timing", &keys)?;
    let timing = api::SyncTiming {
        sequence: table.get("sequence", duration)?,
        period: table.get("period", duration)?,
        delay: table.get("delay", duration)?,
        epoch: table.get("epoch", instant)?,
        clock: table.or_default("clock", |value| choice(value, CLOCKS))?.into(),
        closing_type: table.or_default("closing_type", number)?,
        closing_copies: table.or_default("closing_copies", positive)?,
        packet_number: table.or_default("packet_number", |value| choice(value, NUMBERS))?.into(),
    };
    Ok(table.is_present().then(|| timing.into()))
}

fn credentials(bmsc: &ConfigTable<'_>) -> Result<Option<BmscCredentials>, Diagnostic> {
    let table = bmsc.table("tls", &["ca", "certificate", "key", "server_name"])?;
    if !table.is_present() {
        return Ok(None);
    }
    let path = |key: &str| super::control::required_path(&table, key);
    let own = (table.has("certificate") || table.has("key"))
        .then(|| Ok((path("certificate")?, path("key")?)));
    let server_name = table.get("server_name", text)?;
    if server_name.as_deref().is_some_and(|name| ServerName::try_from(name).is_err()) {
        let problem = "no certificate can bear this name; give one such as \"bmsc.example.org\"";
        return Err(table.fault("server_name", problem));
    }
    Ok(Some(BmscCredentials::new(path("ca")?, own.transpose()?, server_name)))
}

fn time(
    table: &ConfigTable<'_>,
    key: &str,
    range: RangeInclusive<Duration>,
) -> Result<Option<Duration>, Diagnostic> {
    let Some(given) = table.get(key, duration)? else { return Ok(None) };
    let (least, most) =
        (humantime::format_duration(*range.start()), humantime::format_duration(*range.end()));
    let span = Duration::try_from(given).ok().filter(|span| range.contains(span));
    span.map(Some).ok_or_else(|| table.fault(key, &format!("out of range; use {least} to {most}")))
}
