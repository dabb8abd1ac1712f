//! Participants and relays on a fake clock, and the program's command line.

#![expect(clippy::unwrap_used, reason = "helpers of tests")]

mod bearer;
mod command_line;
mod floor;
mod link;
mod repeater;
mod robustness;
mod scene;
