//! The gateway's gRPC API, generated from the `.proto` files.

#![forbid(unsafe_code)]

mod codec;
pub mod connection;
pub mod pages;

/// The package `mbms.v1`.
#[allow(missing_docs)]
pub mod v1 {
    include!(concat!(env!("OUT_DIR"), "/mbms.v1.rs"));
}

/// The `.proto` files and their imports, as an encoded `google.protobuf.FileDescriptorSet`.
pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));

impl std::fmt::Debug for v1::KeySecret {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("KeySecret").finish_non_exhaustive()
    }
}
