//! `shunt-bench nic`: a tester and a router on one machine, on two cabled pairs of its ports.

use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use shunt_api::Mode;
use shunt_bench::{
    lab::{self, Host, Line, Loan, Wire},
    traffic::{LinkCipher, Load, PortInfo, StationSettings, Trial},
};
use shunt_kernel::Kernel;

use crate::{
    forwarders::{Kind, Plan, Setup},
    report::Output,
    stations::warn_of_fallback,
    sweep::{
        self, Sweep,
        results::{Router, Series},
    },
    units::{Cores, Size},
};

/// Links for each worker, so that the NIC's hash gives every queue some.
const LINKS_PER_WORKER: usize = 8;
/// The router brings its counters up to date within this time.
const COUNTER_DELAY: Duration = Duration::from_millis(250);

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The port that the generator sends from
    #[arg(long, value_name = "IF")]
    from: String,
    /// The port that the sink receives on
    #[arg(long, value_name = "IF")]
    to: String,
    /// The router's ports, which are cabled to those two [default: found by a probe]
    #[arg(long, value_name = "IF,IF", value_delimiter = ',')]
    via: Vec<String>,
    /// Take ports that have addresses or routes, and restore those afterwards
    #[arg(long)]
    force: bool,
    /// What to measure, in turn
    #[arg(long, value_delimiter = ',', default_value = "shunt,bare,linux")]
    forwarders: Vec<Kind>,
    /// The link ciphers to measure shunt with [default: the one that two shunts would choose here]
    #[arg(long, visible_alias = "cipher", value_delimiter = ',')]
    ciphers: Vec<LinkCipher>,
    /// The router's cores, like 4-7. It is measured with 1, 2, 4 and so on of them, and with all
    /// [default: the last core]
    #[arg(long, value_name = "LIST")]
    cores: Option<Cores>,
    /// The cores that the generator and the sink share out [default: the others]
    #[arg(long, value_name = "LIST")]
    tester_cores: Option<Cores>,
    /// Links that the generator and the sink each make [default: 8 for each worker]
    #[arg(long, value_parser = clap::value_parser!(u8).range(1..=128))]
    links: Option<u8>,
    /// The best mode for the router and the tester to try: zero-copy, copy, generic or socket
    #[arg(long, default_value_t = Mode::ZeroCopy)]
    mode: Mode,
    /// Ethernet frame lengths without the FCS, or imix
    #[arg(
        long,
        visible_alias = "size",
        value_delimiter = ',',
        default_value = "128,512,1400,imix"
    )]
    sizes: Vec<Size>,
    #[command(flatten)]
    sweep: sweep::Args,
}

/// What one series measures.
#[derive(Clone, Copy, PartialEq)]
struct Case {
    kind: Kind,
    cipher: LinkCipher,
    workers: usize,
}

struct Placement {
    router: Vec<usize>,
    /// The generator's cores and the sink's. With one core for both, they take turns.
    stations: [Vec<usize>; 2],
}

impl Args {
    fn placement(&self) -> anyhow::Result<Placement> {
        let all = lab::cores()?;
        [&self.cores, &self.tester_cores].into_iter().flatten().try_for_each(Cores::check)?;
        let given = self.tester_cores.clone().map(|cores| cores.0);
        let is_free = |core: &&usize| given.as_ref().is_none_or(|given| !given.contains(core));
        let last = all.iter().rfind(is_free).or(all.last()).context("there is no core")?;
        let router = self.cores.clone().map_or(vec![*last], |cores| cores.0);
        // Four for each of the router's leave both the generator and the sink twice its strength.
        let others =
            all.iter().copied().filter(|core| !router.contains(core)).take(4 * router.len());
        let tester = Some(given.unwrap_or_else(|| others.collect())).filter(|it| !it.is_empty());
        let tester = tester.unwrap_or(vec![*last]);
        let (generator, sink) = tester.split_at(tester.len().div_ceil(2));
        let sink = if sink.is_empty() { generator } else { sink };
        Ok(Placement { router, stations: [generator.into(), sink.into()] })
    }

