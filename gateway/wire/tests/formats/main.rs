//! The byte formats against an independent parser, worked examples and arbitrary input.

mod floor;
mod ip;
mod robustness;
mod rtp;
mod srtcp;
mod subchannel;

use proptest::test_runner::{Config, RngSeed};

/// The same cases on every run, and no files left behind.
fn seeded() -> Config {
    Config {
        cases: 512,
        rng_seed: RngSeed::Fixed(24_380),
        failure_persistence: None,
        ..Config::default()
    }
}

/// Reads hexadecimal digits, which spaces may group.
fn bytes(digits: &str) -> Vec<u8> {
    hex::decode(digits.replace(' ', "")).expect("hexadecimal digits")
}
