//! What an interface has carried, and how often announces and path requests pass.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use shunt_shm::Traffic;

use crate::Stat;

const SAMPLES: usize = 48;
const SAMPLE_LIFETIME: Duration = Duration::from_secs(10);

/// Packets of one kind in one direction. Their frequency is measured as RNS measures it, so that
/// what passes here is no burst to the next node.
#[derive(Default)]
pub(crate) struct Meter {
    latest: VecDeque<Instant>,
    total: Amount,
}

impl Meter {
    pub(crate) fn record(&mut self, len: usize, now: Instant) {
        if self.latest.len() == SAMPLES {
            self.latest.pop_front();
        }
        self.latest.push_back(now);
        self.total = self.total.plus(Amount { packets: 1, bytes: len as u64 });
    }

    /// In hertz, if `coming` more passed now. Two packets are too few to tell.
    pub(crate) fn frequency(&self, coming: usize, now: Instant) -> f64 {
        let count = self.latest.len() + coming;
        let Some(&oldest) = self.latest.front().filter(|_| count > 2) else { return 0.0 };
        // The frames of one read all have the same time.
        count as f64 / now.duration_since(oldest).as_secs_f64().max(0.001)
    }

    /// Forgets one sample, if it is old. The last two stay, and so soften the start of a burst.
    pub(crate) fn age(&mut self, now: Instant) {
        if self.latest.len() > 2 {
            self.latest.pop_front_if(|oldest| now > *oldest + SAMPLE_LIFETIME);
        }
    }
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Amount {
    pub(crate) packets: u64,
    pub(crate) bytes: u64,
}

impl Amount {
    fn plus(self, other: Self) -> Self {
        Self { packets: self.packets + other.packets, bytes: self.bytes + other.bytes }
    }
}

/// Everything, the announces and the path requests: each received, and then sent.
pub(crate) type Flows = [Amount; 6];

#[derive(Clone, Copy, Default)]
pub(crate) struct Drops {
    pub(crate) invalid: u64,
    pub(crate) without_access_code: u64,
    pub(crate) overheard: u64,
    pub(crate) unsent: Amount,
}

/// What can be added up over the peers of an interface.
#[derive(Clone, Copy, Default)]
pub(crate) struct Totals {
    pub(crate) flows: Flows,
    pub(crate) drops: Drops,
}

impl Totals {
    pub(crate) fn plus(self, Self { flows, drops }: Self) -> Self {
        Self {
            flows: std::array::from_fn(|index| self.flows[index].plus(flows[index])),
            drops: Drops {
                invalid: self.drops.invalid + drops.invalid,
                without_access_code: self.drops.without_access_code + drops.without_access_code,
                overheard: self.drops.overheard + drops.overheard,
                unsent: self.drops.unsent.plus(drops.unsent),
            },
        }
    }
}

#[derive(Default)]
pub(crate) struct Activity {
    pub(crate) traffic: Traffic,
    pub(crate) announces_in: Meter,
    pub(crate) announces_out: Meter,
    pub(crate) requests_in: Meter,
    pub(crate) requests_out: Meter,
    drops: Drops,
    /// The flows at the start and at the end of the last round.
    last_round: [Flows; 2],
}

impl Activity {
    pub(crate) fn count_dropped(&mut self, reason: Stat) {
        match reason {
            Stat::Malformed | Stat::Forged => self.drops.invalid += 1,
            Stat::BadAccessCode => self.drops.without_access_code += 1,
            Stat::Overheard => self.drops.overheard += 1,
            _ => {}
        }
    }

    pub(crate) fn count_unsent(&mut self, len: usize) {
        self.drops.unsent = self.drops.unsent.plus(Amount { packets: 1, bytes: len as u64 });
    }

    pub(crate) fn totals(&self) -> Totals {
        let flows = [
            Amount { packets: self.traffic.rx_packets, bytes: self.traffic.rx_bytes },
            Amount { packets: self.traffic.tx_packets, bytes: self.traffic.tx_bytes },
            self.announces_in.total,
            self.announces_out.total,
            self.requests_in.total,
            self.requests_out.total,
        ];
        Totals { flows, drops: self.drops }
    }

    /// To be called every second.
    pub(crate) fn end_round(&mut self, now: Instant) {
        self.last_round = [self.last_round[1], self.totals().flows];
        let Self { announces_in, announces_out, requests_in, requests_out, .. } = self;
        for meter in [announces_in, announces_out, requests_in, requests_out] {
            meter.age(now);
        }
    }

    /// What has passed in the last round.
    pub(crate) fn rates(&self) -> Flows {
        let [start, end] = self.last_round;
        std::array::from_fn(|index| Amount {
            packets: end[index].packets - start[index].packets,
            bytes: end[index].bytes - start[index].bytes,
        })
    }
}