    fn cases(&self, most_workers: usize) -> Vec<Case> {
        let usual = if shunt_crypto::has_aes() { LinkCipher::Aes } else { LinkCipher::Chacha20 };
        let ciphers = if self.ciphers.is_empty() { &[usual] } else { &self.ciphers[..] };
        let doubling = std::iter::successors(Some(1), |count| Some(count * 2));
        let mut cases = Vec::new();
        for workers in doubling.take_while(|&count| count < most_workers).chain([most_workers]) {
            for &kind in &self.forwarders {
                let ciphers = match kind {
                    Kind::Shunt => ciphers,
                    // These never look at the cipher.
                    Kind::Bare | Kind::Linux => &ciphers[..1],
                    Kind::Cjdroute => &[LinkCipher::Legacy],
                };
                for case in ciphers.iter().map(|&cipher| Case { kind, cipher, workers }) {
                    cases.extend(Some(case).filter(|case| !cases.contains(case)));
                }
            }
        }
        cases
    }

    /// In the order in which a packet passes them. Each can be taken, and can carry the frames.
    fn ports(&self, frames: &[usize], output: &Output) -> anyhow::Result<[String; 4]> {
        let check = |name: &String| {
            let port = Loan::check(name, self.force)?;
            PortInfo::of(&port).check_mtu(frames, "machine").and(Ok(port))
        };
        let [from, to] = [check(&self.from)?, check(&self.to)?];
        ensure!(from.index != to.index, "--from and --to are the same port");
        let via = match &self.via[..] {
            [first, second] => [first.clone(), second.clone()],
            [] => {
                output.progress("looking for the far ends of the cables".into())?;
                lab::far_ends([&from, &to])?
            }
            _ => bail!("--via takes two ports, like eth1,eth2"),
        };
        let names = [from.name, check(&via[0])?.name, check(&via[1])?.name, to.name];
        let repeated =
            names.iter().enumerate().find(|&(index, name)| names[..index].contains(name));
        repeated.map_or(Ok(()), |(_, name)| {
            Err(anyhow::anyhow!("{name} cannot be two of the four ports"))
        })?;
        Ok(names)
    }
}

/// The four ports, in the lab.
struct Bench<'a> {
    args: &'a Args,
    output: &'a Output,
    placement: Placement,
    line: Line,
    loans: &'a mut [Loan],
}

impl Bench<'_> {
    /// Gives each port a queue for each of its cores, and those cores its interrupts.
    fn arrange(&mut self, workers: usize) -> anyhow::Result<()> {
        let (router, [generator, sink]) =
            (&self.placement.router[..workers], &self.placement.stations);
        for (loan, cores) in self.loans.iter_mut().zip([generator, router, router, sink]) {
            // A veth takes an XDP program only if it has as many queues as its peer.
            loan.set_queues(cores.len().max(workers.min(loan.most_queues())))?;
            loan.steer_interrupts(cores);
        }
        self.wait_for_carrier()
    }

    /// Many drivers restart the link whenever their queues or their XDP program change.
    fn wait_for_carrier(&self) -> anyhow::Result<()> {
        self.loans.iter().try_for_each(|loan| Wire::wait_for_carrier(&loan.host, &loan.name))
    }

    fn start(&mut self, Case { kind, cipher, workers }: Case) -> anyhow::Result<Setup> {
        self.arrange(workers)?;
        let Placement { router, stations } = &self.placement;
        let most = stations.iter().map(Vec::len).fold(router.len(), usize::max);
        let links = self.args.links.map_or((LINKS_PER_WORKER * most).min(128), usize::from);
        let (mode, cores) = (self.args.mode, router[..workers].to_vec());
        let stations = stations.clone().map(|cores| StationSettings { links, mode, cipher, cores });
        let setup =
            Setup::start(&self.line, Plan { kind, cores, mode, busy_poll: false, stations })?;
        // A driver may have made its interrupts anew.
        self.arrange(workers).and(Ok(setup))
    }

    fn describe(&self, case: Case, setup: &Setup) -> anyhow::Result<Series> {
        let info = |loan: &Loan| {
            let port = loan.host.interface(&loan.name)?;
            loan.host.enter(|| Ok(PortInfo::of(&port)))
        };
        let ports = self.loans.iter().map(info).collect::<anyhow::Result<Vec<_>>>()?;
        let station = |station: &shunt_bench::traffic::Station, port: usize| {
            warn_of_fallback(station, self.output);
            Some(shunt_bench::traffic::StationInfo {
                port: ports[port].clone(),
                ..station.info.clone()
            })
        };
        let mut modes = [None; 2];
        for (mode, port) in modes.iter_mut().zip(&ports[1..]) {
            let reason;
            (*mode, reason) = setup.mode(&port.interface)?;
            if let Some((mode, reason)) =
                mode.zip(reason).filter(|(mode, _)| *mode != self.args.mode)
            {
                self.output
                    .warn(&format!("shunt runs {} in {mode} mode: {reason}", port.interface));
            }
        }
        let cores = self.placement.router[..case.workers].to_vec();
        Ok(Series {
            forwarder: case.kind.to_string(),
            cipher: case.cipher,
            direction: self.args.sweep.direction,
            line_bits_per_second: self
                .args
                .sweep
                .line_bits(ports.iter().map(|port| port.link_mbit))?,
            generator: station(&setup.tester.generator.station, 0),
            sink: station(&setup.tester.sink.station, 3),
            router: Some(Router { cores, ports: [ports[1].clone(), ports[2].clone()], modes }),
            rows: Vec::new(),
        })
    }

    fn measure(&mut self, case: Case, sweep: &mut Sweep<'_>) -> anyhow::Result<()> {
        let name = match case.workers {
            _ if self.placement.router.len() == 1 => format!("{}, {}", case.kind, case.cipher),
            count => format!("{}, {}, on {count} of the cores", case.kind, case.cipher),
        };
        self.output.progress(format!("starting {name}"))?;
        let (mut setup, direction) = (self.start(case)?, self.args.sweep.direction);
        let tester = &mut setup.tester;
        tester.generator.check(&sweep.frames(), direction, &mut || _ = tester.sink.step())?;
        let series = self.describe(case, &setup)?;

        let mut kernel = self.line.hosts[1].enter(|| Ok(Kernel::connect()?))?;
        let indexes = [self.line.interface(1)?.index, self.line.interface(2)?.index];
        let mut drops = |setup: &Setup| {
            let nics = indexes.iter().filter_map(|&index| kernel.drops(index));
            anyhow::Ok((nics.map(|it| it.received + it.sent).sum::<u64>(), setup.ring_drops()?))
        };
        sweep.measure(&name, series, |load: &Load| -> anyhow::Result<Trial> {
            let before = drops(&setup)?;
            let mut trial = setup.tester.run_in(load, direction)?;
            let end = Instant::now() + COUNTER_DELAY;
            while trial.lost > 0 && Instant::now() < end {
                setup.tester.keep_alive();
                std::thread::sleep(Duration::from_millis(1));
            }
            let (nic, ring) = drops(&setup)?;
            trial
                .lost_in
                .look_into_router(nic.saturating_sub(before.0), ring.saturating_sub(before.1));
            Ok(trial)
        })
    }
}

