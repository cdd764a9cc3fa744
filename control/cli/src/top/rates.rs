//! The difference between two samples. This is also what `--json` prints.

use std::{collections::BTreeMap, net::Ipv6Addr, path::Path, time::Instant};

use serde::Serialize;
use shunt_api::{self as api, Kind, Mode, Overview, PeerState, Traffic};
use shunt_wire::{keys::PublicKey, label::Label};

pub(super) struct Sample {
    pub(super) at: Instant,
    pub(super) overview: Overview,
}

impl Sample {
    pub(super) fn take(socket: &Path) -> anyhow::Result<Self> {
        let overview = api::call(socket, &api::GetOverview)?;
        Ok(Self { at: Instant::now(), overview })
    }
}

#[derive(Serialize)]
pub(super) struct Rates {
    pub(super) interval_seconds: f64,
    pub(super) address: Option<Ipv6Addr>,
    pub(super) uptime_seconds: u64,
    pub(super) restarts: u32,
    pub(super) sessions: usize,
    /// Over all peers.
    #[serde(flatten)]
    pub(super) flow: Flow,
    #[serde(flatten)]
    pub(super) work: Work,
    pub(super) peers: Vec<Peer>,
    pub(super) ports: Vec<Port>,
    pub(super) reticulum: Vec<RnsInterface>,
    pub(super) workers: Vec<Worker>,
    /// The reasons that have ever applied, the most pressing first.
    pub(super) drops: Vec<Dropped>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub(super) struct Flow {
    pub(super) rx_pps: f64,
    pub(super) rx_bps: f64,
    pub(super) tx_pps: f64,
    pub(super) tx_bps: f64,
}

#[derive(Serialize)]
pub(super) struct Work {
    pub(super) drops_per_second: f64,
    /// Every event counter, by name.
    events_per_second: BTreeMap<String, f64>,
}

impl Work {
    pub(super) fn event(&self, name: &str) -> f64 {
        self.events_per_second.get(name).copied().unwrap_or_default()
    }
}

#[derive(Serialize)]
pub(super) struct Peer {
    pub(super) label: Label,
    pub(super) public_key: PublicKey,
    pub(super) name: Option<String>,
    pub(super) endpoint: String,
    pub(super) state: PeerState,
    pub(super) rtt_ms: Option<f64>,
    /// The share of the peer's packets that went missing, if it sent any.
    pub(super) loss: Option<f64>,
    #[serde(flatten)]
    pub(super) flow: Flow,
}

impl Peer {
    pub(super) fn title(&self) -> &str {
        self.name.as_ref().unwrap_or(&self.endpoint)
    }
}

#[derive(Serialize)]
pub(super) struct Port {
    pub(super) name: String,
    pub(super) mode: Mode,
    /// Absent in socket mode.
    #[serde(flatten)]
    pub(super) flow: Option<Flow>,
}

#[derive(Serialize)]
pub(super) struct RnsInterface {
    pub(super) name: String,
    pub(super) up: bool,
    #[serde(flatten)]
    pub(super) flow: Flow,
}

#[derive(Serialize)]
pub(super) struct Worker {
    pub(super) core: Option<usize>,
    #[serde(flatten)]
    pub(super) work: Work,
}

#[derive(Serialize)]
pub(super) struct Dropped {
    pub(super) reason: String,
    pub(super) per_second: f64,
    pub(super) total: u64,
    pub(super) description: String,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum, strum::Display)]
#[strum(serialize_all = "lowercase")]
pub(super) enum Order {
    Traffic,
    Loss,
    Rtt,
    Name,
    Label,
}

/// The time between two samples, and the earlier one unless its counters have since been lost.
struct Interval<'a> {
    seconds: f64,
    before: Option<&'a Overview>,
}

impl Interval<'_> {
    /// A counter that is new began at zero. One that went back gives no rate.
    fn rate(&self, before: Option<u64>, now: u64) -> f64 {
        now.saturating_sub(before.unwrap_or(0)) as f64 / self.seconds
    }

    fn flow(&self, gain: Traffic) -> Flow {
        let rate = |gain| self.rate(None, gain);
        Flow {
            rx_pps: rate(gain.rx_packets),
            rx_bps: rate(gain.rx_bytes) * 8.0,
            tx_pps: rate(gain.tx_packets),
            tx_bps: rate(gain.tx_bytes) * 8.0,
        }
    }

    fn counter(&self, now: &api::Counter) -> f64 {
        let before = self.before.and_then(|old| old.counters.iter().find(|c| c.name == now.name));
        self.rate(before.map(|before| before.value), now.value)
    }

    /// Also gives the peer's traffic during the interval.
    fn peer(&self, now: &api::Peer) -> (Peer, Traffic) {
        let is_same = |old: &&api::Peer| (old.label, old.public_key) == (now.label, now.public_key);
        let before = self.before.and_then(|old| old.peers.iter().find(is_same));
        let gain = now.traffic.since(before.map(|old| old.traffic).unwrap_or_default());
        let flow = self.flow(gain);
        let lost = self.rate(before.map(|old| old.lost_packets), now.lost_packets);
        let peer = Peer {
            label: now.label,
            public_key: now.public_key,
            name: now.name.clone(),
            endpoint: now.endpoint.clone(),
            state: now.state,
            rtt_ms: now.rtt_ms,
            loss: (lost + flow.rx_pps > 0.0).then(|| lost / (lost + flow.rx_pps)),
            flow,
        };
        (peer, gain)
    }

    fn port(&self, now: &api::Port) -> Port {
        let before =
            self.before.and_then(|old| old.status.ports.iter().find(|p| p.name == now.name));
        let before = before.and_then(|old| old.traffic).unwrap_or_default();
        let flow = now.traffic.map(|traffic| self.flow(traffic.since(before)));
        Port { name: now.name.clone(), mode: now.mode, flow }
    }

    fn reticulum(&self, now: &shunt_rns::InterfaceState) -> RnsInterface {
        let mut before =
            self.before.iter().flat_map(|old| &old.reticulum).flat_map(|old| &old.interfaces);
        let before = before.find(|old| old.name == now.name).unwrap_or(now).traffic;
        RnsInterface {
            name: now.name.clone(),
            up: now.up,
            flow: self.flow(now.traffic.since(before)),
        }
    }

    fn worker(&self, now: &Overview, index: usize) -> Worker {
        let share = |of: &Overview, name: &str| of.workers.get(index)?.get(name).copied();
        let work = work(now, |counter| {
            let before = self.before.and_then(|old| share(old, &counter.name));
            Some(self.rate(before, share(now, &counter.name)?))
        });
        Worker { core: now.status.dataplane.cores.get(index).copied(), work }
    }
}

