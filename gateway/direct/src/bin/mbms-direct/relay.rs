//! `mbms-direct relay`: its options, and the relay between two links.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Result, bail, ensure};
use clap::ArgGroup;
use mbms_direct::Repeater;

use crate::bearer;
use crate::console::ConsolePrinter;
use crate::key_file::{self, KeyFile};
use crate::link::{self, DirectLink};
use crate::sockets::{DatagramBatch, SocketSet};

#[derive(Debug, clap::Args)]
#[command(group = ArgGroup::new("network").requires("group"))]
pub(crate) struct RelayOptions {
    /// A link, such as 239.255.0.1:5000@wlan0. Give two, or one and a bearer.
    #[arg(long, value_name = link::SYNTAX, required = true)]
    link: Vec<DirectLink>,
    /// The bearer's multicast address and general purpose port, such as 239.1.0.1:41000@wwan0.
    #[arg(long, value_name = link::SYNTAX, group = "network", help_heading = "From a bearer")]
    pub(crate) bearer: Option<DirectLink>,
    /// Take the bearer as MB2-U instead, as in a lab: the `to` of its egress.
    #[arg(long, value_name = "ADDRESS:PORT", group = "network", help_heading = "From a bearer")]
    #[arg(value_parser = link::unicast, conflicts_with = "ports_ahead")]
    pub(crate) mb2u: Option<SocketAddr>,
    /// A group to relay, such as sip:fire-1@example.org. Give it once for each, up to 64.
    #[arg(long, value_name = "URI", requires = "network", help_heading = "From a bearer")]
    pub(crate) group: Vec<String>,
    /// The link's group key, under which floor messages are sent.
    #[arg(long, value_name = key_file::SYNTAX, requires = "network", help_heading = "From a bearer")]
    pub(crate) key: Option<KeyFile>,
    /// A MuSiK, which protects floor messages on the bearer. It may be given several times.
    #[arg(long, value_name = key_file::SYNTAX, requires = "key", help_heading = "From a bearer")]
    pub(crate) bearer_key: Vec<KeyFile>,
    /// An MSCCK, which protects the bearer's Maps. It may be given several times.
    #[arg(long, value_name = key_file::SYNTAX, requires = "network", help_heading = "From a bearer")]
    pub(crate) map_key: Vec<KeyFile>,
    /// How many even ports above the general purpose port to open before a Map names them, so
    /// that no first frame is missed.
    #[arg(long, value_name = "N", default_value_t = 128, help_heading = "From a bearer")]
    #[arg(requires = "bearer", value_parser = clap::value_parser!(u16).range(..=512))]
    pub(crate) ports_ahead: u16,
}

pub(crate) fn run(options: &RelayOptions, stop: &AtomicBool) -> Result<()> {
    match (options.link.as_slice(), options.group.is_empty()) {
        ([first, second], true) => repeat([first, second], stop),
        ([link], false) => bearer::run(options, link, stop),
        _ => bail!("a relay has two sides; give --link twice, or once with --bearer or --mb2u"),
    }
}

fn repeat(links: [&DirectLink; 2], stop: &AtomicBool) -> Result<()> {
    let [first, second] = links;
    ensure!(first != second, "both sides are {first}; give two links that differ");
    let mut sockets = SocketSet::new()?;
    let ids = [sockets.join(first)?, sockets.join(second)?];
    let mut console = ConsolePrinter::start(format!("Relaying between {first} and {second}."));
    let (mut repeater, mut batch, mut relayed) = (Repeater::default(), DatagramBatch::default(), 0);
    while !stop.load(Ordering::Relaxed) {
        sockets.wait(None, &mut batch)?;
        let now = sockets.now();
        for (socket, datagram) in batch.iter() {
            let other = usize::from(socket == ids[0]);
            if repeater.repeats(now, socket.0, datagram) {
                relayed += u64::from(sockets.send(ids[other], datagram, links[other].address));
            }
        }
        ids.iter()
            .filter_map(|&id| sockets.health_change(id))
            .for_each(|news| console.tell(now, news));
    }
    let drops = sockets.drops_with(repeater.drops());
    console.finish(format_args!("Packets: {relayed} relayed. Dropped: {drops}."));
    Ok(())
}
