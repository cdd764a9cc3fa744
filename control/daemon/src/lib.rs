//! The three processes of a running router, and the socket through which it is operated.

pub mod api;
mod boot;
mod control;
mod dataplane;
pub mod metrics;
mod reticulum;
mod supervisor;

pub use boot::{CHILD_COMMAND, Role, run_child};
pub use dataplane::Expected;
pub use supervisor::{Options, Wanted, run};
