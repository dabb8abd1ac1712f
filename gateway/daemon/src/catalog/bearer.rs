//! Turns a bearer resource into what the engine needs.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

use mbms_control_api::v1 as api;
use mbms_engine::{BearerSpec, Egress, Encapsulation, Name};
use mbms_wire::subchannel::Dialect;
use mbms_wire::{Flow, Marking, Tmgi};

use super::violation::{Violation, nearest, quoted};
use super::{BearerRecord, Catalog, MAX_BEARERS, PoolRecord, Ports, Unbound, check_count, fields};

/// Bounds the time that a wrong name can cost.
const SUGGESTED_AMONG: usize = 1_000;
const MIN_BITRATE: u32 = 1_000;
const MAX_BITRATE: u32 = 4_000_000_000;
/// Voice, its RTCP and floor control, and one spare to keep voice on even ports.
const PORTS_PER_SUBCHANNEL: u32 = 4;

impl Catalog {
    pub(crate) fn put_bearer(
        &mut self,
        mut bearer: api::Bearer,
        ports: &mut dyn Ports,
    ) -> Result<(), Violation> {
        fields::id("id", &bearer.id)?;
        let pool = self.pool_named(&mut bearer.pool)?;
        let name = Name::new(&bearer.pool, &bearer.id);

        check_count(&self.bearers, &name, MAX_BEARERS, "bearers")?;

        let tmgi = tmgi(&bearer.tmgi)?;
        let multicast = multicast(&bearer.multicast)?;
        (bearer.tmgi, bearer.multicast) = (tmgi.to_string(), multicast.to_string());
        let general_port = fields::or_default(&mut bearer.general_port, 41_000);
        let general_port = fields::number("general_port", general_port, 1..=65_535)?;
        let max_groups = fields::or_default(&mut bearer.max_groups, 20);
        fields::number::<u16>("max_groups", max_groups, 1..=4096)?;
        if media_port(general_port, max_groups - 1).is_none() {
            let problem = format!("{max_groups} subchannels do not fit above it; lower it");
            return Err(Violation::invalid("general_port", problem));
        }
        let groups = self.voices_on(&name);
        if groups > max_groups as usize {
            let problem = format!("the bearer has {groups} groups; take some off it first");
            return Err(Violation::conflict("max_groups", problem));
        }
        let max_bursts = fields::number("max_bursts", *bearer.max_bursts.get_or_insert(4), 0..=64)?;
        let (bitrate, signalling_bitrate) = bitrates(&bearer, max_bursts)?;
        let dialect = match fields::choice("dialect", &mut bearer.dialect, api::Dialect::Mcmc)? {
            api::Dialect::Mccp => Dialect::Mccp,
            _ => Dialect::Mcmc,
        };
        let egress = bearer.egress.as_mut().ok_or_else(|| {
            let mend = "{ kind = \"mb2u\", to = \"127.0.0.1:9470\" }";
            Violation::invalid("egress", format!("a way out is required; give one such as {mend}"))
        })?;
        let egress = self.egress(egress, multicast, &pool)?;
        self.check_signalling_bearer(&name, &bearer.signalling_bearer)?;

        let spec = BearerSpec {
            name: name.clone(),
            tmgi,
            multicast,
            general_port,
            max_bursts,
            bitrate,
            signalling_bitrate,
            dialect,
            egress,
            up: !bearer.suspended,
        };
        let record = BearerRecord { resource: bearer, spec: Arc::new(spec), worker: pool.worker };
        let moved_by = self.bearer(&name).and_then(|old| old.moves_groups(&record));
        let is_renamed = self.bearer(&name).is_some_and(|old| old.spec.tmgi != tmgi);
        self.set_bearer(&name, Some(Arc::new(record)));
        if is_renamed {
            self.forget_coverage(&name)?;
        }
        let Some(field) = moved_by else { return Ok(()) };
        let groups = self.members_of(&name).map(|(_, member)| member.group.name.clone());
        let outcome = self.put_groups_again(groups.collect(), ports);
        outcome.map_err(|violation| Violation { field: field.into(), ..violation })
    }

    pub(crate) fn remove_bearer(&mut self, name: &Name) -> Result<(), Violation> {
        let groups = self.members_of(name).map(|(_, member)| ("group", &member.group.name));
        let bearers = self.signalled.get(name).into_iter().flatten().map(|name| ("bearer", name));
        if let Some((kind, user)) = bearers.chain(groups).next() {
            let problem = format!(
                "{kind} {} uses bearer {}; change or delete that first",
                user.id(),
                name.id()
            );
            return Err(Violation::conflict("id", problem));
        }
        self.forget_coverage(name)?;
        self.set_bearer(name, None);
        Ok(())
    }

