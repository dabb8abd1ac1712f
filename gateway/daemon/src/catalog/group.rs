//! Turns a group resource into what the engine needs, and gives it its subchannels.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use mbms_control_api::v1 as api;
use mbms_engine::{
    Delivery, GroupOptions, GroupSpec, Name, Numbering, Peer, Probe, SubchannelSpec, Uplink,
};
use mbms_wire::Ssrc;

use super::bearer::media_port;
use super::{
    BearerRecord, GroupRecord, MAX_GROUPS, PackedProtobuf, PoolRecord, PortOpener, ResourceCatalog,
    fields,
};
use crate::violation::Violation;

const MAX_SERVERS: usize = 16;
const MAX_BEARERS: usize = 1024;

impl ResourceCatalog {
    /// Creates or changes a group. It keeps what it can of the port and subchannels of `previous`.
    pub(crate) fn put_group(
        &mut self,
        mut group: api::Group,
        previous: Option<&api::Group>,
        ports: &mut dyn PortOpener,
    ) -> Result<(), Violation> {
        fields::id("id", &group.id)?;
        let pool = self.pool_named(&mut group.pool)?;
        let name = Name::new(&group.pool, &group.id);

        self.check_count(&self.groups, &name, MAX_GROUPS, "groups")?;

        fields::uri("uri", &group.uri, "a group URI", "sip:fire-1@example.org")?;
        let servers = servers(&group.server, &pool)?;
        let numbering =
            match fields::choice("numbering", &mut group.numbering, api::Numbering::Server)? {
                api::Numbering::Gateway => Numbering::Gateway,
                _ => Numbering::Server,
            };
        let delivery =
            delivery(fields::choice("delivery", &mut group.delivery, api::Delivery::Mixed)?);
        let uplink = group.uplink.as_deref_mut().map(|given| uplink(given, &pool)).transpose()?;
        let probe = group.probe.as_deref_mut().map(probe).transpose()?;
        let own_timers = group.timers.as_deref().copied().unwrap_or_default();
        let timers = fields::timers(&own_timers, self.defaults.timers)?;
        let mut options = GroupOptions::default();
        options.replays_taken = fields::replays_taken(&own_timers, self.defaults.replays_taken)?;
        options.server_ssrc = group.server_ssrc.map(Ssrc);
        let (server_keys, bearer_key) = self.keys_of_group(&group)?;
        let max_packet_rate = fields::or_default(&mut { group.max_packet_rate }, 2_000);
        let max_packet_rate = fields::number("max_packet_rate", max_packet_rate, 100..=1_000_000)?;
        let (subchannels, shown) =
            self.subchannels_for(&name, &group, previous)?.into_iter().unzip();
        let port = self.port_for(&name, &group, previous.map(|group| group.port), &pool, ports)?;
        (group.port, group.address, group.subchannels) =
            (port.into(), pool.address.to_string(), shown);

        let mut spec = GroupSpec {
            name: name.clone(),
            uri: group.uri.clone(),
            address: SocketAddr::new(pool.address, port),
            mux: group.mux,
            servers,
            priority: group.priority,
            numbering,
            timers,
            marking: self.defaults.marking,
            delivery,
            min_audience: group.min_audience,
            uplink,
            follow_nat: group.follow_nat,
            probe,
            max_packet_rate,
            server_keys,
            bearer_key,
            subchannels,
        };
        spec.servers.shrink_to_fit();
        spec.subchannels.shrink_to_fit();
        self.check_group_reach(&spec)?;
        self.check_listeners(&spec)?;
        let resource = PackedProtobuf::new(&group);
        let record = GroupRecord { resource, spec: Arc::new(spec), options, worker: pool.worker };
        self.set_group(&name, Some(Arc::new(record)));
        Ok(())
    }

    /// Until `commit`, keeps a group's subchannels from being given to one that is put before it.
    pub(crate) fn reserve_subchannels(&mut self, group: &api::Group) {
        let name = super::name(&group.pool, &group.id);
        let places =
            group.subchannels.iter().map(|s| (Name::new(name.pool(), &s.bearer), s.number));
        self.reserved_subchannels.extend(places.map(|place| (place, name.clone())));
    }

