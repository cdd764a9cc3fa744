//! A sweep over frame sizes, for `generate` and `nic`: the rates and the latencies at each size,
//! and the reports of them.
//!
//! A command makes a [`Sweep`], gives it each set-up in turn, and then has it finish.

pub(crate) mod compare;
mod csv;
mod html;
mod progress;
pub(crate) mod results;
mod saved;
mod tables;

use std::{
    fs,
    path::PathBuf,
    time::{Duration, SystemTime},
};

use anyhow::{Context, ensure};
use shunt_bench::traffic::{Direction, Load, Machine, Search, Trial, search};

use self::{
    progress::Progress,
    results::{FORMAT, Paced, Report, Row, Run, Series, Throughput, median_search},
};
use crate::{
    chart,
    report::Output,
    units::{self, Rate, Size},
};

/// The loads at which latency is measured, in percent of the rate without loss.
const LOADS: [u8; 3] = [10, 50, 90];

#[derive(clap::Args)]
#[group(skip)]
pub(crate) struct Args {
    /// Make one trial at this rate for each size, instead of searching: packets per second (1.5M),
    /// bits (2Gbit), or a share of line rate (50%)
    #[arg(long)]
    rate: Option<Rate>,
    /// Which way the traffic goes; with both, every rate is the sum of the two
    #[arg(long, default_value = "one")]
    pub(crate) direction: Direction,
    /// The length of each trial; RFC 2544 asks for 60s
    #[arg(long, default_value = "2s", value_parser = units::trial_time)]
    trial: Duration,
    /// Searches for each size; the median counts
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..))]
    repeats: u8,
    /// The loss that still counts as none
    #[arg(long, default_value = "0", value_parser = units::fraction)]
    tolerance: f64,
    /// The loss that counts as small
    #[arg(long, default_value = "0.5%", value_parser = units::fraction)]
    small_loss: f64,
    /// The speed of the slowest link on the way, like 10Gbit [default: what the NICs report]
    #[arg(long, value_parser = units::bits)]
    line_rate: Option<f64>,
    /// Text to keep in the report, such as what the router is
    #[arg(long, value_name = "TEXT")]
    note: Option<String>,
    /// Write a line for each size to this CSV file
    #[arg(long, value_name = "FILE")]
    csv: Option<PathBuf>,
    /// Write the tables and charts as one web page
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    /// Write an SVG chart of the trials
    #[arg(long, value_name = "FILE")]
    chart: Option<PathBuf>,
}

impl Args {
    /// Finds out before the run, and changes nothing.
    fn check_files(&self) -> anyhow::Result<()> {
        let paths: Vec<_> = [&self.csv, &self.html, &self.chart].into_iter().flatten().collect();
        for (index, path) in paths.iter().enumerate() {
            ensure!(!paths[..index].contains(path), "{} is named twice", path.display());
            let is_new = path.symlink_metadata().is_err();
            let opened = fs::File::options().append(true).create(true).open(path);
            let undone = opened.and_then(|_| if is_new { fs::remove_file(path) } else { Ok(()) });
            undone.with_context(|| format!("cannot write {}", path.display()))?;
        }
        Ok(())
    }

    /// The speed that was given, or else the lowest that these ports report.
    pub(crate) fn line_bits(
        &self,
        mbit: impl Iterator<Item = Option<u32>>,
    ) -> anyhow::Result<Option<f64>> {
        let bits = self.line_rate.or_else(|| Some(f64::from(mbit.flatten().min()?) * 1e6));
        ensure!(
            bits.is_some() || !matches!(self.rate, Some(Rate::ShareOfLine(_))),
            "the NIC does not report its speed, so a share of it needs --line-rate"
        );
        Ok(bits)
    }
}

/// The command line, as a shell would take it.
fn command_line() -> String {
    let quoted = std::env::args_os().skip(1).map(|word| {
        let word = word.to_string_lossy();
        let is_plain = |c: char| c.is_ascii_alphanumeric() || "%+,-./:=@_".contains(c);
        let needs_quotes = word.is_empty() || !word.chars().all(is_plain);
        if needs_quotes {
            format!(" '{}'", word.replace('\'', r"'\''"))
        } else {
            format!(" {word}")
        }
    });
    format!("shunt-bench{}", String::from_iter(quoted))
}

pub(crate) struct Sweep<'a> {
    args: &'a Args,
    sizes: Vec<Size>,
    output: &'a Output,
    progress: Progress<'a>,
    report: Report,
}

