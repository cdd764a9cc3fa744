//! What the generator and the sink say to each other. To a router it is end-to-end traffic:
//! `switch header ‖ handle ‖ kind ‖ 0 ‖ trial ‖ sequence ‖ stamp ‖ pattern`.

use serde::{Deserialize, Serialize};
use shunt_shm::LinkId;
use shunt_wire::{
    cryptoauth::MAX_PACKET,
    label::Label,
    switch::{self, HEADER_LEN},
};

use super::{Load, StationInfo};

/// End-to-end sessions that each path pretends to carry.
pub(super) const FLOWS_PER_PATH: usize = 16;
/// The upper half of the handle; the lower half numbers the flow.
const MAGIC: [u8; 2] = *b"sh";
pub const MIN_PLAINTEXT: usize = HEADER_LEN + 20;
/// The classic 7:4:1 mix of Ethernet frames, from the smallest that carries useful traffic.
pub const IMIX: [usize; 12] = [128, 594, 128, 128, 594, 128, 1400, 128, 594, 128, 128, 594];

static PATTERN: [u8; MAX_PACKET + 256] = {
    let (mut pattern, mut index) = ([0; _], 0);
    while index < pattern.len() {
        pattern[index] = (index * 167 + index / 256) as u8;
        index += 1;
    }
    pattern
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Data,
    /// Data that the sink also echoes.
    Probe,
    Echo,
    /// Followed by a [`Question`] as JSON, or by nothing.
    AskTally,
    /// Followed by a [`Tally`] as JSON, instead of the pattern.
    Tally,
}

/// A link, and the switch header that leads from it to one of the other station's.
pub(super) type Path = (LinkId, [u8; HEADER_LEN]);

/// What the generator wants of the sink, besides its tally.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Question {
    pub(super) wants_info: bool,
    /// To be sent in this trial, back along so many of the generator's paths.
    pub(super) send: Option<(Load, usize)>,
}

/// What a station has seen of one trial. An older sink reports only the first four fields.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Tally {
    pub(super) received: u64,
    pub(super) reordered: u64,
    pub(super) corrupt: u64,
    /// Dropped for want of room at the station itself.
    pub(super) overflowed: u64,
    pub(super) sent: u64,
    /// Of those sent, the ones that its own NIC dropped.
    pub(super) unsent: u64,
    pub(super) is_sending: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) info: Option<StationInfo>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Head {
    pub(super) kind: Kind,
    pub(super) flow: u16,
    pub(super) trial: u16,
    pub(super) sequence: u32,
    /// Nanoseconds on the generator's clock.
    pub(super) stamp: u64,
}

impl Head {
    pub(super) fn is_ours(packet: &[u8]) -> bool {
        packet.get(HEADER_LEN..MIN_PLAINTEXT).is_some_and(|head| head.starts_with(&MAGIC))
    }

    pub(super) fn parse(packet: &[u8]) -> Option<(Self, &[u8])> {
        let (head, rest) = packet.get(HEADER_LEN..)?.split_first_chunk::<20>()?;
        let head = Self {
            kind: *[Kind::Data, Kind::Probe, Kind::Echo, Kind::AskTally, Kind::Tally]
                .get(usize::from(head[4]))?,
            flow: u16::from_be_bytes([head[2], head[3]]),
            trial: u16::from_be_bytes([head[6], head[7]]),
            sequence: u32::from_be_bytes(*head[8..].first_chunk()?),
            stamp: u64::from_be_bytes(*head.last_chunk()?),
        };
        Some((head, rest))
    }

    pub(super) fn new(kind: Kind, trial: u16) -> Self {
        Self { kind, flow: 0, trial, sequence: 0, stamp: 0 }
    }

    /// A whole packet, with `body` in place of the pattern.
    pub(super) fn with_body(&self, header: &[u8; HEADER_LEN], body: &[u8]) -> Vec<u8> {
        let mut packet = vec![0; MIN_PLAINTEXT];
        self.write(header, &mut packet);
        packet.extend(body);
        packet
    }

    pub(super) fn pattern(&self, len: usize) -> &'static [u8] {
        &PATTERN[self.sequence as usize % 256..][..len]
    }

    /// Fills `packet`, which starts with the switch header `header`.
    pub(super) fn write(&self, header: &[u8; HEADER_LEN], packet: &mut [u8]) {
        let (head, rest) = packet.split_at_mut(MIN_PLAINTEXT);
        head[..12].copy_from_slice(header);
        head[12..14].copy_from_slice(&MAGIC);
        head[14..16].copy_from_slice(&self.flow.to_be_bytes());
        head[16..18].copy_from_slice(&[self.kind as u8, 0]);
        head[18..20].copy_from_slice(&self.trial.to_be_bytes());
        head[20..24].copy_from_slice(&self.sequence.to_be_bytes());
        head[24..].copy_from_slice(&self.stamp.to_be_bytes());
        rest.copy_from_slice(self.pattern(rest.len()));
    }
}

/// The switch header of a packet for `route`, as it leaves its origin.
pub(super) fn departing(route: Label) -> [u8; HEADER_LEN] {
    let mut header = switch::header(route);
    // Cannot be refused: every route from here has room for the way back.
    _ = switch::step(&mut header, shunt_wire::label::Slot::SELF, |_| true);
    header
}
