//! Turns a bearer resource into what the engine needs.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;

use mbms_control_api::v1 as api;
use mbms_engine::{BearerOptions, BearerSpec, Egress, Name};
use mbms_wire::Tmgi;
use mbms_wire::subchannel::Dialect;

use super::egress::{EgressContext, egress};
use super::{
    AllPortsFree, BearerRecord, GroupRecord, MAX_BEARERS, PoolRecord, PortOpener, ResourceCatalog,
    fields,
};
use crate::violation::{Violation, nearest, quoted};

/// Bounds the time that a wrong name can cost.
const SUGGESTED_AMONG: usize = 1_000;
const MIN_BITRATE: u32 = 1_000;
const MAX_BITRATE: u32 = 4_000_000_000;
/// Voice, its RTCP and floor control, and one spare to keep voice on even ports.
pub(super) const PORTS_PER_SUBCHANNEL: u32 = 4;

impl ResourceCatalog {
    pub(crate) fn put_bearer(
        &mut self,
        mut bearer: api::Bearer,
        ports: &mut dyn PortOpener,
    ) -> Result<(), Violation> {
        fields::id("id", &bearer.id)?;
        let pool = self.pool_named(&mut bearer.pool)?;
        let name = Name::new(&bearer.pool, &bearer.id);

        self.check_count(&self.bearers, &name, MAX_BEARERS, "bearers")?;

        let is_static = bearer.bmsc.is_empty();
        let given = (is_static || !bearer.tmgi.is_empty())
            .then(|| fields::tmgi("tmgi", &bearer.tmgi))
            .transpose()?;
        let multicast = multicast(&bearer.multicast)?;
        bearer.tmgi = given.map(|tmgi| tmgi.to_string()).unwrap_or_default();
        bearer.multicast = multicast.to_string();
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
        self.check_radio_fields(&mut bearer)?;
        let (tmgi, egress) = self.way_out(&name, &mut bearer, given, multicast, &pool)?;
        self.check_signalling_bearer(&name, &bearer.signalling_bearer)?;
        if !bearer.signalling_bearer.is_empty() {
            // Stored even when false, to tell it from a bearer of 0.1.0, which always had the copy.
            bearer.signalling_copy.get_or_insert(false);
        }
        let is_renamed = self.bearer(&name).is_some_and(|old| old.spec.tmgi != tmgi);
        // A suspension is of a TMGI.
        bearer.suspended &= !is_renamed;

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
            up: tmgi.is_some() && !bearer.suspended,
            key: self.key_named("key", &bearer.pool, &bearer.key)?,
        };
        let record = BearerRecord { resource: bearer, spec: Arc::new(spec), worker: pool.worker };
        self.check_bearer_reach(&record, &pool)?;
        let moved_by = self.bearer(&name).and_then(|old| old.moves_groups(&record));
        self.set_bearer(&name, Some(Arc::new(record)));
        if is_renamed {
            self.forget_coverage(&name)?;
        }
        let Some(field) = moved_by else { return Ok(()) };
        let groups = self.groups_using(&name).map(|group| group.spec.name.clone());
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

    /// The groups that have a subchannel or a Map on a bearer, each once.
    pub(crate) fn groups_using(&self, bearer: &Name) -> impl Iterator<Item = &GroupRecord> {
        let served = self.signalled.get(bearer).into_iter().flatten();
        let mapped = served.flat_map(|served| self.groups_on(served));
        let mut seen = BTreeSet::new();
        self.groups_on(bearer).chain(mapped).filter(move |&group| seen.insert(&group.spec.name))
    }

    /// The signalling bearer that carries a copy of this one's floor messages, if any does.
    pub(crate) fn copy_carrier(&self, bearer: &BearerRecord) -> Option<&BearerRecord> {
        let carrier = self.bearer(&bearer.signalling_bearer()?)?;
        (bearer.resource.signalling_copy() || carrier.resource.signalling_copy()).then_some(carrier)
    }

    pub(crate) fn is_signalling_bearer(&self, bearer: &Name) -> bool {
        self.signalled.get(bearer).is_some_and(|served| !served.is_empty())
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
        self.put_bearer(bearer, &mut AllPortsFree)
    }