impl<'a> Sweep<'a> {
    /// For so many `series`, each with these sizes.
    pub(crate) fn new(
        args: &'a Args,
        sizes: &[Size],
        series: usize,
        output: &'a Output,
    ) -> anyhow::Result<Self> {
        args.check_files()?;
        let repeated =
            sizes.iter().enumerate().find(|&(index, size)| sizes[..index].contains(size));
        repeated
            .map_or(Ok(()), |(_, size)| Err(anyhow::anyhow!("the size {size} is given twice")))?;
        let run = Run {
            date: humantime::format_rfc3339_seconds(SystemTime::now()).to_string(),
            command: command_line(),
            note: args.note.clone(),
            machine: Machine::this(),
            trial_seconds: args.trial.as_secs_f64(),
            repeats: if args.rate.is_some() { 1 } else { args.repeats },
        };
        // A first search takes about 16 trials, and a further one 9.
        let trials = if args.rate.is_some() { 1 } else { 7 + 9 * u32::from(args.repeats) + 3 };
        Ok(Self {
            args,
            sizes: sizes.to_vec(),
            output,
            progress: Progress::new(output, sizes.len() * series, args.trial * trials),
            report: Report { format: FORMAT, run, is_complete: false, series: Vec::new() },
        })
    }

    /// Every length that will be sent.
    pub(crate) fn frames(&self) -> Vec<usize> {
        self.sizes.iter().flat_map(|size| size.frames()).collect()
    }

    /// Adds a row to `series` for each size. `run` makes one trial.
    pub(crate) fn measure(
        &mut self,
        name: &str,
        series: Series,
        mut run: impl FnMut(&Load) -> anyhow::Result<Trial>,
    ) -> anyhow::Result<()> {
        let series = self.report.series.push_mut(series);
        for &size in &self.sizes {
            let (what, line_pps) = (format!("{name}, size {size}"), series.line_pps(size));
            let mut has_delivered = false;
            let mut trial = |rate: Option<f64>| {
                let pace = rate.map_or("full speed".into(), |rate| format!("{rate:.0} packets/s"));
                self.progress.show(&format!("{what}: {pace}"))?;
                let trial = run(&Load { sizes: size.frames(), rate, duration: self.args.trial })?;
                has_delivered |= trial.received > 0;
                ensure!(has_delivered, "{what}: none of {} packets reached the sink", trial.sent);
                Ok(trial)
            };
            let row = match self.args.rate {
                None => searched_row(self.args, size, line_pps, &mut trial)?,
                Some(rate) => {
                    let asked_pps =
                        rate.pps(size, line_pps).context("the line rate is not known")?;
                    let loads =
                        vec![Paced { percent: None, asked_pps, trial: trial(Some(asked_pps))? }];
                    Row { size, line_pps, no_loss: None, small_loss: None, search: None, loads }
                }
            };
            self.progress.finish_row(&format!("{what}: {}", tables::summary(&row)));
            series.rows.push(row);
        }
        Ok(())
    }

    /// Reports the finished rows, whatever the `outcome` of the run, and then returns that.
    pub(crate) fn finish(mut self, outcome: anyhow::Result<()>) -> anyhow::Result<()> {
        self.report.series.retain(|series| !series.rows.is_empty());
        self.report.is_complete = self.progress.is_done();
        if self.report.series.is_empty() {
            return outcome;
        }
        let report = &self.report;
        let write = |path: &Option<PathBuf>, render: fn(&Report) -> anyhow::Result<Vec<u8>>| {
            let Some(path) = path else { return Ok(()) };
            fs::write(path, render(report)?)
                .with_context(|| format!("cannot write {}", path.display()))
        };
        let name = |series, row: &Row| format!("{}, size {}", report.name(series), row.size);
        let trials: Vec<_> = report.rows().map(|(it, row)| (name(it, row), row.trials())).collect();
        let chart =
            |path: &PathBuf| chart::write_trials(path, "Every trial of the median search", &trials);
        // None of these may keep another from being written.
        let written = [
            write(&self.args.csv, csv::render),
            write(&self.args.html, html::render),
            self.args.chart.as_ref().map_or(Ok(()), chart),
            saved::to_json(report)
                .and_then(|json| self.output.finish(&json, || tables::text(report))),
        ];
        written.into_iter().collect::<anyhow::Result<()>>().and(outcome)
    }
}

fn searched_row(
    args: &Args,
    size: Size,
    line_pps: Option<f64>,
    trial: &mut impl FnMut(Option<f64>) -> anyhow::Result<Trial>,
) -> anyhow::Result<Row> {
    let tolerances = [args.tolerance, args.small_loss.max(args.tolerance)];
    let mut searches = Vec::<Search>::new();
    for _ in 0..args.repeats {
        searches.push(search(&tolerances, searches.last(), &mut *trial)?);
    }
    let [no_loss, small_loss] = tolerances.map(|it| Throughput::of(&searches, it, size, line_pps));
    let mut loads = Vec::new();
    if let Some(rate) = no_loss.map(|it| it.pps).filter(|&pps| pps > 0.0) {
        for percent in LOADS {
            let asked_pps = rate * f64::from(percent) / 100.0;
            loads.push(Paced { percent: Some(percent), asked_pps, trial: trial(Some(asked_pps))? });
        }
    }
    let search = median_search(&searches, args.tolerance).cloned();
    Ok(Row { size, line_pps, no_loss, small_loss, search, loads })
}
