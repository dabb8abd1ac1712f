//! What a valid configuration may still get wrong.

use mbms_control_api::v1 as api;
use mbms_engine::{Encapsulation, GroupSpec, Name};
use mbms_io::BackendKind;
use rustc_hash::FxHashMap;

use super::reader::ConfigLocation;
use super::sizing::{signalling_shortfall, voice_shortfall};
use super::{Config, Diagnostic};
use crate::catalog::{self, BearerRecord, ResourceCatalog};
use crate::host::affinity::usable_cores;
use crate::host::knows_tai;
use crate::settings::{BmscCredentials, ServerTlsFiles, Transport};
use crate::violation::Violation;

impl Config {
    /// What the file needs and this host lacks.
    pub(crate) fn host_problems(&self) -> Vec<Diagnostic> {
        let mut found = Vec::new();
        let usable = usable_cores();
        if let Some(core) = self.data_plane.cores.iter().find(|core| !usable.contains(core)) {
            let problem =
                format!("this process may not run on core {core}; choose from {usable:?}");
            found.push(self.note(&self.data_plane_location, "cores", problem));
        }
        for (bmsc, location) in &self.bmscs {
            if let Some(Err(problem)) = bmsc.credentials.as_ref().map(BmscCredentials::load) {
                found.push(location.diagnose(&self.source, &problem.within("tls")));
            }
            if bmsc.local.transport == Transport::Sctp
                && let Err(error) = mbms_io::SctpSocket::open(false)
            {
                found.push(self.note(location, "transport", error.to_string()));
            }
        }
        if let Some(Err(problem)) = self.control.tls.as_ref().map(ServerTlsFiles::load) {
            found.push(self.control_location.diagnose(&self.source, &problem.within("tls")));
        }
        found
    }

    /// The interfaces that the file names and this host lacks. The gateway waits for them.
    pub(crate) fn missing_interfaces(&self, catalog: &ResourceCatalog) -> Vec<Diagnostic> {
        let mut found = Vec::new();
        let interfaces = self.data_plane.interfaces.iter();
        for name in interfaces.filter(|name| mbms_io::interface_index(name).is_none()) {
            let problem = format!("this host has no interface {name}; `ip link` lists them");
            found.push(self.note(&self.data_plane_location, "interfaces", problem));
        }
        for (bearer, location) in self.bearer_records(catalog) {
            found.extend(
                bearer.host_problem().map(|problem| location.diagnose(&self.source, &problem)),
            );
        }
        found
    }

    /// What is allowed, but unlikely to work as meant.
    pub(crate) fn advice(&self, catalog: &ResourceCatalog) -> Vec<Diagnostic> {
        let mut found = Vec::new();
        self.advise_on_workers(catalog, &mut found);
        found.extend(self.unconfined_writers().chain(self.exposed_tls_keys()));
        found.extend(self.port_advice(catalog));
        let mut senders: FxHashMap<_, &Name> = FxHashMap::default();
        for (bearer, location) in self.bearer_records(catalog) {
            let problems = [voice_shortfall(bearer), signalling_shortfall(bearer, catalog)];
            found.extend(problems.into_iter().flatten().map(|p| self.note(location, "bitrate", p)));
            for (key, problem) in idle_keys(bearer, catalog) {
                found.push(self.note(location, key, problem.into()));
            }

            let (spec, flow) = (&bearer.spec, bearer.spec.egress.flow);
            let (teid, sync) = match spec.egress.encapsulation {
                Encapsulation::Tunnel { teid, sync, .. } => (teid, sync),
                Encapsulation::None => (None, None),
            };
            if sync.is_some_and(|sync| sync.uses_tai) && !knows_tai() {
                let problem = "this host's TAI clock equals its UTC, so SYNC would be 37 s out; have the time service set the offset, or set `clock = \"utc\"`";
                found.push(self.note(location, "egress.timing.clock", problem.into()));
            }
            let place = (flow.to, teid, flow.interface, spec.multicast, spec.general_port);
            if let Some(other) =
                senders.insert(place, &spec.name).filter(|_| bearer.resource.bmsc.is_empty())
            {
                let problem = format!(
                    "bearer {} has the same address, ports and way out, so their voices will mix; \
                     give each its own",
                    other.id()
                );
                found.push(self.note(location, "multicast", problem));
            }
            if flow.to.ip().is_multicast() && flow.marking.ttl == 1 {
                let problem = "with a TTL of 1 the packets die at the first router".into();
                found.push(self.note(location, "egress.ttl", problem));
            }
        }
        self.advise_on_groups(catalog, &mut found);
        found
    }

