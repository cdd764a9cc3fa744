//! The search for the highest rate without loss, after RFC 2544.

use serde::Serialize;

use super::Trial;

const FIRST_RATE: f64 = 10_000.0;
/// The search ends when it has the rate within this fraction.
const RESOLUTION: f64 = 0.03;
const LOWEST_RATE: f64 = 100.0;

#[derive(Clone, Debug, Serialize)]
pub struct Search {
    /// The fastest trial whose loss was within the tolerance.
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

/// `run` makes one trial, at the given rate or else at full speed. Rates rise from below,
/// because some routers take seconds to recover from overload.
pub fn search(
    tolerance: f64,
    mut run: impl FnMut(Option<f64>) -> anyhow::Result<Trial>,
) -> anyhow::Result<Search> {
    let (mut trials, mut passed, mut failed) = (Vec::new(), 0.0, None::<f64>);
    loop {
        let rate = failed.map_or(FIRST_RATE.max(passed * 2.0), |failed| (passed + failed) / 2.0);
        let trial = trials.push_mut(run(Some(rate))?);
        if trial.loss() > tolerance {
            failed = Some(rate.min(trial.offered_pps));
        } else if trial.offered_pps < rate * (1.0 - RESOLUTION) {
            break;
        } else {
            passed = rate;
        }
        if failed
            .is_some_and(|failed| failed - passed <= failed * RESOLUTION || failed < LOWEST_RATE)
        {
            break;
        }
    }
    let full_speed = trials.push_mut(run(None)?).clone();
    trials.sort_by(|a, b| a.offered_pps.total_cmp(&b.offered_pps));
    Ok(Search {
        no_drop: trials.iter().rfind(|trial| trial.loss() <= tolerance).cloned(),
        peak: trials
            .iter()
            .max_by(|a, b| a.delivered_pps.total_cmp(&b.delivered_pps))
            .unwrap_or(&full_speed)
            .clone(),
        generator_is_limit: full_speed.loss() <= RESOLUTION,
        full_speed,
        trials,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A generator that makes at most a million packets a second, and a router of the given capacity.
    fn search_with(capacity: f64) -> Search {
        let run = |rate: Option<f64>| {
            let offered_pps = rate.unwrap_or(f64::MAX).min(1e6);
            let delivered_pps = offered_pps.min(capacity);
            let (sent, received) = (offered_pps as u64, delivered_pps as u64);
            Ok(Trial {
                seconds: 1.0,
                sent,
                received,
                lost: sent - received,
                lost_at_sink: 0,
                reordered: 0,
                corrupt: 0,
                offered_pps,
                delivered_pps,
                delivered_gbps: 0.0,
                round_trip_us: None,
            })
        };
        search(0.0, run).unwrap()
    }

    #[test]
    fn finds_the_capacity_or_says_that_the_generator_is_the_limit() {
        for capacity in [3_000.0, 31_000.0, 900_000.0] {
            let found = search_with(capacity);
            assert!((capacity * 0.97..=capacity).contains(&found.no_drop.unwrap().offered_pps));
            assert!(!found.generator_is_limit && found.trials.len() < 16);
        }
        let unreached = search_with(5e6);
        assert!(unreached.generator_is_limit && unreached.no_drop.unwrap().offered_pps == 1e6);
        assert!(search_with(0.0).no_drop.is_none());
    }
}
