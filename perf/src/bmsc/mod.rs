//! A BM-SC for labs and tests: MB2-C over TCP, MB2-U, and faults on command.
//!
//! Only `server` and `console` have sockets or a clock.

mod actions;
mod command;
mod console;
mod flaws;
mod ledger;
mod messages;
mod node;
mod quirk;
mod server;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::fmt;
use std::net::SocketAddr;
use std::time::SystemTime;

pub use self::command::{Action, Command};
pub use self::console::{Options, run};
pub use self::ledger::{Bearer, Lease, Tmgi, Wish};
pub use self::quirk::{Flaw, Quirk};
pub use self::server::Emulator;

/// The realm that the emulator has unless it is given another.
pub const REALM: &str = "example.org";
const LIFETIME: u32 = 3600;

/// How an emulator is set up.
#[derive(Clone, Debug, clap::Args)]
pub struct Settings {
    /// Where to take MB2-C. Each bearer gets a UDP port of the same address.
    #[arg(long, value_name = "ADDRESS:PORT", default_value = "127.0.0.1:3868")]
    pub listen: SocketAddr,
    /// Its Diameter realm. Its host name is `bmsc.` and this, unless it is given another.
    #[arg(long, value_name = "NAME", default_value = REALM)]
    pub realm: String,
    /// How long a TMGI lasts unless it is refreshed.
    #[arg(long, value_name = "SECONDS", default_value_t = LIFETIME)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=86_400))]
    pub lifetime: u32,
    /// Its first Restart-Counter [default: the Unix time, so that each run has a higher one]
    #[arg(long, value_name = "N", default_value_t = unix_time(), hide_default_value = true)]
    pub restart_counter: u32,
    /// Where to pass on the bearers' IP packets, each in a datagram, as `listen` takes them.
    #[arg(long, value_name = "ADDRESS:PORT")]
    pub forward: Option<SocketAddr>,
}

impl Settings {
    /// The defaults, at this address.
    pub fn at(listen: SocketAddr) -> Self {
        let (realm, restart_counter) = (REALM.into(), unix_time());
        Self { listen, realm, lifetime: LIFETIME, restart_counter, forward: None }
    }
}

/// What an emulator holds and has counted.
#[derive(Clone, Debug, Default)]
pub struct Status {
    /// Its own Restart-Counter.
    pub restart_counter: u32,
    /// The latest Restart-Counter of each Origin-Host.
    pub clients: BTreeMap<String, u32>,
    /// The TMGIs that are allocated.
    pub leases: BTreeMap<Tmgi, Lease>,
    /// How often each action has been asked for, refused or not.
    pub requests: BTreeMap<Action, u64>,
    /// IP packets that came on active bearers.
    pub packets: u64,
    /// Datagrams there that held none.
    pub strays: u64,
}

/// What an emulator has seen of Diameter, besides the actions.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Traffic {
    /// The open connections whose capabilities have been exchanged.
    pub connections: usize,
    /// Heartbeats that came, answered or ignored.
    pub heartbeats: u64,
    /// Requests that met [`Quirk::Swallow`] or [`Quirk::Answer`].
    pub turned_away: u64,
    /// The answers to its latest 256 notices, oldest first.
    pub answers: Vec<NoticeAnswer>,
}

/// How a client answered a notice.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct NoticeAnswer {
    /// The Result-Code, if it had one.
    pub result: Option<u32>,
    /// The data of its Failed-AVP, which need not be well formed.
    pub failed_avp: Option<Vec<u8>>,
}

impl fmt::Display for NoticeAnswer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const SHOWN_BYTES: usize = 128;
        match self.result {
            Some(code) => write!(f, "{code}")?,
            None => f.write_str("no Result-Code")?,
        }
        let Some(data) = &self.failed_avp else { return Ok(()) };
        f.write_str(", Failed-AVP ")?;
        data.iter().take(SHOWN_BYTES).try_for_each(|byte| write!(f, "{byte:02x}"))?;
        f.write_str(if data.len() > SHOWN_BYTES { "..." } else { "" })
    }
}

fn unix_time() -> u32 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs() as u32
}
