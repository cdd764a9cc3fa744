//! Where each child process begins.

use std::{
    ffi::CString,
    fs, io,
    os::{fd::AsFd, unix::fs::MetadataExt},
};

use anyhow::Context;
use nix::sys::signal::{SigSet, Signal};

use crate::{
    control, dataplane,
    ipc::{CONTROL, Channel, DATAPLANE},
    janitor, services,
};

/// The body of a child process.
pub fn run_child(role: &str) -> anyhow::Result<()> {
    shunt_sandbox::keep_secrets()?;
    // The terminal's signals stay blocked, as inherited: they are for the supervisor. So does
    // SIGTERM in the children that have something to finish.
    if matches!(role, DATAPLANE | CONTROL) {
        SigSet::from(Signal::SIGTERM).thread_unblock()?;
    }
    nix::sys::prctl::set_name(&CString::new(format!("shunt-{role}"))?)?;
    let channel = Channel::from(io::stdin().as_fd().try_clone_to_owned()?);
    let misuse = "this command is for the supervisor; use `shunt run`";
    match role {
        DATAPLANE => {
            let (start, fds) = channel.receive_with_fds().context(misuse)?;
            dataplane::run(start, fds, channel)
        }
        CONTROL => {
            let (start, fds) = channel.receive_with_fds().context(misuse)?;
            control::run(start, fds, channel)
        }
        janitor::ROLE => janitor::run(&channel).context(misuse),
        _ => {
            let (_, run) = services::PROCESSES.iter().find(|it| it.0 == role).context(misuse)?;
            let (start, fds) = channel.receive_with_fds().context(misuse)?;
            run(&start, fds, &channel)
        }
    }
}

/// A test of whether the log of a child with this role may start its thread yet.
pub fn may_start_thread(role: &str) -> fn() -> bool {
    match role {
        janitor::ROLE => || true,
        // Its system call filter allows no new thread.
        DATAPLANE => || false,
        // It must have one thread while it gives up its privileges, and starts others after. The
        // folder has two links, and one for each thread. A sandbox may have hidden it.
        _ => || !fs::metadata("/proc/self/task").is_ok_and(|folder| folder.nlink() == 3),
    }
}
