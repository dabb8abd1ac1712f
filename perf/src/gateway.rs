//! The real `mbms-gateway`, run as a child process and followed through its log.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, thread};

use anyhow::{Context, Result, bail, ensure};
use mbms_lab::Process;
use tempfile::TempDir;

use crate::site::{Host, Site};

const PROGRAM: &str = "mbms-gateway";
const LOG: &str = "gateway.log";
const PATIENCE: Duration = Duration::from_secs(30);

/// A gateway that carries voice. Dropping it is `kill -9`.
#[derive(Debug)]
pub struct Gateway {
    process: Process,
    directory: TempDir,
    backend: String,
}

impl Gateway {
    /// The program beside the running one, or else its bare name, for `PATH` to resolve.
    pub fn find_program() -> PathBuf {
        let beside = env::current_exe().map(|own| own.with_file_name(PROGRAM));
        beside.ok().filter(|path| path.is_file()).unwrap_or_else(|| PROGRAM.into())
    }

    /// Starts the gateway on its host with this configuration, and waits until it is ready.
    pub fn start(program: &Path, site: &Site, configuration: &str) -> Result<Self> {
        let directory = tempfile::Builder::new().prefix("mbms-perf-").tempdir()?;
        let file = directory.path().join("gateway.toml");
        fs::write(&file, configuration)?;
        let mut command = Command::new(program);
        command.arg("run").arg("--config").arg(file).env("NO_COLOR", "1").env_remove("RUST_LOG");
        command.stdin(Stdio::null()).stderr(File::create(directory.path().join(LOG))?);
        let process = site.on(Host::Gateway, || Process::spawn(&mut command))?;
        let mut gateway = Self { process, directory, backend: String::new() };
        gateway.backend = gateway.wait_until_ready()?;
        Ok(gateway)
    }

    /// The backend that the gateway says it uses.
    pub fn backend(&self) -> &str {
        &self.backend
    }

    /// All that it has logged.
    pub fn log(&self) -> String {
        let log = fs::read(self.directory.path().join(LOG)).unwrap_or_default();
        String::from_utf8_lossy(&log).into_owned()
    }

    /// Stops it cleanly, and returns its own account of the run.
    pub fn stop(&mut self) -> Result<Counters> {
        let status = self.process.terminate(PATIENCE)?;
        let log = self.log();
        ensure!(status.success(), "the gateway ended with {status}:\n{log}");
        let counters = line_with(&log, " stopped ").and_then(Counters::parse);
        counters.with_context(|| format!("the gateway logged no counters:\n{log}"))
    }

    fn wait_until_ready(&mut self) -> Result<String> {
        let deadline = Instant::now() + PATIENCE;
        loop {
            let ended = self.process.try_wait()?;
            let log = self.log();
            if let Some(status) = ended {
                bail!("the gateway ended with {status}:\n{log}");
            }
            if let Some(backend) =
                line_with(&log, " ready ").and_then(|line| value(line, "backend"))
            {
                return Ok(backend.to_owned());
            }
            ensure!(
                Instant::now() < deadline,
                "the gateway is not ready after {PATIENCE:?}:\n{log}"
            );
            thread::sleep(Duration::from_millis(5));
        }
    }
}

/// What a gateway reports when it stops.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    /// Datagrams taken in.
    pub received: u64,
    /// Those that went on.
    pub forwarded: u64,
    /// Those that passed from one worker to another.
    pub handed_over: u64,
    /// Those that went nowhere, by reason.
    pub dropped: BTreeMap<String, u64>,
    /// Copies that did not leave, by reason.
    pub unsent: BTreeMap<String, u64>,
}

impl Counters {
    fn parse(line: &str) -> Option<Self> {
        let number = |key| value(line, key)?.parse().ok();
        let reasons = |key| -> Option<BTreeMap<String, u64>> {
            let pairs = value(line, key)?.split(' ').filter_map(|pair| pair.split_once('='));
            pairs.map(|(reason, count)| Some((reason.to_owned(), count.parse().ok()?))).collect()
        };
        Some(Self {
            received: number("received")?,
            forwarded: number("forwarded")?,
            handed_over: number("handed_over")?,
            dropped: reasons("dropped")?,
            unsent: reasons("unsent")?,
        })
    }
}

/// Only whole lines count, since the last may still be in the writing.
fn line_with<'a>(log: &'a str, word: &str) -> Option<&'a str> {
    log.split_inclusive('\n').find(|line| line.contains(word) && line.ends_with('\n'))
}

/// Reads `key=value` or `key="several words"`.
fn value<'a>(line: &'a str, key: &str) -> Option<&'a str> {
    let (_, rest) = line.split_once(&format!(" {key}="))?;
    match rest.strip_prefix('"') {
        Some(quoted) => quoted.split('"').next(),
        None => rest.split_whitespace().next(),
    }
}
