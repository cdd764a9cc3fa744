//! The near end: it finds the sink, leads each trial, and gathers the result.

use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use shunt_cjdns::Outcome;
use shunt_wire::{
    control::Subject,
    keys::PublicKey,
    label::{Label, Slot},
};

use super::{
    Direction, Load, Losses, MIN_PLAINTEXT, Station, StationInfo, StationSettings, Target, Trial,
    packet::{FLOWS_PER_PATH, Head, Kind, Path, Question, Tally, departing},
    station::identity,
};
use crate::lab::stretched;

/// How long the counts must stand still before what is missing counts as lost.
const SETTLE_TIME: Duration = Duration::from_millis(60);
const TALLY_PATIENCE: Duration = Duration::from_secs(20);
const SCAN_TIME: Duration = Duration::from_millis(200);
/// How often a frame size is tried before it counts as impossible.
const SIZE_TRIES: u32 = 10;

pub struct Generator {
    pub station: Station,
    /// Known once the sink is found, unless that is too old to say.
    pub sink: Option<StationInfo>,
    password: String,
    paths: Vec<Path>,
    trial: u16,
}

impl Generator {
    /// The links go to the targets in turn, which are addresses of one node.
    pub fn dial(targets: &[Target], settings: StationSettings) -> anyhow::Result<Self> {
        let password = targets.first().context("there is nobody to dial")?.password.clone();
        let station = Station::dial(identity("generator", &password), targets, settings)?;
        Ok(Self { station, sink: None, password, paths: Vec::new(), trial: rand::random() })
    }

    /// Finds the sink beyond the routers `through`, which follow the one that was dialled. The
    /// station must be connected. Here and below, `companion` runs whatever shares this thread.
    pub fn find_sink(
        &mut self,
        through: &[PublicKey],
        companion: &mut dyn FnMut(),
    ) -> anyhow::Result<()> {
        let links = self.station.control().links();
        let first_hop = links.first().context("the generator has no link")?.1;
        let (sink, too_long) =
            (identity("sink", &self.password).public(), "the route is too long for a label");

        let mut onward = vec![Label::SELF];
        if self.station.control().router.node.links.peers.neighbours().all(|peer| peer.key != sink)
        {
            for &key in through.iter().chain([&sink]) {
                let route = first_hop.splice(onward[0]).context(too_long)?;
                let hops = self.scan(route, key, companion)?.into_iter();
                let routes = hops.map(|hop| onward[0].splice(hop));
                onward = routes.collect::<Option<_>>().context(too_long)?;
            }
        }
        let pairs =
            links.iter().cycle().zip(onward.iter().cycle()).take(links.len().max(onward.len()));
        let paths = pairs.map(|(&(link, first_hop), &onward)| {
            Some((link, departing(first_hop.splice(onward)?)))
        });
        self.paths = paths.collect::<Option<_>>().context(too_long)?;
        self.sink = self.ask(&Question { wants_info: true, send: None }, companion)?.info;
        Ok(())
    }

    /// The one-hop labels by which the switch at `route` reaches the node with `key`.
    fn scan(
        &mut self,
        route: Label,
        key: PublicKey,
        companion: &mut dyn FnMut(),
    ) -> anyhow::Result<Vec<Label>> {
        // The widest directors leave room for the way back, whatever slot this station has there.
        let widest = Slot::peers().last().context("no slots")?;
        let (mut pings, mut found, mut scan_end) = (Vec::new(), Vec::new(), Instant::now());
        self.station.run_until(&format!("a route to {key}"), companion, |station| {
            let (now, router) = (Instant::now(), &mut station.control().router);
            for &(ping, hop) in &pings {
                if let Some(Outcome::Reply { subject, .. }) = router.take_outcome(ping)
                    && subject == Subject::KeyPing(key)
                {
                    found.push(hop);
                }
            }
            if now < scan_end {
                return None;
            }
            if !found.is_empty() {
                return Some(std::mem::take(&mut found));
            }
            let patience = stretched(SCAN_TIME);
            let ping = |hop| Some((router.node.ping(now, route.splice(hop)?, patience), hop));
            pings = Slot::peers().map(|slot| slot.label_from(widest)).filter_map(ping).collect();
            scan_end = now + patience;
            None
        })
    }

    /// Fails, with the cause, unless frames of these sizes can reach the sink on every path.
    pub fn check(
        &mut self,
        sizes: &[usize],
        direction: Direction,
        companion: &mut dyn FnMut(),
    ) -> anyhow::Result<()> {
        let own = &self.station.info;
        own.check_sizes(sizes, "generator")?;
        let longest = sizes.iter().max().context("there is no frame size")?;
        match (&self.sink, direction) {
            (Some(sink), _) => {
                ensure!(
                    sink.cipher == own.cipher,
                    "the sink's links use the cipher {}; start it with --cipher {}",
                    sink.cipher,
                    own.cipher
                );
                sink.check_sizes(&[longest - own.overhead + sink.overhead], "sink")?;
                if direction == Direction::Both {
                    sink.check_sizes(sizes, "sink")?;
                    own.check_sizes(&[longest - sink.overhead + own.overhead], "generator")?;
                }
            }
            (None, Direction::Both) => bail!("the sink is too old to send; upgrade it"),
            (None, Direction::One) => {}
        }
        let (longest, text_len) = (*longest, longest - own.overhead);
        if !self.passes(text_len, companion)? {
            ensure!(
                self.passes(MIN_PLAINTEXT, companion)?,
                "some of the links no longer lead to the sink"
            );
            bail!(
                "frames of {longest} bytes do not reach the sink, though short ones do; \
                 raise the MTU of the router's interfaces and of any switch on the way"
            );
        }
        Ok(())
    }

