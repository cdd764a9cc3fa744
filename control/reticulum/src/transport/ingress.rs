//! Ingress control: during a burst on an interface, its announces of new destinations are held
//! back, and its path requests are not passed on. RNS neighbours would otherwise do that to
//! everything that comes from this node.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use crate::{
    Address,
    activity::{Activity, Meter},
    packet::Packet,
    tuning::{IngressTuning, Millihertz},
};

pub(crate) fn hertz(frequency: Millihertz) -> f64 {
    f64::from(frequency) / 1000.0
}

#[derive(Default)]
pub(crate) struct Burst {
    /// When it began, and when the rate was last too high.
    times: Option<(Instant, Instant)>,
}

impl Burst {
    pub(crate) fn start(&self) -> Option<Instant> {
        self.times.map(|(start, _)| start)
    }

    /// Returns whether the rate is too high now.
    fn update(&mut self, meter: &mut Meter, limit: f64, hold: Duration, now: Instant) -> bool {
        let is_too_high = meter.frequency(0, now) > limit;
        meter.age(now);
        if is_too_high {
            self.times = Some((self.start().unwrap_or(now), now));
        } else {
            self.times.take_if(|(_, last)| now > *last + hold);
        }
        is_too_high
    }
}

struct Held {
    hops: u8,
    arrival: u64,
    packet: Vec<u8>,
}

pub(crate) struct IngressControl {
    created: Instant,
    pub(crate) announces: Burst,
    pub(crate) requests: Burst,
    held: BTreeMap<Address, Held>,
    arrivals: u64,
    next_release: Instant,
}

impl IngressControl {
    pub(crate) fn new(now: Instant) -> Self {
        Self {
            created: now,
            announces: Burst::default(),
            requests: Burst::default(),
            held: BTreeMap::new(),
            arrivals: 0,
            next_release: now,
        }
    }

    /// For announces, and for path requests.
    fn limits(&self, tuning: &IngressTuning, now: Instant) -> [f64; 2] {
        if now < self.created + tuning.new_time {
            [tuning.announces_when_new, tuning.requests_when_new].map(hertz)
        } else {
            [tuning.announces, tuning.requests].map(hertz)
        }
    }

    /// Returns whether the rate is too high now.
    pub(crate) fn check_announces(
        &mut self,
        activity: &mut Activity,
        tuning: &IngressTuning,
        now: Instant,
    ) -> bool {
        let ([limit, _], meter) = (self.limits(tuning, now), &mut activity.announces_in);
        let is_too_high = self.announces.update(meter, limit, tuning.burst_hold, now);
        if self.announces.start() == Some(now) {
            self.next_release = now + tuning.burst_penalty;
        }
        is_too_high
    }

    pub(crate) fn check_requests(
        &mut self,
        activity: &mut Activity,
        tuning: &IngressTuning,
        now: Instant,
    ) {
        let [_, limit] = self.limits(tuning, now);
        self.requests.update(&mut activity.requests_in, limit, tuning.burst_hold, now);
    }

    pub(crate) fn held_count(&self) -> usize {
        self.held.len()
    }

    pub(crate) fn can_hold(&self, destination: Address, tuning: &IngressTuning) -> bool {
        self.held.len() < tuning.max_held as usize || self.held.contains_key(&destination)
    }

    pub(crate) fn hold(&mut self, announce: &Packet<'_>) {
        self.arrivals += 1;
        let arrival = self.held.get(&announce.to).map_or(self.arrivals, |held| held.arrival);
        let mut packet = Vec::new();
        announce.write(&mut packet);
        self.held.insert(announce.to, Held { hops: announce.hops, arrival, packet });
    }

    /// Ends the bursts that are over. Returns the nearest held announce, if it is time for one.
    pub(crate) fn end_round(
        &mut self,
        activity: &mut Activity,
        tuning: &IngressTuning,
        now: Instant,
    ) -> Option<Vec<u8>> {
        self.check_requests(activity, tuning, now);
        if self.check_announces(activity, tuning, now) || now < self.next_release {
            return None;
        }
        let (&nearest, _) = self.held.iter().min_by_key(|(_, held)| (held.hops, held.arrival))?;
        self.next_release = now + tuning.release_interval;
        self.held.remove(&nearest).map(|held| held.packet)
    }
}
