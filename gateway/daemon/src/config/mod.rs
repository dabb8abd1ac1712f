//! The configuration file.

mod advice;
mod reader;
mod sections;
mod source;
mod values;

use std::fmt;
use std::path::Path;

use mbms_control_api::v1 as api;
use mbms_engine::Command;
use toml::de::DeTable;

pub use source::Diagnostic;

use self::reader::{Location, Table};
use self::sections::Located;
use self::source::Source;
use crate::catalog::{self, Catalog, DEFAULT_POOL, Defaults, Violation};
use crate::data_plane;

/// A configuration file whose keys and values have been read.
#[derive(Debug)]
pub struct Config {
    source: Source,
    pub(crate) data_plane: data_plane::Settings,
    data_plane_location: Location,
    defaults: Defaults,
    pools: Vec<Located<api::Pool>>,
    bearers: Vec<Located<api::Bearer>>,
    groups: Vec<Located<api::Group>>,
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
        Self::from_source(Source::read(path)?)
    }

    /// Reads text as if it were the file at `path`.
    pub fn parse(path: &Path, text: &str) -> Result<Self, Diagnostic> {
        Self::from_source(Source::new(path, text))
    }

    /// Validates the resources. What only this host lacks is a warning, since the file may be
    /// meant for another.
    pub fn check(&self) -> Result<Report, Diagnostic> {
        let catalog = self.catalog()?;
        let warnings = [self.host_problems(&catalog), self.advice(&catalog)].concat();
        let counts = [
            (self.defaults.workers, "worker"),
            (self.pools.len(), "pool"),
            (self.bearers.len(), "bearer"),
            (self.groups.len(), "group"),
        ];
        Ok(Report { warnings, counts })
    }

    /// The commands that give one engine all of the file's bearers and groups.
    pub fn commands(&self) -> Result<Vec<Command>, Diagnostic> {
        let changes = self.catalog()?.changes_since(&Catalog::default());
        Ok(changes.commands().map(|(_, command)| command).collect())
    }

    pub(crate) fn catalog(&self) -> Result<Catalog, Diagnostic> {
        let mut catalog = Catalog::new(self.defaults.clone());
        let twice =
            |id: &str| Violation::conflict("id", format!("{id} is given twice; rename one"));
        self.put_each(self.pools.iter(), |pool| match catalog.pool(&pool.id) {
            Some(_) => Err(twice(&pool.id)),
            None => catalog.put_pool(pool),
        })?;
        // A signalling bearer may stand anywhere in the file.
        let mut bearers: Vec<_> = self.bearers.iter().collect();
        bearers.sort_by_key(|(bearer, _)| !bearer.signalling_bearer.is_empty());
        self.put_each(bearers.into_iter(), |bearer| {
            match catalog.bearer(&catalog::name(&bearer.pool, &bearer.id)) {
                Some(_) => Err(twice(&bearer.id)),
                None => catalog.put_bearer(bearer),
            }
        })?;
        self.groups.iter().for_each(|(group, _)| catalog.reserve_ports(group));
        self.put_each(self.groups.iter(), |group| {
            match catalog.group(&catalog::name(&group.pool, &group.id)) {
                Some(_) => Err(twice(&group.id)),
                None => catalog.put_group(group),
            }
        })?;
        Ok(catalog)
    }

    fn put_each<'a, T: Clone + 'a>(
        &self,
        mut resources: impl Iterator<Item = &'a Located<T>>,
        mut put: impl FnMut(T) -> Result<(), Violation>,
    ) -> Result<(), Diagnostic> {
        resources.try_for_each(|(resource, location)| {
            put(resource.clone()).map_err(|violation| location.diagnose(&self.source, &violation))
        })
    }

    fn from_source(source: Source) -> Result<Self, Diagnostic> {
        let document = DeTable::parse(&source.text).map_err(|error| source.syntax_error(&error))?;
        let root = Table::root(&source, document.get_ref(), sections::SECTIONS)?;
        let sections::Gateway { data_plane, defaults, default_pool } = sections::gateway(&root)?;
        let (data_plane, data_plane_location) = data_plane;
        let mut pools = sections::pools(&root)?;
        if let Some((_, location)) = pools.iter().find(|(pool, _)| pool.id == DEFAULT_POOL) {
            let problem =
                "the default pool always exists; set its address and ports in [data_plane]";
            return Err(location.diagnose(&source, &Violation::conflict("id", problem)));
        }
        pools.insert(0, (default_pool, data_plane_location.clone()));
        let (bearers, groups) = (sections::bearers(&root)?, sections::groups(&root)?);
        drop(document);
        Ok(Self { source, data_plane, data_plane_location, defaults, pools, bearers, groups })
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let counts =
            self.counts.map(|(n, noun)| format!("{n} {noun}{}", if n == 1 { "" } else { "s" }));
        f.write_str(&counts.join(", "))
    }
}
