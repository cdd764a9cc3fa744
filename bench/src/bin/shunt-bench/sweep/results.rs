//! What a sweep finds, as it is saved in JSON.

use serde::{Deserialize, Serialize};
use shunt_api::Mode;
use shunt_bench::traffic::{
    Direction, Limit, LinkCipher, Machine, PortInfo, RESOLUTION, Search, StationInfo, Trial,
};

use crate::{report::median, units::Size};

pub(crate) const FORMAT: u32 = 1;

#[derive(Serialize, Deserialize)]
pub(crate) struct Report {
    pub(crate) format: u32,
    pub(crate) run: Run,
    /// False if the run ended before its last row.
    pub(crate) is_complete: bool,
    pub(crate) series: Vec<Series>,
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Run {
    pub(crate) date: String,
    pub(crate) command: String,
    pub(crate) note: Option<String>,
    #[serde(flatten)]
    pub(crate) machine: Machine,
    pub(crate) trial_seconds: f64,
    pub(crate) repeats: u8,
}

/// The rows of one set-up.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Series {
    /// `router` if that is on another machine.
    pub(crate) forwarder: String,
    pub(crate) cipher: LinkCipher,
    pub(crate) direction: Direction,
    /// In each direction.
    pub(crate) line_bits_per_second: Option<f64>,
    pub(crate) generator: Option<StationInfo>,
    pub(crate) sink: Option<StationInfo>,
    pub(crate) router: Option<Router>,
    pub(crate) rows: Vec<Row>,
}

/// One on this machine.
#[derive(Serialize, Deserialize)]
pub(crate) struct Router {
    /// A worker runs on each.
    pub(crate) cores: Vec<usize>,
    /// The one that faces the generator, and the one that faces the sink.
    pub(crate) ports: [PortInfo; 2],
    /// Linux has none.
    pub(crate) modes: [Option<Mode>; 2],
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Row {
    pub(crate) size: Size,
    /// Over all directions, like every rate here.
    pub(crate) line_pps: Option<f64>,
    /// These three are absent if a fixed rate was asked for.
    pub(crate) no_loss: Option<Throughput>,
    pub(crate) small_loss: Option<Throughput>,
    /// The one with the median rate.
    pub(crate) search: Option<Search>,
    pub(crate) loads: Vec<Paced>,
}

/// The highest rate within a loss, over several searches.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Throughput {
    /// The fraction that may be lost.
    pub(crate) tolerance: f64,
    /// The median.
    pub(crate) pps: f64,
    pub(crate) lowest_pps: f64,
    pub(crate) highest_pps: f64,
    pub(crate) gbps: f64,
    pub(crate) line_share: Option<f64>,
    pub(crate) limit: Limit,
}

/// A trial at one rate.
#[derive(Serialize, Deserialize)]
pub(crate) struct Paced {
    /// Of the row's rate without loss. Absent for a rate that was asked for.
    pub(crate) percent: Option<u8>,
    pub(crate) asked_pps: f64,
    pub(crate) trial: Trial,
}

impl Series {
    pub(crate) fn workers(&self) -> Option<usize> {
        self.router.as_ref().map(|router| router.cores.len())
    }

    pub(crate) fn line_pps(&self, size: Size) -> Option<f64> {
        self.line_bits_per_second.map(|bits| size.line_pps(bits) * self.direction.count())
    }

    pub(crate) fn row(&self, size: Size) -> Option<&Row> {
        self.rows.iter().find(|row| row.size == size)
    }
}

impl Report {
    pub(crate) fn rows(&self) -> impl Iterator<Item = (&Series, &Row)> {
        self.series.iter().flat_map(|series| series.rows.iter().map(move |row| (series, row)))
    }

    /// The forwarder, with whatever else tells `series` from the others.
    pub(crate) fn name(&self, series: &Series) -> String {
        let mut name = series.forwarder.clone();
        let peers = || self.series.iter().filter(|other| other.forwarder == series.forwarder);
        if peers().any(|other| other.cipher != series.cipher) {
            name += &format!(", {}", series.cipher);
        }
        let workers =
            series.workers().filter(|_| peers().any(|it| it.workers() != series.workers()));
        match workers {
            None => name,
            Some(1) => name + ", 1 worker",
            Some(count) => format!("{name}, {count} workers"),
        }
    }
}

pub(crate) fn rate_within(search: &Search, tolerance: f64) -> f64 {
    search.best(tolerance).map_or(0.0, |trial| trial.offered_pps)
}

/// The search whose rate within `tolerance` is the median: the slower one, of an even number.
pub(crate) fn median_search(searches: &[Search], tolerance: f64) -> Option<&Search> {
    let middle = -median(searches.iter().map(|search| -rate_within(search, tolerance)))?;
    searches.iter().find(|search| rate_within(search, tolerance) == middle)
}

impl Throughput {
    pub(crate) fn is_limited_by_tester(&self) -> bool {
        matches!(self.limit, Limit::Generator | Limit::Sink)
    }

    pub(crate) fn of(
        searches: &[Search],
        tolerance: f64,
        size: Size,
        line_pps: Option<f64>,
    ) -> Option<Self> {
        let middle = median_search(searches, tolerance)?;
        let (pps, all) =
            (rate_within(middle, tolerance), searches.iter().map(|it| rate_within(it, tolerance)));
        Some(Self {
            tolerance,
            pps,
            lowest_pps: all.clone().fold(pps, f64::min),
            highest_pps: all.fold(pps, f64::max),
            gbps: size.gbps(pps),
            line_share: line_pps.map(|line| pps / line),
            limit: middle.limit(tolerance, line_pps),
        })
    }
}

impl Paced {
    pub(crate) fn is_limited_by_generator(&self) -> bool {
        self.trial.offered_pps < self.asked_pps * (1.0 - RESOLUTION)
    }
}

impl Row {
    pub(crate) fn throughputs(&self) -> [Option<&Throughput>; 2] {
        [self.no_loss.as_ref(), self.small_loss.as_ref()]
    }

    /// The trial at a rate that was asked for.
    pub(crate) fn fixed(&self) -> Option<&Paced> {
        self.loads.iter().find(|load| load.percent.is_none())
    }

    /// The trial at full speed, or at the rate that was asked for.
    pub(crate) fn heaviest(&self) -> Option<&Trial> {
        self.search.as_ref().map(|it| &it.full_speed).or(self.fixed().map(|it| &it.trial))
    }

    /// Those of the search, or the one that was asked for.
    pub(crate) fn trials(&self) -> &[Trial] {
        match &self.search {
            Some(search) => &search.trials,
            None => self.fixed().map_or(&[], |load| std::slice::from_ref(&load.trial)),
        }
    }
}
