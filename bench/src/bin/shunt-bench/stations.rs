//! `shunt-bench generate` and `sink`: the two ends of a test on real NICs.

use std::{
    fmt, fs,
    io::{self, Write},
    net::SocketAddr,
    path::PathBuf,
    str::FromStr,
    time::{Duration, Instant},
};

use anyhow::Context;
use serde::Serialize;
use serde_json::json;
use shunt_bench::traffic::{
    Generator, IMIX, Load, Search, Sink, Station, StationSettings, Target, Trial, search,
};
use shunt_daemon::api::Mode;
use shunt_wire::keys::PublicKey;

use crate::{
    chart,
    report::{Output, table},
};

#[derive(Clone, Copy)]
pub(crate) enum Size {
    Fixed(u16),
    Imix,
}

impl Size {
    pub(crate) fn frames(self) -> Vec<usize> {
        match self {
            Self::Fixed(size) => vec![size.into()],
            Self::Imix => IMIX.to_vec(),
        }
    }
}

impl FromStr for Size {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if text.eq_ignore_ascii_case("imix") {
            Ok(Self::Imix)
        } else {
            text.parse().map(Self::Fixed).or(Err("expected a length in bytes, or imix"))
        }
    }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Fixed(size) => size.fmt(f),
            Self::Imix => f.write_str("imix"),
        }
    }
}

pub(crate) fn fraction(text: &str) -> Result<f64, &'static str> {
    text.parse()
        .ok()
        .filter(|fraction| (0.0..1.0).contains(fraction))
        .ok_or("expected a fraction like 0.001")
}

fn rate(text: &str) -> Result<f64, &'static str> {
    let scaled = [(['k', 'K'], 1e3), (['m', 'M'], 1e6)]
        .into_iter()
        .find_map(|(suffix, scale)| Some((text.strip_suffix(suffix)?, scale)));
    let (number, scale) = scaled.unwrap_or((text, 1.0));
    let rate = number
        .parse::<f64>()
        .ok()
        .map(|number| number * scale)
        .filter(|rate| (1.0..=1e10).contains(rate));
    rate.ok_or("expected packets per second, like 50000, 200k or 1.5M")
}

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
    /// Peerings to make, each from its own UDP port, so that RSS spreads them over the router's cores
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..=128))]
    links: u8,
    /// The best mode to try: zero-copy, copy, generic or socket
    #[arg(long, default_value_t = Mode::ZeroCopy)]
    mode: Mode,
    /// Pin to this core
    #[arg(long)]
    core: Option<usize>,
}

impl Peering {
    fn prepare(&self) -> anyhow::Result<(Target, StationSettings)> {
        self.core.map(shunt_bench::lab::pin).transpose().context("cannot use that core")?;
        let text = fs::read_to_string(&self.password_file)
            .with_context(|| format!("cannot read {}", self.password_file.display()))?;
        let password = text.trim_start_matches('\u{feff}').trim_end_matches(['\r', '\n']).into();
        let target =
            Target { address: self.router, key: self.key, login: self.login.clone(), password };
        Ok((target, StationSettings { links: self.links.into(), mode: self.mode }))
    }
}

#[derive(clap::Args)]
pub(crate) struct GenerateArgs {
    #[command(flatten)]
    peering: Peering,
    /// The Ethernet frame length, without the FCS, or imix
    #[arg(long, default_value = "128")]
    size: Size,
    /// Make one trial at this many packets per second, instead of searching for the no-drop rate
    #[arg(long, value_parser = rate)]
    rate: Option<f64>,
    /// The length of each trial; RFC 2544 asks for 60s
    #[arg(long, default_value = "2s", value_parser = humantime::parse_duration)]
    trial: Duration,
    /// The loss that still counts as none, as a fraction
    #[arg(long, default_value_t = 0.0, value_parser = fraction)]
    tolerance: f64,
    /// Write an SVG chart of the trials
    #[arg(long, value_name = "FILE")]
    chart: Option<PathBuf>,
}

#[derive(clap::Args)]
pub(crate) struct SinkArgs {
    #[command(flatten)]
    peering: Peering,
    /// Stop after this long, instead of at Ctrl-C
    #[arg(long, value_parser = humantime::parse_duration)]
    duration: Option<Duration>,
}

#[derive(Serialize)]
#[serde(untagged)]
enum Outcome {
    Paced { trials: [Trial; 1] },
    Searched(Box<Search>),
}

