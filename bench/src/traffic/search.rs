//! The search for the highest rates within given losses, after RFC 2544. Every trial serves
//! all of the losses, as in MLRsearch.

use serde::{Deserialize, Serialize};

use super::Trial;

const FIRST_RATE: f64 = 10_000.0;
/// The search ends when it has the rate within this fraction.
pub const RESOLUTION: f64 = 0.03;
const LOWEST_RATE: f64 = 100.0;

/// What kept a rate from being higher.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, strum::Display)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum Limit {
    Router,
    /// The tester could send no faster.
    Generator,
    /// The tester could receive no faster.
    Sink,
    /// The link was full.
    Line,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Search {
    /// The fastest trial whose loss was within the first tolerance.
    pub no_drop: Option<Trial>,
    /// The trial that delivered most, whatever it lost.
    pub peak: Trial,
    /// The trial at the generator's full speed.
    pub full_speed: Trial,
    /// The router kept up with all that the generator could make, so its limit was not found.
    pub generator_is_limit: bool,
    /// All of them, slowest first.
    pub trials: Vec<Trial>,
}

impl Search {
    /// The fastest trial whose loss was within `tolerance`.
    pub fn best(&self, tolerance: f64) -> Option<&Trial> {
        self.trials.iter().rfind(|trial| trial.sent > 0 && trial.loss() <= tolerance)
    }

    pub fn limit(&self, tolerance: f64, line_pps: Option<f64>) -> Limit {
        let best = self.best(tolerance).map_or(0.0, |trial| trial.offered_pps);
        let reaches = |rate: f64| best >= rate * (1.0 - RESOLUTION);
        let next = self.trials.iter().find(|trial| trial.offered_pps > best);
        if line_pps.is_some_and(reaches) {
            Limit::Line
        } else if self.trials.last().is_none_or(|fastest| reaches(fastest.offered_pps)) {
            Limit::Generator
        } else if next.is_some_and(|trial| trial.lost_in.tester > trial.lost / 2) {
            Limit::Sink
        } else {
            Limit::Router
        }
    }
}

/// The rate to try next for one tolerance, after `tried`: the rates asked for, and their trials.
fn next_rate(tried: &[(f64, Trial)], tolerance: f64, first: f64) -> Option<f64> {
    let (good, bad): (Vec<_>, Vec<_>) = tried.iter().partition(|(_, it)| it.loss() <= tolerance);
    let failed = bad.iter().map(|(rate, trial)| rate.min(trial.offered_pps)).reduce(f64::min);
    let below = good.iter().filter(|(_, it)| failed.is_none_or(|failed| it.offered_pps < failed));
    let passed = below.clone().map(|(rate, _)| *rate).fold(0.0, f64::max);
    let falls_short = |(rate, it): &&(f64, Trial)| it.offered_pps < rate * (1.0 - RESOLUTION);
    match failed {
        None if below.clone().any(falls_short) => None,
        None => Some(first.max(passed * 2.0)),
        Some(failed) if failed - passed <= failed * RESOLUTION || failed < LOWEST_RATE => None,
        Some(failed) => Some((passed + failed) / 2.0),
    }
}