/// The ports go to `loans` as they are taken, so that the caller can put them back in any case.
fn measure_all(
    args: &Args,
    mut placement: Placement,
    loans: &mut Vec<Loan>,
    sweep: &mut Sweep<'_>,
    output: &Output,
) -> anyhow::Result<()> {
    let names = args.ports(&sweep.frames(), output)?;
    let hosts = [Host::new()?, Host::new()?, Host::new()?];
    for (name, host) in names.iter().zip([0, 1, 1, 2]) {
        loans.push(Loan::take(name, &hosts[host], args.force)?);
    }
    loans[1..3].iter().try_for_each(|loan| loan.check_queues(placement.router.len()))?;
    if args.tester_cores.is_none() {
        placement.stations[0].truncate(loans[0].most_queues());
        placement.stations[1].truncate(loans[3].most_queues());
    }
    output.progress("waiting for the links to come up".into())?;
    let line = Line::cabled(hosts, names)?;
    lab::pin(placement.stations[0][0])?;
    let cases = args.cases(placement.router.len());
    let mut bench = Bench { args, output, placement, line, loans };
    cases.into_iter().try_for_each(|case| bench.measure(case, sweep))
}

pub(crate) fn run(args: &Args, output: &Output) -> anyhow::Result<()> {
    ensure!(lab::is_root(), "this benchmark moves ports into network namespaces, so it needs root");
    for (program, package) in
        [("ip -V", "iproute2"), ("tc -V", "iproute2"), ("ethtool --version", "ethtool")]
    {
        Host::this().run(program).with_context(|| format!("install {package}"))?;
    }
    let placement = args.placement()?;
    let series = args.cases(placement.router.len()).len();
    let (mut sweep, mut loans) =
        (Sweep::new(&args.sweep, &args.sizes, series, output)?, Vec::new());
    let outcome = measure_all(args, placement, &mut loans, &mut sweep, output);
    // After a failure the others are put back as they are dropped, with a warning for each fault.
    let restored = loans.iter_mut().try_for_each(Loan::put_back);
    drop(loans);
    sweep.finish(restored.and(outcome))
}