    fn advise_on_groups(&self, catalog: &ResourceCatalog, found: &mut Vec<Diagnostic>) {
        for (group, location) in self.groups() {
            let name = catalog::name(&group.pool, &group.id);
            let (id, listeners) = (&group.id, catalog.listeners_counted(&name));
            let rivals = catalog.group(&name).and_then(|group| rival_maps(&group.spec));
            found.extend(rivals.map(|problem| self.note(location, "bearers", problem)));
            if group.bearers.is_empty()
                && listeners == 0
                && group.delivery() != api::Delivery::Unicast
            {
                let problem = format!("group {id} is on no bearer, so nobody hears it; list one");
                found.push(self.note(location, "bearers", problem));
            }
            if listeners > 0 && group.uplink.is_none() {
                let problem = format!(
                    "without it no listener of group {id} can start a call; give the server's, such as \
                     {{ media = \"127.0.0.1:5004\", floor = \"127.0.0.1:5005\" }}"
                );
                found.push(self.note(location, "uplink", problem));
            }
        }
    }

    fn advise_on_workers(&self, catalog: &ResourceCatalog, found: &mut Vec<Diagnostic>) {
        let cores = &self.data_plane.cores;
        for (worker, core) in cores.iter().enumerate() {
            let mut warn =
                |problem| found.push(self.note(&self.data_plane_location, "cores", problem));
            if !catalog.pools().any(|pool| pool.worker == worker) {
                warn(format!(
                    "the worker on core {core} has no pool; add a [[pool]] for it, or drop the core"
                ));
            }
            if cores[..worker].contains(core) {
                warn(format!(
                    "two workers share core {core} and will delay each other; list it once"
                ));
            }
        }
        let by_socket =
            matches!(self.data_plane.backend, Some(BackendKind::IoUring | BackendKind::Sockets));
        if by_socket && !self.data_plane.interfaces.is_empty() {
            let problem = "only af_xdp uses this list; leave it out".into();
            found.push(self.note(&self.data_plane_location, "interfaces", problem));
        }
    }

    pub(crate) fn port_advice(&self, catalog: &ResourceCatalog) -> Vec<Diagnostic> {
        let mut found = Vec::new();
        let Some(ephemeral) = mbms_io::ephemeral_ports() else { return found };
        let (low, high) = (*ephemeral.start(), *ephemeral.end());
        let overlap = format!(
            "the host gives ports {low}-{high} to other programs too; keep outside that range, or \
             narrow net.ipv4.ip_local_port_range"
        );
        let may_bypass = !self.data_plane.interfaces.is_empty();
        for (pool, location) in &self.pools {
            let Some(pool) = catalog.pool(&pool.id) else { continue };
            if *pool.ports.start() <= high && low <= *pool.ports.end() {
                found.push(self.note(location, "ports", overlap.clone()));
            }
        }
        // A bound socket keeps its port from others; AF_XDP binds none.
        let ephemeral = u32::from(low)..=u32::from(high);
        let exposed =
            self.groups().find(|(group, _)| may_bypass && ephemeral.contains(&group.port));
        found.extend(exposed.map(|(_, location)| self.note(location, "port", overlap)));
        found
    }

    fn bearer_records<'a>(
        &'a self,
        catalog: &'a ResourceCatalog,
    ) -> impl Iterator<Item = (&'a BearerRecord, &'a ConfigLocation)> {
        self.bearers.iter().filter_map(|(bearer, location)| {
            Some((catalog.bearer(&catalog::name(&bearer.pool, &bearer.id))?, location))
        })
    }

    pub(super) fn note(
        &self,
        location: &ConfigLocation,
        field: &str,
        problem: String,
    ) -> Diagnostic {
        location.diagnose(&self.source, &Violation::invalid(field, problem))
    }
}

/// The keys of a bearer that are set and do nothing.
fn idle_keys(
    bearer: &BearerRecord,
    catalog: &ResourceCatalog,
) -> Vec<(&'static str, &'static str)> {
    let settings = &bearer.resource;
    let mut found = Vec::new();
    if settings.paging() && settings.dialect() == api::Dialect::Mccp {
        found.push(("paging", "the mccp dialect has no Application Paging; leave this out"));
    }
    if settings.signalling_copy()
        && settings.signalling_bearer.is_empty()
        && !catalog.is_signalling_bearer(&bearer.spec.name)
    {
        let problem = "this bearer has no `signalling_bearer` and is none, so nothing is copied; \
                       name one, or leave this out";
        found.push(("signalling_copy", problem));
    }
    found
}

/// A handset keeps one Map for a group, so it must not hear two.
fn rival_maps(group: &GroupSpec) -> Option<String> {
    let mut mapped: FxHashMap<&Name, &Name> = FxHashMap::default();
    group.subchannels.iter().filter(|place| place.voice).find_map(|place| {
        let other = mapped.insert(&place.mapped_on, &place.bearer)?;
        Some(format!(
            "bearers {} and {} both have their Maps on {}, and a handset keeps only one Map for \
             group {}; give each a `signalling_bearer` of its own, or none",
            other.id(),
            place.bearer.id(),
            place.mapped_on.id(),
            group.name.id()
        ))
    })
}
