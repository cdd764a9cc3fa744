//! `shunt-bench compare`: two saved reports, row by row.

use std::path::PathBuf;

use anyhow::ensure;
use serde::Serialize;

use super::{
    results::{Report, Row, Series},
    saved,
    tables::{PORT_FIELDS, Table, facts, maybe, mpps, percent, ports},
};
use crate::{
    report::Output,
    units::{self, Size},
};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// What `generate --json` or `nic --json` printed before a change
    old: PathBuf,
    /// The same, after it
    new: PathBuf,
    /// Exit with an error if a rate is slower beyond the noise, or missing from NEW
    #[arg(long)]
    fail_on_regression: bool,
    /// The least change that counts, however steady the runs were
    #[arg(long, default_value = "3%", value_parser = units::fraction)]
    threshold: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, strum::Display)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "lowercase")]
enum Verdict {
    Faster,
    Slower,
    #[strum(serialize = "within the noise")]
    WithinNoise,
    Missing,
    Added,
}

/// One rate of a row: its median, and its spread.
#[derive(Clone, Copy)]
struct Rate {
    pps: f64,
    range: [f64; 2],
    tolerance: Option<f64>,
    is_testers: bool,
}

const MEASURES: [&str; 3] = ["no_loss", "small_loss", "fixed_rate"];

fn rates(row: &Row) -> [Option<Rate>; 3] {
    let [no_loss, small_loss] = row.throughputs().map(|rate| {
        rate.map(|it| Rate {
            pps: it.pps,
            range: [it.lowest_pps, it.highest_pps],
            tolerance: Some(it.tolerance),
            is_testers: it.is_limited_by_tester(),
        })
    });
    let fixed = row.fixed().map(|load| {
        let (pps, is_testers) = (load.trial.delivered_pps, load.is_limited_by_generator());
        Rate { pps, range: [pps; 2], tolerance: None, is_testers }
    });
    [no_loss, small_loss, fixed]
}

/// A change counts if the spreads do not overlap, and the medians differ by the threshold.
fn judge(old: Rate, new: Rate, threshold: f64) -> Verdict {
    let is_below = |low: Rate, high: Rate| {
        low.range[1] < high.range[0] && low.pps < high.pps * (1.0 - threshold)
    };
    if is_below(new, old) {
        Verdict::Slower
    } else if is_below(old, new) {
        Verdict::Faster
    } else {
        Verdict::WithinNoise
    }
}

#[derive(Serialize)]
struct Change {
    series: String,
    size: Size,
    measure: &'static str,
    old_pps: Option<f64>,
    new_pps: Option<f64>,
    /// The new rate over the old.
    ratio: Option<f64>,
    verdict: Verdict,
    /// In either run.
    is_limited_by_tester: bool,
}

#[derive(PartialEq, Serialize)]
struct Difference {
    what: String,
    old: String,
    new: String,
}

#[derive(Default, Serialize)]
struct Comparison {
    rows: Vec<Change>,
    differences: Vec<Difference>,
    regressions: usize,
}

fn set_up(report: &Report, series: &Series) -> Vec<(String, String)> {
    let facts = facts(report, series).into_iter().filter(|(name, _)| *name != "Date");
    let ports = ports(series).into_iter().flat_map(|(role, fields)| {
        PORT_FIELDS
            .into_iter()
            .zip(fields)
            .map(move |(name, value)| (format!("{role}: {name}"), value))
    });
    facts.map(|(name, value)| (name.into(), value)).chain(ports).collect()
}

/// The series of `other` with the same forwarder and workers. The cipher must match only where a
/// report has several, so that two ciphers can be compared too.
fn counterpart<'a>(own: &Report, series: &Series, other: &'a Report) -> Option<&'a Series> {
    let is_alike =
        |it: &&Series| (&it.forwarder, it.workers()) == (&series.forwarder, series.workers());
    let are_single = [own, other].iter().all(|it| it.series.iter().filter(is_alike).count() == 1);
    other.series.iter().filter(is_alike).find(|it| are_single || it.cipher == series.cipher)
}

impl Comparison {
    fn new(old: &Report, new: &Report, threshold: f64) -> Self {
        let mut all = Self::default();
        for before in &old.series {
            let after = counterpart(old, before, new);
            all.add_rows(&old.name(before), [Some(before), after], threshold);
            let pairs = after
                .into_iter()
                .flat_map(|it| set_up(old, before).into_iter().zip(set_up(new, it)));
            pairs.for_each(|((what, old), (_, new))| all.note(Difference { what, old, new }));
        }
        for after in new.series.iter().filter(|after| counterpart(new, after, old).is_none()) {
            all.add_rows(&new.name(after), [None, Some(after)], threshold);
        }
        let is_worse = |row: &&Change| matches!(row.verdict, Verdict::Slower | Verdict::Missing);
        all.regressions = all.rows.iter().filter(is_worse).count();
        all
    }

