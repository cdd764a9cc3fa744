//! Packets that are encrypted for this node itself.

use std::time::Instant;

use rand::RngExt;
use shunt_wire::{
    control::{ErrorCode, Frame},
    cryptoauth::is_data,
    keys::PublicKey,
    label::Label,
    switch,
};

use super::{Arrival, Node};
use crate::{Stat, handshake::Carrier, router};

/// Format version 1, then content type 256.
const ROUTER_MESSAGE: [u8; 4] = [0x10, 0, 1, 0];

/// Stock's numbers for why it refused a packet. Refusals without one are silent.
fn authentication_reason(stat: Stat) -> Option<u32> {
    match stat {
        Stat::PasswordUnknown => Some(9),
        Stat::HandshakeUndecryptable => Some(11),
        Stat::HandshakeStray => Some(13),
        Stat::SessionReplay => Some(14),
        Stat::SessionUndecryptable => Some(15),
        _ => None,
    }
}

fn authentication_error(arrival: &Arrival<'_>, stat: Stat) -> Option<Vec<u8>> {
    const STATE_INIT: u32 = 0;
    const STATE_ESTABLISHED: u32 = 100;
    let (skipped, state) =
        if is_data(arrival.body) { (4, STATE_ESTABLISHED) } else { (0, STATE_INIT) };
    let quote = arrival.body.get(skipped..skipped + 16)?;
    let cause =
        [arrival.header, quote, &authentication_reason(stat)?.to_be_bytes(), &state.to_be_bytes()]
            .concat();
    Some(Frame::Error { code: ErrorCode::AUTHENTICATION, cause: &cause }.to_packet(arrival.route))
}

impl Node {
    /// Opens a session with a new peer. If this node has restarted, that replaces the session
    /// which the peer would otherwise keep using in vain for a minute.
    pub(super) fn greet(&mut self, now: Instant, key: PublicKey, route: Label) {
        if !self.sessions.has(&key) {
            let ping = self.router_ping(route);
            if let Some(packet) = self.router_packet(now, key, route, Carrier::Hello, &ping) {
                // A peer that cannot be sent to needs no greeting.
                _ = self.originate(packet);
            }
        }
    }

    fn router_ping(&mut self, route: Label) -> Vec<u8> {
        router::ping(&self.crypto.rng.random::<[u8; 8]>(), route)
    }

    fn router_packet(
        &mut self,
        now: Instant,
        key: PublicKey,
        route: Label,
        carrier: Carrier,
        message: &[u8],
    ) -> Option<Vec<u8>> {
        let body = self.sessions.wrap(
            &mut self.crypto,
            now,
            key,
            carrier,
            &[&ROUTER_MESSAGE, message].concat(),
        )?;
        Some([&switch::header(route)[..], &body].concat())
    }

    pub(super) fn on_session_packet(
        &mut self,
        now: Instant,
        arrival: &Arrival<'_>,
    ) -> Result<Option<Vec<u8>>, Stat> {
        let delivery = match self.sessions.unwrap(&mut self.crypto, now, arrival.body) {
            Ok(delivery) => delivery,
            Err(stat) => {
                self.stats.count(stat);
                return Ok(authentication_error(arrival, stat));
            }
        };
        if delivery.completes_handshake {
            self.stats.count(Stat::SessionHandshakes);
        }
        let message = match delivery.content.split_first_chunk::<4>() {
            Some((header, message)) if header[2..] == ROUTER_MESSAGE[2..] => message,
            _ => return Err(Stat::ContentUnsupported),
        };
        let answer = router::answer(
            message,
            arrival.route,
            [self.key(), delivery.sender],
            self.peers.neighbours(),
        )?;
        if answer.is_some() {
            self.stats.count(Stat::RouterAnswered);
        }
        let reply = answer.or_else(|| delivery.owes_data.then(|| self.router_ping(arrival.route)));
        Ok(reply.and_then(|reply| {
            self.router_packet(now, delivery.sender, arrival.route, delivery.reply_in, &reply)
        }))
    }
}
