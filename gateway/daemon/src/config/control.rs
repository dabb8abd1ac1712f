//! The sections `[control]` and `[state]`.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use ipnet::IpNet;
use toml::de::DeValue;

use super::reader::{ConfigLocation, ConfigTable};
use super::sections::LocatedResource;
use super::source::Diagnostic;
use super::values::{choice, flag, number, text};
use crate::catalog::fields;
use crate::settings::{
    ApiEndpoint, ClientRights, ClientRole, ControlSettings, KeyWrap, PoolScope, QUOTA_KINDS,
    ServerTlsFiles,
};
use crate::violation::quoted;

pub(super) const CLIENT_KEYS: &[&str] = &["name", "role", "pools", "addresses", "quota"];
const DEFAULT_LISTEN: &str = "127.0.0.1:50051";

/// Also gives where each client is.
pub(super) fn control(
    root: &ConfigTable<'_>,
) -> Result<(LocatedResource<ControlSettings>, Vec<ConfigLocation>), Diagnostic> {
    let table = root.table("control", &["listen", "allow_plaintext", "tls", "client"])?;
    let listen_is_default = !table.has("listen");
    let listen =
        if listen_is_default { vec![DEFAULT_LISTEN.into()] } else { table.list("listen", text)? };
    let listen: Vec<ApiEndpoint> =
        listen.iter().map(|text| endpoint(&table, text)).collect::<Result<_, _>>()?;
    let (tls, clients) = (tls(&table)?, clients(&table)?);
    let allow_plaintext = table.or_default("allow_plaintext", flag)?;

    let is_exposed =
        |e: &&ApiEndpoint| matches!(e, ApiEndpoint::Tcp(a) if !a.ip().to_canonical().is_loopback());
    let fault = match (&tls, listen.iter().find(is_exposed)) {
        (Some(_), _) if allow_plaintext => Some((
            "allow_plaintext",
            "every TCP address uses [control.tls]; leave one of the two out".into(),
        )),
        (Some(_), _) if clients.is_empty() => Some((
            "tls",
            "no certificate could do anything; add a [[control.client]] for each".into(),
        )),
        (None, _) if !clients.is_empty() => {
            Some(("client", "clients are known by their certificates; add [control.tls]".into()))
        }
        (None, Some(exposed)) if !allow_plaintext => {
            let mend = "add [control.tls], or set `allow_plaintext = true` to let anyone who can reach it change anything";
            Some(("listen", format!("{exposed} is not loopback, so it needs mutual TLS; {mend}")))
        }
        _ => None,
    };
    if let Some((key, problem)) = fault {
        return Err(table.fault(key, &problem));
    }
    let (clients, locations) = clients.into_iter().unzip();
    Ok(((ControlSettings { listen, listen_is_default, tls, clients }, table.location()), locations))
}

pub(super) fn state(
    root: &ConfigTable<'_>,
) -> Result<LocatedResource<(PathBuf, KeyWrap)>, Diagnostic> {
    let table = root.table("state", &["dir", "key_file"])?;
    let directory =
        if table.has("dir") { required_path(&table, "dir")? } else { table.path("state") };
    Ok(((directory, super::cluster::key_wrap(&table)?), table.location()))
}

fn endpoint(table: &ConfigTable<'_>, text: &str) -> Result<ApiEndpoint, Diagnostic> {
    if let Some(path) =
        text.strip_prefix("unix://").or(text.strip_prefix("unix:")).filter(|p| !p.is_empty())
    {
        return Ok(ApiEndpoint::Unix(table.path(path)));
    }
    text.parse::<SocketAddr>().map(ApiEndpoint::Tcp).map_err(|_| {
        let mend = "give the form \"127.0.0.1:50051\" or \"unix:/run/mbms/control.sock\"";
        table.fault("listen", &format!("{} is not an address to listen at; {mend}", quoted(text)))
    })
}

fn tls(control: &ConfigTable<'_>) -> Result<Option<ServerTlsFiles>, Diagnostic> {
    let table = control.table("tls", &["certificate", "key", "client_ca"])?;
    if !table.is_present() {
        return Ok(None);
    }
    Ok(Some(ServerTlsFiles {
        certificate: required_path(&table, "certificate")?,
        key: required_path(&table, "key")?,
        client_ca: required_path(&table, "client_ca")?,
    }))
}

fn clients(control: &ConfigTable<'_>) -> Result<Vec<LocatedResource<ClientRights>>, Diagnostic> {
    let mut clients: Vec<LocatedResource<ClientRights>> = Vec::new();
    for table in control.tables("client", CLIENT_KEYS)? {
        let client = client(&table)?;
        if clients.iter().any(|(other, _)| other.name == client.name) {
            let problem = format!("{} is given twice; keep one", quoted(&client.name));
            return Err(table.fault("name", &problem));
        }
        clients.push((client, table.location()));
    }
    Ok(clients)
}

pub(super) fn client(table: &ConfigTable<'_>) -> Result<ClientRights, Diagnostic> {
    const ROLES: &[(&str, ClientRole)] =
        &[("reader", ClientRole::Reader), ("writer", ClientRole::Writer)];
    let name = table.or_default("name", text)?;
    if name.is_empty() || name.contains(char::is_control) {
        return Err(table.fault("name", "a name is required; give one that its certificate bears"));
    }
    let role = table.get("role", |value| choice(value, ROLES))?;
    let role =
        role.ok_or_else(|| table.fault("role", "a role is required; give reader or writer"))?;
    let addresses = table.has("addresses").then(|| table.list("addresses", address_range));
    let (limits, mut quota) = (table.table("quota", &QUOTA_KINDS)?, BTreeMap::new());
    for kind in QUOTA_KINDS {
        quota.extend(limits.get(kind, number)?.map(|most| (kind, most)));
    }
    Ok(ClientRights { name, role, scope: scope(table)?, addresses: addresses.transpose()?, quota })
}

fn address_range(value: &DeValue<'_>) -> Result<IpNet, String> {
    let text = text(value)?;
    let range = text.parse().ok().or_else(|| text.parse::<IpAddr>().ok().map(IpNet::from));
    let mend = "give one such as \"10.1.0.0/16\", or a single address";
    let range =
        range.ok_or_else(|| format!("{} is not a range of addresses; {mend}", quoted(&text)))?;
    if range != range.trunc() {
        let (whole, one) = (range.trunc(), range.addr());
        return Err(format!(
            "{range} does not begin its range; give \"{whole}\", or \"{one}\" alone"
        ));
    }
    Ok(range)
}

fn scope(client: &ConfigTable<'_>) -> Result<PoolScope, Diagnostic> {
    let pools = client.list("pools", text)?;
    if pools.is_empty() {
        return Err(
            client.fault("pools", "its pools are required; list them, or give [\"*\"] for all")
        );
    }
    if pools.iter().any(|pool| pool == "*") {
        return Ok(PoolScope::All);
    }
    pools
        .iter()
        .try_for_each(|pool| fields::id("pools", pool))
        .map_err(|v| client.violation(&v))?;
    Ok(PoolScope::Pools(pools.into()))
}

pub(super) fn required_path(table: &ConfigTable<'_>, key: &str) -> Result<PathBuf, Diagnostic> {
    let path = table.or_default(key, text)?;
    if path.is_empty() || path.contains(char::is_control) {
        return Err(table.fault(key, "a path is required; a relative one starts at this file"));
    }
    Ok(table.path(&path))
}
