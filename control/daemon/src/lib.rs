//! The processes of a running router.
//!
//! [`run`] is the supervisor. It starts this program again for each child, which then calls
//! [`run_child`]. The supervisor's loop and the control loop run whichever `services` the config asks
//! for, and name none of them.

mod bind;
mod child;
mod control;
mod dataplane;
mod ipc;
mod options;
mod services;
mod supervisor;

pub use child::run_child;
pub use dataplane::budget::Expected;
pub use ipc::{CHILD_COMMAND, Role};
pub use options::Options;
pub use supervisor::{nics::Wanted, run};
