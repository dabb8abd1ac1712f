//! The GCS AS end of MB2-C (TS 29.468), over Diameter.
//!
//! A [`Link`] keeps its peers connected, makes one request for each action, and passes on what
//! the BM-SC says unasked. Links that come from one [`Connections`] share a connection to each
//! peer. Keeping TMGIs and bearers alive is the caller's job. A [`Client`] is a lone link over TCP
//! or TLS that does not tell nodes apart. [`diameter`] and [`avp`] are the formats alone.

#![forbid(unsafe_code)]

pub mod avp;
pub mod diameter;

mod answer;
mod base;
mod client;
mod connection;
mod error;
mod event;
mod exchange;
mod handshake;
mod identity;
mod inbox;
mod link;
mod monitor;
mod nodes;
mod notice;
mod peer;
mod request;
mod session;
mod settings;
mod tcp;
mod ticket;
mod transport;
mod watchdog;

pub use answer::{Activation, Lease};
pub use avp::FlowId;
pub use client::Client;
pub use error::{Cause, Error, Refusal};
pub use event::{Event, Grant};
pub use identity::Connections;
pub use link::Link;
pub use notice::{BearerEvent, Notice};
pub use request::{Arp, BearerRequest, Rohc};
pub use settings::{LinkSettings, Peer, Settings, Tls};
pub use transport::{BoxFuture, Channel, Dialer, Stream};
