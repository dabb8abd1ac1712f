//! What people type and save, read alike by every program. Each refusal says what to write.

#![forbid(unsafe_code)]

pub mod duration;
pub mod key_file;
pub mod percentage;
pub mod rate;
pub mod text;
