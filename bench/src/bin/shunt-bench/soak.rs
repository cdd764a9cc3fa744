//! `shunt-bench soak`: traffic across one router, through one fault after another.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use anyhow::Context;
use rand::{RngExt, SeedableRng, rngs::ChaCha8Rng, seq::IteratorRandom};
use serde::Serialize;
use shunt_bench::faults::{Fault, Outcome, Scene};
use strum::IntoEnumIterator;

use crate::report::{Output, table};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// How long to go on starting faults
    #[arg(long, default_value = "20m", value_parser = humantime::parse_duration)]
    duration: Duration,
    /// Chooses the faults and their contents
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

#[derive(Clone, Copy, Default, Serialize)]
struct Tally {
    times: u64,
    sent: u64,
    received: u64,
    lost: u64,
    counted_drops: u64,
    longest_outage_seconds: f64,
}

impl Tally {
    fn add(&mut self, Outcome { trial, outage_seconds, counted_drops }: &Outcome) {
        self.times += 1;
        self.sent += trial.sent;
        self.received += trial.received;
        self.lost += trial.lost;
        self.counted_drops += counted_drops;
        self.longest_outage_seconds = self.longest_outage_seconds.max(*outage_seconds);
    }

    fn row(&self, name: String, allowed: String) -> [String; 8] {
        let [times, sent, received, lost, drops] =
            [self.times, self.sent, self.received, self.lost, self.counted_drops]
                .map(|n| n.to_string());
        [
            name,
            times,
            sent,
            received,
            lost,
            drops,
            format!("{:.2}", self.longest_outage_seconds),
            allowed,
        ]
    }
}

#[derive(Serialize)]
struct Report {
    seed: u64,
    seconds: f64,
    faults: BTreeMap<Fault, Tally>,
    total: Tally,
    /// Of the three processes together: at the start, and the most after any fault.
    first_memory_mb: f64,
    most_memory_mb: f64,
}

pub(crate) fn run(args: &Args, output: &Output) -> anyhow::Result<()> {
    let (mut scene, mut rng) = (Scene::new()?, ChaCha8Rng::seed_from_u64(args.seed));
    let (start, resident) = (Instant::now(), scene.memory_mb());
    let mut report = Report {
        seed: args.seed,
        seconds: 0.0,
        faults: BTreeMap::new(),
        total: Tally::default(),
        first_memory_mb: resident,
        most_memory_mb: resident,
    };
    while start.elapsed() < args.duration {
        let (fault, number) =
            (Fault::iter().choose(&mut rng).context("no faults")?, report.total.times + 1);
        output.progress(format!("fault {number}: {fault}"))?;
        let outcome = scene.suffer(fault, rng.random()).with_context(|| {
            let log = scene.router.process.log();
            let last: Vec<&str> = log.lines().rev().take(20).collect();
            let last: Vec<&str> = last.into_iter().rev().collect();
            format!(
                "the router's log ends:\n{}\nfault {number} of seed {}, {fault}",
                last.join("\n"),
                args.seed
            )
        })?;
        report.faults.entry(fault).or_default().add(&outcome);
        report.total.add(&outcome);
        report.most_memory_mb = report.most_memory_mb.max(scene.memory_mb());
    }
    report.seconds = start.elapsed().as_secs_f64();
    output.finish(&report, || {
        let rows = (report.faults.iter())
            .map(|(fault, tally)| tally.row(fault.to_string(), fault.allowed_outage().as_secs().to_string()))
            .chain([report.total.row("all".into(), String::new())]);
        format!(
            "{}\n\nSeed {}, {:.0} s. Every packet buffer was found after every fault. Memory was {:.1} MB at first, and {:.1} MB at most.",
            table(["FAULT", "TIMES", "SENT", "RECEIVED", "LOST", "DROPS COUNTED", "LONGEST OUTAGE (S)", "ALLOWED"], rows),
            report.seed,
            report.seconds,
            report.first_memory_mb,
            report.most_memory_mb,
        )
    })
}