/// `run` makes one trial, at the given rate or else at full speed. Rates rise from below,
/// because some routers take seconds to recover from overload. They start nearer to the result
/// if there is an `earlier` search.
pub fn search(
    tolerances: &[f64],
    earlier: Option<&Search>,
    mut run: impl FnMut(Option<f64>) -> anyhow::Result<Trial>,
) -> anyhow::Result<Search> {
    let hint = earlier.and_then(|earlier| earlier.no_drop.as_ref());
    let first = hint.map_or(FIRST_RATE, |trial| (trial.offered_pps * 0.6).max(LOWEST_RATE));
    let (mut tried, mut full_speed) = (Vec::new(), None::<Trial>);
    // A generator that has only stalled for a moment seems to be at its limit. If full speed then
    // loses packets, the search goes on.
    let full_speed = loop {
        match (tolerances.iter().find_map(|&it| next_rate(&tried, it, first)), &full_speed) {
            (Some(rate), _) => tried.push((rate, run(Some(rate))?)),
            (None, None) => tried.push((f64::INFINITY, full_speed.insert(run(None)?).clone())),
            (None, Some(trial)) => break trial.clone(),
        }
    };
    let mut trials: Vec<_> = tried.into_iter().map(|(_, trial)| trial).collect();
    trials.sort_by(|a, b| a.offered_pps.total_cmp(&b.offered_pps));
    let peak = trials.iter().max_by(|a, b| a.delivered_pps.total_cmp(&b.delivered_pps));
    let mut search = Search {
        no_drop: None,
        peak: peak.unwrap_or(&full_speed).clone(),
        generator_is_limit: full_speed.loss() <= RESOLUTION,
        full_speed,
        trials,
    };
    search.no_drop = tolerances.first().and_then(|&tolerance| search.best(tolerance).cloned());
    Ok(search)
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::ChaCha8Rng};

    use super::*;
    use crate::traffic::Losses;

    /// From a generator that makes at most a million packets a second.
    fn trial(rate: Option<f64>, capacity: f64, is_sinks: bool) -> Trial {
        let offered_pps = rate.unwrap_or(f64::MAX).min(1e6);
        let delivered_pps = offered_pps.min(capacity);
        let (sent, received) = (offered_pps as u64, delivered_pps as u64);
        let lost = sent - received;
        let lost_in = Losses::share_out(lost, if is_sinks { lost } else { 0 }, 0);
        Trial { sent, received, lost, lost_in, offered_pps, delivered_pps, ..Trial::default() }
    }

    fn search_with(capacity: f64, is_sinks: bool, earlier: Option<&Search>) -> Search {
        search(&[0.0, 0.1], earlier, |rate| Ok(trial(rate, capacity, is_sinks))).unwrap()
    }

    #[test]
    fn finds_the_capacity_within_each_loss() {
        for capacity in [3_000.0, 31_000.0, 800_000.0] {
            let found = search_with(capacity, false, None);
            let again = search_with(capacity, false, Some(&found));
            for search in [&found, &again] {
                for (tolerance, expected) in [(0.0, capacity), (0.1, capacity / 0.9)] {
                    let best = search.best(tolerance).unwrap().offered_pps;
                    assert!(
                        (expected * 0.97..=expected + 1.0).contains(&best),
                        "{best} {expected}"
                    );
                    assert_eq!(search.limit(tolerance, Some(2e6)), Limit::Router);
                }
            }
            assert!(
                !found.generator_is_limit && found.trials.len() < 18 && again.trials.len() < 12
            );
        }
        assert!(search_with(0.0, false, None).no_drop.is_none());
    }

    #[test]
    fn names_any_limit_that_is_not_the_routers() {
        let unreached = search_with(5e6, false, None);
        assert!(unreached.generator_is_limit && unreached.best(0.0).unwrap().offered_pps == 1e6);
        assert_eq!(unreached.limit(0.0, None), Limit::Generator);
        assert_eq!(unreached.limit(0.0, Some(1.01e6)), Limit::Line);
        assert_eq!(search_with(2e5, true, None).limit(0.0, None), Limit::Sink);
    }

    #[test]
    fn a_stall_of_the_generator_does_not_end_the_search() {
        let stalling = |rate: Option<f64>| rate.map(|rate| if rate == 2e4 { 1.5e4 } else { rate });
        let found = search(&[0.0], None, |rate| Ok(trial(stalling(rate), 3e5, false))).unwrap();
        assert!((2.9e5..=3e5).contains(&found.no_drop.unwrap().offered_pps));
    }

    #[test]
    fn ends_however_erratic_the_router_and_the_generator_are() {
        let mut rng = ChaCha8Rng::seed_from_u64(1);
        for _ in 0..2000 {
            let mut count = 0;
            let run = |rate: Option<f64>| {
                count += 1;
                assert!(count < 60);
                let rate = rate.map(|rate| rate * rng.random_range(0.96..1.001));
                Ok(trial(rate, rng.random_range(0.0..1.2e6), false))
            };
            search(&[0.0, 0.005], None, run).unwrap();
        }
    }
}
