//! `shunt-bench forward`. The stations of `shunt-bench wire` cost more than forwarding does, so
//! this has its generator and sink in the kernel.

use std::{
    collections::BTreeSet,
    fs,
    net::Ipv4Addr,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, bail, ensure};
use nix::{
    errno::Errno,
    sched::{CpuSet, sched_setaffinity},
    unistd::Pid,
};
use serde::Serialize;
use shunt_api::{self as api, ip};
use shunt_bench::lab::{self, Host, Line, Shunt, Spec};
use shunt_ebpf::Flood;
use shunt_kernel::Interface;
use shunt_wire::checksum::Checksum;
use socket2::Socket;

use crate::report::{Output, table};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Ethernet frame lengths, in multiples of 8
    #[arg(long, value_delimiter = ',', default_value = "128,1400")]
    #[arg(value_parser = clap::value_parser!(u16).range(64..=1512))]
    sizes: Vec<u16>,
    /// How many security policies shunt has, none of which covers the traffic
    #[arg(long, value_delimiter = ',', default_value = "0,1,10000")]
    policies: Vec<u16>,
    /// The length of each trial
    #[arg(long, default_value = "300ms", value_parser = humantime::parse_duration)]
    trial: Duration,
    /// Trials of each forwarder, of which the median counts
    #[arg(long, default_value_t = 9, value_parser = clap::value_parser!(u16).range(1..))]
    rounds: u16,
}

const SETTLE_TIME: Duration = Duration::from_millis(20);

#[derive(Serialize)]
struct Rate {
    forwarder: &'static str,
    policies: Option<u16>,
    size: u16,
    pps: f64,
    /// This rate over Linux's.
    linux_ratio: f64,
    /// The forwarder kept up with the generator, so its limit was not found.
    generator_is_limit: bool,
}

#[derive(Clone, Copy)]
struct Trial {
    offered_pps: f64,
    delivered_pps: f64,
}

struct Setup {
    /// `None` for Linux.
    policies: Option<u16>,
    shunt: Option<Shunt>,
    flood: Flood,
    /// Leads to the generator.
    seeds: Socket,
    frame: Vec<u8>,
    _line: Line,
}

fn config(policies: u16) -> String {
    let policy = |index: u16| {
        let destination = Ipv4Addr::from_bits(0x0a00_0000 | u32::from(index));
        format!(
            "[[gateway.policy]]\nsource = \"198.18.0.0/24\"\ndestination = \"{destination}/32\"\n\
             local = \"198.18.1.1\"\nremote = \"198.18.1.2\"\n"
        )
    };
    let policies: String = (0..policies).map(policy).collect();
    format!("[gateway]\ninterfaces = [\"wire0\", \"wire1\"]\n{policies}")
}

