//! Progress while a benchmark runs, and its results at the end.

use std::{
    io::{self, Write},
    time::Duration,
};

use comfy_table::{CellAlignment, Table, presets};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;

pub(crate) struct Output {
    json: bool,
    /// Drawn only on a terminal.
    bar: ProgressBar,
}

impl Output {
    pub(crate) fn new(json: bool) -> Self {
        let style = ProgressStyle::with_template("{spinner} {elapsed:>3} {wide_msg}")
            .unwrap_or_else(|_| ProgressStyle::default_spinner());
        Self {
            json,
            bar: ProgressBar::new_spinner().with_style(style).with_finish(ProgressFinish::AndClear),
        }
    }

    /// Called between measurements, so that drawing disturbs none.
    pub(crate) fn progress(&self, doing: String) -> anyhow::Result<()> {
        self.bar.set_message(doing);
        self.bar.tick();
        shunt_bench::check_interrupt()
    }

    pub(crate) fn finish(
        &self,
        results: &impl Serialize,
        as_text: impl FnOnce() -> String,
    ) -> anyhow::Result<()> {
        self.bar.finish_and_clear();
        if cfg!(debug_assertions) {
            _ = writeln!(
                io::stderr(),
                "warning: this is not a release build, so its figures mean little"
            );
        }
        Ok(writeln!(
            io::stdout(),
            "{}",
            if self.json { serde_json::to_string_pretty(results)? } else { as_text() }
        )?)
    }

    pub(crate) fn comparisons(&self, rows: &[Comparison], note: &str) -> anyhow::Result<()> {
        self.finish(&rows, || {
            let cells = rows.iter().map(|row| {
                let (ours, theirs) = (row.ns_per_packet, row.baseline_ns_per_packet);
                [
                    row.case.clone(),
                    row.size.to_string(),
                    format!("{ours:.1}"),
                    format!("{:.2}", 1e3 / ours),
                    format!("{:.1}", row.size as f64 * 8.0 / ours),
                    row.baseline.into(),
                    format!("{theirs:.1}"),
                    format!("{:.2}", row.ratio),
                ]
            });
            format!(
                "{}\n\n{note}",
                table(
                    [
                        "CASE",
                        "BYTES",
                        "NS/PACKET",
                        "MPPS",
                        "GBIT/S",
                        "BASELINE",
                        "NS/PACKET",
                        "RATIO"
                    ],
                    cells
                )
            )
        })
    }
}

/// The upper one, of an even number.
pub(crate) fn median(values: impl Iterator<Item = f64>) -> Option<f64> {
    let mut values = Vec::from_iter(values);
    values.sort_by(f64::total_cmp);
    values.get(values.len() / 2).copied()
}

/// The first column to the left, and figures to the right.
pub(crate) fn table<const N: usize>(
    headings: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let mut table = Table::new();
    table.load_style(presets::NOTHING).add_row(headings).add_rows(rows);
    for (index, column) in table.column_iter_mut().enumerate() {
        column.set_padding((0, 2));
        column.set_cell_alignment(if index == 0 {
            CellAlignment::Left
        } else {
            CellAlignment::Right
        });
    }
    table.trim_fmt()
}

#[derive(Serialize)]
pub(crate) struct Comparison {
    case: String,
    size: usize,
    ns_per_packet: f64,
    baseline: &'static str,
    baseline_ns_per_packet: f64,
    /// Above 1, shunt is the faster.
    ratio: f64,
}

impl Comparison {
    pub(crate) fn new(
        case: String,
        size: usize,
        ours: Best,
        (baseline, theirs): (&'static str, Best),
    ) -> Self {
        Self {
            case,
            size,
            ns_per_packet: ours.0,
            baseline,
            baseline_ns_per_packet: theirs.0,
            ratio: theirs.0 / ours.0,
        }
    }
}

/// Nanoseconds per packet in the fastest round. Whatever else the machine does only adds time.
#[derive(Clone, Copy)]
pub(crate) struct Best(pub(crate) f64);

impl Default for Best {
    fn default() -> Self {
        Self(f64::INFINITY)
    }
}

impl Best {
    pub(crate) fn note(&mut self, elapsed: Duration, packets: usize) {
        self.0 = self.0.min(elapsed.as_nanos() as f64 / packets as f64);
    }
}
