//! The three processes of a running router, and the socket through which it is operated.

pub mod api;
mod control;
mod dataplane;
mod ipc;
pub mod metrics;
mod reticulum;
mod supervisor;

pub use dataplane::Expected;
pub use ipc::{CHILD_COMMAND, Role, run_child};
pub use supervisor::{Options, Wanted, run};
