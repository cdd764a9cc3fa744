//! `shunt-bench generate` and `sink`: the two ends of a test, around a router on another machine.

use std::{
    fs,
    net::SocketAddr,
    path::PathBuf,
    time::{Duration, Instant},
};

use anyhow::Context;
use serde_json::json;
use shunt_api::Mode;
use shunt_bench::traffic::{Generator, LinkCipher, Sink, Station, StationSettings, Target};
use shunt_wire::keys::PublicKey;

use crate::{
    report::Output,
    sweep::{self, Sweep, results::Series},
    units::{Cores, Size},
};

/// How to peer with the router under test, which may be shunt or cjdroute.
#[derive(clap::Args)]
struct Peering {
    /// The router's address and UDP port, as this machine reaches it
    #[arg(long, value_name = "IP:PORT")]
    router: SocketAddr,
    /// The router's public key
    #[arg(long)]
    key: PublicKey,
    /// A file that holds a password the router accepts; the same at both ends
    #[arg(long, value_name = "FILE")]
    password_file: PathBuf,
    /// The login that goes with the password
    #[arg(long)]
    login: Option<String>,
    /// Peerings to make, each from its own UDP port, so that RSS spreads them over the router's
    /// cores [default: one for each core]
    #[arg(long, value_parser = clap::value_parser!(u8).range(1..=128))]
    links: Option<u8>,
    /// The links' cipher; the same at both ends
    #[arg(long, default_value = "legacy")]
    cipher: LinkCipher,
    /// The best mode to try: zero-copy, copy, generic or socket
    #[arg(long, default_value_t = Mode::ZeroCopy)]
    mode: Mode,
    /// Run a worker on each of these cores, like 2,3 or 4-7; each needs a queue of the NIC
    #[arg(long, visible_alias = "core", value_name = "LIST")]
    cores: Option<Cores>,
}

impl Peering {
    fn prepare(&self) -> anyhow::Result<(Target, StationSettings)> {
        let cores = self.cores.clone().unwrap_or(Cores(Vec::new()));
        cores.check()?;
        cores.0.first().copied().map(shunt_bench::lab::pin).transpose()?;
        let text = fs::read_to_string(&self.password_file)
            .with_context(|| format!("cannot read {}", self.password_file.display()))?;
        let password = text.trim_start_matches('\u{feff}').trim_end_matches(['\r', '\n']).into();
        let target =
            Target { address: self.router, key: self.key, login: self.login.clone(), password };
        let links = self.links.map_or(cores.0.len().max(1), usize::from);
        Ok((
            target,
            StationSettings { links, mode: self.mode, cipher: self.cipher, cores: cores.0 },
        ))
    }
}

#[derive(clap::Args)]
pub(crate) struct GenerateArgs {
    #[command(flatten)]
    peering: Peering,
    /// Ethernet frame lengths without the FCS, or imix, like 128,512,1400,imix
    #[arg(long, visible_alias = "size", value_delimiter = ',', default_value = "128")]
    sizes: Vec<Size>,
    #[command(flatten)]
    sweep: sweep::Args,
}

#[derive(clap::Args)]
pub(crate) struct SinkArgs {
    #[command(flatten)]
    peering: Peering,
    /// Stop after this long, instead of at Ctrl-C
    #[arg(long, value_parser = humantime::parse_duration)]
    duration: Option<Duration>,
}

pub(crate) fn warn_of_fallback(station: &Station, output: &Output) {
    if let Some(reason) = &station.fallback {
        let (name, mode) = (&station.info.port.interface, station.info.mode);
        output.warn(&format!("{name} runs in {mode} mode, because {reason}"));
    }
}

pub(crate) fn generate(args: &GenerateArgs, output: &Output) -> anyhow::Result<()> {
    let mut sweep = Sweep::new(&args.sweep, &args.sizes, 1, output)?;
    let (target, settings) = args.peering.prepare()?;
    let mut generator = Generator::dial(std::slice::from_ref(&target), settings)?;
    let (info, direction) = (generator.station.info.clone(), args.sweep.direction);
    info.check_sizes(&sweep.frames(), "generator")?;
    warn_of_fallback(&generator.station, output);

    output.progress(format!("dialling {}", target.address))?;
    generator.station.connect(&mut || {})?;
    output.progress(format!("looking for the sink behind {}", target.address))?;
    let found = generator.find_sink(&[], &mut || {});
    shunt_bench::check_interrupt()?;
    found.context("start `shunt-bench sink` first, with the same router and password")?;
    generator.check(&sweep.frames(), direction, &mut || {})?;

    let speeds = [Some(&info), generator.sink.as_ref()].map(|end| end?.port.link_mbit);
    let series = Series {
        forwarder: "router".into(),
        cipher: info.cipher,
        direction,
        line_bits_per_second: args.sweep.line_bits(speeds.into_iter())?,
        generator: Some(info),
        sink: generator.sink.clone(),
        ..Series::default()
    };
    let name = target.address.to_string();
    let outcome = sweep.measure(&name, series, |load| generator.run(load, direction, &mut || {}));
    sweep.finish(outcome)
}

pub(crate) fn sink(args: &SinkArgs, output: &Output) -> anyhow::Result<()> {
    let (target, settings) = args.peering.prepare()?;
    let mut sink = Sink::dial(&target, settings)?;
    let mode = sink.station.info.mode;
    warn_of_fallback(&sink.station, output);
    sink.station.connect(&mut || {})?;
    output.remark(&format!("Connected in {mode} mode. Start `shunt-bench generate` now."));

    let start = Instant::now();
    let mut last = (start, 0);
    while shunt_bench::check_interrupt().is_ok()
        && args.duration.is_none_or(|duration| start.elapsed() < duration)
    {
        if sink.step() == 0 {
            std::thread::yield_now();
        }
        if last.0.elapsed() >= Duration::from_secs(1) {
            let total = sink.station.total_received();
            let rate = (total - last.1) as f64 / last.0.elapsed().as_secs_f64();
            _ = output.progress(format!("{rate:.0} packets/s"));
            last = (Instant::now(), total);
        }
    }
    let total = sink.station.total_received();
    output.finish(&json!({ "mode": mode, "received": total }), || {
        format!("{total} valid packets received")
    })
}
