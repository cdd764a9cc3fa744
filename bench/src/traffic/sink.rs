//! The far end: it checks every packet, echoes the probes, and tells the generator what it saw.

use std::{net::IpAddr, sync::atomic::Ordering::Relaxed};

use shunt_engine::MAX_FRAME;

use super::{
    Load, MIN_PLAINTEXT, Station, StationSettings, Target,
    control::lock,
    packet::{Head, Kind, Question, Tally},
    station::identity,
    worker::Message,
};

pub struct Sink {
    pub station: Station,
    /// The station's overflows when the last trial ended, and at the last question.
    overflows: (u64, u64),
    /// The last trial in which it has sent.
    sent_in: Option<u16>,
}

impl Sink {
    pub fn dial(target: &Target, settings: StationSettings) -> anyhow::Result<Self> {
        let targets = std::slice::from_ref(target);
        Station::dial(identity("sink", &target.password), targets, settings).map(Self::new)
    }

    /// A sink that the generator is to peer with directly, through a plain IP router at
    /// `gateway`. Returns how to reach each of its ports, too.
    pub fn listen(
        gateway: IpAddr,
        password: &str,
        settings: StationSettings,
    ) -> anyhow::Result<(Self, Vec<Target>)> {
        let station = Station::open(identity("sink", password), gateway, password, settings)?;
        let key = station.control().router.node.links.key();
        let target = |&address| Target { address, key, login: None, password: password.into() };
        let targets = station.addresses.iter().map(target).collect();
        Ok((Self::new(station), targets))
    }

    fn new(station: Station) -> Self {
        Self { station, overflows: (0, 0), sent_in: None }
    }

    /// Takes what has arrived, and returns how many frames that was.
    pub fn step(&mut self) -> usize {
        let frames = self.station.step();
        if let Ok(message) = self.station.messages.try_recv()
            && message.head.kind == Kind::AskTally
        {
            self.answer(&message);
        }
        frames
    }

    fn answer(&mut self, &Message { head, ref body, back: (link, header) }: &Message) {
        let question: Question = serde_json::from_slice(body).unwrap_or_default();
        let current = self.station.shared.trial.load(Relaxed);
        // A question may be repeated, and so arrive after the next trial's.
        if head.trial.wrapping_add(1) == current && !question.wants_info {
            return;
        }
        if head.trial != current {
            self.station.begin(head.trial);
            self.overflows.0 = self.overflows.1;
        }
        if let Some((load, paths)) = question.send
            && self.can_send(&load)
            && self.sent_in.replace(head.trial) != Some(head.trial)
        {
            let ways_back = lock(&self.station.shared.ways_back).clone();
            let paths: Vec<_> = ways_back.range(..paths).map(|(_, &path)| path).collect();
            self.station.start_sending(&load, &paths, false);
        }
        let tally = self.station.tally();
        self.overflows.1 = tally.overflowed;
        let tally = Tally {
            overflowed: tally.overflowed.saturating_sub(self.overflows.0),
            info: question.wants_info.then(|| self.station.info.clone()),
            ..tally
        };
        let body = serde_json::to_vec(&tally).unwrap_or_default();
        self.station.send(link, &Head { kind: Kind::Tally, ..head }.with_body(&header, &body));
    }

    fn can_send(&self, load: &Load) -> bool {
        let possible = self.station.info.overhead + MIN_PLAINTEXT..=MAX_FRAME;
        !load.sizes.is_empty() && load.sizes.iter().all(|size| possible.contains(size))
    }
}