    /// Notes that the radio network suspends a bearer that `field` names, or no longer does.
    pub(crate) fn suspend(
        &mut self,
        field: &str,
        pool: &str,
        id: &str,
        suspended: bool,
    ) -> Result<(), Violation> {
        let bearer =
            api::Bearer { suspended, ..self.bearer_named(field, pool, id)?.resource.clone() };
        // Nothing changes that would move a port.
        self.put_bearer(bearer, &mut Unbound)
    }

    /// Finds a bearer that `field` names.
    pub(super) fn bearer_named(
        &self,
        field: &str,
        pool: &str,
        id: &str,
    ) -> Result<&BearerRecord, Violation> {
        self.bearer(&Name::new(pool, id)).ok_or_else(|| {
            let known = self.bearers_in(pool, "").map(|bearer| bearer.spec.name.id());
            let mend = match nearest(id, known.take(SUGGESTED_AMONG)) {
                Some(bearer) => format!("did you mean \"{bearer}\"?"),
                None => "create it first".into(),
            };
            Violation::missing(field, format!("pool {pool} has no bearer {}; {mend}", quoted(id)))
        })
    }

    fn check_signalling_bearer(&self, name: &Name, signalling: &str) -> Result<(), Violation> {
        const FIELD: &str = "signalling_bearer";
        if signalling.is_empty() {
            return Ok(());
        }
        if signalling == name.id() {
            return Err(Violation::invalid(
                FIELD,
                "a bearer carries its own Maps when this is left out",
            ));
        }
        if let Some(served) = self.signalled.get(name).and_then(|served| served.first()) {
            let problem = format!(
                "this is the signalling bearer of {}, and so can have none itself",
                served.id()
            );
            return Err(Violation::conflict(FIELD, problem));
        }
        let further =
            &self.bearer_named(FIELD, name.pool(), signalling)?.resource.signalling_bearer;
        if !further.is_empty() {
            let problem = format!("{signalling} has a signalling bearer itself; name {further}");
            return Err(Violation::conflict(FIELD, problem));
        }
        Ok(())
    }

    fn egress(
        &self,
        egress: &mut api::Egress,
        multicast: IpAddr,
        pool: &PoolRecord,
    ) -> Result<Egress, Violation> {
        let (to, encapsulation) = match api::EgressKind::try_from(egress.kind) {
            Ok(api::EgressKind::Mb2u) => {
                let inner_source = inner_source(&egress.inner_source, multicast, pool.address)?;
                (fields::endpoint("egress.to", &egress.to)?, Encapsulation::Mb2u { inner_source })
            }
            Ok(api::EgressKind::Multicast) => {
                for (field, text) in
                    [("egress.to", &egress.to), ("egress.inner_source", &egress.inner_source)]
                {
                    if !text.is_empty() {
                        return Err(Violation::invalid(
                            field,
                            "plain multicast has no tunnel; leave this out",
                        ));
                    }
                }
                (SocketAddr::new(multicast, 0), Encapsulation::None)
            }
            Ok(api::EgressKind::Unspecified) => {
                return Err(Violation::invalid(
                    "egress.kind",
                    "a kind is required; give mb2u or multicast",
                ));
            }
            Err(_) => return Err(fields::unknown_choice("egress.kind", egress.kind)),
        };
        let source = match (egress.source.as_str(), to) {
            ("", SocketAddr::V4(_)) => Ipv4Addr::UNSPECIFIED.into(),
            ("", SocketAddr::V6(_)) => Ipv6Addr::UNSPECIFIED.into(),
            (text, _) => {
                let source = fields::host("egress.source", text)?;
                fields::same_family("egress.source", source, ("the destination", to.ip()))?
            }
        };
        let interface = match egress.interface.as_str() {
            "" => None,
            name => fields::interface_name("egress.interface", name)
                .map(|()| mbms_io::interface_index(name))?,
        };
        let Marking { ttl, dscp } = self.defaults.marking;
        let marking = Marking {
            ttl: if egress.ttl == 0 {
                ttl
            } else {
                fields::number("egress.ttl", egress.ttl, 1..=255)?
            },
            dscp: fields::number("egress.dscp", egress.dscp.unwrap_or(dscp.into()), 0..=63)?,
        };
        let mtu =
            fields::number("egress.mtu", fields::or_default(&mut egress.mtu, 1500), 576..=9000)?;
        let flow = Flow { from: SocketAddr::new(source, 0), to, marking, interface };
        Ok(Egress { encapsulation, flow, mtu })
    }
}

