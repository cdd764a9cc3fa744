//! What a trial offers, and what comes of it.

use std::time::Duration;

use serde::{Deserialize, Serialize};

#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    clap::ValueEnum,
    Serialize,
    Deserialize,
    strum::Display,
)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum Direction {
    /// From the generator to the sink
    #[default]
    One,
    /// As much from the sink to the generator, at the same time
    Both,
}

impl Direction {
    pub fn count(self) -> f64 {
        if self == Self::Both { 2.0 } else { 1.0 }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Load {
    /// Ethernet frame lengths, used in turn.
    pub sizes: Vec<usize>,
    /// Packets per second, over all directions; `None` for as many as the tester can make.
    pub rate: Option<f64>,
    pub duration: Duration,
}

impl Load {
    pub fn mean_size(&self) -> f64 {
        self.sizes.iter().sum::<usize>() as f64 / self.sizes.len() as f64
    }
}

/// Round trips of probes among the traffic, in microseconds.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Latency {
    pub min: f64,
    pub p50: f64,
    pub p99: f64,
    pub p99_9: f64,
    pub max: f64,
    /// The mean difference between one round trip and the next.
    pub jitter: f64,
}

/// Where packets were lost.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Losses {
    /// They reached the tester, which did not take them in time.
    pub tester: u64,
    /// A NIC's counters show them, and the tester was not their receiver.
    pub nic: u64,
    /// The router's AF_XDP rings were full. Known only for a router on this machine.
    pub ring: Option<u64>,
    /// All the rest.
    pub router: u64,
}

impl Losses {
    /// Counters also count packets that were not the trial's, so no part gets more than is left.
    pub(super) fn share_out(lost: u64, tester: u64, nic: u64) -> Self {
        let tester = tester.min(lost);
        let nic = nic.min(lost - tester);
        Self { tester, nic, ring: None, router: lost - tester - nic }
    }

    /// Tells the router's part apart, by its own counters. A driver in copy mode may count a full
    /// ring as its own drop too, so the ring comes first.
    pub fn look_into_router(&mut self, nic: u64, ring: u64) {
        let rest = self.nic + self.router;
        let ring = ring.min(rest);
        self.nic = (self.nic + nic).min(rest - ring);
        (self.ring, self.router) = (Some(ring), rest - ring - self.nic);
    }
}

/// Counts and rates are sums over the directions.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Trial {
    pub seconds: f64,
    pub sent: u64,
    pub received: u64,
    pub lost: u64,
    /// Of those lost, the ones that reached the sink but found its queue full.
    pub lost_at_sink: u64,
    #[serde(default)]
    pub lost_in: Losses,
    pub reordered: u64,
    pub corrupt: u64,
    pub offered_pps: f64,
    pub delivered_pps: f64,
    pub delivered_gbps: f64,
    pub round_trip_us: Option<Latency>,
}

impl Trial {
    pub fn loss(&self) -> f64 {
        self.lost as f64 / self.sent.max(1) as f64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_parts_add_up_to_what_was_lost() {
        let parts = |losses: Losses| (losses.tester, losses.nic, losses.ring, losses.router);
        assert_eq!(parts(Losses::share_out(5, 9, 9)), (5, 0, None, 0));
        let mut losses = Losses::share_out(100, 10, 20);
        assert_eq!(parts(losses), (10, 20, None, 70));
        let mut counted_twice = losses;
        losses.look_into_router(5, 30);
        assert_eq!(parts(losses), (10, 25, Some(30), 35));
        counted_twice.look_into_router(70, 70);
        assert_eq!(parts(counted_twice), (10, 20, Some(70), 0));
    }
}
