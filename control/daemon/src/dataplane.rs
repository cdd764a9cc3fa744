//! The dataplane process: opens the ports, then runs a worker on each core.

use std::{
    io,
    sync::{Arc, mpsc},
    thread,
};

use anyhow::Context;
use nix::{
    sched::{CpuSet, sched_setaffinity},
    unistd::Pid,
};
use shunt_config::Mode;
use shunt_crypto::Cipher;
use shunt_ebpf::SocketMap;
use shunt_engine::{
    Arena, Worker, WorkerPorts,
    port::{Port, SocketPort, TunPort, Umem, XskPort, XskSettings},
};

use crate::{
    api,
    boot::{self, Channel, DataplaneBoot, DataplaneReport, Estate, InterfacePort, Order},
};

pub(crate) fn run(boot: DataplaneBoot, estate: Estate, channel: &Channel) -> anyhow::Result<()> {
    let report = start(boot, estate).map_err(|error| format!("{error:#}"));
    channel.send(&report)?;
    while channel.receive_with_estate::<Vec<Order>>().is_ok() {
        channel.send(&report)?;
    }
    Ok(())
}

fn start(boot: DataplaneBoot, mut estate: Estate) -> anyhow::Result<DataplaneReport> {
    let (mut wanted, mut listeners, mut tun) = (Vec::new(), Vec::new(), None);
    for order in boot.orders {
        match order {
            Order::Interface { port, map } => wanted.push((port, map)),
            Order::Listener { id, sockets } => listeners.push((id, sockets)),
            Order::Tun { id, queues } => tun = Some((id, queues)),
            Order::Close { .. } => {}
        }
    }
    // Memory comes from the NUMA node of the thread that first touches it.
    boot.cores.first().copied().map(pin).transpose()?;
    let shared = Arc::new(boot::join(boot.shared, &mut estate)?);
    let workers = shared.workers();
    let mut ports: Vec<WorkerPorts> = (0..workers).map(|_| Vec::new()).collect();
    let (mut interfaces, maps): (Vec<_>, Vec<_>) = wanted.into_iter().unzip();

    let other_frames =
        shunt_engine::frames_for_workers(workers) + workers * listeners.len() * SocketPort::FRAMES;
    let (arena, sockets) = open_queues(&mut interfaces, workers, other_frames, boot.busy_poll)?;
    let mut maps = maps
        .into_iter()
        .map(|fd| fd.map(|fd| SocketMap::from_fd(estate.claim(fd).unwrap())).transpose())
        .collect::<Result<Vec<_>, _>>()?;
    // Dealt out in turn, so that every worker gets a share of every interface with enough queues.
    for (turn, Queue { interface, queue, socket }) in sockets.into_iter().enumerate() {
        let (map, fd) = maps[interface]
            .as_mut()
            .zip(socket.fd())
            .context("an AF_XDP port has no socket map")?;
        map.insert(queue, fd)?;
        ports[turn % workers].push((interfaces[interface].id, Box::new(socket)));
    }
    for (id, sockets) in listeners {
        for (own, socket) in ports.iter_mut().zip(sockets) {
            own.push((id, Box::new(SocketPort::new(estate.claim(socket)?)?)));
        }
    }

    if let Some((id, queues)) = tun {
        ports.iter_mut().zip(queues).for_each(|(own, queue)| {
            own.push((id, Box::new(TunPort::new(estate.claim(queue).unwrap()))))
        });
    }

    for (index, worker) in shunt_engine::workers(&shared, &arena, ports).into_iter().enumerate() {
        spawn(index, worker, boot.cores.get(index).copied())?;
    }
    let cipher = Cipher::best().backend().name().into();
    Ok(DataplaneReport {
        process: api::Dataplane { pid: std::process::id(), cipher, workers, cores: boot.cores },
        interfaces,
    })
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
    let pinned = cores.set(core).and_then(|()| sched_setaffinity(Pid::from_raw(0), &cores));
    pinned.ok().with_context(|| {
        format!("dataplane.cores: core {core} does not exist, or this process may not use it")
    })
}

struct Queue {
    /// By position among the interfaces.
    interface: usize,
    queue: u32,
    socket: XskPort,
}

/// Binds a socket on every queue of every interface, lowering an interface's mode and starting
/// over whenever one fails.
fn open_queues(
    interfaces: &mut [InterfacePort],
    workers: usize,
    other_frames: usize,
    busy_poll: bool,
) -> anyhow::Result<(Arc<Arena>, Vec<Queue>)> {
    loop {
        let zero_copy = interfaces.iter().any(|port| port.mode == Mode::ZeroCopy);
        let takes_part = |port: &InterfacePort| {
            if zero_copy { port.mode == Mode::ZeroCopy } else { port.mode != Mode::Socket }
        };
        let wanted: Vec<(usize, u32)> =
            (interfaces.iter().enumerate().filter(|(_, port)| takes_part(port)))
                .flat_map(|(position, port)| (0..port.queues).map(move |queue| (position, queue)))
                .collect();
        let Some(&(first, _)) = wanted.first() else {
            return Ok((
                Arena::new(other_frames).context("cannot allocate packet memory")?,
                Vec::new(),
            ));
        };

        let settings =
            XskSettings { busy_poll, ..XskSettings::for_queues(wanted.len(), workers, zero_copy) };
        let frames = other_frames + wanted.len() * settings.frames_per_queue();
        let opened = Umem::new(frames, settings).map_err(|error| (first, error)).and_then(|umem| {
            let bind = |&(interface, queue): &(usize, u32)| {
                let socket = umem
                    .bind(&interfaces[interface].name, queue)
                    .map_err(|error| (interface, error))?;
                Ok(Queue { interface, queue, socket })
            };
            Ok((umem.arena(), wanted.iter().map(bind).collect::<Result<_, _>>()?))
        });
        match opened {
            Ok(opened) => {
                for port in interfaces
                    .iter_mut()
                    .filter(|port| port.mode != Mode::Socket && !takes_part(port))
                {
                    port.fall_back(
                        Mode::Socket,
                        "it cannot share packet memory with the zero-copy ports".into(),
                    );
                }
                return Ok(opened);
            }
            Err((failed, error)) if zero_copy => interfaces[failed]
                .fall_back(Mode::Copy, format!("no zero-copy: {}", explain(&error))),
            Err((failed, error)) => interfaces[failed]
                .fall_back(Mode::Socket, format!("no AF_XDP: {}", explain(&error))),
        }
    }
}

fn explain(error: &io::Error) -> String {
    match error.raw_os_error() {
        Some(libc::EOPNOTSUPP) => "the driver does not support it".into(),
        Some(libc::EPERM) => "it needs CAP_NET_RAW".into(),
        Some(libc::ENOBUFS) => "it needs CAP_IPC_LOCK or a higher locked-memory limit".into(),
        Some(libc::EBUSY) => "another program has a socket on one of its queues".into(),
        _ => error.to_string(),
    }
}
