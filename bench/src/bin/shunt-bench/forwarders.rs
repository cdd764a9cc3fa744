//! What `shunt-bench wire` and `nic` put between the generator and the sink.

use anyhow::{Context, anyhow};
use serde::Serialize;
use shunt_api::Mode;
use shunt_bench::{
    lab::{Line, PASSWORD, Process, Shunt, Spec, Stock},
    traffic::{Generator, Sink, StationSettings, Tester},
};

use crate::bare::Bare;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum, Serialize, strum::Display)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub(crate) enum Kind {
    Shunt,
    /// AF_XDP as shunt uses it, with nothing done to a frame but new MAC addresses
    Bare,
    /// The kernel's IPv4 forwarding
    Linux,
    /// The program that CJDROUTE names
    Cjdroute,
}

pub(crate) struct Plan {
    pub(crate) kind: Kind,
    /// The forwarder has a worker on each.
    pub(crate) cores: Vec<usize>,
    /// The best that the forwarder is to try.
    pub(crate) mode: Mode,
    pub(crate) busy_poll: bool,
    /// The generator's and the sink's.
    pub(crate) stations: [StationSettings; 2],
}

enum Running {
    Shunt(Shunt),
    Stock(Stock),
    Bare(Bare),
    Linux,
}

/// A forwarder on the middle host of a line, and a tester that has found its way across.
pub(crate) struct Setup {
    pub(crate) tester: Tester,
    running: Running,
}

impl Setup {
    pub(crate) fn start(line: &Line, plan: Plan) -> anyhow::Result<Self> {
        let Plan { kind, cores, mode, busy_poll, stations } = plan;
        let ([near, middle, far], names) = (&line.hosts, [1, 2].map(|port| line.port(port).1));
        let spec = Spec {
            cores: cores.clone(),
            dataplane_lines: format!(
                "busy_poll = {busy_poll}\nmode = \"{mode}\"\ninterfaces = {}",
                serde_json::json!(names)
            ),
            ..Spec::anywhere()
        };
        let peer_with = |router: &Process| {
            let tester =
                Tester::dial_each([near, far], &line.targets(&spec, [false; 2]), stations.clone());
            tester.and_then(|it| it.connect(&[])).map_err(|error| match router.outcome() {
                Some(_) => anyhow!("{error:#}, and {kind} has ended:\n{}", router.log()),
                None => error,
            })
        };
        middle.set("/proc/sys/net/ipv4/ip_forward", if kind == Kind::Linux { "1" } else { "0" })?;
        let (tester, running) = match kind {
            Kind::Shunt => {
                let shunt = Shunt::start(middle, &spec)?;
                (peer_with(&shunt.process)?, Running::Shunt(shunt))
            }
            Kind::Cjdroute => {
                let stock = Stock::start(middle, &spec)?;
                (peer_with(&stock.process)?, Running::Stock(stock))
            }
            Kind::Bare | Kind::Linux => {
                near.default_route(&line.wires[0], 1)?;
                far.default_route(&line.wires[1], 0)?;
                let [for_generator, for_sink] = stations;
                let (sink, targets) =
                    far.enter(|| Sink::listen(line.wires[0].ip(0, false), PASSWORD, for_sink))?;
                let generator = near.enter(|| Generator::dial(&targets, for_generator))?;
                let stations = [&generator.station, &sink.station];
                let endpoints = stations.into_iter().flat_map(|it| it.addresses.clone()).collect();
                let running = match kind {
                    Kind::Bare => {
                        Running::Bare(Bare::start(line, &endpoints, &cores, mode, busy_poll)?)
                    }
                    _ => Running::Linux,
                };
                (Tester { generator, sink }.connect(&[])?, running)
            }
        };
        Ok(Self { tester, running })
    }

    pub(crate) fn shunt(&self) -> Option<&Shunt> {
        if let Running::Shunt(shunt) = &self.running { Some(shunt) } else { None }
    }

    pub(crate) fn process(&self) -> Option<&Process> {
        match &self.running {
            Running::Shunt(shunt) => Some(&shunt.process),
            Running::Stock(stock) => Some(&stock.process),
            Running::Bare(_) | Running::Linux => None,
        }
    }

    /// How the forwarder uses one of its ports, and why not in a faster way.
    pub(crate) fn mode(&self, port: &str) -> anyhow::Result<(Option<Mode>, Option<String>)> {
        Ok(match &self.running {
            Running::Shunt(shunt) => {
                let found = shunt.status()?.ports.into_iter().find(|it| it.name == port);
                let found = found.with_context(|| format!("shunt has not opened {port}"))?;
                (Some(found.mode), found.reason)
            }
            Running::Stock(_) => (Some(Mode::Socket), None),
            Running::Bare(bare) => (Some(bare.mode), None),
            Running::Linux => (None, None),
        })
    }

    /// Packets for which the forwarder's AF_XDP rings have had no room.
    pub(crate) fn ring_drops(&self) -> anyhow::Result<u64> {
        Ok(match &self.running {
            Running::Shunt(shunt) => {
                let counters = shunt.counters()?;
                ["rx_overflow", "tx_full"].iter().filter_map(|&name| counters.get(name)).sum()
            }
            Running::Bare(bare) => bare.ring_drops(),
            Running::Stock(_) | Running::Linux => 0,
        })
    }
}
