//! The configuration file.

mod access_advice;
mod advice;
mod bmsc;
mod cluster;
mod control;
mod keys;
mod listeners;
mod merge;
mod monitoring;
mod older_nodes;
mod reader;
mod sections;
mod sizing;
mod source;
mod transport;
mod values;
mod withdrawal;

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use mbms_control_api::v1 as api;
use mbms_engine::{Command, Name};
use mbms_wire::srtcp::Master;
use toml::de::DeTable;

pub use source::Diagnostic;
pub(crate) use withdrawal::ListedClients;

use self::reader::{ConfigLocation, ConfigTable};
use self::sections::LocatedResource;
use self::source::ConfigSource;
use crate::catalog::{
    self, AllPortsFree, DEFAULT_POOL, PackedProtobuf, ResourceCatalog, ResourceDefaults,
    StoredResources,
};
use crate::settings::{
    BmscSettings, ClusterSettings, ControlSettings, DataPlaneSettings, KeyWrap, LogFormat,
    MetricsSettings, PoolScope,
};
use crate::violation::Violation;

const NEEDS_RESTART: &str = "this cannot change while the gateway runs; change it back, or restart";

/// A configuration file whose keys and values have been read.
#[derive(Debug)]
pub struct Config {
    source: ConfigSource,
    pub(crate) data_plane: DataPlaneSettings,
    data_plane_location: ConfigLocation,
    pub(crate) control: ControlSettings,
    control_location: ConfigLocation,
    client_locations: Vec<ConfigLocation>,
    pub(crate) metrics: MetricsSettings,
    metrics_location: ConfigLocation,
    pub(crate) log_format: LogFormat,
    log_location: ConfigLocation,
    pub(crate) state_directory: PathBuf,
    state_location: ConfigLocation,
    pub(crate) key_wrap: KeyWrap,
    pub(crate) cluster: Option<ClusterSettings>,
    cluster_location: ConfigLocation,
    defaults: ResourceDefaults,
    bmscs: Vec<LocatedResource<Arc<BmscSettings>>>,
    pools: Vec<LocatedResource<api::Pool>>,
    keys: Vec<LocatedResource<api::Key>>,
    /// The secret of each of those.
    masters: Vec<Master>,
    bearers: Vec<LocatedResource<api::Bearer>>,
    groups: Vec<LocatedResource<PackedProtobuf<api::Group>>>,
    listeners: Vec<LocatedResource<api::Listener>>,
}

