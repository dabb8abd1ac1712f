//! The keys of each section. What their values must satisfy is the catalog's business.

use std::time::Duration;

use mbms_control_api::v1 as api;
use mbms_engine::Timers;
use mbms_io::BackendKind;
use mbms_wire::Marking;

use super::reader::{ConfigLocation, ConfigTable};
use super::source::Diagnostic;
use super::values::{
    bitrate, choice, duration, duration_or_off, flag, number, port_range, positive, text,
};
use super::{bmsc, listeners};
use crate::catalog::{DEFAULT_POOL, PackedProtobuf, ResourceDefaults, fields};
use crate::host::affinity::usable_cores;
use crate::settings::{DataPlaneSettings, LONGEST_GATHER, MAX_WORKERS};

pub(super) const SECTIONS: &[&str] = &[
    "control",
    "metrics",
    "log",
    "state",
    "cluster",
    "data_plane",
    "timers",
    "bmsc",
    "pool",
    "key",
    "bearer",
    "group",
];

type GroupsAndListeners =
    (Vec<LocatedResource<PackedProtobuf<api::Group>>>, Vec<LocatedResource<api::Listener>>);

pub(super) const FILE: i32 = api::Origin::File as i32;

/// A resource, and where the file gives it.
pub(super) type LocatedResource<T> = (T, ConfigLocation);

/// `[data_plane]` and `[timers]`.
pub(super) struct GatewaySections {
    pub(super) data_plane: LocatedResource<DataPlaneSettings>,
    pub(super) defaults: ResourceDefaults,
    pub(super) default_pool: api::Pool,
}

pub(super) fn gateway(root: &ConfigTable<'_>) -> Result<GatewaySections, Diagnostic> {
    let keys = [
        "backend",
        "address",
        "ports",
        "interfaces",
        "cores",
        "busy_poll",
        "gather",
        "ttl",
        "dscp",
        "origin_host",
    ];
    let table = root.table("data_plane", &keys)?;
    let settings = data_plane(&table)?;
    let blame = |violation| table.violation(&violation);

    let standard = ResourceDefaults::default();
    let address = table.get("address", text)?.map(|address| fields::host("address", &address));
    let ttl = table.get("ttl", number)?.unwrap_or(standard.marking.ttl.into());
    let dscp = table.get("dscp", number)?.unwrap_or(standard.marking.dscp.into());
    let timers = timers(root)?.unwrap_or_default();
    let defaults = ResourceDefaults {
        address: address.transpose().map_err(blame)?.unwrap_or(standard.address),
        workers: settings.cores.len(),
        timers: fields::timers(&timers, Timers::default())
            .map_err(|violation| root.violation(&violation))?,
        replays_taken: !timers.replay_taken_off(),
        marking: Marking {
            ttl: fields::number("ttl", ttl, 1..=255).map_err(blame)?,
            dscp: fields::number("dscp", dscp, 0..=63).map_err(blame)?,
        },
        bmscs: Vec::new(),
        is_clustered: root.has("cluster"),
        client_pools: standard.client_pools.clone(),
    };
    let ports = table.get("ports", port_range)?;
    let default_pool = api::Pool {
        id: DEFAULT_POOL.into(),
        ports,
        origin_host: table.or_default("origin_host", text)?,
        origin: FILE,
        ..api::Pool::default()
    };
    Ok(GatewaySections { data_plane: (settings, table.location()), defaults, default_pool })
}

pub(super) fn pools(root: &ConfigTable<'_>) -> Result<Vec<LocatedResource<api::Pool>>, Diagnostic> {
    each(root, "pool", &["id", "address", "ports", "worker", "origin_host"], |table| {
        Ok(api::Pool {
            id: table.or_default("id", text)?,
            address: table.or_default("address", text)?,
            ports: table.get("ports", port_range)?,
            worker: table.get("worker", number)?,
            origin_host: table.or_default("origin_host", text)?,
            origin: FILE,
            ..api::Pool::default()
        })
    })
}

