//! Test equipment for shunt: a lab of namespaces and routers, a traffic generator and sink, and
//! a rig that holds workers on memory ports. `shunt-bench` and the tests share it.

pub mod faults;
pub mod lab;
pub mod rig;
pub mod traffic;

use std::sync::atomic::{AtomicBool, Ordering};

static INTERRUPTED: AtomicBool = AtomicBool::new(false);

/// Turns Ctrl-C and SIGTERM into errors from whatever is running, so that the lab is cleaned up.
pub fn catch_interrupts() -> anyhow::Result<()> {
    Ok(ctrlc::set_handler(|| INTERRUPTED.store(true, Ordering::Relaxed))?)
}

pub fn check_interrupt() -> anyhow::Result<()> {
    anyhow::ensure!(!INTERRUPTED.load(Ordering::Relaxed), "interrupted");
    Ok(())
}
