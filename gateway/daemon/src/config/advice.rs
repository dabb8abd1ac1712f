//! What a valid configuration may still get wrong.

use std::net::IpAddr;
use std::time::Duration;

use mbms_control_api::v1 as api;
use mbms_engine::{Encapsulation, Name};
use mbms_io::BackendKind;
use mbms_wire::ip;
use rustc_hash::FxHashMap;

use super::reader::Location;
use super::{Config, Diagnostic};
use crate::api::TlsFiles;
use crate::bmsc::Credentials;
use crate::catalog::{self, BearerRecord, Catalog, Violation};
use crate::data_plane;

/// An RTP packet with one bandwidth-efficient frame of AMR-WB 12.65.
const VOICE_BYTES: usize = 45;
/// The tag, MKI and rollover counter of group SRTP (TS 33.180 7.5).
const SRTP_BYTES: usize = 28;
const FRAME: Duration = Duration::from_millis(20);
/// A Floor Idle with a number and an indicator.
const IDLE_BYTES: usize = 20;
/// A Floor Taken that also has a talker's URI of 30 bytes, a permission and an SSRC.
const TAKEN_BYTES: usize = 64;

impl Config {
    /// What the file needs and this host lacks.
    pub(crate) fn host_problems(&self) -> Vec<Diagnostic> {
        let mut found = Vec::new();
        let usable = data_plane::usable_cores();
        if let Some(core) = self.data_plane.cores.iter().find(|core| !usable.contains(core)) {
            let problem =
                format!("this process may not run on core {core}; choose from {usable:?}");
            found.push(self.note(&self.data_plane_location, "cores", problem));
        }
        for (bmsc, location) in &self.bmscs {
            if let Some(Err(problem)) = bmsc.credentials.as_ref().map(Credentials::load) {
                found.push(location.diagnose(&self.source, &problem.within("tls")));
            }
        }
        if let Some(Err(problem)) = self.control.tls.as_ref().map(TlsFiles::load) {
            found.push(self.control_location.diagnose(&self.source, &problem.within("tls")));
        }
        found
    }

    /// The interfaces that the file names and this host lacks. The gateway waits for them.
    pub(crate) fn missing_interfaces(&self, catalog: &Catalog) -> Vec<Diagnostic> {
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
    pub(crate) fn advice(&self, catalog: &Catalog) -> Vec<Diagnostic> {
        let mut found = Vec::new();
        self.advise_on_workers(catalog, &mut found);
        found.extend(self.port_advice(catalog));
        let mut senders: FxHashMap<_, &Name> = FxHashMap::default();
        for (bearer, location) in self.bearer_records(catalog) {
            let problems = [voice_shortfall(bearer), signalling_shortfall(bearer, catalog)];
            found.extend(problems.into_iter().flatten().map(|p| self.note(location, "bitrate", p)));

            let (spec, flow) = (&bearer.spec, bearer.spec.egress.flow);
            let (teid, sync) = match spec.egress.encapsulation {
                Encapsulation::Tunnel { teid, sync, .. } => (teid, sync),
                Encapsulation::None => (None, None),
            };
            if sync.is_some_and(|sync| sync.uses_tai) && !data_plane::knows_tai() {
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

    fn advise_on_groups(&self, catalog: &Catalog, found: &mut Vec<Diagnostic>) {
        for (group, location) in &self.groups {
            let (id, listeners) =
                (&group.id, catalog.listeners_counted(&catalog::name(&group.pool, &group.id)));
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

    fn advise_on_workers(&self, catalog: &Catalog, found: &mut Vec<Diagnostic>) {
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

    pub(crate) fn port_advice(&self, catalog: &Catalog) -> Vec<Diagnostic> {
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
            self.groups.iter().find(|(group, _)| may_bypass && ephemeral.contains(&group.port));
        found.extend(exposed.map(|(_, location)| self.note(location, "port", overlap)));
        found
    }

    fn bearer_records<'a>(
        &'a self,
        catalog: &'a Catalog,
    ) -> impl Iterator<Item = (&'a BearerRecord, &'a Location)> {
        self.bearers.iter().filter_map(|(bearer, location)| {
            Some((catalog.bearer(&catalog::name(&bearer.pool, &bearer.id))?, location))
        })
    }

    fn note(&self, location: &Location, field: &str, problem: String) -> Diagnostic {
        location.diagnose(&self.source, &Violation::invalid(field, problem))
    }
}

fn voice_shortfall(bearer: &BearerRecord) -> Option<String> {
    let spec = &bearer.spec;
    let slots = f64::from(spec.max_bursts);
    let voice = f64::from(spec.bitrate - spec.signalling_bitrate) / 1e3;
    let plain = kbit_per_second(spec.multicast, VOICE_BYTES, FRAME);
    let protected = kbit_per_second(spec.multicast, VOICE_BYTES + SRTP_BYTES, FRAME);
    let (need, form) = [(plain, ""), (protected, " with SRTP")]
        .into_iter()
        .find(|(need, _)| need * slots > voice)?;
    let enough = match bearer.resource.signalling_bitrate {
        0 => need * slots / 0.8,
        signalling => need * slots + f64::from(signalling) / 1e3,
    };
    Some(format!(
        "bearer {} cannot carry {slots} bursts{form}: each gets {:.1} kbit/s, and AMR-WB 12.65{form} \
         needs {need:.1}; raise it to {} kbit/s, or lower `max_bursts`",
        spec.name.id(),
        voice / slots,
        (enough - 1e-6).ceil(),
    ))
}

/// Compares the signalling share with the repeats of a busy hour: every group in a conversation,
/// and every slot in use.
fn signalling_shortfall(bearer: &BearerRecord, catalog: &Catalog) -> Option<String> {
    let spec = &bearer.spec;
    let rate = |bytes: usize, period: Duration| kbit_per_second(spec.multicast, bytes, period);
    let (mut need, mut groups) = (0.0, 0);
    for group in catalog.groups_on(&spec.name).map(|group| &group.spec) {
        let maps = group.subchannels.iter().filter(|place| place.mapped_on == spec.name).count();
        let address = if spec.multicast.is_ipv4() { 4 } else { 16 };
        let map_bytes = 32 + address + (2 + group.uri.len()).next_multiple_of(4);
        need += maps as f64 * rate(map_bytes, group.timers.map);
        need += if groups < usize::from(spec.max_bursts) {
            rate(TAKEN_BYTES, group.timers.replay_taken)
        } else {
            rate(IDLE_BYTES, group.timers.replay_idle)
        };
        groups += 1;
    }
    let share = f64::from(spec.signalling_bitrate) / 1e3;
    (need > share).then(|| {
        format!(
            "bearer {} cannot carry the signalling of its groups: {groups} need {need:.1} kbit/s and \
             {share:.1} is kept, so repeats will be late; raise it or `signalling_bitrate`, or \
             lengthen the timers",
            spec.name.id()
        )
    })
}

fn kbit_per_second(multicast: IpAddr, payload: usize, period: Duration) -> f64 {
    (ip::overhead(multicast) + payload) as f64 * 8.0 / period.as_secs_f64() / 1e3
}
