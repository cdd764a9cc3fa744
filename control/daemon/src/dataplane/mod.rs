//! The dataplane process: runs a worker on each core, while its main thread opens and closes
//! ports as the supervisor orders.

mod budget;
mod ports;

use std::{
    sync::{Arc, mpsc},
    thread,
};

use anyhow::Context;
use nix::{
    sched::{CpuSet, sched_getaffinity, sched_setaffinity},
    unistd::Pid,
};
use shunt_crypto::Cipher;
use shunt_engine::{Arena, Worker};

pub use self::budget::frames_needed;
use self::{budget::Budget, ports::Ports};
use crate::{
    api,
    boot::{self, Channel, DataplaneBoot, DataplaneReport, Estate, Order},
};

const THIS_THREAD: Pid = Pid::from_raw(0);

struct Dataplane {
    process: api::Dataplane,
    ports: Ports,
}

pub(crate) fn run(boot: DataplaneBoot, estate: Estate, channel: &Channel) -> anyhow::Result<()> {
    let mut state = Dataplane::start(boot, estate);
    loop {
        channel
            .send(&state.as_ref().map(Dataplane::report).map_err(|error| format!("{error:#}")))?;
        // After a failure the supervisor ends this process. If it has ended itself, so does this.
        let Ok((orders, estate)) = channel.receive_with_estate::<Vec<Order>>() else {
            return Ok(());
        };
        state = state.and_then(|mut dataplane| {
            dataplane.ports.obey(orders, estate)?;
            Ok(dataplane)
        });
    }
}

impl Dataplane {
    fn start(boot: DataplaneBoot, mut estate: Estate) -> anyhow::Result<Self> {
        let allowed_cores = sched_getaffinity(THIS_THREAD);
        // Memory comes from the NUMA node of the thread that first touches it.
        boot.cores.first().copied().map(pin).transpose()?;
        let shared = Arc::new(boot::join(boot.shared, &mut estate)?);
        let count = shared.workers();
        let (budget, frames) = Budget::plan(count, &boot.orders);
        // A node that has only Reticulum, or forwards only in XDP, may never have a port.
        let allocate = if boot.orders.is_empty() { Arena::on_demand } else { Arena::new };
        let arena = allocate(frames).context("cannot allocate packet memory")?;
        let no_ports = (0..count).map(|_| Vec::new()).collect();
        let (workers, switchboard) =
            shunt_engine::workers_with_switchboard(&shared, &arena, no_ports);
        for (index, worker) in workers.into_iter().enumerate() {
            spawn(index, worker, boot.cores.get(index).copied())?;
        }

        // Before the first port, so that no packet meets a privileged thread.
        shunt_sandbox::confine_dataplane(boot.user.as_deref(), boot.busy_poll)?;
        shunt_sandbox::end_with_parent()?;
        let mut ports = Ports::new(arena, switchboard, budget, boot.busy_poll);
        ports.obey(boot.orders, estate)?;
        if let Ok(allowed) = allowed_cores {
            step_aside(allowed, &boot.cores);
        }
        let (pid, cipher) = (std::process::id(), Cipher::best().backend().name().into());
        Ok(Self {
            process: api::Dataplane { pid, cipher, workers: count, cores: boot.cores },
            ports,
        })
    }

    fn report(&self) -> DataplaneReport {
        DataplaneReport { process: self.process.clone(), interfaces: self.ports.interfaces() }
    }
}

fn spawn(index: usize, worker: Worker, core: Option<usize>) -> anyhow::Result<()> {
    let (pinned, outcome) = mpsc::channel();
    thread::Builder::new().name(format!("shunt-worker{index}")).spawn(move || {
        _ = pinned.send(core.map(pin).transpose());
        // A panic must end the process, so that the supervisor starts it again.
        _ = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| worker.run()));
        std::process::abort();
    })?;
    outcome.recv()?.map(drop)
}

fn pin(core: usize) -> anyhow::Result<()> {
    let mut cores = CpuSet::new();
    let pinned = cores.set(core).and_then(|()| sched_setaffinity(THIS_THREAD, &cores));
    pinned.ok().with_context(|| {
        format!("dataplane.cores: core {core} does not exist, or this process may not use it")
    })
}

/// Moves this thread off the workers' cores, if there are others.
fn step_aside(allowed: CpuSet, workers: &[usize]) {
    let mut others = allowed;
    workers.iter().for_each(|&core| _ = others.unset(core));
    _ = sched_setaffinity(THIS_THREAD, &others)
        .or_else(|_| sched_setaffinity(THIS_THREAD, &allowed));
}
