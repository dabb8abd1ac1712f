//! The GCS AS end of MB2-C (TS 29.468), over Diameter on TCP or TLS.
//!
//! A [`Client`] keeps its peers connected, makes one request for each action, and passes on what
//! the BM-SC says unasked. It remembers no TMGI or bearer: that is its caller's job.
//! [`diameter`] and [`avp`] are the formats alone.

#![forbid(unsafe_code)]

pub mod avp;
pub mod diameter;

mod answer;
mod base;
mod client;
mod connection;
mod error;
mod notice;
mod peer;
mod request;
mod settings;
mod transport;
mod watchdog;

pub use answer::{Activation, Lease};
pub use avp::FlowId;
pub use client::Client;
pub use error::{Cause, Error, Refusal};
pub use notice::{BearerEvent, Notice};
pub use request::{Arp, BearerRequest, Rohc};
pub use settings::{Peer, Settings, Tls};
pub use transport::{BoxFuture, Channel, Dialer, Stream};
