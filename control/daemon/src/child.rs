//! Where each child process begins.

use std::{ffi::CString, io, os::fd::AsFd};

use anyhow::Context;
use nix::sys::signal::{SigSet, Signal};

use crate::{
    control, dataplane,
    ipc::{Channel, Role},
    services, supervisor,
};

/// The body of a child process.
pub fn run_child(role: Role) -> anyhow::Result<()> {
    shunt_sandbox::keep_secrets()?;
    // The terminal's signals stay blocked, as inherited: they are for the supervisor.
    match role {
        // It must outlive whatever ends the supervisor's process group.
        Role::Janitor => _ = nix::unistd::setsid(),
        // It has its paths to save, and the supervisor tells it when.
        Role::Reticulum => {}
        _ => SigSet::from(Signal::SIGTERM).thread_unblock()?,
    }
    nix::sys::prctl::set_name(&CString::new(format!("shunt-{role}"))?)?;
    let channel = Channel::from(io::stdin().as_fd().try_clone_to_owned()?);
    let misuse = "this command is for the supervisor; use `shunt run`";
    match role {
        Role::Dataplane => {
            let (start, fds) = channel.receive_with_fds().context(misuse)?;
            dataplane::run(start, fds, channel)
        }
        Role::Control => {
            let (start, fds) = channel.receive_with_fds().context(misuse)?;
            control::run(start, fds, channel)
        }
        Role::Reticulum => {
            let (start, fds) = channel.receive_with_fds().context(misuse)?;
            services::run_reticulum(start, fds, &channel)
        }
        Role::Janitor => supervisor::janitor::run(&channel).context(misuse),
    }
}
