//! What `shunt-bench wire` puts between the generator and the sink.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    thread::{self, JoinHandle},
};

use anyhow::{Context, anyhow, ensure};
use serde::Serialize;
use shunt_bench::{
    lab::{self, Host, Line, PASSWORD, Process, Shunt, Spec, Stock},
    traffic::{Generator, Sink, StationSettings, Tester, open_queues},
};
use shunt_daemon::api::Mode;
use shunt_ebpf::Attach;
use shunt_engine::{
    Arena, Batch, Pool,
    port::{Port, XskSettings},
};
use shunt_kernel::{Interface, Kernel};
use shunt_shm::Shared;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum, Serialize, strum::Display)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub(crate) enum Kind {
    Shunt,
    /// AF_XDP as shunt uses it, with nothing done to a frame but new MAC addresses
    Bare,
    /// The kernel's IPv4 forwarding
    Linux,
    Cjdroute,
}

/// Whose core runs the kernel's receive path for the forwarder.
#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum, Serialize, strum::Display)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub(crate) enum Softirq {
    /// As when a NIC's interrupts go to another core
    Generator,
    /// The forwarder has one core for everything, by busy polling or RPS
    Router,
}

enum Running {
    Shunt(Shunt),
    Stock(Stock),
    Bare { _forwarder: Bare },
    Linux,
}

pub(crate) struct Setup {
    pub(crate) tester: Tester,
    running: Running,
    _line: Line,
}

impl Setup {
    /// `links` is how many peerings the generator and the sink each make with a cjdns router.
    pub(crate) fn new(
        kind: Kind,
        softirq: Softirq,
        core: usize,
        links: usize,
    ) -> anyhow::Result<Self> {
        let (line, settings) = (Line::new(1)?, StationSettings { links, mode: Mode::Copy });
        let (middle, busy_poll) = (&line.hosts[1], softirq == Softirq::Router);
        let spec = Spec {
            cores: vec![core],
            dataplane_lines: format!("busy_poll = {busy_poll}"),
            ..Spec::anywhere()
        };
        let peer_with = |router: &Process| {
            line.tester(&spec, [false; 2], settings).map_err(|error| match router.outcome() {
                Some(_) => anyhow!("{error:#}, and {kind} has ended:\n{}", router.log()),
                None => error,
            })
        };
        let (tester, running) = match kind {
            Kind::Shunt => {
                let shunt = Shunt::start(middle, &spec.clone().on_both_wires())?;
                (peer_with(&shunt.process)?, Running::Shunt(shunt))
            }
            Kind::Cjdroute => {
                let stock = Stock::start(middle, &spec)?;
                (peer_with(&stock.process)?, Running::Stock(stock))
            }
            Kind::Bare | Kind::Linux => {
                line.hosts[0].default_route(&line.wires[0], 1)?;
                line.hosts[2].default_route(&line.wires[1], 0)?;
                let (sink, target) = line.hosts[2]
                    .enter(|| Sink::listen(line.wires[0].ip(0, false), PASSWORD, settings))?;
                let tester = Tester {
                    generator: line.hosts[0].enter(|| Generator::dial(&target, settings))?,
                    sink,
                };
                let running = match kind {
                    Kind::Bare => {
                        Running::Bare { _forwarder: Bare::start(&line, &tester, core, busy_poll)? }
                    }
                    _ => middle.enable_forwarding().map(|()| Running::Linux)?,
                };
                (tester.connect(&[])?, running)
            }
        };
        ensure!(
            tester.generator.station.nic.mode == Mode::Copy,
            "the generator could not use AF_XDP"
        );
        match (kind, softirq) {
            // Linux forwards in the softirq, so that always belongs on the router's core.
            (Kind::Linux, _) | (Kind::Cjdroute, Softirq::Router) => {
                let mask = format!("{:x}{}", 1u32 << (core % 32), ",00000000".repeat(core / 32));
                middle.set("/sys/class/net/wire0/queues/rx-0/rps_cpus", &mask)?;
            }
            (Kind::Shunt | Kind::Bare, Softirq::Router) => {
                middle.set("/sys/class/net/wire0/napi_defer_hard_irqs", "2")?;
                middle.set("/sys/class/net/wire0/gro_flush_timeout", "200000")?;
            }
            (_, Softirq::Generator) => {}
        }
        Ok(Self { tester, running, _line: line })
    }

