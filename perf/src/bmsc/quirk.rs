//! What a carrier's Diameter network does to a client, and how that is written.

use std::net::SocketAddr;
use std::str::FromStr;

use anyhow::{Context, Error, Result, bail, ensure};
use clap::ValueEnum;

use super::{Command, command, messages};

const QUIRKS: &str = "identity HOST [REALM], counter N, heartbeat [HOST N], first-tmgi N, \
                      quota N, reuse-flows, terminate-each, terminate-quietly, repeat, swallow, \
                      answer CODE [HOST], ignore-heartbeats, offline, bad-notice FLAW or \
                      dial ADDRESS:PORT";

/// Anything that the emulator can be told. [`Command::Normal`] ends those that hold "from now on".
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Quirk {
    /// A fault of the BM-SC's own procedures.
    Command(Command),
    /// Take this Origin-Host, and this realm if one is given.
    Identity(String, Option<String>),
    /// Take this Restart-Counter, and forget nothing.
    Counter(u32),
    /// Send each client a heartbeat: its own, or one with this Origin-Host and Restart-Counter.
    Heartbeat(Option<(String, u32)>),
    /// Number TMGIs from this service ID, so that two emulators give different ones.
    FirstTmgi(u32),
    /// From now on, refuse a client more TMGIs than this.
    Quota(usize),
    /// From now on, number a TMGI's flows from 1 again whenever it has no bearer.
    ReuseFlows,
    /// From now on, end each bearer right after its activation, and notify its owner.
    TerminateEach,
    /// End every bearer, and lose the notices.
    TerminateQuietly,
    /// Send the latest notice again, with the T flag.
    Repeat,
    /// From now on, answer the base protocol and drop every GCS-Action-Request.
    Swallow,
    /// From now on, turn every GCS-Action-Request away with this Result-Code and Redirect-Host.
    Answer(u32, Option<String>),
    /// From now on, drop every GCS-Action-Request that asks for nothing.
    IgnoreHeartbeats,
    /// Close every connection, and from now on each new one. Forget nothing.
    Offline,
    /// Send each client a notice with this flaw.
    BadNotice(Flaw),
    /// Connect to a client's listener, and send a CER.
    Dial(SocketAddr),
}

/// What is wrong with a notice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
#[non_exhaustive]
pub enum Flaw {
    /// Its last AVP is longer than the message.
    Length,
    /// Its TMGI has five bytes.
    Value,
    /// It lacks the flow identifier.
    Missing,
    /// It has no news, and no Restart-Counter to make it a heartbeat.
    Empty,
    /// It has another Destination-Host.
    OtherHost,
    /// Its bearer event holds an unknown AVP with the M flag.
    Nested,
    /// Its Diameter version is 2, so the stream cannot be read on.
    Version,
}

impl FromStr for Quirk {
    type Err = Error;

    fn from_str(line: &str) -> Result<Self> {
        Ok(match line.split_whitespace().collect::<Vec<_>>()[..] {
            ["identity", host] => Self::Identity(name(host)?, None),
            ["identity", host, realm] => Self::Identity(name(host)?, Some(name(realm)?)),
            ["counter", counter] => Self::Counter(number(counter)?),
            ["heartbeat"] => Self::Heartbeat(None),
            ["heartbeat", host, counter] => Self::Heartbeat(Some((name(host)?, number(counter)?))),
            ["first-tmgi", id] => {
                let id = id.parse().ok().filter(|id| (1..1 << 24).contains(id));
                Self::FirstTmgi(id.context("give a service ID from 1 to 16777215")?)
            }
            ["quota", most] => Self::Quota(number(most)? as usize),
            ["reuse-flows"] => Self::ReuseFlows,
            ["terminate-each"] => Self::TerminateEach,
            ["terminate-quietly"] => Self::TerminateQuietly,
            ["repeat"] => Self::Repeat,
            ["swallow"] => Self::Swallow,
            ["answer", code] => Self::Answer(number(code)?, None),
            ["answer", code, host] => Self::Answer(number(code)?, Some(name(host)?)),
            ["ignore-heartbeats"] => Self::IgnoreHeartbeats,
            ["offline"] => Self::Offline,
            ["bad-notice", flaw] => Self::BadNotice(Flaw::from_str(flaw, false).ok().context(
                "no such flaw; use length, value, missing, empty, other-host, nested or version",
            )?),
            ["dial", to] => Self::Dial(to.parse().context("give an IP address and a port")?),
            _ => match command::parse(line)? {
                Some(command) => Self::Command(command),
                None => bail!("no such command; use {}; or {QUIRKS}", command::COMMANDS),
            },
        })
    }
}

/// Reads a host name or a realm.
pub(super) fn name(text: &str) -> Result<String> {
    ensure!(messages::is_fit_name(text), "give a name of 1 to 255 printable ASCII characters");
    Ok(text.into())
}

fn number(text: &str) -> Result<u32> {
    text.parse().ok().context("give a whole number from 0 to 4294967295")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_is_a_quirk_or_a_command_or_says_how_to_mend_it() {
        let parse = |line: &str| line.parse::<Quirk>().map_err(|error| error.to_string());
        assert_eq!(
            parse("answer 3006 b.example"),
            Ok(Quirk::Answer(3006, Some("b.example".into())))
        );
        assert_eq!(parse("bad-notice other-host"), Ok(Quirk::BadNotice(Flaw::OtherHost)));
        assert_eq!(parse("restart"), Ok(Quirk::Command(Command::Restart)));
        for (line, words) in [
            ("counter -1", "whole number"),
            ("first-tmgi 0", "from 1"),
            ("identity caf\u{e9}", "ASCII"),
            ("bad-notice odd", "use length"),
            ("dial gateway", "IP address"),
            ("refuse activate 0", "1 to 31"),
            ("dance", "ignore-heartbeats"),
        ] {
            assert!(parse(line).unwrap_err().contains(words), "{line}");
        }
    }
}
