//! Participants and relays on a fake clock, and the program's command line.

mod bearer;
mod command_line;
mod floor;
mod link;
mod repeater;
mod robustness;
mod scene;