    /// The bearers of a pool that a handset may mean by this TMGI.
    pub(crate) fn bearers_on_air_as<'a>(
        &'a self,
        pool: &'a str,
        tmgi: Tmgi,
    ) -> impl Iterator<Item = &'a BearerRecord> {
        let names = self.by_service.get(&tmgi.service()).into_iter().flatten();
        let bearers =
            names.filter(move |name| name.pool() == pool).filter_map(|name| self.bearer(name));
        bearers.filter(move |bearer| bearer.spec.tmgi.is_some_and(|own| own.matches(&tmgi)))
    }

    /// The TMGI and the egress: as given, or as the BM-SC has granted them.
    fn way_out(
        &self,
        name: &Name,
        bearer: &mut api::Bearer,
        given: Option<Tmgi>,
        multicast: IpAddr,
        pool: &PoolRecord,
    ) -> Result<(Option<Tmgi>, Egress), Violation> {
        let mut around = EgressContext {
            multicast,
            pool_address: pool.address,
            marking: self.defaults.marking,
            from_bmsc: None,
        };
        if bearer.bmsc.is_empty() {
            let mend =
                "give one such as { kind = \"mb2u\", to = \"127.0.0.1:9470\" }, or name a `bmsc`";
            let settings = bearer.egress.as_mut().ok_or_else(|| {
                Violation::invalid("egress", format!("a way out is required; {mend}"))
            })?;
            return Ok((given, egress(settings, &around)?));
        }
        let active = self.active_tmgi(name, &bearer.bmsc);
        let offered = active.map(|held| held.destinations()).unwrap_or_default();
        around.from_bmsc = Some(&offered);
        let egress = egress(bearer.egress.get_or_insert_default(), &around)?;
        Ok((active.map(|held| held.tmgi).filter(|_| egress.flow.to.port() != 0), egress))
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
            let problem = "a bearer carries its own Maps when this is left out";
            return Err(Violation::invalid(FIELD, problem));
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
}

impl BearerRecord {
    pub(super) fn options(&self) -> BearerOptions {
        let mut options = BearerOptions::default();
        options.mux = self.resource.mux;
        options.paging = self.resource.paging.unwrap_or(options.paging);
        options
    }

    pub(super) fn floor_port(&self, media_port: u16) -> u32 {
        u32::from(media_port) + if self.resource.mux { 0 } else { 2 }
    }

    /// The highest port in a Map when it has all its groups.
    pub(crate) fn highest_port(&self) -> u32 {
        let last = media_port(self.spec.general_port, self.resource.max_groups.saturating_sub(1));
        last.map_or(u16::MAX.into(), |port| self.floor_port(port))
    }

    pub(super) fn signalling_bearer(&self) -> Option<Name> {
        let api::Bearer { pool, signalling_bearer, .. } = &self.resource;
        (!signalling_bearer.is_empty()).then(|| Name::new(pool, signalling_bearer))
    }

    /// The field, if any, whose change gives the bearer's groups other subchannels.
    fn moves_groups(&self, new: &Self) -> Option<&'static str> {
        let (old, new) = (&self.resource, &new.resource);
        let changes = [
            ("general_port", old.general_port != new.general_port),
            ("signalling_bearer", old.signalling_bearer != new.signalling_bearer),
            ("signalling_copy", old.signalling_copy() != new.signalling_copy()),
            ("mux", old.mux != new.mux),
        ];
        changes.into_iter().find_map(|(field, is_changed)| is_changed.then_some(field))
    }
}

/// The media port of a bearer's subchannel, if all its ports exist.
pub(super) fn media_port(general_port: u16, number: u32) -> Option<u16> {
    let first = (u32::from(general_port) + 1).next_multiple_of(2);
    let port = first.checked_add(number.checked_mul(PORTS_PER_SUBCHANNEL)?)?;
    u16::try_from(port).ok().filter(|port| port.checked_add(2).is_some())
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
        let problem = format!("at least 1 kbit/s is required; {mend}");
        return Err(Violation::invalid("bitrate", problem));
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
