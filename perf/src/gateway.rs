//! The real `mbms-gateway`, run as a child process and followed through its log.

use std::collections::BTreeMap;
use std::fs::{self, File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, thread};

use anyhow::{Context, Result, bail, ensure};
use mbms_lab::Process;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::TempDir;

use crate::control::ApiCaller;
use crate::site::{Host, Site};

const PROGRAM: &str = "mbms-gateway";
const CONFIGURATION: &str = "gateway.toml";
const LOG: &str = "gateway.log";
const READY: &str = " ready ";
const RELOADED: &str = " reloaded ";
const PATIENCE: Duration = Duration::from_secs(30);

/// A gateway that carries voice. Dropping it is `kill -9`.
#[derive(Debug)]
pub struct Gateway {
    process: Process,
    program: PathBuf,
    directory: TempDir,
    /// The line with which it said that it was ready.
    ready: String,
}

impl Gateway {
    /// The program beside the running one, or else its bare name, for `PATH` to resolve.
    pub fn find_program() -> PathBuf {
        let beside = env::current_exe().map(|own| own.with_file_name(PROGRAM));
        beside.ok().filter(|path| path.is_file()).unwrap_or_else(|| PROGRAM.into())
    }

    /// Starts the gateway on its host with this configuration, and waits until it is ready.
    pub fn start(program: &Path, site: &Site, configuration: &str) -> Result<Self> {
        Self::start_in(directory_with([])?, program, site, configuration)
    }

    /// Like [`Gateway::start`], in a directory that holds what the configuration names.
    pub fn start_in(
        directory: TempDir,
        program: &Path,
        site: &Site,
        configuration: &str,
    ) -> Result<Self> {
        fs::write(directory.path().join(CONFIGURATION), configuration)?;
        let process = spawn(program, site, directory.path())?;
        let mut gateway =
            Self { process, program: program.into(), directory, ready: String::new() };
        gateway.ready = gateway.wait_for_line(0, &[READY])?;
        Ok(gateway)
    }

    /// The backend that the gateway says it uses.
    pub fn backend(&self) -> &str {
        value(&self.ready, "backend").unwrap_or_default()
    }

    /// Where its API listens, each as `address:port` or `unix:path`.
    pub fn control(&self) -> impl Iterator<Item = &str> {
        let (_, endpoints) = self.ready.split_once(" control=").unwrap_or_default();
        endpoints.trim_end().split_terminator(',')
    }

    pub(crate) fn api(&self) -> Result<ApiCaller> {
        ApiCaller::plain(self.control().next().context("the gateway has no API")?)
    }

    /// Where its configuration, its log and by default its state are.
    pub fn directory(&self) -> &Path {
        self.directory.path()
    }

    /// The ID of its process.
    pub fn id(&self) -> u32 {
        self.process.id()
    }

    /// All that it has logged since it last started.
    pub fn log(&self) -> String {
        let log = fs::read(self.directory().join(LOG)).unwrap_or_default();
        String::from_utf8_lossy(&log).into_owned()
    }

    /// Replaces its configuration file, without telling it.
    pub fn configure(&self, configuration: &str) -> Result<()> {
        Ok(fs::write(self.directory().join(CONFIGURATION), configuration)?)
    }

    /// Sends it a signal. It is an error if it has ended.
    pub fn signal(&mut self, signal: Signal) -> Result<()> {
        // Once the child is reaped, its id may be another process's.
        ensure!(self.process.try_wait()?.is_none(), "the gateway has ended:\n{}", self.log());
        Ok(kill(Pid::from_raw(self.id().cast_signed()), signal)?)
    }

    /// Sends SIGHUP, and waits for the outcome. A refusal is an error that holds the log's line.
    pub fn reload(&mut self) -> Result<()> {
        let logged = self.log().len();
        self.signal(Signal::SIGHUP)?;
        let outcome = self.wait_for_line(logged, &[RELOADED, " the reload changed nothing"])?;
        ensure!(outcome.contains(RELOADED), "{outcome}");
        Ok(())
    }

    /// Waits until a BM-SC has brought a bearer up, and returns that bearer's TMGI.
    pub fn wait_for_tmgi(&mut self) -> Result<String> {
        let line = self.wait_for_line(0, &[" TMGI changed "])?;
        Ok(value(&line, "tmgi").with_context(|| format!("no TMGI in: {line}"))?.into())
    }

    /// Ends it as `kill -9` does, and keeps its directory.
    pub fn kill(&mut self) -> Result<()> {
        self.process.kill()?;
        Ok(self.process.wait().map(drop)?)
    }

    /// Starts it again in the same directory, having killed it if it still runs.
    pub fn restart(&mut self, site: &Site) -> Result<()> {
        self.kill()?;
        self.process = spawn(&self.program, site, self.directory.path())?;
        self.ready = self.wait_for_line(0, &[READY])?;
        Ok(())
    }

    /// Stops it cleanly, and returns its own account of the run.
    pub fn stop(&mut self) -> Result<Counters> {
        let status = self.process.terminate(PATIENCE)?;
        let log = self.log();
        ensure!(status.success(), "the gateway ended with {status}:\n{log}");
        let counters = line_with(&log, " stopped ").and_then(Counters::parse);
        counters.with_context(|| format!("the gateway logged no counters:\n{log}"))
    }

    /// Waits for a line with one of `words`, past the first `skipped` bytes of the log.
    fn wait_for_line(&mut self, skipped: usize, words: &[&str]) -> Result<String> {
        let deadline = Instant::now() + PATIENCE;
        loop {
            let ended = self.process.try_wait()?;
            let log = self.log();
            if let Some(status) = ended {
                bail!("the gateway ended with {status}:\n{log}");
            }
            if let Some(line) = words.iter().find_map(|word| line_with(log.get(skipped..)?, word)) {
                return Ok(line.to_owned());
            }
            ensure!(Instant::now() < deadline, "no {words:?} after {PATIENCE:?}:\n{log}");
            thread::sleep(Duration::from_millis(5));
        }
    }
}

/// A directory for a gateway, with key files of these names and texts.
pub(crate) fn directory_with(keys: impl IntoIterator<Item = (String, String)>) -> Result<TempDir> {
    let directory = tempfile::Builder::new().prefix("mbms-perf-").tempdir()?;
    for (name, text) in keys {
        fs::write(directory.path().join(&name), text)?;
        fs::set_permissions(directory.path().join(name), Permissions::from_mode(0o600))?;
    }
    Ok(directory)
}

fn spawn(program: &Path, site: &Site, directory: &Path) -> Result<Process> {
    let mut command = Command::new(program);
    command.arg("run").arg("--config").arg(directory.join(CONFIGURATION));
    command.env("NO_COLOR", "1").env_remove("RUST_LOG");
    command.stdin(Stdio::null()).stderr(File::create(directory.join(LOG))?);
    Ok(site.on(Host::Gateway, || Process::spawn(&mut command))?)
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