pub(super) fn bearers(
    root: &ConfigTable<'_>,
) -> Result<Vec<LocatedResource<api::Bearer>>, Diagnostic> {
    const KEYS: &[&str] = &[
        "id",
        "pool",
        "tmgi",
        "multicast",
        "general_port",
        "max_groups",
        "max_bursts",
        "bitrate",
        "signalling_bitrate",
        "signalling_bearer",
        "signalling_copy",
        "mux",
        "paging",
        "dialect",
        "egress",
        "bmsc",
        "service_areas",
        "cells",
        "qci",
        "gbr",
        "arp",
        "rohc",
        "fec",
        "frequency",
        "key",
    ];
    const DIALECTS: &[(&str, api::Dialect)] =
        &[("mcmc", api::Dialect::Mcmc), ("mccp", api::Dialect::Mccp)];
    each(root, "bearer", KEYS, |table| {
        Ok(api::Bearer {
            id: table.or_default("id", text)?,
            pool: table.or_default("pool", text)?,
            tmgi: table.or_default("tmgi", text)?,
            multicast: table.or_default("multicast", text)?,
            general_port: table.or_default("general_port", positive)?,
            max_groups: table.or_default("max_groups", positive)?,
            max_bursts: table.get("max_bursts", number)?,
            bitrate: table.or_default("bitrate", bitrate)?,
            signalling_bitrate: table.or_default("signalling_bitrate", bitrate)?,
            signalling_bearer: table.or_default("signalling_bearer", text)?,
            signalling_copy: table.get("signalling_copy", flag)?,
            mux: table.or_default("mux", flag)?,
            paging: table.get("paging", flag)?,
            dialect: table.or_default("dialect", |value| choice(value, DIALECTS))?.into(),
            egress: egress(table)?,
            key: table.or_default("key", text)?,
            origin: FILE,
            ..bmsc::radio_settings(table)?
        })
    })
}

pub(super) fn groups(root: &ConfigTable<'_>) -> Result<GroupsAndListeners, Diagnostic> {
    const KEYS: &[&str] = &[
        "id",
        "pool",
        "uri",
        "bearers",
        "priority",
        "server",
        "port",
        "mux",
        "numbering",
        "timers",
        "delivery",
        "min_audience",
        "uplink",
        "follow_nat",
        "probe",
        "listeners",
        "server_keys",
        "bearer_key",
        "plain_server",
        "max_packet_rate",
        "server_ssrc",
    ];
    const NUMBERINGS: &[(&str, api::Numbering)] =
        &[("server", api::Numbering::Server), ("gateway", api::Numbering::Gateway)];
    let mut listeners = Vec::new();
    let groups = each(root, "group", KEYS, |table| {
        let group = api::Group {
            id: table.or_default("id", text)?,
            pool: table.or_default("pool", text)?,
            uri: table.or_default("uri", text)?,
            bearers: table.list("bearers", text)?,
            priority: table.or_default("priority", number)?,
            server: table.list("server", text)?,
            port: table.or_default("port", positive)?,
            mux: table.or_default("mux", flag)?,
            numbering: table.or_default("numbering", |value| choice(value, NUMBERINGS))?.into(),
            timers: timers(table)?.map(Box::new),
            server_keys: table.list("server_keys", text)?,
            bearer_key: table.or_default("bearer_key", text)?,
            plain_server: table.or_default("plain_server", flag)?,
            max_packet_rate: table.or_default("max_packet_rate", positive)?,
            server_ssrc: table.get("server_ssrc", number)?,
            origin: FILE,
            ..listeners::group_settings(table)?
        };
        listeners.extend(listeners::listeners(table, &group)?);
        Ok(PackedProtobuf::new(&group))
    })?;
    Ok((groups, listeners))
}

