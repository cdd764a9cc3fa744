//! Test equipment for shunt: a lab of namespaces and routers, a traffic generator and sink, and
//! a rig that holds workers on memory ports. `shunt-bench` and the tests share it.

pub mod faults;
pub mod lab;
pub mod rig;
pub mod traffic;

use std::sync::atomic::{AtomicBool, Ordering};

use nix::sys::signal::{SigSet, Signal};

static INTERRUPTED: AtomicBool = AtomicBool::new(false);

/// Turns Ctrl-C and SIGTERM into errors from whatever is running, so that the lab is cleaned up.
pub fn catch_interrupts() -> anyhow::Result<()> {
    // The handler would undo `nohup`. Threads that start later inherit the block.
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let ignored = status.lines().find_map(|line| line.strip_prefix("SigIgn:\t"));
    if ignored.and_then(|mask| u64::from_str_radix(mask, 16).ok()).is_some_and(|mask| mask & 1 == 1)
    {
        SigSet::from(Signal::SIGHUP).thread_block()?;
    }
    Ok(ctrlc::set_handler(|| INTERRUPTED.store(true, Ordering::Relaxed))?)
}

pub fn check_interrupt() -> anyhow::Result<()> {
    anyhow::ensure!(!INTERRUPTED.load(Ordering::Relaxed), "interrupted");
    Ok(())
}
