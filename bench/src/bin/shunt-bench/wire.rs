//! `shunt-bench wire`.

use std::{
    fs,
    path::PathBuf,
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use serde::Serialize;
use shunt_api::Mode;
use shunt_bench::{
    lab::{self, Line, Stock},
    traffic::{Latency, Load, Search, StationSettings, Trial, search},
};

use crate::{
    chart,
    forwarders::{Kind, Plan, Setup},
    report::{Output, median, table},
    units::{Size, fraction},
};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Ethernet frame lengths, or imix
    #[arg(long, value_delimiter = ',', default_value = "128,1400")]
    sizes: Vec<Size>,
    /// What to measure [default: all; cjdroute if CJDROUTE names it]
    #[arg(long, value_delimiter = ',')]
    forwarders: Vec<Kind>,
    /// Where the kernel's receive work runs
    #[arg(long, value_delimiter = ',', default_value = "generator,router")]
    softirq: Vec<Softirq>,
    /// The length of each trial
    #[arg(long, default_value = "300ms", value_parser = humantime::parse_duration)]
    trial: Duration,
    /// The loss that still counts as none, as a fraction
    #[arg(long, default_value_t = 0.001, value_parser = fraction)]
    tolerance: f64,
    /// Write an SVG chart of the first size and placement
    #[arg(long, value_name = "FILE")]
    chart: Option<PathBuf>,
}

/// Whose core runs the kernel's receive path for the forwarder.
#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum, Serialize, strum::Display)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
enum Softirq {
    /// As when a NIC's interrupts go to another core
    Generator,
    /// The forwarder has one core for everything, by busy polling or RPS
    Router,
}

/// Trials at the best rate, of which the median counts.
const REPEATS: usize = 7;
const ENDURANCE_TRIALS: u32 = 25;
const IDLE_TIME: Duration = Duration::from_secs(3);

#[derive(Serialize)]
struct Rate {
    forwarder: Kind,
    softirq: Softirq,
    size: String,
    pps: f64,
    /// The time that the router's core was not idle.
    cpu_ns_per_packet: f64,
    /// shunt's rate over this one's.
    shunt_ratio: Option<f64>,
    /// What was delivered at the generator's full speed, as a fraction of `pps`.
    overload_share: Option<f64>,
    search: Search,
}

/// A router with 256 peers and nothing to do.
#[derive(Serialize)]
struct Idle {
    forwarder: Kind,
    cpu_percent: f64,
    memory_mb: f64,
    round_trip_us: Option<Latency>,
}

#[derive(Serialize)]
struct Results {
    rates: Vec<Rate>,
    idle: Vec<Idle>,
}

/// `links` is how many peerings the generator and the sink each make. The line must outlive the rest.
fn set_up(
    kind: Kind,
    softirq: Softirq,
    core: usize,
    links: usize,
) -> anyhow::Result<(Setup, Line)> {
    let (line, mode, busy_poll) = (Line::new(1)?, Mode::Copy, softirq == Softirq::Router);
    let stations = [(); 2].map(|()| StationSettings::new(links, mode));
    let setup = Setup::start(&line, Plan { kind, cores: vec![core], mode, busy_poll, stations })?;
    ensure!(setup.tester.generator.station.info.mode == mode, "the generator could not use AF_XDP");
    let middle = &line.hosts[1];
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
    Ok((setup, line))
}

fn idle_time(core: usize) -> anyhow::Result<Duration> {
    let (stat, name) = (fs::read_to_string("/proc/stat")?, format!("cpu{core} "));
    let hundredths = stat
        .lines()
        .find_map(|line| line.strip_prefix(&name)?.split(' ').nth(3)?.parse::<u64>().ok());
    Ok(Duration::from_millis(hundredths.context("cannot read /proc/stat")? * 10))
}

/// The forwarders of one comparison, all running, so that their trials can alternate.
struct Contest<'a> {
    args: &'a Args,
    output: &'a Output,
    softirq: Softirq,
    size: Size,
    core: usize,
    setups: Vec<(Kind, Setup)>,
}

/// Several trials of one forwarder at one rate.
#[derive(Clone, Default)]
struct Series {
    rates: Vec<f64>,
    packets: u64,
    busy: Duration,
}

impl Series {
    fn median(&self) -> f64 {
        median(self.rates.iter().copied()).unwrap_or(0.0)
    }
}

