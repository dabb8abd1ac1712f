//! Turns a group resource into what the engine needs, and gives it its subchannels.

use std::net::SocketAddr;
use std::sync::Arc;

use mbms_control_api::v1 as api;
use mbms_engine::{GroupSpec, Name, Numbering, Peer, SubchannelSpec};

use super::bearer::media_port;
use super::violation::Violation;
use super::{BearerRecord, Catalog, GroupRecord, PoolRecord, fields};

const MAX_SERVERS: usize = 16;
const MAX_BEARERS: usize = 1024;

impl Catalog {
    pub(crate) fn put_group(&mut self, mut group: api::Group) -> Result<(), Violation> {
        fields::id("id", &group.id)?;
        let pool = self.pool_named(&mut group.pool)?;
        let name = Name::new(&group.pool, &group.id);

        check_uri(&group.uri)?;
        let servers = servers(&group.server, &pool)?;
        let numbering = numbering(&mut group)?;
        let timers = fields::timers(&group.timers.unwrap_or_default(), self.defaults.timers)?;
        let (subchannels, shown) = self.subchannels_for(&name, &group)?.into_iter().unzip();
        let port = self.port_for(&name, &group, &pool)?;
        (group.port, group.address, group.subchannels) =
            (port.into(), pool.address.to_string(), shown);

        let spec = GroupSpec {
            name: name.clone(),
            uri: group.uri.clone(),
            address: SocketAddr::new(pool.address, port),
            mux: group.mux,
            servers,
            priority: group.priority,
            numbering,
            timers,
            marking: self.defaults.marking,
            subchannels,
        };
        let record = GroupRecord { resource: group, spec: Arc::new(spec), worker: pool.worker };
        self.set_group(&name, Arc::new(record));
        Ok(())
    }

    /// One subchannel on each of the group's bearers, and one on each of their signalling bearers.
    fn subchannels_for(
        &self,
        name: &Name,
        group: &api::Group,
    ) -> Result<Vec<(SubchannelSpec, api::Subchannel)>, Violation> {
        if group.bearers.len() > MAX_BEARERS {
            let problem = format!("a group is on at most {MAX_BEARERS} bearers; list fewer");
            return Err(Violation::invalid("bearers", problem));
        }
        let mut places: Vec<(&BearerRecord, bool)> = Vec::new();
        for (position, id) in group.bearers.iter().enumerate() {
            let bearer = self.bearer_named("bearers", name.pool(), id)?;
            if group.bearers[..position].contains(id) {
                return Err(Violation::invalid(
                    "bearers",
                    format!("{id} is listed twice; list it once"),
                ));
            }
            self.check_room(name, &group.uri, bearer)?;
            places.push((bearer, true));
        }
        for position in 0..places.len() {
            let signalling = self.map_carrier(places[position].0);
            if !places.iter().any(|(bearer, _)| bearer.spec.name == signalling.spec.name) {
                places.push((signalling, false));
            }
        }
        places.into_iter().map(|(bearer, voice)| self.subchannel(bearer, voice)).collect()
    }

    fn subchannel(
        &self,
        bearer: &BearerRecord,
        voice: bool,
    ) -> Result<(SubchannelSpec, api::Subchannel), Violation> {
        let name = &bearer.spec.name;
        let numbers = self.members_of(name).map(|(&number, _)| number);
        let number = numbers.zip(0..).take_while(|(number, place)| number == place).count() as u32;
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
            floor_port: u32::from(media_port) + 2,
            voice,
        };
        Ok((SubchannelSpec { bearer: name.clone(), mapped_on, media_port, voice }, shown))
    }

    fn map_carrier<'a>(&'a self, bearer: &'a BearerRecord) -> &'a BearerRecord {
        let signalling = Name::new(&bearer.resource.pool, &bearer.resource.signalling_bearer);
        self.bearer(&signalling).unwrap_or(bearer)
    }

    fn check_room(&self, name: &Name, uri: &str, bearer: &BearerRecord) -> Result<(), Violation> {
        let (id, max_groups) = (&bearer.resource.id, bearer.resource.max_groups);
        let members = self.members_of(&bearer.spec.name).map(|(_, member)| member);
        let others: Vec<&Name> =
            members.filter(|m| m.voice && m.group != *name).map(|m| &m.group).collect();
        if others.len() >= max_groups as usize {
            let problem = format!(
                "bearer {id} is full: it has its {max_groups} groups; raise its `max_groups`, or \
                 use another bearer"
            );
            return Err(Violation::exhausted("bearers", problem));
        }
        let same_uri = |other: &&Name| self.group(other).is_some_and(|other| other.spec.uri == uri);
        match others.into_iter().find(same_uri) {
            Some(other) => {
                let problem = format!(
                    "group {} has the same URI on bearer {id}, so handsets could not tell them \
                     apart; give each its own",
                    other.id()
                );
                Err(Violation::conflict("uri", problem))
            }
            None => Ok(()),
        }
    }
}

fn check_uri(uri: &str) -> Result<(), Violation> {
    let allowed = |c: char| !c.is_control() && !c.is_whitespace();
    if (1..=255).contains(&uri.len()) && uri.chars().all(allowed) {
        return Ok(());
    }
    let mend = "1 to 255 bytes with no spaces, such as \"sip:fire-1@example.org\"";
    Err(fields::unfit("uri", uri, "a group URI", mend))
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

fn numbering(group: &mut api::Group) -> Result<Numbering, Violation> {
    match api::Numbering::try_from(group.numbering) {
        Ok(api::Numbering::Gateway) => Ok(Numbering::Gateway),
        Ok(api::Numbering::Server | api::Numbering::Unspecified) => {
            group.set_numbering(api::Numbering::Server);
            Ok(Numbering::Server)
        }
        Err(_) => Err(fields::unknown_choice("numbering", group.numbering)),
    }
}
