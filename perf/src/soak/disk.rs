//! A small disk for the gateway's state, which can be filled without harm to the host.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read};
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};
use nix::sched::{CloneFlags, unshare};
use tempfile::TempDir;

const BYTES: u64 = 16 << 20;
const FILLER: &str = "filler";

pub(super) struct FillableDisk(TempDir);

impl FillableDisk {
    /// Moves the calling thread, for good, to a mount namespace of its own, and mounts it there.
    pub(super) fn mount() -> Result<Self> {
        unshare(CloneFlags::CLONE_NEWNS).context("making a mount namespace; run as root")?;
        run(Command::new("mount").args(["--make-rprivate", "/"]))?;
        let directory = tempfile::Builder::new().prefix("mbms-soak-").tempdir()?;
        let size = format!("size={BYTES}");
        let arguments = ["-t", "tmpfs", "-o", &size, "soak"];
        run(Command::new("mount").args(arguments).arg(directory.path()))?;
        Ok(Self(directory))
    }

    pub(super) fn state(&self) -> PathBuf {
        self.0.path().join("state")
    }

    pub(super) fn fill(&self) -> Result<()> {
        let mut filler = File::create(self.0.path().join(FILLER))?;
        match io::copy(&mut io::repeat(0).take(BYTES + 1), &mut filler) {
            Err(error) if error.kind() == ErrorKind::StorageFull => Ok(()),
            other => bail!("the state's disk did not fill: {other:?}"),
        }
    }

    pub(super) fn free(&self) -> Result<()> {
        Ok(fs::remove_file(self.0.path().join(FILLER))?)
    }
}

impl Drop for FillableDisk {
    fn drop(&mut self) {
        // If this fails, the mount still goes with its namespace.
        drop(run(Command::new("umount").arg("--lazy").arg(self.0.path())));
    }
}

fn run(command: &mut Command) -> Result<()> {
    let output = command.output().with_context(|| format!("running {command:?}"))?;
    ensure!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    Ok(())
}
