//! The section `[cluster]`, and the operator's key file.

use std::time::Duration;

use zeroize::Zeroizing;

use super::control::required_path;
use super::reader::ConfigTable;
use super::sections::LocatedResource;
use super::source::Diagnostic;
use super::values::{duration, duration_or_off, flag, number, text};
use crate::catalog::fields;
use crate::settings::{
    ApiEndpoint, ClientTlsFiles, ClusterSettings, ControlSettings, HeartbeatTiming, KeyWrap,
};
use crate::violation::quoted;

const MAX_ENDPOINTS: usize = 9;
/// The least that etcd grants with its default timing.
const LEAST_LEASE: u64 = 2;

pub(super) fn cluster(
    root: &ConfigTable<'_>,
    control: &ControlSettings,
) -> Result<LocatedResource<Option<ClusterSettings>>, Diagnostic> {
    let table = root.table(
        "cluster",
        &[
            "node",
            "etcd",
            "name",
            "interface",
            "advertise",
            "lease",
            "heartbeat",
            "missed_heartbeats",
            "tls",
            "compaction",
        ],
    )?;
    if !table.is_present() {
        return Ok((None, table.location()));
    }
    let blame = |violation| table.violation(&violation);
    let host =
        || std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default().trim().into();
    let node: String = table.get("node", text)?.unwrap_or_else(host);
    let name = table.get("name", text)?.unwrap_or_else(|| "mbms".into());
    fields::id("node", &node).and(fields::id("name", &name)).map_err(blame)?;
    let interface = table.get("interface", text)?;
    if let Some(name) = &interface {
        fields::interface_name("interface", name).map_err(blame)?;
    }

    let lease = table.get("lease", duration)?.map_or(Some(LEAST_LEASE), |span| {
        u64::try_from(span.seconds).ok().filter(|_| span.nanos == 0)
    });
    let lease = lease.filter(|seconds| (LEAST_LEASE..=60).contains(seconds));
    let lease = lease.ok_or_else(|| table.fault("lease", "give whole seconds, from 2s to 60s"))?;

    let advertise = table.get("advertise", text)?.map(|text| fields::endpoint("advertise", &text));
    let advertise = advertise.transpose().map_err(blame)?;
    let is_reachable = |endpoint: &ApiEndpoint| matches!(endpoint, ApiEndpoint::Tcp(address) if advertise.is_some() || !address.ip().is_unspecified());
    if !control.listen.iter().any(is_reachable) {
        let mend = "give `control.listen` a TCP address, and if that is a wildcard, name this node's own here";
        let problem = format!("the other nodes must reach this one's API; {mend}");
        return Err(table.fault("advertise", &problem));
    }
    let tls = tls(&table)?;
    let endpoints = endpoints(&table, tls.is_some())?;
    let (prefix, lease) = (format!("/{name}/"), Duration::from_secs(lease));
    let compaction = table.get("compaction", flag)?.unwrap_or(true);
    let heartbeat = heartbeat(&table, lease)?;
    let settings = ClusterSettings {
        node,
        endpoints,
        prefix,
        interface,
        advertise,
        lease,
        heartbeat,
        tls,
        compaction,
    };
    Ok((Some(settings), table.location()))
}

pub(super) fn key_wrap(state: &ConfigTable<'_>) -> Result<KeyWrap, Diagnostic> {
    if !state.has("key_file") {
        return Ok(KeyWrap::default());
    }
    let path = required_path(state, "key_file")?;
    let key_wrap = state.source.read_secret(&path).and_then(|text| {
        let key = hex::decode(text.trim_start_matches('\u{feff}').trim()).map(Zeroizing::new).ok();
        let mend = "it must be 64 hexadecimal digits, such as `openssl rand -hex 32` prints";
        key.and_then(|key| KeyWrap::new(&key)).ok_or_else(|| mend.into())
    });
    key_wrap.map_err(|problem| state.fault("key_file", &format!("{}: {problem}", path.display())))
}

fn heartbeat(
    table: &ConfigTable<'_>,
    lease: Duration,
) -> Result<Option<HeartbeatTiming>, Diagnostic> {
    let period = match table.get("heartbeat", duration_or_off)? {
        Some(None) if table.has("missed_heartbeats") => {
            return Err(table.fault("missed_heartbeats", "`heartbeat` is off; leave this out"));
        }
        Some(None) => return Ok(None),
        Some(Some(period)) => Duration::try_from(period).ok(),
        None => Some(Duration::from_millis(20)),
    };
    let period = period.filter(|period| (10..=500).contains(&period.as_millis()));
    let period =
        period.ok_or_else(|| table.fault("heartbeat", "give 10ms to 500ms, or \"off\""))?;
    let missed = table.get("missed_heartbeats", number)?.unwrap_or(5);
    let missed: u32 =
        fields::number("missed_heartbeats", missed, 3..=100).map_err(|it| table.violation(&it))?;
    if period * missed >= lease {
        let key = if table.has("missed_heartbeats") { "missed_heartbeats" } else { "heartbeat" };
        let problem =
            "`heartbeat` times `missed_heartbeats` must be shorter than `lease`; lower one";
        return Err(table.fault(key, problem));
    }
    Ok(Some(HeartbeatTiming { period, silence: period * missed }))
}

fn endpoints(table: &ConfigTable<'_>, has_tls: bool) -> Result<Vec<String>, Diagnostic> {
    let scheme = if has_tls { "https://" } else { "http://" };
    let given =
        if table.has("etcd") { table.list("etcd", text)? } else { vec!["127.0.0.1:2379".into()] };
    if !(1..=MAX_ENDPOINTS).contains(&given.len()) {
        let problem = format!("1 to {MAX_ENDPOINTS} members are required; list them");
        return Err(table.fault("etcd", &problem));
    }
    let endpoint = |text: &String| {
        let url = if text.contains("://") { text.clone() } else { format!("{scheme}{text}") };
        let is_fit = url.starts_with(scheme)
            && url.parse::<http::Uri>().is_ok_and(|url| url.port().is_some());
        let mend =
            format!("give the form \"{scheme}127.0.0.1:2379\"; https goes with [cluster.tls]");
        is_fit.then_some(url).ok_or_else(|| {
            table.fault("etcd", &format!("{} is not a member's address; {mend}", quoted(text)))
        })
    };
    given.iter().map(endpoint).collect()
}

fn tls(cluster: &ConfigTable<'_>) -> Result<Option<ClientTlsFiles>, Diagnostic> {
    let table = cluster.table("tls", &["ca", "certificate", "key"])?;
    if !table.is_present() {
        return Ok(None);
    }
    let path = |key: &str| required_path(&table, key);
    let own = (table.has("certificate") || table.has("key"))
        .then(|| Ok((path("certificate")?, path("key")?)));
    Ok(Some(ClientTlsFiles { ca: path("ca")?, own: own.transpose()? }))
}
