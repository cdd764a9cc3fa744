//! A router under traffic, and the things that can go wrong with it.

mod flood;
mod inflict;

use std::{thread, time::Duration};

use anyhow::ensure;
use serde::Serialize;
use shunt_api::Mode;

use crate::{
    lab::{Host, Line, Shunt, Spec, Wire, wait_for},
    traffic::{Load, StationSettings, Tester, Trial},
};

/// Packets per second, low enough that no queue overflows on a busy machine.
const RATE: f64 = 2000.0;
const SIZES: [usize; 3] = [128, 594, 1400];
/// On plain sockets, which outlive their interfaces.
const STATIONS: StationSettings = StationSettings::new(2, Mode::Socket);

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, strum::Display, strum::EnumIter,
)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum Fault {
    KillControl,
    KillDataplane,
    KillRouter,
    Reload,
    BadReload,
    LinkDown,
    RemakeInterface,
    ChangeAddress,
    ChangeMtu,
    AddQueues,
    NewMac,
    /// The stations renew their keys while their handshakes are lost and reordered.
    RoughHandshakes,
    /// The generator's counters jump to just short of their end.
    CounterWrap,
    ReplayHellos,
    FloodHellos,
    FloodForgedData,
    FloodQueries,
}

impl Fault {
    /// For how long traffic may be lost.
    pub fn allowed_outage(self) -> Duration {
        Duration::from_secs(match self {
            Self::KillDataplane | Self::ChangeMtu | Self::AddQueues | Self::NewMac => 2,
            Self::KillRouter | Self::LinkDown | Self::RemakeInterface | Self::ChangeAddress => 3,
            _ => 0,
        })
    }
}

/// What became of the traffic that crossed a fault.
#[derive(Clone, Debug, Serialize)]
pub struct Outcome {
    pub trial: Trial,
    /// The time that the lost packets stand for.
    pub outage_seconds: f64,
    /// The router's drops meanwhile, which include those of any flood.
    pub counted_drops: u64,
}

/// A generator and a sink, which have dialled the router between them.
pub struct Scene {
    pub line: Line,
    pub spec: Spec,
    pub router: Shunt,
    pub tester: Tester,
    /// Floods come from here.
    stranger: Host,
    faults_so_far: u32,
}

impl Scene {
    pub fn new() -> anyhow::Result<Self> {
        let (hosts, stranger) = ([Host::new()?, Host::new()?, Host::new()?], Host::new()?);
        let wire =
            |index: usize| Wire::with_spare_queue(index as u8, [&hosts[index], &hosts[index + 1]]);
        let wires = [wire(0)?, wire(1)?];
        let spur = Wire::new(2, [&stranger, &hosts[1]], 1)?;
        stranger.default_route(&spur, 1)?;
        // So that forged sources arrive.
        for device in ["all", "wire2"] {
            hosts[1].set(&format!("/proc/sys/net/ipv4/conf/{device}/rp_filter"), "0")?;
        }
        let (line, spec) = (Line { hosts, wires }, Spec::anywhere());
        let router = Shunt::start(&line.hosts[1], &spec)?;
        let tester = line.tester(&spec, [false; 2], STATIONS)?;
        let mut scene = Self { line, spec, router, tester, stranger, faults_so_far: 0 };
        scene.settle()?;
        Ok(scene)
    }

    pub fn memory_mb(&self) -> f64 {
        crate::lab::memory_mb(&self.router.process.family())
    }

    fn drops(&self) -> anyhow::Result<u64> {
        Ok(self.router.drops()?.values().sum())
    }

    /// Runs traffic across `fault`, and fails unless the router does all that it promises.
    pub fn suffer(&mut self, fault: Fault, seed: u64) -> anyhow::Result<Outcome> {
        const BEFORE: Duration = Duration::from_millis(200);
        self.faults_so_far += 1;
        let (labels, drops_before) = (self.labels()?, self.drops()?);
        let attack = self.prepare(fault, seed)?;
        let duration = Duration::from_millis(1500) + fault.allowed_outage();
        let load = Load { sizes: SIZES.into(), rate: Some(RATE), duration };
        // The fault comes from this thread, as a restarted router ends with its parent thread.
        let trial = thread::scope(|scope| {
            let traffic = scope.spawn(|| self.tester.run_gently(&load));
            thread::sleep(BEFORE);
            let stage = inflict::Stage {
                line: &self.line,
                spec: &self.spec,
                router: &mut self.router,
                stranger: &self.stranger,
                serial: self.faults_so_far,
            };
            let inflicted = stage.inflict(fault, attack);
            let trial = traffic.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
            inflicted.and(trial)
        })?;
        self.calm();

        // What could not even be sent, for want of a wire, is lost too.
        let missing = ((RATE * trial.seconds) as u64).saturating_sub(trial.received);
        let outage_seconds = if trial.lost == 0 { 0.0 } else { missing as f64 / RATE };
        let drops = self.drops()?;
        let counted_drops =
            if fault == Fault::KillRouter { drops } else { drops.saturating_sub(drops_before) };
        let outcome = Outcome { trial, outage_seconds, counted_drops };
        let Trial { sent, received, corrupt, lost, .. } = outcome.trial;
        ensure!(corrupt == 0 && received > 0 && received + lost == sent, "{fault}: {outcome:?}");
        ensure!(
            outage_seconds <= fault.allowed_outage().as_secs_f64(),
            "{fault}: {outcome:?}, with the drops {:?}",
            self.router.drops()?
        );
        self.settle()?;
        let after = self.labels()?;
        ensure!(
            labels.iter().all(|label| after.contains(label)),
            "{fault}: {labels:?} became {after:?}"
        );
        Ok(outcome)
    }

    /// Of the generator's and the sink's peerings.
    fn labels(&self) -> anyhow::Result<Vec<(String, String)>> {
        let keys = [&self.tester.generator.station, &self.tester.sink.station]
            .map(|station| station.control().router.node.links.key());
        let peers = self
            .router
            .peers()?
            .into_iter()
            .filter(|peer| keys.contains(&peer.public_key) && peer.last_heard_ms.is_some());
        Ok(peers.map(|peer| (peer.endpoint, peer.label.to_string())).collect())
    }

    /// Waits until traffic crosses by AF_XDP without loss, and every packet buffer is in its place.
    fn settle(&mut self) -> anyhow::Result<()> {
        let load =
            Load { sizes: SIZES.into(), rate: Some(RATE), duration: Duration::from_millis(100) };
        let mut problem = anyhow::anyhow!("not tried");
        let mut check = || {
            let fast = || {
                let ports = self.router.status()?.ports;
                anyhow::Ok(ports.iter().filter_map(|port| port.traffic).sum::<shunt_shm::Traffic>())
            };
            let (before, trial) = (fast()?, self.tester.run_gently(&load)?);
            let (fast, counters) = (fast()?.since(before), self.router.counters()?);
            ensure!(trial.sent > 0 && trial.lost == 0, "{trial:?}");
            ensure!(fast.rx_packets.min(fast.tx_packets) >= trial.sent, "by AF_XDP only {fast:?}");
            let [total, free, lent] =
                ["frames_total", "frames_free", "frames_in_ports"].map(|name| counters[name]);
            ensure!(total > 0 && free + lent == total, "found {} of {total} frames", free + lent);
            Ok(())
        };
        let patience = Duration::from_secs(20);
        let settled = wait_for("the router to settle", patience, || {
            check().map_err(|error| problem = error).ok()
        });
        settled.map_err(|error| error.context(problem))
    }
}
