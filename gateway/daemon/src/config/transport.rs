//! The keys of `[[bmsc]]` that say how its peers are reached.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use mbms_control_api::v1 as api;
use tokio_rustls::rustls::pki_types::DnsName;

use super::reader::ConfigTable;
use super::sections::LocatedResource;
use super::source::{ConfigSource, Diagnostic};
use super::values::{choice, number, text};
use crate::catalog::{self, ResourceDefaults, fields};
use crate::settings::{
    BmscSettings, DiameterPeer, LocalEnd, MAX_ADDRESSES, PeerHost, PoolAtBmsc, SourceAddress,
    Transport,
};
use crate::violation::{Violation, quoted};

const MAX_PEERS: usize = 16;

pub(super) fn ends(
    table: &ConfigTable<'_>,
    is_clustered: bool,
) -> Result<(Vec<DiameterPeer>, LocalEnd), Diagnostic> {
    const TRANSPORTS: &[(&str, Transport)] = &[("tcp", Transport::Tcp), ("sctp", Transport::Sctp)];
    let blame = |violation| table.violation(&violation);
    let peers = table.list("peers", text)?;
    if !(1..=MAX_PEERS).contains(&peers.len()) {
        let problem =
            format!("1 to {MAX_PEERS} are required; list them, such as [\"127.0.0.1:3868\"]");
        return Err(table.fault("peers", &problem));
    }
    let peers: Vec<_> = peers.iter().map(|it| peer(it)).collect::<Result<_, _>>().map_err(blame)?;
    let source = |text: &String| match text.as_str() {
        "pool" => Ok(SourceAddress::Pool),
        _ => fields::host("source", text).map(SourceAddress::Fixed).map_err(|violation| {
            blame(Violation::invalid("source", violation.problem + ", or \"pool\""))
        }),
    };
    let port = |key: &str| {
        let given = table.get(key, number)?;
        given.map(|port| fields::number(key, port, 1..=65_535).map_err(blame)).transpose()
    };
    let local = LocalEnd {
        transport: table.or_default("transport", |value| choice(value, TRANSPORTS))?,
        sources: table.list("source", text)?.iter().map(source).collect::<Result<_, _>>()?,
        source_port: port("source_port")?,
        listen_port: port("listen_port")?,
    };
    // Each node sees only its own pools, so two could take one port and later meet on one node.
    let has_fixed_port = local.source_port.or(local.listen_port).is_some();
    if is_clustered && has_fixed_port && local.sources != [SourceAddress::Pool] {
        let key = if local.source_port.is_some() { "source_port" } else { "listen_port" };
        let problem = "in a cluster, pools that move to one node would collide at this port; \
                       set `source = [\"pool\"]`";
        return Err(table.fault(key, problem));
    }
    check_local_end(&local, table.has("tls")).map_err(blame)?;
    check_peers(&peers, &local).map_err(blame)?;
    Ok((peers, local))
}

/// Refuses what cannot work beside a `[[bmsc]]` earlier in the file.
pub(super) fn check_beside(new: &BmscSettings, earlier: &BmscSettings) -> Result<(), Violation> {
    let (ours, theirs, id) = (&new.local, &earlier.local, &earlier.id);
    for peer in &new.peers {
        // Only equal settings share a connection, and a peer takes no second one (RFC 6733 2.1).
        let differs = |other| peer.is_same_node_as(other) && (peer, ours) != (other, theirs);
        if new.origin_realm == earlier.origin_realm && earlier.peers.iter().any(differs) {
            let problem = format!(
                "BM-SC {id} shares the connection to {peer}; give both the same addresses for it, \
                 `transport`, `source`, `source_port` and `listen_port`"
            );
            return Err(Violation::conflict("peers", problem));
        }
    }
    let shares_a_source = ours.sources.iter().any(|it| theirs.sources.contains(it));
    let may_meet = shares_a_source || ours.sources.is_empty() || theirs.sources.is_empty();
    let same = |port: Option<u16>, other| port.is_some() && port == other;
    let (key, mend) = if ours.transport != theirs.transport || !may_meet {
        return Ok(());
    } else if same(ours.source_port, theirs.listen_port) {
        ("source_port", "give another port")
    } else if same(ours.listen_port, theirs.source_port) {
        ("listen_port", "give another port")
    } else if same(ours.listen_port, theirs.listen_port) && ours.sources != theirs.sources {
        ("listen_port", "give another port, or both the same `source`")
    } else {
        return Ok(());
    };
    Err(Violation::conflict(key, format!("BM-SC {id} uses this port; {mend}")))
}