    pub(crate) fn remove_group(&mut self, name: &Name) {
        let listeners: Vec<Name> = self.listeners_of(name).map(|(name, _)| name.clone()).collect();
        listeners.iter().for_each(|listener| self.set_listener(listener, None));
        self.set_group(name, None);
    }

    /// Brings groups up to date with a change in their pool or bearers.
    pub(super) fn put_groups_again(
        &mut self,
        names: Vec<Name>,
        ports: &mut dyn PortOpener,
    ) -> Result<(), Violation> {
        for name in names {
            let Some(old) = self.groups.get(&name).map(|old| old.resource.unpack()) else {
                continue;
            };
            self.put_group(old.clone(), Some(&old), ports).map_err(|cause| {
                Violation::conflict(
                    &cause.field,
                    format!("group {} would not fit: {cause}", name.id()),
                )
            })?;
        }
        Ok(())
    }

    /// One subchannel on each of the group's bearers, and one for each copy of its floor messages.
    fn subchannels_for(
        &self,
        name: &Name,
        group: &api::Group,
        previous: Option<&api::Group>,
    ) -> Result<Vec<(SubchannelSpec, api::Subchannel)>, Violation> {
        if group.bearers.len() > MAX_BEARERS {
            let problem = format!("a group is on at most {MAX_BEARERS} bearers; list fewer");
            return Err(Violation::invalid("bearers", problem));
        }
        let mut places: Vec<(&BearerRecord, bool)> = Vec::new();
        for (position, id) in group.bearers.iter().enumerate() {
            let bearer = self.bearer_named("bearers", name.pool(), id)?;
            if group.bearers[..position].contains(id) {
                let problem = format!("{id} is listed twice; list it once");
                return Err(Violation::invalid("bearers", problem));
            }
            self.check_room(name, &group.uri, bearer)?;
            places.push((bearer, true));
        }
        for position in 0..places.len() {
            let Some(signalling) = self.copy_carrier(places[position].0) else { continue };
            if !places.iter().any(|(bearer, _)| bearer.spec.name == signalling.spec.name) {
                places.push((signalling, false));
            }
        }
        let previous = previous.map_or(&[][..], |group| &group.subchannels);
        let subchannel = |(bearer, voice): (&BearerRecord, bool)| {
            let had = previous.iter().find(|old| old.bearer == bearer.resource.id);
            self.subchannel(bearer, self.number_on(bearer, name, had.map(|old| old.number)), voice)
        };
        places.into_iter().map(subchannel).collect()
    }

    /// The subchannel that the group had, if it can keep it; else the lowest free one.
    fn number_on(&self, bearer: &BearerRecord, group: &Name, had: Option<u32>) -> u32 {
        let members = self.members.get(&bearer.spec.name);
        let is_free = |number: &u32| {
            let member = members.and_then(|members| members.get(number));
            member.is_none_or(|member| member.group.name == *group)
        };
        let kept = had.filter(|&number| {
            is_free(&number) && media_port(bearer.spec.general_port, number).is_some()
        });
        let is_spare = |number: &u32| {
            let reserved = self.reserved_subchannels.get(&(bearer.spec.name.clone(), *number));
            reserved.is_none_or(|owner| owner == group)
        };
        let numbers = self.members_of(&bearer.spec.name).map(|(number, _)| *number);
        let first_gap =
            || numbers.zip(0..).take_while(|(number, place)| number == place).count() as u32;
        kept.or_else(|| (first_gap()..u32::MAX).find(|n| is_free(n) && is_spare(n)))
            .unwrap_or(u32::MAX)
    }

