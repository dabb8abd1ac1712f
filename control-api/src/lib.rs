//! The gateway's resources, as protobuf messages.

#![forbid(unsafe_code)]

/// The package `mbms.v1`.
pub mod v1 {
    include!(concat!(env!("OUT_DIR"), "/mbms.v1.rs"));
}