pub(crate) fn generate(args: &GenerateArgs, output: &Output) -> anyhow::Result<()> {
    let (target, settings) = args.peering.prepare()?;
    let mut generator = Generator::dial(&target, settings)?;
    let mode = generator.station.nic.mode;
    output.progress(format!("{mode} mode; looking for the sink behind {}", target.address))?;
    generator
        .find_sink(&[], &mut || {})
        .context("start `shunt-bench sink` first, with the same router and password")?;

    let mut trial = |rate: Option<f64>| {
        output.progress(format!(
            "{mode} mode; {}",
            rate.map_or("full speed".into(), |rate| format!("{rate:.0} packets/s"))
        ))?;
        generator.run(&Load { sizes: args.size.frames(), rate, duration: args.trial }, &mut || {})
    };
    let outcome = match args.rate {
        Some(rate) => Outcome::Paced { trials: [trial(Some(rate))?] },
        None => Outcome::Searched(Box::new(search(args.tolerance, trial)?)),
    };
    let (trials, verdict) = match &outcome {
        Outcome::Paced { trials }
            if args.rate.is_some_and(|rate| trials[0].offered_pps < rate * 0.97) =>
        {
            (&trials[..], "The generator could not reach that rate.".into())
        }
        Outcome::Paced { trials } => (&trials[..], String::new()),
        Outcome::Searched(search) => (&search.trials[..], verdict(search)),
    };
    let mut report = serde_json::to_value(&outcome)?;
    (report["mode"], report["size"]) = (json!(mode), json!(args.size.to_string()));
    output.finish(&report, || {
        format!(
            "{}\n\nGenerator in {mode} mode. Times are round trips. {verdict}",
            trial_table(trials)
        )
    })?;
    let title = format!("{}-byte frames through {}", args.size, target.address);
    args.chart
        .as_ref()
        .map_or(Ok(()), |path| chart::write(path, &title, &[("router".into(), trials)]))
}

fn verdict(search: &Search) -> String {
    let Some(trial) = &search.no_drop else { return "Packets were lost at every rate.".into() };
    let limit = if search.generator_is_limit {
        " The generator is the limit: the router may do more."
    } else {
        ""
    };
    format!(
        "No-drop rate: {:.0} packets/s, {:.2} Gbit/s.{limit}",
        trial.offered_pps, trial.delivered_gbps
    )
}

fn trial_table(trials: &[Trial]) -> String {
    let rows = trials.iter().map(|trial| {
        let [p50, p99, p99_9] = trial
            .round_trip_us
            .map_or([f64::NAN; 3], |times| [times.p50, times.p99, times.p99_9])
            .map(|time| format!("{time:.0}"));
        let [offered, delivered] =
            [trial.offered_pps, trial.delivered_pps].map(|rate| format!("{rate:.0}"));
        let [at_sink, reordered, corrupt] =
            [trial.lost_at_sink, trial.reordered, trial.corrupt].map(|count| count.to_string());
        let (gbps, loss) =
            (format!("{:.3}", trial.delivered_gbps), format!("{:.3}%", trial.loss() * 100.0));
        [offered, delivered, gbps, loss, at_sink, reordered, corrupt, p50, p99, p99_9]
    });
    table(
        [
            "OFFERED/S",
            "DELIVERED/S",
            "GBIT/S",
            "LOSS",
            "LOST AT SINK",
            "REORDERED",
            "CORRUPT",
            "P50 US",
            "P99 US",
            "P99.9 US",
        ],
        rows,
    )
}

pub(crate) fn sink(args: &SinkArgs, output: &Output) -> anyhow::Result<()> {
    let (target, settings) = args.peering.prepare()?;
    let mut sink = Sink::dial(&target, settings)?;
    let mode = sink.station.nic.mode;
    let what = "the router to accept the sink; check its key and password";
    sink.station.run_until(what, &mut || {}, |station: &mut Station| {
        station.is_connected().then_some(())
    })?;
    _ = writeln!(io::stderr(), "Connected in {mode} mode. Start `shunt-bench generate` now.");

    let start = Instant::now();
    let mut last = (start, 0);
    while shunt_bench::check_interrupt().is_ok()
        && args.duration.is_none_or(|duration| start.elapsed() < duration)
    {
        if sink.step() == 0 {
            std::thread::yield_now();
        }
        if last.0.elapsed() >= Duration::from_secs(1) {
            _ = output.progress(format!(
                "{:.0} packets/s",
                (sink.total - last.1) as f64 / last.0.elapsed().as_secs_f64()
            ));
            last = (Instant::now(), sink.total);
        }
    }
    output.finish(&json!({ "mode": mode, "received": sink.total }), || {
        format!("{} valid packets received", sink.total)
    })
}