    fn subchannel(
        &self,
        bearer: &BearerRecord,
        number: u32,
        voice: bool,
    ) -> Result<(SubchannelSpec, api::Subchannel), Violation> {
        let name = &bearer.spec.name;
        let media_port = media_port(bearer.spec.general_port, number).ok_or_else(|| {
            let problem =
                format!("bearer {} has no ports left; lower its `general_port`", name.id());
            Violation::exhausted("bearers", problem)
        })?;
        let mapped_on = self.map_carrier(bearer).spec.name.clone();
        let shown = api::Subchannel {
            bearer: name.id().into(),
            number,
            media_port: media_port.into(),
            floor_port: bearer.floor_port(media_port),
            voice,
        };
        Ok((SubchannelSpec { bearer: name.clone(), mapped_on, media_port, voice }, shown))
    }

    fn map_carrier<'a>(&'a self, bearer: &'a BearerRecord) -> &'a BearerRecord {
        bearer.signalling_bearer().and_then(|name| self.bearer(&name)).unwrap_or(bearer)
    }

    fn check_room(&self, name: &Name, uri: &str, bearer: &BearerRecord) -> Result<(), Violation> {
        let (id, max_groups) = (&bearer.resource.id, bearer.resource.max_groups);
        let members = self.members_of(&bearer.spec.name).map(|(_, member)| member);
        let others: Vec<&GroupSpec> =
            members.filter(|m| m.voice && m.group.name != *name).map(|m| &*m.group).collect();
        if others.len() >= max_groups as usize {
            let problem = format!(
                "bearer {id} is full: it has its {max_groups} groups; raise its `max_groups`, or \
                 use another bearer"
            );
            return Err(Violation::exhausted("bearers", problem));
        }
        match others.into_iter().find(|other| other.uri == uri) {
            Some(other) => {
                let problem = format!(
                    "group {} has the same URI on bearer {id}, so handsets could not tell them \
                     apart; give each its own",
                    other.name.id()
                );
                Err(Violation::conflict("uri", problem))
            }
            None => Ok(()),
        }
    }
}

fn servers(texts: &[String], pool: &PoolRecord) -> Result<Vec<Peer>, Violation> {
    if !(1..=MAX_SERVERS).contains(&texts.len()) {
        let problem = format!(
            "1 to {MAX_SERVERS} addresses are required; list those that may send to the group, \
             such as [\"127.0.0.1\"]"
        );
        return Err(Violation::invalid("server", problem));
    }
    let server = |text: &String| {
        let peer = fields::peer("server", text)?;
        fields::same_family("server", peer.address, ("the pool's address", pool.address))?;
        Ok(peer)
    };
    texts.iter().map(server).collect()
}

pub(crate) fn delivery(delivery: api::Delivery) -> Delivery {
    match delivery {
        api::Delivery::Mixed | api::Delivery::Unspecified => Delivery::Mixed,
        api::Delivery::Unicast => Delivery::Unicast,
        api::Delivery::Broadcast => Delivery::Broadcast,
    }
}

fn uplink(uplink: &mut api::Uplink, pool: &PoolRecord) -> Result<Uplink, Violation> {
    let endpoint = |field: &str, text: &str| {
        let endpoint = fields::endpoint(field, text)?;
        fields::same_family(field, endpoint.ip(), ("the pool's address", pool.address))
            .map(|_| endpoint)
    };
    let media = endpoint("uplink.media", &uplink.media)?;
    let floor =
        if uplink.floor.is_empty() { media } else { endpoint("uplink.floor", &uplink.floor)? };
    (uplink.media, uplink.floor) = (media.to_string(), floor.to_string());
    Ok(Uplink { media, floor })
}

fn probe(probe: &mut api::Probe) -> Result<Probe, Violation> {
    let interval = *probe.interval.get_or_insert(prost_types::Duration { seconds: 10, nanos: 0 });
    let interval =
        Duration::try_from(interval).ok().filter(|span| (2..=86_400).contains(&span.as_secs()));
    Ok(Probe {
        interval: interval
            .ok_or_else(|| Violation::invalid("probe.interval", "out of range; use 2s to 24h"))?,
        misses: fields::number("probe.misses", fields::or_default(&mut probe.misses, 3), 1..=100)?,
    })
}
