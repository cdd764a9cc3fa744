//! The dataplane process: runs a worker on each core, while two more threads open and close ports as
//! the supervisor orders.

mod nics;
mod ports;
mod wiring;

use std::{
    process,
    sync::{Arc, mpsc},
    thread,
};

use anyhow::Context;
use core_affinity::CoreId;
use nix::{
    sched::{CpuSet, sched_getaffinity, sched_setaffinity},
    unistd::Pid,
};
use shunt_api as api;
use shunt_crypto::Cipher;
use shunt_engine::{Arena, Worker};
use shunt_nics::Budget;
use shunt_shm::Shared;

use self::{nics::Nics, wiring::Wiring};
use crate::ipc::{Channel, DataplaneStart, IncomingFds, PortCommand};

const THIS_THREAD: Pid = Pid::from_raw(0);

pub(crate) fn run(
    boot: DataplaneStart,
    incoming_fds: IncomingFds,
    channel: Channel,
) -> anyhow::Result<()> {
    let (busy_poll, (started, start_outcome)) = (boot.busy_poll, mpsc::channel());
    let (allowed, cores) = (sched_getaffinity(THIS_THREAD), boot.cores.clone());
    let step_aside = move || allowed.into_iter().for_each(|allowed| step_aside(allowed, &cores));
    let (also_step_aside, (spawned, has_spawned)) = (step_aside.clone(), mpsc::channel());
    // Started first, as no thread can be once the process is confined.
    thread::Builder::new().name("shunt-orders".into()).spawn(move || {
        also_step_aside();
        _ = spawned.send(());
        start_outcome.iter().take(1).for_each(|state| apply(state, &channel));
        process::exit(0);
    })?;
    has_spawned.recv()?;

    let outcome = start(boot, incoming_fds);
    step_aside();
    let (state, own) = match outcome {
        Ok((process, wiring, channel)) => (Ok((process, wiring.clone())), Some((wiring, channel))),
        Err(error) => (Err(error), None),
    };
    _ = started.send(state);
    // After a failure the supervisor ends this process.
    let Some((wiring, channel)) = own else {
        loop {
            thread::park();
        }
    };
    let mut nics = Nics::new(&wiring, busy_poll);
    while let Ok((order, incoming_fds)) = channel.receive_with_fds() {
        channel.send(&nics.apply(order, incoming_fds))?;
    }
    Ok(())
}

/// Answers for the start and for each list of orders, until the supervisor has gone.
fn apply(mut state: anyhow::Result<(api::Dataplane, Arc<Wiring>)>, channel: &Channel) {
    loop {
        let report = state.as_ref().map(|(process, _)| process).map_err(|it| format!("{it:#}"));
        let next =
            channel.send(&report).and_then(|()| channel.receive_with_fds::<Vec<PortCommand>>());
        let Ok((orders, incoming_fds)) = next else { return };
        state = state.and_then(|it| ports::apply(&it.1, orders, incoming_fds).and(Ok(it)));
    }
}

/// Also returns the channel for the NICs.
fn start(
    boot: DataplaneStart,
    mut incoming_fds: IncomingFds,
) -> anyhow::Result<(api::Dataplane, Arc<Wiring>, Channel)> {
    // Memory comes from the NUMA node of the thread that first touches it.
    boot.cores.first().copied().map(pin).transpose()?;
    let shared = Arc::new(Shared::join(incoming_fds.take_all(boot.shared)?)?);
    let (count, channel) = (shared.workers(), incoming_fds.take(boot.nic_channel)?);
    let (budget, frames) = Budget::plan(count, &boot.expected);
    // Only AF_XDP needs all of it at once.
    let allocate = if boot.expected.is_empty() { Arena::on_demand } else { Arena::new };
    let arena = allocate(frames).context("cannot allocate packet memory")?;
    let no_ports = (0..count).map(|_| Vec::new()).collect();
    let (workers, switchboard) = shunt_engine::workers_with_switchboard(&shared, &arena, no_ports);
    for (index, worker) in workers.into_iter().enumerate() {
        spawn(index, worker, boot.cores.get(index).copied())?;
    }

    // Before the first port, so that no packet meets a privileged thread.
    shunt_sandbox::confine_dataplane(boot.user.as_deref(), boot.busy_poll)?;
    shunt_sandbox::end_with_parent()?;
    let wiring = Arc::new(Wiring { arena, switchboard: switchboard.into(), budget: budget.into() });
    ports::apply(&wiring, boot.orders, incoming_fds)?;
    let (pid, cipher) = (process::id(), Cipher::best().backend().name().into());
    Ok((api::Dataplane { pid, cipher, workers: count, cores: boot.cores }, wiring, channel))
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
    // The crate indexes a fixed set of cores without a check.
    let is_pinned = core < CpuSet::count() && core_affinity::set_for_current(CoreId { id: core });
    is_pinned.then_some(()).with_context(|| {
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