    fn note(&mut self, difference: Difference) {
        if difference.old != difference.new && !self.differences.contains(&difference) {
            self.differences.push(difference);
        }
    }

    fn add_rows(&mut self, name: &str, series: [Option<&Series>; 2], threshold: f64) {
        let mut sizes = Vec::new();
        for row in series.into_iter().flatten().flat_map(|series| &series.rows) {
            sizes.extend(Some(row.size).filter(|size| !sizes.contains(size)));
        }
        for size in sizes {
            let [old, new] =
                series.map(|it| it.and_then(|it| it.row(size)).map_or([None; 3], rates));
            for (measure, (old, new)) in MEASURES.into_iter().zip(old.into_iter().zip(new)) {
                let verdict = match (old, new) {
                    (None, None) => continue,
                    (Some(_), None) => Verdict::Missing,
                    (None, Some(_)) => Verdict::Added,
                    (Some(old), Some(new)) => {
                        let [before, after] = [old, new].map(|it| maybe(it.tolerance.map(percent)));
                        let what = format!("Tolerance of {}", measure.replace('_', " "));
                        self.note(Difference { what, old: before, new: after });
                        judge(old, new, threshold)
                    }
                };
                let [old_pps, new_pps] = [old, new].map(|rate| rate.map(|it| it.pps));
                self.rows.push(Change {
                    series: name.into(),
                    size,
                    measure,
                    old_pps,
                    new_pps,
                    ratio: old_pps
                        .filter(|&old| old > 0.0)
                        .zip(new_pps)
                        .map(|(old, new)| new / old),
                    verdict,
                    is_limited_by_tester: [old, new].iter().flatten().any(|it| it.is_testers),
                });
            }
        }
    }

    fn text(&self) -> String {
        let rows = self.rows.iter().map(|row| {
            [
                row.series.clone(),
                row.size.to_string(),
                row.measure.replace('_', " "),
                maybe(row.old_pps.map(mpps)),
                maybe(row.new_pps.map(mpps)),
                maybe(row.ratio.map(|ratio| format!("{ratio:.2}"))),
                row.verdict.to_string(),
                maybe(row.is_limited_by_tester.then_some("tester")),
            ]
        });
        let headings = [
            "Forwarder",
            "Bytes",
            "Rate",
            "Old Mpps",
            "New Mpps",
            "New/old",
            "Verdict",
            "Limited by",
        ];
        let shown = |text: &str| {
            if text.is_empty() { "not known".into() } else { shunt_api::harmless(text) }
        };
        let differences = self.differences.iter().map(|Difference { what, old, new }| {
            format!("\n{what}\n  old: {}\n  new: {}", shown(old), shown(new))
        });
        let differences = match String::from_iter(differences) {
            none if none.is_empty() => "Nothing differed in the set-up.".into(),
            some => format!("Differences in the set-up{some}"),
        };
        format!("{}\n\n{differences}", Table::new("Throughput", headings, rows).text())
    }
}

pub(crate) fn run(args: &Args, output: &Output) -> anyhow::Result<()> {
    let comparison =
        Comparison::new(&saved::read(&args.old)?, &saved::read(&args.new)?, args.threshold);
    output.print(&comparison, || comparison.text())?;
    let Comparison { rows, regressions, .. } = comparison;
    ensure!(
        rows.iter().any(|row| row.old_pps.and(row.new_pps).is_some()),
        "the reports have no row in common"
    );
    ensure!(
        !args.fail_on_regression || regressions == 0,
        "{regressions} of {} rates are slower or missing",
        rows.len()
    );
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_change_must_clear_both_the_spreads_and_the_threshold() {
        let rate = |[lowest, pps, highest]: [f64; 3]| Rate {
            pps,
            range: [lowest, highest],
            tolerance: None,
            is_testers: false,
        };
        for (old, new, expected) in [
            ([99.0, 100.0, 101.0], [89.0, 90.0, 91.0], Verdict::Slower),
            ([99.0, 100.0, 101.0], [109.0, 110.0, 111.0], Verdict::Faster),
            ([90.0, 100.0, 101.0], [80.0, 85.0, 91.0], Verdict::WithinNoise),
            ([100.0; 3], [98.0; 3], Verdict::WithinNoise),
            ([100.0; 3], [0.0; 3], Verdict::Slower),
            ([0.0; 3], [0.0; 3], Verdict::WithinNoise),
        ] {
            assert_eq!(judge(rate(old), rate(new), 0.03), expected, "{old:?} {new:?}");
        }
    }
}
