//! The sections `[metrics]` and `[log]`.

use std::net::{Ipv4Addr, SocketAddr};

use super::reader::ConfigTable;
use super::sections::LocatedResource;
use super::source::Diagnostic;
use super::values::{choice, text};
use crate::settings::{LogFormat, MetricsSettings};
use crate::violation::quoted;

const DEFAULT_PORT: u16 = 9464;

pub(super) fn metrics(
    root: &ConfigTable<'_>,
) -> Result<LocatedResource<MetricsSettings>, Diagnostic> {
    let table = root.table("metrics", &["listen"])?;
    let listen_is_default = !table.has("listen");
    let listen = if listen_is_default {
        vec![SocketAddr::from((Ipv4Addr::LOCALHOST, DEFAULT_PORT))]
    } else {
        table.list("listen", |value| {
            let text = text(value)?;
            let mend = "give the form \"127.0.0.1:9464\", or [] for no metrics";
            text.parse()
                .map_err(|_| format!("{} is not an address to listen at; {mend}", quoted(&text)))
        })?
    };
    Ok((MetricsSettings { listen, listen_is_default }, table.location()))
}

pub(super) fn log_format(root: &ConfigTable<'_>) -> Result<LocatedResource<LogFormat>, Diagnostic> {
    const FORMATS: &[(&str, LogFormat)] = &[("text", LogFormat::Text), ("json", LogFormat::Json)];
    let table = root.table("log", &["format"])?;
    Ok((table.or_default("format", |value| choice(value, FORMATS))?, table.location()))
}
