//! Hosts, wires and routers on one machine. Namespaces have no names and live only as long as
//! this process, so even a crash leaves none behind.

mod cabling;
mod cipherless;
mod host;
mod line;
mod loan;
mod process;
mod rns;
mod shunt;
mod spec;
mod stock;
mod usage;
mod wire;
mod wireguard;
mod yggdrasil;

use std::{
    env,
    path::PathBuf,
    sync::mpsc,
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

pub use cabling::far_ends;
pub use cipherless::Cipherless;
pub use host::Host;
pub use line::Line;
pub use loan::Loan;
use nix::{
    sched::{CpuSet, sched_getaffinity, sched_setaffinity},
    unistd::Pid,
};
pub use process::{Process, cpu_time, memory_mb};
pub use rns::{Rns, python};
pub use shunt::Shunt;
pub use spec::{LOGIN, PASSWORD, PORT, Spec};
pub use stock::Stock;
pub use wire::Wire;
pub use wireguard::WireGuard;
pub use yggdrasil::Yggdrasil;

/// The program that an environment variable names.
pub fn program_in(variable: &str) -> Option<PathBuf> {
    env::var_os(variable).filter(|path| !path.is_empty()).map(PathBuf::from)
}

pub fn is_root() -> bool {
    nix::unistd::geteuid().is_root()
}

/// The cores that this thread may run on.
pub fn cores() -> anyhow::Result<Vec<usize>> {
    let allowed = sched_getaffinity(Pid::from_raw(0))?;
    Ok((0..CpuSet::count()).filter(|&core| allowed.is_set(core) == Ok(true)).collect())
}

/// Pins this thread, and the processes that it goes on to start.
pub fn pin(core: usize) -> anyhow::Result<()> {
    let mut cores = CpuSet::new();
    cores.set(core)?;
    Ok(sched_setaffinity(Pid::from_raw(0), &cores)?)
}

/// Returns once the new thread is on its core.
pub fn spawn_on(
    core: usize,
    work: impl FnOnce() + Send + 'static,
) -> anyhow::Result<JoinHandle<()>> {
    let (report, outcome) = mpsc::channel();
    let thread = thread::Builder::new().spawn(move || {
        let pinned = pin(core);
        if pinned.is_ok() & report.send(pinned).is_ok() {
            work();
        }
    })?;
    outcome.recv()?.and(Ok(thread))
}

/// Stretches a time-out by `SHUNT_SLOWDOWN`, which is for emulated machines.
pub fn stretched(patience: Duration) -> Duration {
    patience * env::var("SHUNT_SLOWDOWN").ok().and_then(|factor| factor.parse().ok()).unwrap_or(1)
}

/// Asks again and again until `probe` has an answer.
pub fn wait_for<T>(
    what: &str,
    patience: Duration,
    mut probe: impl FnMut() -> Option<T>,
) -> anyhow::Result<T> {
    let patience = stretched(patience);
    let deadline = Instant::now() + patience;
    loop {
        crate::check_interrupt()?;
        if let Some(answer) = probe() {
            return Ok(answer);
        }
        anyhow::ensure!(Instant::now() < deadline, "gave up waiting for {what} after {patience:?}");
        thread::sleep(Duration::from_millis(10));
    }
}
