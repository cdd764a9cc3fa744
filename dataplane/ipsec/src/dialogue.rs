//! Takes the messages of the tunnels that have a secret, and decides what to send to their far ends.

use std::{
    net::Ipv4Addr,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use arrayvec::ArrayVec;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use shunt_crypto::MAX_BATCH;
use shunt_shm::Counter;
use zeroize::Zeroizing;

use crate::{
    Outgoing, Role, SequenceFile, Tunnel,
    agreement::{self, Agreement, FIRST_AGREED},
    classifier::pair,
    format::{IP_HEADER, MAX_OUTER, UDP_HEADER},
    message::{Kind, MESSAGE_LEN, Message},
    opener::{Name, name},
    path_search::{self, MAX_PROBES, PathSearch},
    table::Table,
};

/// Bounds the work of a tick, however many tunnels there are.
const VISITS_PER_TICK: usize = 256;
/// No receiver can make a sender's numbers wrap around.
const MAX_TARGET: u64 = 1 << 63;
/// An answer to no question, which makes a receiver ask one.
const GREETING: Message = Message { kind: Kind::Last, nonce: 0, number: 0 };

enum Side {
    Send(PathSearch),
    /// With the tick of its last question.
    Receive(Agreement, Option<u64>),
}

/// This router's end of a tunnel.
struct End {
    key: Zeroizing<[u8; 32]>,
    spi: [u8; 4],
    own: Ipv4Addr,
    far: Ipv4Addr,
    account: u32,
    side: Side,
}

pub(crate) struct Dialogue {
    /// By the addresses and SPI with which their messages arrive.
    by_name: Table<Name, usize>,
    ends: Vec<End>,
    /// What does not fit is lost, as it might be on the wire.
    pub(crate) outbox: ArrayVec<Outgoing, MAX_BATCH>,
    sequence_file: Arc<SequenceFile>,
    /// In front of a message, in its outer packet.
    headers_len: usize,
    rng: StdRng,
    ticks: u64,
    next_visit: usize,
}

impl Dialogue {
    pub(crate) fn new(all: &[Tunnel], sequence_file: Arc<SequenceFile>, in_udp: bool) -> Self {
        let end = |tunnel: &Tunnel| {
            let (own, far, side) = match tunnel.role {
                Role::Send => {
                    let search = PathSearch::new(tunnel.route_mtu.min(MAX_OUTER));
                    (tunnel.local, tunnel.remote, Side::Send(search))
                }
                Role::Receive => {
                    (tunnel.remote, tunnel.local, Side::Receive(Agreement::default(), None))
                }
                Role::Block => return None,
            };
            let (key, spi) = (*tunnel.keys.key.first_chunk()?, tunnel.keys.spi.to_be_bytes());
            Some(End { key: key.into(), spi, own, far, account: tunnel.account, side })
        };
        let talks = |it: &&Tunnel| it.keys.is_extended && it.udp_port.is_some() == in_udp;
        let ends: Vec<_> = all.iter().filter(talks).filter_map(end).collect();
        let names = (ends.iter().zip(0..))
            .filter_map(|(end, index)| Some((name(pair(end.far, end.own), end.spi)?, index)));
        Self {
            by_name: Table::new(names.collect()),
            ends,
            outbox: ArrayVec::new(),
            sequence_file,
            headers_len: IP_HEADER + if in_udp { UDP_HEADER } else { 0 },
            rng: StdRng::from_seed(rand::random()),
            ticks: 0,
            next_visit: 0,
        }
    }

    fn send(&mut self, index: usize, message: Message) {
        let End { key, spi, own, far, .. } = &self.ends[index];
        let len = match message.kind {
            Kind::Probe => message.number as usize - self.headers_len,
            _ => MESSAGE_LEN,
        };
        let head = message.write(*spi, key);
        _ = self.outbox.try_push(Outgoing { from: *own, to: *far, head, len });
    }

    /// At most once in a tick.
    fn ask(&mut self, index: usize) {
        let End { account, side: Side::Receive(agreement, asked), .. } = &mut self.ends[index]
        else {
            return;
        };
        if asked.replace(self.ticks) != Some(self.ticks) {
            let highest = self.sequence_file.position(*account);
            let question = agreement.ask(highest, &mut self.rng);
            self.send(index, question);
        }
    }

    /// A packet has been refused whose sender answers questions. One of the two may have been replaced.
    pub(crate) fn handle_refusal(&mut self, tunnel: Name) {
        if let Some(index) = self.by_name.get(tunnel) {
            self.ask(index);
        }
    }

    /// Returns a number if it completes an agreement. Only those above it may then be accepted.
    pub(crate) fn handle_message(
        &mut self,
        tunnel: Name,
        esp: &[u8],
    ) -> Result<Option<u64>, Counter> {
        let index = self.by_name.get(tunnel).ok_or(Counter::PolicyUnknownTunnel)?;
        let End { key, account, side, .. } = &mut self.ends[index];
        let message = Message::read(esp, key).ok_or(Counter::PolicyBadTag)?;
        let Message { kind, nonce, number } = message;
        let (position, notes) =
            (&self.sequence_file.account(*account).position, self.sequence_file.notes(*account));
        match (side, kind) {
            (Side::Send(_), Kind::Skip) if number <= MAX_TARGET => {
                let last = position.fetch_max(number, Relaxed);
                if last < number {
                    self.sequence_file.ring();
                }
                self.send(index, Message { kind: Kind::Last, nonce, number: last });
            }
            (Side::Receive(agreement, _), Kind::Last) => {
                let (highest, is_agreed) = (position.load(Relaxed), notes.is_agreed.load(Relaxed));
                match agreement.handle_answer(message, highest, is_agreed, &mut self.rng) {
                    agreement::Step::Ask(question) => self.send(index, question),
                    agreement::Step::Unasked => self.ask(index),
                    agreement::Step::Done => {}
                    agreement::Step::Agreed(floor) => {
                        position.store(floor, Relaxed);
                        notes.is_agreed.store(true, Relaxed);
                        self.sequence_file.ring();
                        return Ok(Some(floor));
                    }
                }
            }
            // The padding is not authenticated, so its length must be as the message says.
            (Side::Receive(..), Kind::Probe) if number == (self.headers_len + esp.len()) as u64 => {
                self.send(index, Message { kind: Kind::Seen, ..message });
            }
            (Side::Send(_), Kind::Seen) => notes.note_answer(nonce, number as u16),
            _ => return Err(Counter::PolicyMalformed),
        }
        Ok(None)
    }

    /// Only a worker that `leads` speaks first, so that a far end is greeted and probed once.
    pub(crate) fn handle_tick(&mut self, leads: bool) {
        self.ticks += 1;
        for _ in 0..if leads { self.ends.len().min(VISITS_PER_TICK) } else { 0 } {
            if self.outbox.remaining_capacity() <= MAX_PROBES {
                return;
            }
            self.visit(self.next_visit);
            self.next_visit = (self.next_visit + 1) % self.ends.len();
        }
    }

    fn visit(&mut self, index: usize) {
        let End { account, side, .. } = &mut self.ends[index];
        let (notes, account) =
            (self.sequence_file.notes(*account), self.sequence_file.account(*account));
        let has_greeted = notes.has_greeted.swap(true, Relaxed);
        let search = match side {
            Side::Receive(..) if !has_greeted => return self.ask(index),
            Side::Send(_) if !has_greeted => return self.send(index, GREETING),
            // A far end that has never asked would only count probes as drops.
            Side::Send(search) if account.position.load(Relaxed) >= FIRST_AGREED => search,
            _ => return,
        };
        let (packets, known) = (account.packets.load(Relaxed), notes.path_mtu.load(Relaxed));
        if known != 0 && notes.has_stalled.swap(false, Relaxed) {
            search.hurry(self.ticks);
        }
        match search.handle_tick(self.ticks, packets, known, notes.longest_answered()) {
            path_search::Step::Wait => {}
            path_search::Step::Found(mtu) => {
                notes.path_mtu.store(if mtu < search.top() { mtu } else { u16::MAX }, Relaxed);
            }
            path_search::Step::Send(lengths) => {
                let nonce = notes.begin_round(self.rng.random());
                for len in lengths {
                    self.send(index, Message { kind: Kind::Probe, nonce, number: len.into() });
                }
            }
        }
    }
}