/// What `check` finds in a valid configuration. It displays as a one-line summary.
#[derive(Debug)]
pub struct Report {
    /// What is allowed but unlikely to work as meant.
    pub warnings: Vec<Diagnostic>,
    counts: [(usize, &'static str); 4],
}

impl Config {
    /// Reads a file.
    pub fn load(path: &Path) -> Result<Self, Diagnostic> {
        Self::from_source(ConfigSource::read(path)?)
    }

    /// Reads text as if it were the file at `path`.
    pub fn parse(path: &Path, text: &str) -> Result<Self, Diagnostic> {
        Self::from_source(ConfigSource::new(path, text))
    }

    /// Validates the resources. What only this host lacks is a warning, since the file may be
    /// meant for another.
    pub fn check(&self) -> Result<Report, Diagnostic> {
        let catalog = self.own_catalog()?;
        let warnings =
            [self.host_problems(), self.missing_interfaces(&catalog), self.advice(&catalog)]
                .concat();
        let counts = [
            (self.defaults.workers, "worker"),
            (self.pools.len(), "pool"),
            (self.bearers.len(), "bearer"),
            (self.groups.len(), "group"),
        ];
        Ok(Report { warnings, counts })
    }

    /// The commands that give one engine all of the file's resources. Keys get no indexes, and
    /// what the engine takes as options is left at its default.
    pub fn commands(&self) -> Result<Vec<Command>, Diagnostic> {
        let changes = self.own_catalog()?.changes_since(&ResourceCatalog::default());
        let keys = changes.key_commands().map(|(_, command)| command);
        Ok(keys.chain(changes.orders().map(|(_, order)| order.without_options())).collect())
    }

    /// Whether reading the file again would give the same. It costs no parsing.
    pub(crate) fn is_current(&self) -> bool {
        self.bmscs().filter_map(|bmsc| bmsc.credentials.as_ref()).all(|files| files.are_current())
            && self.source.is_current()
    }

    /// The file's listeners from `start` on.
    pub(crate) fn listeners_from(&self, start: usize) -> impl Iterator<Item = &api::Listener> {
        self.listeners.iter().skip(start).map(|(listener, _)| listener)
    }

    pub(crate) fn path(&self) -> &Path {
        &self.source.path
    }

    /// Whether the log is JSON, so that nothing else may be written beside it.
    pub fn logs_json(&self) -> bool {
        self.log_format == LogFormat::Json
    }

    pub(crate) fn bmscs(&self) -> impl Iterator<Item = &BmscSettings> {
        self.bmscs.iter().map(|(bmsc, _)| &**bmsc)
    }

    fn groups(&self) -> impl Iterator<Item = (api::Group, &ConfigLocation)> {
        self.groups.iter().map(|(group, location)| (group.unpack(), location))
    }

    /// The groups whose port the file chooses.
    pub(crate) fn groups_with_ports(&self) -> impl Iterator<Item = Name> {
        let groups = self.groups().filter(|(group, _)| group.port != 0);
        groups.map(|(group, _)| catalog::name(&group.pool, &group.id))
    }

    /// Refuses a file that cannot run on this host, and otherwise gives the warnings about it.
    pub(crate) fn check_for_host(&self) -> Result<Vec<Diagnostic>, Diagnostic> {
        let catalog = self.own_catalog()?;
        let warnings = || [self.missing_interfaces(&catalog), self.advice(&catalog)].concat();
        self.host_problems().into_iter().next().map_or_else(|| Ok(warnings()), Err)
    }

    /// Refuses a change in what is read only at the start.
    pub(crate) fn check_reload(&self, running: &Self) -> Result<(), Diagnostic> {
        let (old, new) = (&running.data_plane, &self.data_plane);
        let (data_plane, control) = (&self.data_plane_location, &self.control_location);
        let cluster = |config: &Self| config.cluster.as_ref().map(ClusterSettings::fixed_part);
        let fixed = [
            (data_plane, "backend", old.backend == new.backend),
            (data_plane, "interfaces", old.interfaces == new.interfaces),
            (data_plane, "cores", old.cores == new.cores),
            (data_plane, "busy_poll", old.busy_poll == new.busy_poll),
            (data_plane, "gather", old.gather == new.gather),
            (control, "listen", running.control.listen == self.control.listen),
            (control, "tls", running.control.tls.is_some() == self.control.tls.is_some()),
            (&self.metrics_location, "listen", running.metrics.listen == self.metrics.listen),
            (&self.log_location, "format", running.log_format == self.log_format),
            (&self.state_location, "dir", running.state_directory == self.state_directory),
            (&self.state_location, "key_file", running.key_wrap.is_same_as(&self.key_wrap)),
            (&self.cluster_location, "node", cluster(running) == cluster(self)),
        ];
        match fixed.into_iter().find(|(_, _, same)| !same) {
            Some((location, key, _)) => {
                Err(location.diagnose(&self.source, &Violation::conflict(key, NEEDS_RESTART)))
            }
            None => Ok(()),
        }
    }

    /// The file's resources alone, with nothing bound.
    pub(crate) fn own_catalog(&self) -> Result<ResourceCatalog, Diagnostic> {
        self.catalog(&StoredResources::default(), false, &mut AllPortsFree)
    }

    fn from_source(source: ConfigSource) -> Result<Self, Diagnostic> {
        let document = DeTable::parse(&source.text).map_err(|error| source.syntax_error(&error))?;
        let root = ConfigTable::root(&source, document.get_ref(), sections::SECTIONS)?;
        let sections::GatewaySections { data_plane, mut defaults, default_pool } =
            sections::gateway(&root)?;
        let bmscs = bmsc::bmscs(&root)?;
        defaults.bmscs = bmscs.iter().map(|(bmsc, _)| Arc::clone(bmsc)).collect();
        let (data_plane, data_plane_location) = data_plane;
        let mut pools = sections::pools(&root)?;
        if let Some((_, location)) = pools.iter().find(|(pool, _)| pool.id == DEFAULT_POOL) {
            let problem =
                "the default pool always exists; set its address and ports in [data_plane]";
            return Err(location.diagnose(&source, &Violation::conflict("id", problem)));
        }
        pools.insert(0, (default_pool, data_plane_location.clone()));
        let (bearers, (groups, listeners)) = (sections::bearers(&root)?, sections::groups(&root)?);
        transport::check_pools(&source, &defaults, &pools, &bearers)?;
        let ((control, control_location), client_locations) = control::control(&root)?;
        for client in &control.clients {
            if let PoolScope::Pools(pools) = &client.scope {
                defaults.client_pools.extend(pools.iter().cloned());
            }
        }
        let ((state_directory, key_wrap), state_location) = control::state(&root)?;
        let (cluster, cluster_location) = cluster::cluster(&root, &control)?;
        let (metrics, metrics_location) = monitoring::metrics(&root)?;
        let (log_format, log_location) = monitoring::log_format(&root)?;
        let (keys, masters) = keys::keys(&root)?;
        drop(document);
        Ok(Self {
            source: source.without_text(),
            data_plane,
            data_plane_location,
            control,
            control_location,
            client_locations,
            metrics,
            metrics_location,
            log_format,
            log_location,
            state_directory,
            state_location,
            key_wrap,
            cluster,
            cluster_location,
            defaults,
            bmscs,
            pools,
            keys,
            masters,
            bearers,
            groups,
            listeners,
        })
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let counts =
            self.counts.map(|(n, noun)| format!("{n} {noun}{}", if n == 1 { "" } else { "s" }));
        f.write_str(&counts.join(", "))
    }
}
