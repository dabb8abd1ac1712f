//! Examines whether this host suits a configuration. It stores nothing, and leaves nothing attached.

mod host;
mod interfaces;
mod next_hops;
mod ports;

use std::fmt;
use std::fs::{File, TryLockError};

use mbms_io::{BackendKind, survey};

use crate::catalog::ResourceCatalog;
use crate::config::{Config, Diagnostic};
use crate::host::privileges::as_the_service;

/// What `doctor` has found. It displays as a table.
#[derive(Debug, Default)]
pub struct Findings(Vec<DoctorFinding>);

#[derive(Debug)]
struct DoctorFinding {
    verdict: FindingSeverity,
    subject: &'static str,
    /// For a fault, the cause and then the mend, with a semicolon between.
    text: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum FindingSeverity {
    Ok,
    /// The gateway will run, but worse than it could.
    Warn,
    /// It will not start, or some voice will not arrive.
    Fail,
}

/// The configuration under examination.
struct DoctorContext<'a> {
    config: &'a Config,
    catalog: ResourceCatalog,
    /// The links that AF_XDP would serve: for a bond, its members.
    interfaces: Vec<survey::Interface>,
    /// Whether a gateway runs on this state, so that ports and interfaces are rightly taken.
    is_running: bool,
}

/// Examines the host. The error is a fault in the file.
pub fn examine(config: &Config) -> Result<Findings, Diagnostic> {
    let mut found = Findings::default();
    let mut case = DoctorContext {
        config,
        catalog: config.own_catalog()?,
        interfaces: Vec::new(),
        is_running: is_running(config),
    };
    if case.is_running {
        found.ok("gateway", "one is running on this state, and is left alone");
    }
    file(&case, &mut found);
    if case.may_use(BackendKind::AfXdp) {
        case.interfaces = interfaces::read(config, &mut found);
    }
    as_the_service(|| host::examine(&case, &mut found));
    interfaces::examine(&case, &mut found);
    next_hops::examine(&case, &mut found);
    ports::examine(&case, &mut found);
    host::clock(&case, &mut found);
    // Last, since it may take a link down for a moment.
    as_the_service(|| interfaces::try_start(&case, &mut found));
    Ok(found)
}

fn file(DoctorContext { config, catalog, .. }: &DoctorContext<'_>, found: &mut Findings) {
    let on_ports = config.port_advice(catalog);
    found.ok_unless("file", format!("{} is valid", config.path().display()), |found| {
        for problem in config.host_problems() {
            found.add(FindingSeverity::Fail, "file", problem);
        }
        for advice in config.advice(catalog).iter().filter(|advice| !on_ports.contains(advice)) {
            found.add(FindingSeverity::Warn, "file", advice);
        }
    });
    // The file is good and the gateway would wait, but no voice crosses meanwhile.
    for problem in config.missing_interfaces(catalog) {
        found.add(FindingSeverity::Fail, "link", problem);
    }
}

/// A gateway that is starting waits longer for the lock than this holds it.
fn is_running(config: &Config) -> bool {
    File::open(config.state_directory.join("lock"))
        .is_ok_and(|lock| matches!(lock.try_lock_shared(), Err(TryLockError::WouldBlock)))
}

impl DoctorContext<'_> {
    fn may_use(&self, backend: BackendKind) -> bool {
        let settings = &self.config.data_plane;
        match settings.backend {
            Some(named) => named == backend,
            None => backend != BackendKind::AfXdp || !settings.interfaces.is_empty(),
        }
    }

    /// What it means that a backend cannot start: `auto` goes on to a slower one.
    fn loss_of_backend(&self) -> FindingSeverity {
        if self.config.data_plane.backend.is_some() {
            FindingSeverity::Fail
        } else {
            FindingSeverity::Warn
        }
    }
}

impl Findings {
    /// Whether nothing would keep the gateway from starting, or voice from arriving.
    pub fn is_fit(&self) -> bool {
        self.count(FindingSeverity::Fail) == 0
    }

    fn add(&mut self, verdict: FindingSeverity, subject: &'static str, text: impl ToString) {
        self.0.push(DoctorFinding { verdict, subject, text: text.to_string() });
    }

    fn ok(&mut self, subject: &'static str, text: impl ToString) {
        self.add(FindingSeverity::Ok, subject, text);
    }

    /// Says `text` if `look` finds nothing.
    fn ok_unless(&mut self, subject: &'static str, text: String, look: impl FnOnce(&mut Self)) {
        let before = self.0.len();
        look(self);
        if self.0.len() == before {
            self.ok(subject, text);
        }
    }

    fn count(&self, verdict: FindingSeverity) -> usize {
        self.0.iter().filter(|finding| finding.verdict == verdict).count()
    }
}

impl fmt::Display for Findings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for DoctorFinding { verdict, subject, text } in &self.0 {
            let word = match verdict {
                FindingSeverity::Ok => "ok",
                FindingSeverity::Warn => "warn",
                FindingSeverity::Fail => "FAIL",
            };
            match text.split_once("; ") {
                Some((cause, mend)) => {
                    writeln!(f, "{word:5}{subject:13}{cause}\n{:18}mend: {mend}", "")?;
                }
                None => writeln!(f, "{word:5}{subject:13}{text}")?,
            }
        }
        let (failures, warnings) =
            (self.count(FindingSeverity::Fail), self.count(FindingSeverity::Warn));
        write!(f, "{}, {}", counted(failures, "failure"), counted(warnings, "warning"))
    }
}

fn counted(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}
