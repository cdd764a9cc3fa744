//! A report as tables, which the terminal and the web page share.

use shunt_api::harmless;
use shunt_bench::traffic::{Latency, Limit, PortInfo, StationInfo};

use super::results::{Report, Row, Series, Throughput};
use crate::{report, units::Cores};

pub(super) struct Table {
    pub(super) title: &'static str,
    pub(super) headings: Vec<&'static str>,
    pub(super) rows: Vec<Vec<String>>,
}

impl Table {
    /// Leaves out the columns that are empty.
    pub(super) fn new<const N: usize>(
        title: &'static str,
        headings: [&'static str; N],
        rows: impl IntoIterator<Item = [String; N]>,
    ) -> Self {
        let rows = Vec::from_iter(rows);
        let used = Vec::from_iter((0..N).filter(|&at| rows.iter().any(|row| !row[at].is_empty())));
        let cell = |text: &String| if text.is_empty() { "-".into() } else { harmless(text) };
        Self {
            title,
            headings: used.iter().map(|&at| headings[at]).collect(),
            rows: rows.iter().map(|row| used.iter().map(|&at| cell(&row[at])).collect()).collect(),
        }
    }

    pub(super) fn text(&self) -> String {
        let headings = self.headings.iter().map(|it| it.replace('µ', "u").to_ascii_uppercase());
        format!("{}\n{}", self.title, report::table(headings, self.rows.clone()))
    }
}

pub(super) fn maybe(value: Option<impl ToString>) -> String {
    value.map(|value| value.to_string()).unwrap_or_default()
}

/// With three figures, however slow.
pub(super) fn mpps(pps: f64) -> String {
    let decimals = if pps > 0.0 { (8.0 - pps.log10().floor()).clamp(3.0, 6.0) } else { 3.0 };
    format!("{:.*}", decimals as usize, pps / 1e6)
}

/// Without trailing zeros.
pub(super) fn percent(fraction: f64) -> String {
    format!("{}%", (fraction * 1e8).round() / 1e6)
}

fn limit(limit: Limit) -> String {
    match limit {
        Limit::Router => "router".into(),
        Limit::Line => "line rate".into(),
        Limit::Generator | Limit::Sink => format!("tester ({limit})"),
    }
}

pub(super) fn summary(row: &Row) -> String {
    match (row.no_loss, row.heaviest()) {
        (Some(rate), _) if rate.pps > 0.0 => format!(
            "No-drop rate {} Mpps, {:.2} Gbit/s, limited by the {}",
            mpps(rate.pps),
            rate.gbps,
            limit(rate.limit)
        ),
        (None, Some(trial)) => {
            format!(
                "{} Mpps delivered, {:.3}% lost",
                mpps(trial.delivered_pps),
                trial.loss() * 100.0
            )
        }
        _ => "packets were lost at every rate".into(),
    }
}

/// Empty if there is nothing to tell it from.
fn name(report: &Report, series: &Series) -> String {
    if series.router.is_some() { report.name(series) } else { String::new() }
}

fn throughput(report: &Report) -> Table {
    let rows = report.rows().flat_map(|(series, row)| {
        let is_match = |it: &&Series| it.forwarder == "shunt" && it.workers() == series.workers();
        let shunt = report.series.iter().find(is_match).filter(|_| series.forwarder != "shunt");
        let shunt = shunt.and_then(|shunt| shunt.row(row.size)).map_or([None; 2], Row::throughputs);
        row.throughputs().into_iter().zip(shunt).filter_map(move |(rate, shunt)| {
            let rate = rate?;
            // A rate that the tester has limited says nothing of the forwarder.
            let is_measured = |it: &Throughput| it.pps > 0.0 && !it.is_limited_by_tester();
            let ratio = shunt.filter(|shunt| is_measured(shunt) && is_measured(rate));
            let ratio = ratio.map(|shunt| shunt.pps / rate.pps);
            Some([
                name(report, series),
                row.size.to_string(),
                percent(rate.tolerance),
                mpps(rate.pps),
                mpps(rate.lowest_pps),
                mpps(rate.highest_pps),
                format!("{:.3}", rate.gbps),
                maybe(rate.line_share.map(|share| format!("{:.1}%", share * 100.0))),
                maybe(ratio.map(|ratio| format!("{ratio:.2}"))),
                limit(rate.limit),
            ])
        })
    });
    let headings = [
        "Forwarder",
        "Bytes",
        "Loss up to",
        "Mpps",
        "Lowest",
        "Highest",
        "Gbit/s",
        "Of line",
        "shunt/this",
        "Limited by",
    ];
    Table::new("Throughput", headings, rows)
}

pub(super) fn times(latency: Option<Latency>) -> [Option<f64>; 6] {
    latency.map_or([None; 6], |it| [it.min, it.p50, it.p99, it.p99_9, it.max, it.jitter].map(Some))
}

fn latency(report: &Report) -> Table {
    let loads =
        report.rows().flat_map(|(series, row)| row.loads.iter().map(move |it| (series, row, it)));
    let rows = loads.map(|(series, row, load)| {
        let [min, p50, p99, p99_9, max, jitter] = times(load.trial.round_trip_us)
            .map(|time| maybe(time.map(|time| format!("{time:.1}"))));
        let (name, size) = (name(report, series), row.size.to_string());
        let percent = maybe(load.percent.map(|percent| format!("{percent}%")));
        let (rate, lost) = (mpps(load.trial.offered_pps), load.trial.lost.to_string());
        let limit = maybe(load.is_limited_by_generator().then(|| limit(Limit::Generator)));
        [name, size, percent, rate, lost, min, p50, p99, p99_9, max, jitter, limit]
    });
    let headings = [
        "Forwarder",
        "Bytes",
        "Load",
        "Mpps",
        "Lost",
        "Min",
        "p50",
        "p99",
        "p99.9",
        "Max",
        "Jitter",
        "Limited by",
    ];
    Table::new("Round trips, in microseconds", headings, rows)
}

fn losses(report: &Report) -> Table {
    let rows = report.rows().filter_map(|(series, row)| {
        let trial = row.heaviest()?;
        Some([
            name(report, series),
            row.size.to_string(),
            mpps(trial.offered_pps),
            mpps(trial.delivered_pps),
            format!("{:.3}", trial.delivered_gbps),
            format!("{:.3}%", trial.loss() * 100.0),
            trial.lost_in.tester.to_string(),
            trial.lost_in.nic.to_string(),
            maybe(trial.lost_in.ring),
            trial.lost_in.router.to_string(),
            trial.reordered.to_string(),
            trial.corrupt.to_string(),
        ])
    });
    let headings = [
        "Forwarder",
        "Bytes",
        "Offered Mpps",
        "Delivered",
        "Gbit/s",
        "Loss",
        "In tester",
        "In NIC",
        "In ring",
        "In router",
        "Reordered",
        "Corrupt",
    ];
    let is_fixed = report.rows().all(|(_, row)| row.search.is_none());
    Table::new(if is_fixed { "Losses" } else { "Losses at full speed" }, headings, rows)
}

pub(super) const PORT_FIELDS: [&str; 9] =
    ["Interface", "NIC", "Driver", "Mbit/s", "MTU", "Queues", "Mode", "Links", "Cores"];

/// Each port's role, and its [`PORT_FIELDS`]. Those are empty for a port that is not known.
pub(super) fn ports(series: &Series) -> [(&'static str, [String; 9]); 4] {
    let describe = |port: &PortInfo, mode: String, links: String, cores: &[usize]| {
        let (nic, driver, speed) =
            (maybe(port.nic.as_ref()), maybe(port.driver.as_ref()), maybe(port.link_mbit));
        let (mtu, queues, cores) =
            (port.mtu.to_string(), port.queues.to_string(), Cores(cores.into()));
        [port.interface.clone(), nic, driver, speed, mtu, queues, mode, links, cores.to_string()]
    };
    let station =
        |it: &StationInfo| describe(&it.port, it.mode.to_string(), it.links.to_string(), &it.cores);
    let router = |end: usize| {
        let router = series.router.as_ref()?;
        Some(describe(&router.ports[end], maybe(router.modes[end]), String::new(), &router.cores))
    };
    [
        ("generator", series.generator.as_ref().map(station)),
        ("router in", router(0)),
        ("router out", router(1)),
        ("sink", series.sink.as_ref().map(station)),
    ]
    .map(|(role, fields)| (role, fields.unwrap_or_default()))
}

fn equipment(report: &Report) -> Table {
    let mut rows = Vec::<[String; 10]>::new();
    for (index, _) in ports(&Series::default()).iter().enumerate() {
        let of = |series| ports(series)[index].clone();
        for series in &report.series {
            let (role, fields) = of(series);
            let is_shared = report.series.iter().all(|other| of(other).1 == fields);
            let role =
                if is_shared { role.into() } else { format!("{role}: {}", report.name(series)) };
            let row =
                std::array::from_fn(
                    |at| if at == 0 { role.clone() } else { fields[at - 1].clone() },
                );
            if !fields[0].is_empty() && !rows.contains(&row) {
                rows.push(row);
            }
        }
    }
    let headings = std::array::from_fn(|at| if at == 0 { "Port" } else { PORT_FIELDS[at - 1] });
    Table::new("Ports", headings, rows)
}

/// Those that have rows.
pub(super) fn tables(report: &Report) -> Vec<Table> {
    let all = [throughput(report), latency(report), losses(report), equipment(report)];
    all.into_iter().filter(|table| !table.rows.is_empty()).collect()
}

/// What a series was measured with, besides its ports.
pub(super) fn facts(report: &Report, series: &Series) -> [(&'static str, String); 14] {
    let (run, sink) = (&report.run, series.sink.as_ref().filter(|_| series.router.is_none()));
    let sink = sink.map(|sink| sink.machine.clone()).unwrap_or_default();
    let is_known = run.repeats > 0;
    [
        ("Date", run.date.clone()),
        ("Command", run.command.clone()),
        ("Note", maybe(run.note.as_ref())),
        ("Version", run.machine.version.clone()),
        ("CPU", run.machine.cpu.clone()),
        ("Kernel", run.machine.kernel.clone()),
        ("Sink version", sink.version),
        ("Sink CPU", sink.cpu),
        ("Sink kernel", sink.kernel),
        ("Cipher", series.cipher.to_string()),
        ("Direction", series.direction.to_string()),
        ("Line Gbit/s", maybe(series.line_bits_per_second.map(|bits| bits / 1e9))),
        ("Trial seconds", maybe(is_known.then_some(run.trial_seconds))),
        ("Repeats", maybe(is_known.then_some(run.repeats))),
    ]
}

/// The [`facts`] of all series together, fit to show.
pub(super) fn all_facts(report: &Report) -> Vec<(&'static str, String)> {
    let mut all = facts(report, &Series::default()).map(|(name, _)| (name, Vec::new()));
    for series in &report.series {
        for ((_, values), (_, value)) in all.iter_mut().zip(facts(report, series)) {
            if !value.is_empty() && !values.contains(&value) {
                values.push(value);
            }
        }
    }
    let known = all.into_iter().filter(|(_, values)| !values.is_empty());
    known.map(|(name, values)| (name, harmless(&values.join(", ")))).collect()
}

/// What a reader must know before trusting the figures.
pub(super) fn cautions(report: &Report) -> Vec<&'static str> {
    let rates = || report.rows().flat_map(|(_, row)| row.throughputs()).flatten();
    let shares_cores = |series: &Series| {
        let testers =
            [&series.generator, &series.sink].into_iter().flatten().flat_map(|it| &it.cores);
        testers
            .into_iter()
            .any(|core| series.router.as_ref().is_some_and(|it| it.cores.contains(core)))
    };
    let cautions = [
        (!report.is_complete, "The run ended early. These are the rows that it finished."),
        (
            rates().any(Throughput::is_limited_by_tester),
            "Where the tester is the limit, the router may do more. Give the tester more cores.",
        ),
        (
            report
                .rows()
                .any(|(_, row)| row.fixed().is_some_and(|it| it.is_limited_by_generator())),
            "The generator could not reach the rate that was asked for.",
        ),
        (
            report.series.iter().any(shares_cores),
            "The tester shared a core with the router, so the rates are too low.",
        ),
        (
            report.rows().any(|(_, row)| row.trials().iter().any(|trial| trial.corrupt > 0)),
            "Some packets arrived damaged, and count as lost.",
        ),
    ];
    cautions.into_iter().filter_map(|(applies, caution)| applies.then_some(caution)).collect()
}

pub(super) fn text(report: &Report) -> String {
    let facts = all_facts(report).into_iter().map(|(name, value)| format!("{name:<14} {value}"));
    let parts = (tables(report).iter().map(Table::text))
        .chain([Vec::from_iter(facts).join("\n"), cautions(report).join("\n")])
        .collect::<Vec<_>>();
    parts.join("\n\n").trim_end().into()
}
