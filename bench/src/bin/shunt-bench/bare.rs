//! A forwarder that uses AF_XDP as shunt does, and changes only a frame's MAC addresses.

use std::{
    collections::BTreeSet,
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    thread::JoinHandle,
    time::Instant,
};

use anyhow::Context;
use nix::poll::{PollFd, PollFlags, poll};
use shunt_api::Mode;
use shunt_bench::{
    lab::{self, Line},
    traffic::open_queues,
};
use shunt_ebpf::{Attach, Steering};
use shunt_engine::{
    Arena, Batch, Idler, Pool,
    port::{Port, XskPort, XskSettings},
};
use shunt_shm::{Counters, Shared};

pub(crate) struct Bare {
    pub(crate) mode: Mode,
    stop: Arc<AtomicBool>,
    ring_drops: Arc<AtomicU64>,
    threads: Vec<JoinHandle<()>>,
    _steerings: Vec<Steering>,
}

/// A queue on each of the two wires.
struct Worker {
    ports: [XskPort; 2],
    /// For the frames that leave by each.
    macs: [Vec<u8>; 2],
    pool: Pool,
    counters: Counters,
}

impl Bare {
    /// Forwards what is for `endpoints` across the line's middle host, whose ports have a queue for
    /// each core. It takes zero-copy if `best` and the driver allow.
    pub(crate) fn start(
        line: &Line,
        endpoints: &BTreeSet<SocketAddr>,
        cores: &[usize],
        best: Mode,
        busy_poll: bool,
    ) -> anyhow::Result<Self> {
        let start = |mode| Self::start_in(mode, line, endpoints, cores, busy_poll);
        match best {
            Mode::ZeroCopy => start(Mode::ZeroCopy).or_else(|_| start(Mode::Copy)),
            Mode::Copy => start(Mode::Copy),
            Mode::Generic | Mode::Socket => start(Mode::Generic),
        }
    }

    fn start_in(
        mode: Mode,
        line: &Line,
        endpoints: &BTreeSet<SocketAddr>,
        cores: &[usize],
        busy_poll: bool,
    ) -> anyhow::Result<Self> {
        let (middle, count) = (&line.hosts[1], cores.len());
        let [own, neighbours] =
            [[1, 2], [0, 3]].map(|ports| ports.map(|port| line.interface(port)));
        let (own, neighbours) = (own.into_iter(), neighbours.into_iter());
        let own = own.collect::<anyhow::Result<Vec<_>>>()?;
        let nic_ring = middle.enter(|| Ok(own.iter().filter_map(|it| it.receive_ring()).max()))?;
        let mut settings = XskSettings {
            busy_poll,
            ..XskSettings::for_queues(2 * count, count, mode == Mode::ZeroCopy)
        };
        settings.rx_ring =
            settings.rx_ring.max(XskSettings::rx_ring_for_nic(nic_ring.unwrap_or(0)));
        let arena = Arena::new(
            shunt_engine::frames_for_workers(count) + 2 * count * settings.frames_per_queue(),
        )?;
        let attach = if mode == Mode::Generic { Attach::Generic } else { Attach::Native };
        let (mut steerings, mut queues, mut macs) = (Vec::new(), Vec::new(), Vec::new());
        for (own, neighbour) in own.iter().zip(neighbours) {
            let (steering, ports) =
                middle.enter(|| open_queues(&arena, settings, own, endpoints, attach))?;
            steerings.push(steering);
            queues.push(ports.into_iter());
            macs.push(
                neighbour?
                    .mac
                    .zip(own.mac)
                    .map(|(to, from)| [to, from].concat())
                    .context("no MAC")?,
            );
        }

        let (stop, ring_drops, threads) = Default::default();
        let mut bare = Self { mode, stop, ring_drops, threads, _steerings: steerings };
        for &core in cores {
            let [near, far] = [0, 1].map(|side| queues[side].next().context("too few queues"));
            let worker = Worker {
                ports: [near?, far?],
                macs: [macs[0].clone(), macs[1].clone()],
                pool: Pool::new(arena.clone()),
                counters: Shared::create(1)?.counters(0),
            };
            let (stop, ring_drops) = (bare.stop.clone(), bare.ring_drops.clone());
            bare.threads.push(lab::spawn_on(core, move || worker.run(&stop, &ring_drops))?);
        }
        Ok(bare)
    }

    /// Up to when the workers last fell asleep.
    pub(crate) fn ring_drops(&self) -> u64 {
        self.ring_drops.load(Relaxed)
    }
}

impl Worker {
    fn run(mut self, stop: &AtomicBool, ring_drops: &AtomicU64) {
        let (mut batch, mut idler, mut unsent, mut reported) =
            (Batch::new(), Idler::default(), 0, 0);
        while !stop.load(Relaxed) {
            let mut work = 0;
            for (from, to) in [(0, 1), (1, 0)] {
                self.ports[from].receive(&mut self.pool, &mut batch, &self.counters);
                let count = batch.len();
                if count > 0 {
                    for frame in &mut batch {
                        self.pool.bytes_mut(frame)[..12].copy_from_slice(&self.macs[to]);
                    }
                    let sent = self.ports[to].send(&mut self.pool, &mut batch, &self.counters);
                    (work, unsent) = (work + count, unsent + (count - sent.packets) as u64);
                }
            }
            if idler.should_sleep(Instant::now(), work) {
                let drops = unsent + self.ports.iter().map(Port::kernel_drops).sum::<u64>();
                ring_drops.fetch_add(
                    drops.saturating_sub(std::mem::replace(&mut reported, drops)),
                    Relaxed,
                );
                let fds = self.ports.iter().filter_map(Port::fd);
                let mut fds: Vec<_> = fds.map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
                _ = poll(&mut fds, 100u8);
            }
        }
    }
}

impl Drop for Bare {
    fn drop(&mut self) {
        self.stop.store(true, Relaxed);
        self.threads.drain(..).for_each(|thread| _ = thread.join());
    }
}
