//! Real packets over veth, between network namespaces that each test makes for itself.

// The helpers are test code too, though clippy knows only `#[test]` functions as such.
#![allow(clippy::unwrap_used)]

/// Runs each `fn(BackendKind)` as one test for each backend.
macro_rules! on_every_backend {
    ($($case:ident),* $(,)?) => {$(
        mod $case {
            use mbms_io::BackendKind;

            #[test]
            fn af_xdp() {
                super::$case(BackendKind::AfXdp);
            }

            #[test]
            fn io_uring() {
                super::$case(BackendKind::IoUring);
            }

            #[test]
            fn sockets() {
                super::$case(BackendKind::Sockets);
            }
        }
    )*};
}

mod backlog;
mod changing_links;
mod health;
mod load;
mod next_hops;
mod receiving;
mod rig;
mod sending;
mod starting;
mod steering;
mod tap;
mod unreachable;
