//! What the unit file grants, as systemd reads it.

use std::collections::BTreeSet;
use std::process::Command;

use caps::CapSet;
use caps::Capability::CAP_SYS_RESOURCE;
use nix::sys::resource::{Resource, getrlimit};

const UNIT: &str = include_str!("../../../../../systemd/mbms-gateway.service");

fn values(key: &str) -> impl Iterator<Item = &'static str> {
    UNIT.lines().filter_map(move |line| line.strip_prefix(key)?.strip_prefix('='))
}

pub(super) fn words(key: &str) -> impl Iterator<Item = &'static str> {
    values(key).flat_map(str::split_whitespace)
}

/// The arguments of `prlimit` for the unit's limits. In a container not even root may raise one,
/// so there the host's own is taken if it is tighter.
pub(super) fn limits() -> [String; 2] {
    [("NOFILE", Resource::RLIMIT_NOFILE), ("MEMLOCK", Resource::RLIMIT_MEMLOCK)].map(
        |(name, resource)| {
            let size = values(&format!("Limit{name}")).next().expect("a limit");
            let (number, shift) = size.strip_suffix('M').map_or((size, 0), |number| (number, 20));
            let mut limit = number.parse::<u64>().expect("a number") << shift;
            if !caps::has_cap(None, CapSet::Effective, CAP_SYS_RESOURCE).expect("capabilities") {
                limit = limit.min(getrlimit(resource).expect("the host's limit").1);
            }
            format!("--{}={limit}", name.to_lowercase())
        },
    )
}

/// A set of capabilities in the form that `setpriv` takes.
pub(super) fn capabilities(key: &str) -> String {
    words(key).fold("-all".into(), |list, name| list + &name.replace("CAP_", ",+").to_lowercase())
}

/// Each filter adds to those before it, or with `~` takes from them.
pub(super) fn system_calls() -> BTreeSet<String> {
    values("SystemCallFilter").fold(expand("@default"), |allowed, filter| {
        match filter.strip_prefix('~') {
            Some(denied) => &allowed - &expand(denied),
            None => &allowed | &expand(filter),
        }
    })
}

fn expand(names: &str) -> BTreeSet<String> {
    let members = |name: &str| {
        if !name.starts_with('@') {
            return BTreeSet::from([name.to_owned()]);
        }
        let listing = Command::new("systemd-analyze").args(["syscall-filter", name]).output();
        let listing = String::from_utf8(listing.expect("systemd-analyze").stdout).expect("text");
        let lines = listing.lines().skip(1).filter(|line| !line.contains('#'));
        expand(&lines.collect::<Vec<_>>().join(" "))
    };
    names.split_whitespace().flat_map(members).collect()
}