/// Refuses bearers whose pools would need the same address and port.
pub(super) fn check_pools(
    source: &ConfigSource,
    defaults: &ResourceDefaults,
    pools: &[LocatedResource<api::Pool>],
    bearers: &[LocatedResource<api::Bearer>],
) -> Result<(), Diagnostic> {
    let (mut seen, mut users) = (BTreeSet::new(), Vec::new());
    for (bearer, location) in bearers.iter().filter(|(it, _)| seen.insert((&it.pool, &it.bmsc))) {
        let name = catalog::name(&bearer.pool, "");
        let pool = pools.iter().find(|(pool, _)| pool.id == name.pool());
        let bmsc = defaults.bmscs.iter().find(|bmsc| bmsc.id == bearer.bmsc);
        // The catalog refuses what is missing or malformed.
        let Some(((pool, _), bmsc)) = pool.zip(bmsc).filter(|(_, it)| it.has_fixed_port()) else {
            continue;
        };
        let address = fields::host("address", &pool.address).unwrap_or(defaults.address);
        let user = PoolAtBmsc { pool: pool.id.clone(), address, bmsc: Arc::clone(bmsc) };
        let checked = users.iter().try_for_each(|other| user.check_beside(other));
        checked.map_err(|violation| location.diagnose(source, &violation))?;
        users.push(user);
    }
    Ok(())
}

fn peer(text: &str) -> Result<DiameterPeer, Violation> {
    let refuse = |problem: String| Err(Violation::invalid("peers", problem));
    let mut peer = DiameterPeer { hosts: Vec::new(), port: 0 };
    for part in text.split(',') {
        let (host, port) = host_and_port(part.trim())?;
        if peer.hosts.len() == MAX_ADDRESSES {
            return refuse(format!("one peer has at most {MAX_ADDRESSES} addresses; give fewer"));
        } else if peer.hosts.contains(&host) {
            return refuse(format!("{} is listed twice; list it once", part.trim()));
        } else if ![0, port].contains(&peer.port) {
            return refuse(format!("{} has two ports; give one peer one port", quoted(text)));
        }
        peer.hosts.push(host);
        peer.port = port;
    }
    Ok(peer)
}

fn host_and_port(text: &str) -> Result<(PeerHost, u16), Violation> {
    if text.parse::<SocketAddr>().is_ok() {
        return fields::endpoint("peers", text).map(|it| (PeerHost::Address(it.ip()), it.port()));
    }
    let named = text.rsplit_once(':').and_then(|(name, port)| {
        // This also refuses a mistyped address, whose last label is a number.
        DnsName::try_from(name).ok()?;
        Some((PeerHost::Name(name.to_ascii_lowercase()), port.parse().ok().filter(|&it| it != 0)?))
    });
    named.ok_or_else(|| {
        let forms = "\"127.0.0.1:3868\", \"[::1]:3868\" or \"dra.example.org:3868\"";
        let problem = format!("{} is not a host and port; give the form {forms}", quoted(text));
        Violation::invalid("peers", problem)
    })
}

fn check_local_end(local: &LocalEnd, has_tls: bool) -> Result<(), Violation> {
    let LocalEnd { transport, sources, source_port, listen_port } = local;
    let (is_sctp, listens) = (*transport == Transport::Sctp, listen_port.is_some());
    let too_many = format!("there may be at most {MAX_ADDRESSES}; give fewer");
    let is_repeated = (1..sources.len()).any(|at| sources[..at].contains(&sources[at]));
    let faults = [
        (sources.len() > MAX_ADDRESSES, "source", too_many.as_str()),
        (is_repeated, "source", "an address is listed twice; list it once"),
        (
            sources.len() > 1 && !is_sctp,
            "source",
            "TCP has one address at each end; give one, or set `transport = \"sctp\"`",
        ),
        (is_sctp && has_tls, "transport", "TLS needs TCP; use that, or IPsec in place of `tls`"),
        (listens && sources.is_empty(), "listen_port", "it needs an address; set `source`"),
        (
            listens && has_tls,
            "listen_port",
            "the gateway takes no TLS from peers that dial in; leave out this or `tls`",
        ),
        (
            listens && listen_port == source_port,
            "listen_port",
            "a port that listens cannot also dial; give another than `source_port`",
        ),
    ];
    let fault = faults.into_iter().find(|(applies, ..)| *applies);
    fault.map_or(Ok(()), |(_, key, problem)| Err(Violation::invalid(key, problem)))
}

fn check_peers(peers: &[DiameterPeer], local: &LocalEnd) -> Result<(), Violation> {
    let can_reach = |to: IpAddr| {
        let suits = |source: &SourceAddress| match source {
            SourceAddress::Pool => true,
            SourceAddress::Fixed(from) => from.is_ipv4() == to.is_ipv4(),
        };
        local.sources.is_empty() || local.sources.iter().any(suits)
    };
    for (at, peer) in peers.iter().enumerate() {
        let earlier = &peers[..at];
        // A peer refuses a second connection from one identity (RFC 6733 5.6).
        let problem = if earlier.iter().any(|it| it.is_same_node_as(peer)) {
            format!("{peer} is listed twice; list it once")
        } else if peer.hosts.len() > 1 && local.transport == Transport::Tcp {
            format!("{peer} has several addresses; set `transport = \"sctp\"`, or list each alone")
        } else if local.listen_port.is_some()
            && earlier.iter().any(|it| it.shares_a_host_with(peer))
        {
            format!("with `listen_port`, a peer is known by its address; give {peer} its own")
        } else if let Some(to) = peer.addresses().find(|&to| !can_reach(to)) {
            format!("no `source` is of the same IP version as {to}; give one that is")
        } else {
            continue;
        };
        return Err(Violation::invalid("peers", problem));
    }
    Ok(())
}