impl BearerRecord {
    pub(super) fn signalling_bearer(&self) -> Option<Name> {
        let api::Bearer { pool, signalling_bearer, .. } = &self.resource;
        (!signalling_bearer.is_empty()).then(|| Name::new(pool, signalling_bearer))
    }

    /// The field, if any, whose change gives the bearer's groups other subchannels.
    fn moves_groups(&self, new: &Self) -> Option<&'static str> {
        let (old, new) = (&self.resource, &new.resource);
        if old.general_port != new.general_port {
            return Some("general_port");
        }
        (old.signalling_bearer != new.signalling_bearer).then_some("signalling_bearer")
    }

    /// What the bearer needs and this host lacks.
    pub(crate) fn host_problem(&self) -> Option<Violation> {
        let name = &self.resource.egress.as_ref()?.interface;
        (!name.is_empty() && self.spec.egress.flow.interface.is_none()).then(|| {
            let problem = format!("this host has no interface {name}; `ip link` lists them");
            Violation::conflict("egress.interface", problem)
        })
    }
}

/// The media port of a bearer's subchannel, if all its ports exist.
pub(super) fn media_port(general_port: u16, number: u32) -> Option<u16> {
    let first = (u32::from(general_port) + 1).next_multiple_of(2);
    let port = first.checked_add(number.checked_mul(PORTS_PER_SUBCHANNEL)?)?;
    u16::try_from(port).ok().filter(|port| port.checked_add(2).is_some())
}

fn tmgi(text: &str) -> Result<Tmgi, Violation> {
    let mend = |error| format!("one such as \"00000100f110\" ({error})");
    text.trim().parse().map_err(|error| fields::unfit("tmgi", text, "a TMGI", &mend(error)))
}

fn multicast(text: &str) -> Result<IpAddr, Violation> {
    let address = fields::address("multicast", text, "239.1.0.1")?;
    if address.is_multicast() {
        return Ok(address);
    }
    Err(fields::unfit("multicast", text, "a multicast address", "one in 224.0.0.0/4 or ff00::/8"))
}

fn bitrates(bearer: &api::Bearer, max_bursts: u8) -> Result<(u32, u32), Violation> {
    if bearer.bitrate < MIN_BITRATE {
        let mend = "give one such as \"260 kbit/s\", which is 260000";
        return Err(Violation::invalid(
            "bitrate",
            format!("at least 1 kbit/s is required; {mend}"),
        ));
    }
    let bitrate: u32 = fields::number("bitrate", bearer.bitrate, MIN_BITRATE..=MAX_BITRATE)?;
    let (default, most) =
        if max_bursts == 0 { (bitrate, bitrate) } else { (bitrate / 5, bitrate - 1) };
    let signalling = match bearer.signalling_bitrate {
        0 => default,
        set => fields::number("signalling_bitrate", set, MIN_BITRATE / 5..=most)?,
    };
    Ok((bitrate, signalling))
}

/// The pool's address, or across families the standard stand-in for it.
fn inner_source(text: &str, multicast: IpAddr, pool: IpAddr) -> Result<IpAddr, Violation> {
    const FIELD: &str = "egress.inner_source";
    /// RFC 6052 2.1.
    const TRANSLATED: Ipv6Addr = Ipv6Addr::new(0x64, 0xff9b, 0, 0, 0, 0, 0, 0);
    /// RFC 7600 4.8.
    const DUMMY: Ipv4Addr = Ipv4Addr::new(192, 0, 0, 8);
    if !text.is_empty() {
        let source = fields::host(FIELD, text)?;
        return fields::same_family(FIELD, source, ("the multicast address", multicast));
    }
    Ok(match (multicast, pool) {
        (IpAddr::V6(_), IpAddr::V4(pool)) => {
            Ipv6Addr::from_bits(TRANSLATED.to_bits() | u128::from(pool.to_bits())).into()
        }
        (IpAddr::V4(_), IpAddr::V6(_)) => DUMMY.into(),
        _ => pool,
    })
}
