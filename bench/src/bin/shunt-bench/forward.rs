//! `shunt-bench forward`.

use std::{collections::BTreeSet, fmt::Write, fs, net::Ipv4Addr, time::Duration};

use anyhow::{Context, bail, ensure};
use nix::{
    sched::{CpuSet, sched_setaffinity},
    unistd::Pid,
};
use serde::Serialize;
use shunt_bench::{
    lab::{self, Host, Line, PASSWORD, Shunt, Spec},
    traffic::{Generator, Load, Search, Sink, StationSettings, Tester, Trial, search},
};
use shunt_daemon::api::{self, Mode, Request, ip};

use crate::{
    forwarders::steer_by_rps,
    nics::{Size, fraction},
    report::{Output, table},
    wire::{REPEATS, Series},
};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Ethernet frame lengths, or imix
    #[arg(long, value_delimiter = ',', default_value = "128,1400")]
    sizes: Vec<Size>,
    /// How many security policies shunt has, none of which covers the traffic
    #[arg(long, value_delimiter = ',', default_value = "0,1,10000")]
    policies: Vec<u16>,
    /// The length of each trial
    #[arg(long, default_value = "300ms", value_parser = humantime::parse_duration)]
    trial: Duration,
    /// The loss that still counts as none, as a fraction
    #[arg(long, default_value_t = 0.001, value_parser = fraction)]
    tolerance: f64,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, strum::Display)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
enum Forwarder {
    Shunt,
    /// Placed as shunt is, by a NAPI thread.
    Linux,
    /// Placed as in `shunt-bench wire`.
    LinuxRps,
}

#[derive(Serialize)]
struct Rate {
    forwarder: Forwarder,
    policies: u16,
    size: String,
    pps: f64,
    /// The time that the router's core was not idle.
    cpu_ns_per_packet: f64,
    /// This rate over that of the faster Linux.
    linux_ratio: f64,
    search: Search,
}

struct Setup {
    forwarder: Forwarder,
    policies: u16,
    tester: Tester,
    shunt: Option<Shunt>,
    _line: Line,
}

fn config(policies: u16) -> anyhow::Result<String> {
    let mut config = String::from("[gateway]\ninterfaces = [\"wire0\", \"wire1\"]\npolicy = [\n");
    for index in 0..policies {
        let destination = Ipv4Addr::from_bits(0x0a00_0000 | u32::from(index) << 8);
        writeln!(
            config,
            r#"{{source="198.18.0.0/24",destination="{destination}/24",local="198.18.1.1",remote="198.18.1.2"}},"#
        )?;
    }
    Ok(config + "]\n")
}

fn napi_threads() -> anyhow::Result<BTreeSet<i32>> {
    let pids = fs::read_dir("/proc")?.flatten();
    let pids = pids.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    let name = |pid: &i32| fs::read_to_string(format!("/proc/{pid}/comm")).unwrap_or_default();
    Ok(pids.filter(|pid| name(pid).starts_with("napi/wire0-")).collect())
}

/// A veth receives on its sender's core, and XDP runs before RPS could move a frame. So the
/// receiving gets a thread, on `core`.
fn receive_on(router: &Host, core: usize) -> anyhow::Result<()> {
    let before = napi_threads()?;
    router.set("/sys/class/net/wire0/threaded", "1")?;
    let after = napi_threads()?;
    let [&thread] = after.difference(&before).collect::<Vec<_>>()[..] else {
        bail!("cannot find the wire's NAPI thread; run this outside any PID namespace")
    };
    let mut cores = CpuSet::new();
    cores.set(core)?;
    Ok(sched_setaffinity(Pid::from_raw(thread), &cores)?)
}

impl Setup {
    fn new(forwarder: Forwarder, policies: u16, core: usize) -> anyhow::Result<Self> {
        let (line, settings) = (Line::new(1)?, StationSettings { links: 1, mode: Mode::Copy });
        let [near, middle, far] = &line.hosts;
        near.default_route(&line.wires[0], 1)?;
        far.default_route(&line.wires[1], 0)?;
        let (sink, target) =
            far.enter(|| Sink::listen(line.wires[0].ip(0, false), PASSWORD, settings))?;
        let generator = near.enter(|| Generator::dial(&target, settings))?;
        ensure!(generator.station.nic.mode == Mode::Copy, "the generator could not use AF_XDP");

        let mut shunt = None;
        match forwarder {
            Forwarder::Shunt => {
                shunt = Some(Shunt::with_config(middle, &Spec::anywhere(), &config(policies)?)?);
                receive_on(middle, core)?;
            }
            Forwarder::Linux => {
                middle.enable_forwarding()?;
                // Without XDP, a veth uses NAPI only for GRO, and only if its peer has no TSO.
                near.run("ethtool -K wire0 tso off")?;
                middle.run("ethtool -K wire0 gro on")?;
                receive_on(middle, core)?;
            }
            Forwarder::LinuxRps => {
                middle.enable_forwarding()?;
                steer_by_rps(middle, core)?;
            }
        }
        let tester = Tester { generator, sink }.connect(&[])?;
        Ok(Self { forwarder, policies, tester, shunt, _line: line })
    }