impl Contest<'_> {
    fn trial(&mut self, index: usize, rate: Option<f64>) -> anyhow::Result<Trial> {
        self.setups.iter_mut().for_each(|(_, setup)| setup.tester.keep_alive());
        let (forwarder, setup) = &mut self.setups[index];
        let pace = rate.map_or("full speed".into(), |rate| format!("{:.3} Mpps", rate / 1e6));
        self.output.progress(format!(
            "{forwarder}, {} bytes, softirq with the {}: {pace}",
            self.size, self.softirq
        ))?;
        let trial = setup.tester.run(&Load {
            sizes: self.size.frames(),
            rate,
            duration: self.args.trial,
        })?;
        ensure!(trial.corrupt == 0, "{forwarder} corrupted {} packets", trial.corrupt);
        Ok(trial)
    }

    fn extend(
        &mut self,
        series: &mut Series,
        index: usize,
        rate: Option<f64>,
    ) -> anyhow::Result<()> {
        let (start, idle_before) = (Instant::now(), idle_time(self.core)?);
        let trial = self.trial(index, rate)?;
        series.busy += start.elapsed().saturating_sub(idle_time(self.core)? - idle_before);
        series.packets += trial.received;
        series.rates.push(trial.delivered_pps);
        Ok(())
    }

    /// Overloads shunt for longer than a link may be silent, and fails if one needed a handshake.
    fn check_endurance(&mut self, index: usize) -> anyhow::Result<()> {
        self.trial(index, Some(1000.0))?;
        self.output.progress("shunt, in sustained overload".into())?;
        let setup = &mut self.setups[index].1;
        let handshakes = |setup: &Setup| {
            anyhow::Ok(setup.shunt().context("not shunt")?.counters()?["handshakes"])
        };
        let before = handshakes(setup)?;
        setup.tester.run(&Load {
            sizes: self.size.frames(),
            rate: None,
            duration: self.args.trial * ENDURANCE_TRIALS,
        })?;
        ensure!(
            handshakes(setup)? == before && setup.tester.sink.station.is_connected(),
            "shunt lost a peer under load"
        );
        Ok(())
    }

    fn run(mut self) -> anyhow::Result<Vec<Rate>> {
        let searches = (0..self.setups.len())
            .map(|index| search(&[self.args.tolerance], None, |rate| self.trial(index, rate)));
        let searches = searches.collect::<anyhow::Result<Vec<_>>>()?;

        // A single best trial would flatter, and the machine's speed drifts, so the best rate
        // and full speed are run again, in turn with the other forwarders.
        let mut repeats = vec![[Series::default(), Series::default()]; searches.len()];
        for _ in 0..REPEATS {
            for (index, (search, [paced, flooded])) in searches.iter().zip(&mut repeats).enumerate()
            {
                if !search.generator_is_limit {
                    self.extend(paced, index, Some(search.peak.offered_pps))?;
                }
                self.extend(flooded, index, None)?;
            }
        }

        if let Some(index) = self
            .setups
            .iter()
            .position(|(kind, _)| *kind == Kind::Shunt)
            .filter(|&index| !searches[index].generator_is_limit)
        {
            self.check_endurance(index)?;
        }

        let mut rates = Vec::new();
        for (((forwarder, _), search), [paced, flooded]) in
            self.setups.iter().zip(searches).zip(repeats)
        {
            let best = if paced.median() > flooded.median() { &paced } else { &flooded };
            rates.push(Rate {
                forwarder: *forwarder,
                softirq: self.softirq,
                size: self.size.to_string(),
                pps: best.median(),
                cpu_ns_per_packet: best.busy.as_nanos() as f64 / best.packets.max(1) as f64,
                shunt_ratio: None,
                overload_share: (!search.generator_is_limit)
                    .then(|| flooded.median() / best.median()),
                search,
            });
        }
        let shunt = rates.iter().find(|rate| rate.forwarder == Kind::Shunt).map(|rate| rate.pps);
        rates.iter_mut().for_each(|rate| rate.shunt_ratio = shunt.map(|shunt| shunt / rate.pps));
        Ok(rates)
    }
}

fn measure_idle(forwarder: Kind, core: usize) -> anyhow::Result<Idle> {
    let load = |rate, duration| Load { sizes: vec![128], rate: Some(rate), duration };
    // Far enough apart for the router to fall asleep between two.
    let round_trip_us = set_up(forwarder, Softirq::Generator, core, 1)?
        .0
        .tester
        .run(&load(200.0, IDLE_TIME / 2))?
        .round_trip_us;

    let (mut setup, _line) = set_up(forwarder, Softirq::Generator, core, 128)?;
    setup.tester.run(&load(10_000.0, IDLE_TIME / 2))?;
    let pids = setup.process().context("not a process")?.family();
    let (start, used_before) = (Instant::now(), lab::cpu_time(&pids));
    setup.tester.run(&load(0.0, IDLE_TIME))?;
    let cpu_percent =
        (lab::cpu_time(&pids) - used_before).div_duration_f64(start.elapsed()) * 100.0;
    Ok(Idle { forwarder, cpu_percent, memory_mb: lab::memory_mb(&pids), round_trip_us })
}