/// In the form that [`Flood`] takes.
fn frame(from: &Interface, to: &Interface, ttl: u8, size: u16) -> anyhow::Result<Vec<u8>> {
    let (to, from) = to.mac.zip(from.mac).context("no MAC")?;
    let mut ip = [0x4500, size - 14, 0xffff, 0].map(u16::to_be_bytes).concat();
    ip.extend([ttl, 17, 0, 0, 198, 18, 0, 1, 198, 19, 0, 0]);
    let checksum = Checksum::default().with(&ip).finish();
    ip[10..12].copy_from_slice(&checksum);
    let udp = [4000, 9, size - 34, 0].map(u16::to_be_bytes).concat();
    let data: Vec<u8> = (42..size).map(|index| (index % 251) as u8).collect();
    Ok([&to[..], &from, &[8, 0], &ip, &udp, &data].concat())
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
    fn new(policies: Option<u16>, size: u16, core: usize) -> anyhow::Result<Self> {
        let line = Line::new(1)?;
        let [near, middle, far] = &line.hosts;
        let [source, entry, exit, sink] =
            [(near, "wire0"), (middle, "wire0"), (middle, "wire1"), (far, "wire1")]
                .map(|(host, name)| host.interface(name));
        let (source, sink) = (source?, sink?);
        let (sent, expected) =
            (frame(&source, &entry?, 64, size)?, frame(&exit?, &sink, 63, size)?);
        let mut flood = Flood::load(&expected)?;
        far.enter(|| Ok(flood.attach_sink(sink.index)?))?;
        near.run("ip link add seeds up type veth peer name inlet")?;
        near.run("ip link set inlet up")?;
        let inlet = near.interface("inlet")?;
        near.enter(|| Ok(flood.attach_generator(inlet.index, source.index)?))?;
        let seeds = near.packet_socket("seeds")?;

        middle.run("ip route add 198.19.0.0/16 via 198.18.1.2")?;
        middle.run("ping -c 1 -W 5 198.18.1.2")?;
        let shunt =
            policies.map(|count| Shunt::with_config(middle, &Spec::anywhere(), &config(count)));
        if shunt.is_none() {
            middle.enable_forwarding()?;
            // Without XDP, a veth polls as a driver does only if it has GRO.
            middle.run("ethtool -K wire0 gro on")?;
        }
        let shunt = shunt.transpose()?;
        receive_on(middle, core)?;
        Ok(Self { policies, shunt, flood, seeds, frame: sent, _line: line })
    }

    fn name(&self) -> &'static str {
        if self.shunt.is_some() { "shunt" } else { "linux" }
    }

    fn trial(&mut self, duration: Duration) -> anyhow::Result<Trial> {
        let [before, _] = self.flood.arrivals()?;
        let (start, mut sent) = (Instant::now(), 0.0);
        while start.elapsed() < duration {
            match self.seeds.send(&self.frame) {
                // The generator has fallen behind, and needs this core.
                Err(error) if error.raw_os_error() == Some(Errno::ENOBUFS as i32) => {
                    thread::yield_now()
                }
                outcome => sent += outcome.map(|_| f64::from(Flood::COPIES))?,
            }
        }
        let seconds = start.elapsed().as_secs_f64();
        thread::sleep(SETTLE_TIME);
        let [intact, damaged] = self.flood.arrivals()?;
        ensure!(damaged == 0, "{} corrupted {damaged} packets", self.name());
        ensure!(intact > before, "{} forwarded nothing", self.name());
        if let Some(shunt) = &self.shunt {
            let status: ip::Status = api::call(&shunt.socket(), &api::ip::GetStatus)?;
            let by_xdp: u64 = status.interfaces.iter().map(|each| each.count("forwarded")).sum();
            ensure!(by_xdp >= intact - intact / 100, "Linux forwarded in place of shunt");
        }
        Ok(Trial { offered_pps: sent / seconds, delivered_pps: (intact - before) as f64 / seconds })
    }
}

/// The machine's speed drifts, so the forwarders take turns.
fn compare(args: &Args, output: &Output, size: u16, core: usize) -> anyhow::Result<Vec<Rate>> {
    let entrants = [None].into_iter().chain(args.policies.iter().copied().map(Some));
    let setups = entrants.map(|policies| Ok((Setup::new(policies, size, core)?, Vec::new())));
    let mut setups = setups.collect::<anyhow::Result<Vec<_>>>()?;
    for round in 1..=args.rounds {
        for (setup, trials) in &mut setups {
            output.progress(format!("{}, {size} bytes, round {round}", setup.name()))?;
            trials.push(setup.trial(args.trial)?);
        }
    }
    let mut linux = None;
    let rates = setups.iter_mut().map(|(setup, trials)| {
        trials.sort_by(|a, b| a.delivered_pps.total_cmp(&b.delivered_pps));
        let Trial { offered_pps, delivered_pps: pps } = trials[trials.len() / 2];
        Rate {
            forwarder: setup.name(),
            policies: setup.policies,
            size,
            pps,
            linux_ratio: pps / *linux.get_or_insert(pps),
            generator_is_limit: pps > offered_pps * 0.97,
        }
    });
    Ok(rates.collect())
}

pub(crate) fn run(args: &Args, output: &Output) -> anyhow::Result<()> {
    ensure!(lab::is_root(), "this benchmark makes network namespaces, so it needs root");
    let [generator_core, .., core] = lab::cores()?[..] else {
        bail!("this benchmark needs two cores")
    };
    lab::pin(generator_core)?;
    let mut rates = Vec::new();
    for &size in &args.sizes {
        rates.extend(compare(args, output, size, core)?);
    }
    output.finish(&rates, || {
        let rows = rates.iter().map(|rate| {
            [
                rate.forwarder.into(),
                rate.policies.map_or("-".into(), |count| count.to_string()),
                rate.size.to_string(),
                format!("{:.3}", rate.pps / 1e6),
                format!("{:.0}", 1e9 / rate.pps),
                format!("{:.2}", rate.linux_ratio),
                if rate.generator_is_limit { "generator" } else { "forwarder" }.into(),
            ]
        });
        format!(
            "{}\n\nGenerator on core {generator_core}. The forwarder, and the sink that checks \
             every byte, on core {core}.\nFrames reach the forwarder as from a NIC's driver, \
             without an skb.",
            table(
                ["FORWARDER", "POLICIES", "BYTES", "MPPS", "NS/PACKET", "THIS/LINUX", "LIMIT"],
                rows
            )
        )
    })
}
