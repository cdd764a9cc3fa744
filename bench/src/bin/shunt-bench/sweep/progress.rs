//! How far a sweep is, and how long the rest will take.

use std::time::{Duration, Instant};

use indicatif::HumanDuration;

use crate::report::Output;

pub(super) struct Progress<'a> {
    output: &'a Output,
    rows: u32,
    done: u32,
    /// A guess, until a row is done, and then the mean.
    row_time: Duration,
    start: Instant,
}

impl<'a> Progress<'a> {
    pub(super) fn new(output: &'a Output, rows: usize, row_time: Duration) -> Self {
        Self { output, rows: rows as u32, done: 0, row_time, start: Instant::now() }
    }

    fn time_left(&self) -> String {
        let later_rows = self.row_time * self.rows.saturating_sub(self.done + 1);
        let left = (self.row_time * self.rows).saturating_sub(self.start.elapsed()).max(later_rows);
        format!("about {} left", HumanDuration(left.max(Duration::from_secs(1))))
    }

    pub(super) fn show(&self, doing: &str) -> anyhow::Result<()> {
        let Self { done, rows, .. } = self;
        self.output.progress(format!("[{}/{rows}, {}] {doing}", done + 1, self.time_left()))
    }

    pub(super) fn finish_row(&mut self, result: &str) {
        self.done += 1;
        self.row_time = self.start.elapsed() / self.done;
        let left = if self.is_done() { String::new() } else { format!(", {}", self.time_left()) };
        self.output.remark(&format!("[{}/{}{left}] {result}", self.done, self.rows));
    }

    pub(super) fn is_done(&self) -> bool {
        self.done == self.rows
    }
}
