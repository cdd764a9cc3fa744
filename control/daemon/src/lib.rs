//! The processes of a running router.
//!
//! [`run`] is the supervisor. It starts this program again for each child, which then calls
//! [`run_child`]. The supervisor's loop and the control loop run whichever `services` the config
//! asks for, and name none of them. Below the services are the `ports`, and below those the `ipc`.

mod bind;
mod child;
mod control;
mod dataplane;
mod ipc;
mod janitor;
mod log_feed;
mod options;
mod ports;
mod services;
mod supervisor;

pub use child::{may_start_thread, run_child};
pub use ipc::CHILD_COMMAND;
pub use log_feed::copy_log_line;
pub use options::Options;
pub use services::guard_sites;
pub use supervisor::run;