pub(super) fn each<T>(
    root: &ConfigTable<'_>,
    section: &str,
    keys: &[&str],
    mut read: impl FnMut(&ConfigTable<'_>) -> Result<T, Diagnostic>,
) -> Result<Vec<LocatedResource<T>>, Diagnostic> {
    root.tables(section, keys)?.iter().map(|table| Ok((read(table)?, table.location()))).collect()
}

fn data_plane(table: &ConfigTable<'_>) -> Result<DataPlaneSettings, Diagnostic> {
    const BACKENDS: &[(&str, Option<BackendKind>)] = &[
        ("auto", None),
        ("af_xdp", Some(BackendKind::AfXdp)),
        ("io_uring", Some(BackendKind::IoUring)),
        ("sockets", Some(BackendKind::Sockets)),
    ];
    let backend = table.or_default("backend", |value| choice(value, BACKENDS))?;
    let interfaces = table.list("interfaces", text)?;
    for (position, name) in interfaces.iter().enumerate() {
        fields::interface_name("interfaces", name)
            .map_err(|violation| table.violation(&violation))?;
        if interfaces[..position].contains(name) {
            return Err(table.fault("interfaces", &format!("{name} is listed twice; list it once")));
        }
    }
    if backend == Some(BackendKind::AfXdp) && interfaces.is_empty() {
        let problem = "af_xdp needs the interfaces that face the servers and the BM-SC; list them, such as [\"eth1\"]";
        return Err(table.fault("interfaces", problem));
    }
    let mut cores: Vec<usize> =
        table.list("cores", number)?.iter().map(|&core| core as usize).collect();
    if cores.len() > MAX_WORKERS {
        let problem = format!("there are at most {MAX_WORKERS} workers; list fewer");
        return Err(table.fault("cores", &problem));
    }
    if cores.is_empty() {
        cores.push(usable_cores().pop().unwrap_or(0));
    }
    Ok(DataPlaneSettings {
        backend,
        interfaces,
        cores,
        busy_poll: table.or_default("busy_poll", flag)?,
        gather: gather(table)?,
    })
}

fn gather(table: &ConfigTable<'_>) -> Result<Duration, Diagnostic> {
    const SHORTEST: Duration = Duration::from_micros(100);
    let Some(given) = table.get("gather", duration_or_off)? else { return Ok(LONGEST_GATHER) };
    let limit = given.map_or(Some(Duration::ZERO), |limit| Duration::try_from(limit).ok());
    let limit =
        limit.filter(|limit| limit.is_zero() || (SHORTEST..=LONGEST_GATHER).contains(limit));
    limit.ok_or_else(|| {
        table.fault("gather", "this is out of range; give \"100us\" to \"500us\", or \"off\"")
    })
}

fn egress(bearer: &ConfigTable<'_>) -> Result<Option<api::Egress>, Diagnostic> {
    const KINDS: &[(&str, api::EgressKind)] = &[
        ("mb2u", api::EgressKind::Mb2u),
        ("multicast", api::EgressKind::Multicast),
        ("sgimb", api::EgressKind::Sgimb),
        ("m1", api::EgressKind::M1),
    ];
    let keys = [
        "kind",
        "to",
        "source",
        "interface",
        "ttl",
        "dscp",
        "mtu",
        "inner_source",
        "teid",
        "sync",
        "timing",
    ];
    let table = bearer.table("egress", &keys)?;
    let egress = api::Egress {
        kind: table.or_default("kind", |value| choice(value, KINDS))?.into(),
        to: table.or_default("to", text)?,
        source: table.or_default("source", text)?,
        interface: table.or_default("interface", text)?,
        ttl: table.or_default("ttl", positive)?,
        dscp: table.get("dscp", number)?,
        mtu: table.or_default("mtu", positive)?,
        inner_source: table.or_default("inner_source", text)?,
        teid: table.get("teid", number)?,
        sync: table.get("sync", flag)?,
        timing: bmsc::sync_timing(&table)?,
    };
    Ok(table.is_present().then_some(egress))
}

fn timers(parent: &ConfigTable<'_>) -> Result<Option<api::Timers>, Diagnostic> {
    let keys = [
        "replay_taken",
        "replay_idle",
        "map",
        "unmap",
        "unmap_repeats",
        "conversation",
        "burst",
        "overlap",
    ];
    let table = parent.table("timers", &keys)?;
    let replay_taken = table.get("replay_taken", duration_or_off)?;
    let timers = api::Timers {
        replay_taken: replay_taken.flatten(),
        replay_taken_off: (replay_taken == Some(None)).then_some(true),
        replay_idle: table.get("replay_idle", duration)?,
        map: table.get("map", duration)?,
        unmap: table.get("unmap", duration)?,
        unmap_repeats: table.get("unmap_repeats", number)?,
        conversation: table.get("conversation", duration)?,
        burst: table.get("burst", duration)?,
        overlap: table.get("overlap", duration)?,
    };
    Ok(table.is_present().then_some(timers))
}
