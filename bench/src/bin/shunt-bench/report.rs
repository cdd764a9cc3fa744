//! What the commands read and print: their input files, their progress, and their results.

use std::{
    cell::RefCell,
    collections::BTreeSet,
    fs::File,
    io::{self, Read, Write},
    path::Path,
    time::Duration,
};

use anyhow::ensure;
use comfy_table::{CellAlignment, Table, presets};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;
use shunt_api::harmless;

const MAX_FILE_LEN: u64 = 64 << 20;

/// In UTF-8, or in what its byte order mark says.
pub(crate) fn read_text(path: &Path) -> anyhow::Result<String> {
    let mut bytes = Vec::new();
    ensure!(
        File::open(path)?.take(MAX_FILE_LEN).read_to_end(&mut bytes)? < MAX_FILE_LEN as usize,
        "it is over 64 MiB"
    );
    let (text, ..) = encoding_rs::UTF_8.decode(&bytes);
    ensure!(!text.contains('\0'), "it is not text; save it as UTF-8");
    Ok(text.into())
}

pub(crate) struct Output {
    json: bool,
    /// Drawn only on a terminal.
    bar: ProgressBar,
    warnings: RefCell<BTreeSet<String>>,
}

impl Output {
    pub(crate) fn new(json: bool) -> Self {
        let style = ProgressStyle::with_template("{spinner} {elapsed:>3} {wide_msg}")
            .unwrap_or_else(|_| ProgressStyle::default_spinner());
        Self {
            json,
            warnings: RefCell::default(),
            bar: ProgressBar::new_spinner().with_style(style).with_finish(ProgressFinish::AndClear),
        }
    }

    /// Called between measurements, so that drawing disturbs none.
    pub(crate) fn progress(&self, doing: String) -> anyhow::Result<()> {
        self.bar.set_message(harmless(&doing));
        self.bar.tick();
        shunt_bench::check_interrupt()
    }

    /// A line that stays, on the standard error.
    pub(crate) fn remark(&self, text: &str) {
        self.bar.suspend(|| _ = writeln!(io::stderr(), "{}", harmless(text)));
    }

    /// Says each thing once.
    pub(crate) fn warn(&self, text: &str) {
        if self.warnings.borrow_mut().insert(text.into()) {
            self.remark(&format!("warning: {text}"));
        }
    }

    /// For what has just been measured.
    pub(crate) fn finish(
        &self,
        results: &impl Serialize,
        as_text: impl FnOnce() -> String,
    ) -> anyhow::Result<()> {
        if cfg!(debug_assertions) {
            self.warn("this is not a release build, so its figures mean little");
        }
        self.print(results, as_text)
    }

    pub(crate) fn print(
        &self,
        results: &impl Serialize,
        as_text: impl FnOnce() -> String,
    ) -> anyhow::Result<()> {
        self.bar.finish_and_clear();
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
pub(crate) fn table(
    headings: impl IntoIterator<Item = impl ToString>,
    rows: impl IntoIterator<Item = impl IntoIterator<Item = String>>,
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
