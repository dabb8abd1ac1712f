//! Child processes that do not outlive their owner.

use std::ops::{Deref, DerefMut};
use std::process::{Child, Command, ExitStatus};
use std::time::{Duration, Instant};
use std::{io, thread};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

/// A [`Child`] that is killed and reaped when this value is dropped.
#[derive(Debug)]
pub struct Process(Child);

impl Process {
    /// Starts a process in the calling thread's namespace.
    pub fn spawn(command: &mut Command) -> io::Result<Self> {
        command.spawn().map(Self).map_err(|error| {
            let program = command.get_program().display();
            io::Error::new(error.kind(), format!("starting {program}: {error}"))
        })
    }

    /// Sends SIGTERM, and waits up to `patience` for the process to end.
    pub fn terminate(&mut self, patience: Duration) -> io::Result<ExitStatus> {
        // Once the child is reaped, its id may be another process's.
        if self.0.try_wait()?.is_none() {
            kill(Pid::from_raw(self.0.id().cast_signed()), Signal::SIGTERM)?;
        }
        self.wait_for(patience)
    }

    /// Waits up to `patience` for the process to end by itself.
    pub fn wait_for(&mut self, patience: Duration) -> io::Result<ExitStatus> {
        let deadline = Instant::now() + patience;
        loop {
            if let Some(status) = self.0.try_wait()? {
                return Ok(status);
            }
            if Instant::now() > deadline {
                let complaint = format!("process {} still runs after {patience:?}", self.0.id());
                return Err(io::Error::new(io::ErrorKind::TimedOut, complaint));
            }
            thread::sleep(Duration::from_millis(5));
        }
    }
}

impl Deref for Process {
    type Target = Child;

    fn deref(&self) -> &Child {
        &self.0
    }
}

impl DerefMut for Process {
    fn deref_mut(&mut self) -> &mut Child {
        &mut self.0
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Both fail only if the child is already gone.
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;

    #[test]
    fn dropping_the_guard_ends_the_child() {
        let process = Process::spawn(Command::new("sleep").arg("60")).unwrap();
        let entry = format!("/proc/{}", process.id());
        assert!(Path::new(&entry).exists());
        drop(process);
        assert!(!Path::new(&entry).exists());
    }
}