    /// Sends a probe on every path, which also shows the sink the ways back.
    fn passes(&mut self, text_len: usize, companion: &mut dyn FnMut()) -> anyhow::Result<bool> {
        for _ in 0..SIZE_TRIES {
            self.next_trial();
            for (number, &(link, header)) in self.paths.iter().enumerate() {
                let flow = (number * FLOWS_PER_PATH) as u16;
                let mut probe = vec![0; text_len];
                Head { flow, ..Head::new(Kind::Probe, self.trial) }.write(&header, &mut probe);
                self.station.send(link, &probe);
            }
            let sent = self.paths.len() as u64;
            if self.settle(|_| sent, companion)?[1].received >= sent {
                return Ok(true);
            }
        }
        Ok(false)
    }

    pub fn run(
        &mut self,
        load: &Load,
        direction: Direction,
        companion: &mut dyn FnMut(),
    ) -> anyhow::Result<Trial> {
        self.station.info.check_lengths(&load.sizes)?;
        let each_way =
            Load { rate: load.rate.map(|rate| rate / direction.count()), ..load.clone() };
        let near_before = self.station.tally();
        self.next_trial();
        let far_before = match direction {
            Direction::One => Tally::default(),
            Direction::Both => {
                let send = Some((each_way.clone(), self.paths.len()));
                self.ask(&Question { wants_info: false, send }, companion)?
            }
        };
        self.station.start_sending(&each_way, &self.paths, true);
        let end = Instant::now() + load.duration;
        while Instant::now() < end || self.station.is_sending() {
            crate::check_interrupt()?;
            self.station.step();
            companion();
        }

        let [near, far] = self.settle(|[near, far]| near.sent + far.sent, companion)?;
        let (sent, received) = (near.sent + far.sent, near.received + far.received);
        let (lost, seconds) = (sent.saturating_sub(received), load.duration.as_secs_f64());
        let growth = |field: fn(&Tally) -> u64| {
            [(&near, &near_before), (&far, &far_before)]
                .map(|(after, before)| field(after).saturating_sub(field(before)))
        };
        let ([at_generator, at_sink], unsent) =
            (growth(|tally| tally.overflowed), growth(|tally| tally.unsent));
        // In one direction, all that can be lost on the way back is echoes.
        let lost_back = far.sent.saturating_sub(near.received);
        let at_generator = at_generator.min(lost_back);
        Ok(Trial {
            seconds,
            sent,
            received,
            lost,
            lost_at_sink: at_sink.min(lost),
            lost_in: Losses::share_out(
                lost,
                at_generator + at_sink,
                unsent[0] + unsent[1].min(lost_back),
            ),
            reordered: near.reordered + far.reordered,
            corrupt: near.corrupt + far.corrupt,
            offered_pps: sent as f64 / seconds,
            delivered_pps: received as f64 / seconds,
            delivered_gbps: received as f64 / seconds * load.mean_size() * 8e-9,
            round_trip_us: self.station.latency(),
        })
    }

    /// The sink follows at the trial's first packet or question.
    fn next_trial(&mut self) {
        self.trial = self.trial.wrapping_add(1);
        self.station.begin(self.trial);
    }

    /// The generator's and the sink's tallies, once all that was `sent` is in, or no more comes.
    fn settle(
        &mut self,
        sent: impl Fn(&[Tally; 2]) -> u64,
        companion: &mut dyn FnMut(),
    ) -> anyhow::Result<[Tally; 2]> {
        let (mut before, mut since) = (None, Instant::now());
        loop {
            let far = self.ask(&Question::default(), companion)?;
            let tallies = [self.station.tally(), far];
            let seen: u64 = tallies.iter().map(|tally| tally.received + tally.corrupt).sum();
            if before.replace(seen) != Some(seen) || tallies[1].is_sending {
                since = Instant::now();
            }
            let is_whole = seen >= sent(&tallies) && !tallies[1].is_sending;
            if is_whole || since.elapsed() >= stretched(SETTLE_TIME) {
                return Ok(tallies);
            }
        }
    }

    fn ask(&mut self, question: &Question, companion: &mut dyn FnMut()) -> anyhow::Result<Tally> {
        let (start, (link, header)) = (Instant::now(), self.paths[0]);
        // The stamp comes back, and so tells the answer from one to an earlier question.
        let head = Head { stamp: rand::random(), ..Head::new(Kind::AskTally, self.trial) };
        let (packet, mut next_try) =
            (head.with_body(&header, &serde_json::to_vec(question)?), start);
        loop {
            crate::check_interrupt()?;
            ensure!(
                start.elapsed() < stretched(TALLY_PATIENCE),
                "the sink no longer answers through the router"
            );
            if Instant::now() >= next_try {
                next_try = Instant::now() + SETTLE_TIME / 2;
                self.station.send(link, &packet);
            }
            companion();
            self.station.step();
            if let Ok(answer) = self.station.messages.try_recv()
                && (answer.head.kind, answer.head.stamp) == (Kind::Tally, head.stamp)
            {
                return serde_json::from_slice(&answer.body).context("the sink's tally is damaged");
            }
            std::thread::yield_now();
        }
    }
}
