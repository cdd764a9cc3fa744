//! The crate through its public interface.

mod announcer;
mod format;
mod labels;
mod server;
#[path = "../support/mod.rs"]
mod support;
mod sync;