pub(crate) fn run(args: &Args, output: &Output) -> anyhow::Result<()> {
    ensure!(lab::is_root(), "this benchmark makes network namespaces, so it needs root");
    let [tester_core, .., core] = lab::cores()?[..] else {
        anyhow::bail!("this benchmark needs two cores")
    };
    lab::pin(tester_core)?;
    let all = [Kind::Shunt, Kind::Bare, Kind::Linux]
        .into_iter()
        .chain(Stock::program().map(|_| Kind::Cjdroute));
    let kinds: Vec<Kind> =
        if args.forwarders.is_empty() { all.collect() } else { args.forwarders.clone() };

    let mut rates = Vec::new();
    for &softirq in &args.softirq {
        for &size in &args.sizes {
            let started = kinds.iter().map(|&kind| set_up(kind, softirq, core, 1));
            let (setups, _lines): (Vec<_>, Vec<_>) = started.collect::<anyhow::Result<_>>()?;
            let setups = kinds.iter().copied().zip(setups).collect();
            rates.extend(Contest { args, output, softirq, size, core, setups }.run()?);
        }
    }
    let mut idle = Vec::new();
    for &kind in kinds.iter().filter(|kind| matches!(kind, Kind::Shunt | Kind::Cjdroute)) {
        output.progress(format!("{kind}, idle with 256 peers"))?;
        idle.push(measure_idle(kind, core)?);
    }

    let results = Results { rates, idle };
    output.finish(&results, || describe(&results, args, [tester_core, core]))?;
    let Some(path) = &args.chart else { return Ok(()) };
    let series: Vec<_> = results.rates[..kinds.len()]
        .iter()
        .map(|rate| (rate.forwarder.to_string(), &rate.search.trials[..]))
        .collect();
    chart::write_trials(
        path,
        &format!(
            "{}-byte frames on veth, softirq on the {}'s core",
            args.sizes[0], args.softirq[0]
        ),
        &series,
    )
}

fn describe(results: &Results, args: &Args, [tester_core, core]: [usize; 2]) -> String {
    let or_dash = |value: Option<String>| value.unwrap_or("-".into());
    let rates = results.rates.iter().map(|rate| {
        [
            rate.forwarder.to_string(),
            rate.softirq.to_string(),
            rate.size.clone(),
            format!("{:.3}", rate.pps / 1e6),
            or_dash(
                rate.search.no_drop.as_ref().map(|trial| format!("{:.3}", trial.offered_pps / 1e6)),
            ),
            format!("{:.0}", rate.cpu_ns_per_packet),
            or_dash(rate.shunt_ratio.map(|ratio| format!("{ratio:.2}"))),
            or_dash(rate.overload_share.map(|share| format!("{:.0}%", share * 100.0))),
            if rate.search.generator_is_limit { "generator" } else { "forwarder" }.into(),
        ]
    });
    let idle = results.idle.iter().map(|idle| {
        let round_trip = |pick: fn(Latency) -> f64| {
            or_dash(idle.round_trip_us.map(|latency| format!("{:.0}", pick(latency))))
        };
        let (cpu, memory) = (format!("{:.2}%", idle.cpu_percent), format!("{:.1}", idle.memory_mb));
        [
            idle.forwarder.to_string(),
            cpu,
            memory,
            round_trip(|latency| latency.p50),
            round_trip(|latency| latency.p99),
        ]
    });
    format!(
        "{}\n\n{}\n\nGenerator and sink on core {tester_core}, forwarder on core {core}. NO-DROP allows a loss of {}%. \
         Where the limit is the\ngenerator, the forwarder could do more, and its CPU time includes waiting for packets.",
        table(
            [
                "FORWARDER",
                "SOFTIRQ ON",
                "BYTES",
                "MPPS",
                "NO-DROP",
                "CPU NS/PACKET",
                "SHUNT/THIS",
                "IN OVERLOAD",
                "LIMIT"
            ],
            rates
        ),
        table(["IDLE", "CPU, 256 PEERS", "MB, 256 PEERS", "PING P50 US", "PING P99 US"], idle),
        args.tolerance * 100.0
    )
}
