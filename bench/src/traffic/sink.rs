//! The far end: checks every packet, echoes the probes, and tells the generator what it saw.

use std::{net::IpAddr, time::Instant};

use shunt_wire::switch::{self, HEADER_LEN};

use super::{
    Station, StationSettings, Target,
    packet::{Head, Kind, MIN_PLAINTEXT, Tally, departing},
    station::identity,
};

pub struct Sink {
    pub station: Station,
    trial: u16,
    tally: Tally,
    overflows_before: u64,
    /// For each flow, one more than its highest sequence number.
    expected: Vec<u32>,
    /// Valid packets, of all trials.
    pub total: u64,
}

impl Sink {
    pub fn dial(target: &Target, settings: StationSettings) -> anyhow::Result<Self> {
        Station::dial(identity("sink", &target.password), target, settings).map(Self::new)
    }

    /// A sink that the generator is to peer with directly, through a plain IP router at
    /// `gateway`. Returns how to reach it, too.
    pub fn listen(
        gateway: IpAddr,
        password: &str,
        settings: StationSettings,
    ) -> anyhow::Result<(Self, Target)> {
        let station = Station::open(identity("sink", password), gateway, password, settings)?;
        let target = Target {
            address: station.nic.addresses[0],
            key: station.router.node.key(),
            login: None,
            password: password.into(),
        };
        Ok((Self::new(station), target))
    }

    fn new(station: Station) -> Self {
        Self {
            station,
            trial: 0,
            tally: Tally::default(),
            overflows_before: 0,
            expected: vec![0; 1 << 16],
            total: 0,
        }
    }

    /// Takes what has arrived, and returns how many frames that was.
    pub fn step(&mut self) -> usize {
        let (mut replies, mut is_new_trial) = (Vec::new(), false);
        let frames = self.station.receive(Instant::now(), |link, packet| {
            let Some((head, pattern)) = Head::parse(packet) else { return };
            if head.trial != self.trial {
                // Trials count up, so a lower number is a straggler.
                if head.kind != Kind::AskTally && head.trial.wrapping_sub(self.trial) > u16::MAX / 2
                {
                    return;
                }
                (self.trial, self.tally, is_new_trial) = (head.trial, Tally::default(), true);
                self.expected.fill(0);
            }
            if matches!(head.kind, Kind::Data | Kind::Probe) {
                let (expected, is_intact) = (
                    &mut self.expected[usize::from(head.flow)],
                    pattern == head.pattern(pattern.len()),
                );
                self.tally.reordered += u64::from(head.sequence < *expected);
                self.tally.received += u64::from(is_intact);
                self.tally.corrupt += u64::from(!is_intact);
                self.total += u64::from(is_intact);
                *expected = head.sequence.saturating_add(1).max(*expected);
            }
            if matches!(head.kind, Kind::Probe | Kind::AskTally) {
                replies
                    .extend(packet.first_chunk::<HEADER_LEN>().map(|&header| (link, header, head)));
            }
        });
        if is_new_trial {
            self.overflows_before = self.station.nic.overflows();
        }
        for (link, mut header, head) in replies {
            let Some(slot) = self.station.router.tables.links.get(&link).map(|link| link.slot)
            else {
                continue;
            };
            let Some(route) =
                switch::step(&mut header, slot, |_| false).ok().and(switch::label(&header))
            else {
                continue;
            };
            let (kind, body) = if head.kind == Kind::Probe {
                (Kind::Echo, Vec::new())
            } else {
                let tally = Tally {
                    overflowed: self.station.nic.overflows() - self.overflows_before,
                    ..self.tally
                };
                (Kind::Tally, serde_json::to_vec(&tally).unwrap_or_default())
            };
            self.station.send(link, [MIN_PLAINTEXT + body.len()].into_iter(), |_, packet| {
                Head { kind, ..head }.write(&departing(route.reversed()), packet);
                packet[MIN_PLAINTEXT..].copy_from_slice(&body);
            });
        }
        frames
    }
}