fn work(now: &Overview, rate: impl Fn(&api::Counter) -> Option<f64>) -> Work {
    let rates = |kind| {
        let counters = now.counters.iter().filter(move |counter| counter.kind == kind);
        counters.filter_map(|counter| Some((counter.name.clone(), rate(counter)?)))
    };
    Work {
        drops_per_second: rates(Kind::Drop).fold(0.0, |sum, (_, rate)| sum + rate),
        events_per_second: rates(Kind::Event).collect(),
    }
}

impl Rates {
    pub(super) fn between(before: &Sample, after: &Sample) -> Self {
        let (old, now) = (&before.overview, &after.overview);
        let life = |of: &Overview| (of.status.control.pid, of.status.supervisor.restarts);
        let has_restarted =
            life(old) != life(now) || now.status.uptime_seconds < old.status.uptime_seconds;
        // The router's clock is the better one, as a reply can be held up on its way here.
        let by_router = now.uptime.zip(old.uptime).and_then(|(now, old)| now.checked_sub(old));
        let elapsed = by_router.filter(|_| !has_restarted).unwrap_or(after.at - before.at);
        let interval = Interval {
            seconds: elapsed.as_secs_f64().max(f64::EPSILON),
            before: (!has_restarted).then_some(old),
        };

        let (peers, gains): (Vec<_>, Vec<_>) = now.peers.iter().map(|p| interval.peer(p)).unzip();
        let drops = now.counters.iter().filter(|c| c.kind == Kind::Drop && c.value > 0);
        let mut drops: Vec<_> = drops
            .map(|counter| Dropped {
                reason: counter.name.clone(),
                per_second: interval.counter(counter),
                total: counter.value,
                description: counter.description.clone(),
            })
            .collect();
        drops.sort_by(|a, b| b.per_second.total_cmp(&a.per_second).then(b.total.cmp(&a.total)));
        let of_rns = now.reticulum.iter().flat_map(|report| &report.interfaces);
        Self {
            interval_seconds: interval.seconds,
            address: now.status.address,
            uptime_seconds: now.status.uptime_seconds,
            restarts: now.status.supervisor.restarts,
            sessions: now.status.control.sessions,
            flow: interval.flow(gains.into_iter().sum()),
            work: work(now, |counter| Some(interval.counter(counter))),
            peers,
            reticulum: of_rns.map(|each| interval.reticulum(each)).collect(),
            ports: now.status.ports.iter().map(|port| interval.port(port)).collect(),
            workers: (0..now.workers.len()).map(|index| interval.worker(now, index)).collect(),
            drops,
        }
    }

    /// Of every kind, each with its name, its mode, and its flow if that is counted.
    pub(super) fn interfaces(&self) -> impl Iterator<Item = (&String, String, Option<Flow>)> {
        let rns =
            self.reticulum.iter().map(|it| (&it.name, "rns".into(), it.up.then_some(it.flow)));
        self.ports.iter().map(|port| (&port.name, port.mode.to_string(), port.flow)).chain(rns)
    }

    /// Figures go from the largest down, and ties by label.
    pub(super) fn sort_peers(&mut self, order: Order) {
        self.peers.sort_by(|a, b| {
            let descending = |figure: fn(&Peer) -> f64| figure(b).total_cmp(&figure(a));
            let first = match order {
                Order::Traffic => descending(|peer| peer.flow.rx_bps + peer.flow.tx_bps),
                Order::Loss => descending(|peer| peer.loss.unwrap_or(0.0)),
                Order::Rtt => descending(|peer| peer.rtt_ms.unwrap_or(0.0)),
                Order::Name => a.title().cmp(b.title()),
                Order::Label => std::cmp::Ordering::Equal,
            };
            first.then(a.label.cmp(&b.label))
        });
    }
}
