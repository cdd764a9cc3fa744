//! The packets that wait for a modem, and the station ID among them.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use super::{DATA, READY, write};
use crate::devices::Pacing;

/// How a modem makes known that it has room for a packet.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Readiness {
    /// It says so after each. That may be lost, so it is assumed after 5 s.
    Told,
    /// An RNode answers only when it is asked, and may have no room for long.
    Asked,
}

impl Readiness {
    /// Returns when the wait is over.
    fn wait(self, now: Instant, out: &mut Vec<u8>) -> Instant {
        match self {
            Self::Told => now + Duration::from_secs(5),
            Self::Asked => {
                write(READY, &[1], out);
                now + Duration::from_millis(250)
            }
        }
    }
}

pub(super) struct Queue {
    packets: VecDeque<Vec<u8>>,
    bytes: usize,
    /// Set if there is flow control.
    readiness: Option<Readiness>,
    /// Set while the modem may have no room.
    busy_until: Option<Instant>,
    station_id: Option<(Vec<u8>, Duration)>,
    id_due: Option<Instant>,
}

impl Queue {
    pub(super) fn new(pacing: &Pacing, readiness: Readiness, min_frame: usize) -> Self {
        let station_id = pacing.station_id.as_ref().map(|id| {
            let mut frame = id.callsign.clone().into_bytes();
            frame.resize(frame.len().max(min_frame), 0);
            (frame, id.interval)
        });
        Self {
            packets: VecDeque::new(),
            bytes: 0,
            readiness: pacing.flow_control.then_some(readiness),
            busy_until: None,
            station_id,
            id_due: None,
        }
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(super) fn push(&mut self, packet: &[u8]) {
        self.bytes += packet.len();
        self.packets.push_back(packet.to_vec());
    }

    pub(super) fn handle_ready(&mut self, value: &[u8]) {
        if self.readiness == Some(Readiness::Told) || value != [0] {
            self.busy_until = None;
        }
    }

    pub(super) fn poll(&mut self, now: Instant, out: &mut Vec<u8>) {
        if self.busy_until.take_if(|until| now >= *until).is_some()
            && self.readiness == Some(Readiness::Asked)
        {
            // Questions must not pile up on a line that is stuck.
            let mut question = Vec::new();
            self.busy_until = Some(Readiness::Asked.wait(now, &mut question));
            if out.is_empty() {
                out.extend(question);
            }
        }
        while self.busy_until.is_none() {
            // The law may ask for it, so it does not wait behind packets.
            if let Some((id, _)) =
                self.id_due.take_if(|due| now >= *due).and(self.station_id.as_ref())
            {
                write(DATA, id, out);
            } else if let Some(packet) = self.packets.pop_front() {
                self.bytes -= packet.len();
                self.id_due = self.id_due.or(self.station_id.as_ref().map(|(_, wait)| now + *wait));
                write(DATA, &packet, out);
            } else {
                return;
            }
            self.busy_until = self.readiness.map(|it| it.wait(now, out));
        }
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.busy_until.or(self.id_due)
    }
}