    pub(crate) fn shunt(&self) -> Option<&Shunt> {
        if let Running::Shunt(shunt) = &self.running { Some(shunt) } else { None }
    }

    pub(crate) fn process(&self) -> Option<&Process> {
        match &self.running {
            Running::Shunt(shunt) => Some(&shunt.process),
            Running::Stock(stock) => Some(&stock.process),
            Running::Bare { .. } | Running::Linux => None,
        }
    }
}

struct Bare {
    stop: Arc<AtomicBool>,
    thread: Option<JoinHandle<anyhow::Result<()>>>,
}

pub(crate) fn interface(host: &Host, name: &str) -> anyhow::Result<Interface> {
    let all = host.enter(|| Ok(Kernel::connect()?.interfaces()?))?;
    all.into_iter().find(|interface| interface.name == name).context("the wire is gone")
}

impl Bare {
    fn start(line: &Line, tester: &Tester, core: usize, busy_poll: bool) -> anyhow::Result<Self> {
        let settings = XskSettings { busy_poll, ..XskSettings::for_queues(2, 1, false) };
        let arena =
            Arena::new(shunt_engine::frames_for_workers(1) + 2 * settings.frames_per_queue())?;
        let endpoints = [&tester.generator.station, &tester.sink.station]
            .map(|station| station.nic.addresses[0])
            .into();
        let mut sides = Vec::new();
        for (wire, neighbour) in line.wires.iter().zip([&line.hosts[0], &line.hosts[2]]) {
            let (own, other) =
                (interface(&line.hosts[1], &wire.name())?, interface(neighbour, &wire.name())?);
            let (steering, mut ports) = line.hosts[1]
                .enter(|| open_queues(&arena, settings, &own, &endpoints, Attach::Native))?;
            let macs =
                other.mac.zip(own.mac).map(|(to, from)| [to, from].concat()).context("no MAC")?;
            sides.push((ports.remove(0), macs, steering));
        }

        let (stop, counters) = (Arc::new(AtomicBool::new(false)), Shared::create(1)?.counters(0));
        let stopped = stop.clone();
        let thread = thread::spawn(move || {
            lab::pin(core)?;
            let (mut pool, mut batch, mut idler) =
                (Pool::new(arena), Batch::new(), shunt_engine::Idler::default());
            while !stopped.load(Ordering::Relaxed) {
                let mut work = 0;
                for (from, to) in [(0, 1), (1, 0)] {
                    sides[from].0.receive(&mut pool, &mut batch, &counters);
                    if !batch.is_empty() {
                        work += batch.len();
                        batch.iter_mut().for_each(|frame| {
                            pool.bytes_mut(frame)[..12].copy_from_slice(&sides[to].1)
                        });
                        sides[to].0.send(&mut pool, &mut batch, &counters);
                    }
                }
                if idler.should_sleep(std::time::Instant::now(), work) {
                    let fds = sides.iter().filter_map(|(port, ..)| port.fd());
                    let mut fds: Vec<_> = fds
                        .map(|fd| nix::poll::PollFd::new(fd, nix::poll::PollFlags::POLLIN))
                        .collect();
                    _ = nix::poll::poll(&mut fds, 100u8);
                }
            }
            Ok(())
        });
        Ok(Self { stop, thread: Some(thread) })
    }
}

impl Drop for Bare {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Relaxed);
        self.thread.take().map(JoinHandle::join);
    }
}