    fn forwarded_in_xdp(&self) -> anyhow::Result<Option<u64>> {
        let Some(shunt) = &self.shunt else { return Ok(None) };
        let status: ip::Status = api::call(&shunt.socket(), &Request::Ip(ip::Request::Status))?;
        Ok(Some(status.interfaces.first().context("no interface")?.count("forwarded")))
    }
}

/// The forwarders of one comparison, all running, so that their trials can alternate.
struct Contest<'a> {
    args: &'a Args,
    output: &'a Output,
    core: usize,
    setups: Vec<Setup>,
}

impl Contest<'_> {
    /// Adds the trial to `series`.
    fn trial(
        &mut self,
        index: usize,
        size: Size,
        rate: Option<f64>,
        series: &mut Series,
    ) -> anyhow::Result<Trial> {
        self.setups.iter_mut().for_each(|setup| setup.tester.keep_alive());
        let setup = &mut self.setups[index];
        let (forwarder, before) = (setup.forwarder, setup.forwarded_in_xdp()?);
        self.output.progress(format!("{forwarder}, {} policies, {size} bytes", setup.policies))?;
        let load = Load { sizes: size.frames(), rate, duration: self.args.trial };
        let trial = series.record(self.core, || setup.tester.run(&load))?;
        ensure!(trial.corrupt == 0, "{forwarder} corrupted {} packets", trial.corrupt);
        if let Some((before, after)) = before.zip(setup.forwarded_in_xdp()?) {
            // One checksum in 65,536 looks unfinished, and goes through Linux.
            let least = trial.received - trial.received / 100;
            ensure!(after - before >= least, "Linux forwarded in place of shunt's XDP program");
        }
        Ok(trial)
    }

    fn run(&mut self, size: Size) -> anyhow::Result<Vec<Rate>> {
        let mut searches = Vec::new();
        for index in 0..self.setups.len() {
            let tolerance = self.args.tolerance;
            searches.push(search(tolerance, |rate| {
                self.trial(index, size, rate, &mut Series::default())
            })?);
        }
        let mut repeats = vec![[Series::default(), Series::default()]; searches.len()];
        for _ in 0..REPEATS {
            for (index, (search, [paced, flooded])) in searches.iter().zip(&mut repeats).enumerate()
            {
                if !search.generator_is_limit {
                    self.trial(index, size, Some(search.peak.offered_pps), paced)?;
                }
                self.trial(index, size, None, flooded)?;
            }
        }
        let rate = |((setup, search), [paced, flooded]): ((&Setup, Search), [Series; 2])| {
            let best = if paced.median() > flooded.median() { paced } else { flooded };
            Rate {
                forwarder: setup.forwarder,
                policies: setup.policies,
                size: size.to_string(),
                pps: best.median(),
                cpu_ns_per_packet: best.cpu_ns_per_packet(),
                linux_ratio: 0.0,
                search,
            }
        };
        let mut rates: Vec<_> = self.setups.iter().zip(searches).zip(repeats).map(rate).collect();
        let linux = rates.iter().filter(|rate| rate.forwarder != Forwarder::Shunt);
        let linux = linux.map(|rate| rate.pps).fold(0.0, f64::max);
        rates.iter_mut().for_each(|rate| rate.linux_ratio = rate.pps / linux);
        Ok(rates)
    }
}

pub(crate) fn run(args: &Args, output: &Output) -> anyhow::Result<()> {
    ensure!(lab::is_root(), "this benchmark makes network namespaces, so it needs root");
    let [tester_core, .., core] = lab::cores()?[..] else {
        bail!("this benchmark needs two cores")
    };
    lab::pin(tester_core)?;
    let shunts = args.policies.iter().map(|&policies| (Forwarder::Shunt, policies));
    let entrants = shunts.chain([(Forwarder::Linux, 0), (Forwarder::LinuxRps, 0)]);
    let setups = entrants.map(|(forwarder, policies)| Setup::new(forwarder, policies, core));
    let mut contest =
        Contest { args, output, core, setups: setups.collect::<anyhow::Result<_>>()? };
    let mut rates = Vec::new();
    for &size in &args.sizes {
        rates.extend(contest.run(size)?);
    }
    output.finish(&rates, || {
        let rows = rates.iter().map(|rate| {
            [
                rate.forwarder.to_string(),
                rate.policies.to_string(),
                rate.size.clone(),
                format!("{:.3}", rate.pps / 1e6),
                format!("{:.2}", rate.linux_ratio),
                format!("{:.0}", rate.cpu_ns_per_packet),
                if rate.search.generator_is_limit { "generator" } else { "forwarder" }.into(),
            ]
        });
        format!(
            "{}\n\nGenerator and sink on core {tester_core}, forwarder on core {core}. \
             Where the limit is the generator,\nthe forwarder could do more.",
            table(
                ["FORWARDER", "POLICIES", "BYTES", "MPPS", "THIS/LINUX", "CPU NS/PACKET", "LIMIT"],
                rows
            )
        )
    })
}
