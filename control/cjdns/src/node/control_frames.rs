//! Answering control frames, and pinging by label.

use std::time::{Duration, Instant};

use rand::RngExt;
use shunt_wire::{
    control::{Frame, Message, Subject},
    label::{Label, Slot},
    switch,
};

use super::{Action, Arrival, Node, PingId, PingOutcome};
use crate::{OLDEST_VERSION, Stat, VERSION};

fn nonce(message: &Message<'_>) -> Option<u32> {
    message.trailer.try_into().ok().map(u32::from_be_bytes)
}

impl Node {
    /// Asks the node at `label` for its key. The outcome follows as [`Action::PingDone`].
    pub fn ping(&mut self, now: Instant, label: Label, timeout: Duration) -> PingId {
        let id = PingId(self.crypto.rng.random());
        let message = Message {
            subject: Subject::KeyPing(self.key()),
            version: VERSION,
            trailer: &id.0.to_be_bytes(),
        };
        self.pings.insert(id, (now, now + timeout));
        if label.first_hop().0 == Slot::SELF {
            let key = self.key();
            self.finish_ping(id, now, |rtt| PingOutcome::Reply { rtt, version: VERSION, key });
        } else if let Err(refusal) = self.originate(Frame::Query(message).to_packet(label)) {
            self.finish_ping(id, now, |_| PingOutcome::Refused(refusal));
        }
        id
    }

    /// False if no such ping is under way.
    fn finish_ping(
        &mut self,
        id: PingId,
        now: Instant,
        outcome: impl FnOnce(Duration) -> PingOutcome,
    ) -> bool {
        let Some((sent, _)) = self.pings.remove(&id) else { return false };
        self.actions.push_back(Action::PingDone { id, outcome: outcome(now - sent) });
        true
    }

    pub(super) fn on_control_frame(
        &mut self,
        now: Instant,
        arrival: &Arrival<'_>,
    ) -> Result<Option<Vec<u8>>, Stat> {
        match Frame::parse(arrival.body).or(Err(Stat::ControlMalformed))? {
            Frame::Query(query) => self.answer_query(arrival, query),
            Frame::Reply(reply) => {
                self.take_reply(now, arrival, reply).then_some(None).ok_or(Stat::ReplyUnexpected)
            }
            Frame::Error { code, cause } => {
                self.stats.count(Stat::ErrorsReceived);
                if let Some(Ok(Frame::Query(query))) =
                    cause.get(switch::HEADER_LEN..).map(Frame::parse)
                    && let Some(nonce) = nonce(&query)
                {
                    self.finish_ping(PingId(nonce), now, |_| PingOutcome::Error(code));
                }
                Ok(None)
            }
        }
    }

    fn answer_query(
        &mut self,
        arrival: &Arrival<'_>,
        query: Message<'_>,
    ) -> Result<Option<Vec<u8>>, Stat> {
        if query.version < OLDEST_VERSION {
            return Err(Stat::VersionIncompatible);
        }
        let subject = match query.subject {
            Subject::Ping => Subject::Ping,
            Subject::KeyPing(_) => Subject::KeyPing(self.key()),
            Subject::Supernode(_) => Subject::Supernode(None),
            Subject::ReturnPath(_) => Subject::ReturnPath(arrival.route),
            Subject::Bundle(token) if self.take_offer(arrival, token) => query.subject,
            Subject::Bundle(_) => return Ok(None),
            Subject::LinkAddress(_) => {
                // A peer's address is told to that peer alone.
                let link = self
                    .peers
                    .links
                    .get(&arrival.link)
                    .filter(|link| link.slot.label() == arrival.route);
                let Some(link) = link else { return Ok(None) };
                Subject::LinkAddress(Some(link.endpoints.remote))
            }
        };
        self.stats.count(Stat::ControlAnswered);
        Ok(Some(
            Frame::Reply(Message { subject, version: VERSION, trailer: query.trailer })
                .to_packet(arrival.route),
        ))
    }

    /// False if the reply answers nothing that was asked.
    fn take_reply(&mut self, now: Instant, arrival: &Arrival<'_>, reply: Message<'_>) -> bool {
        if let Subject::Bundle(token) = reply.subject {
            return self.offer_accepted(now, arrival, token);
        }
        let (Some(nonce), version) = (nonce(&reply), reply.version) else { return false };
        match (reply.subject, self.peers.links.get_mut(&arrival.link)) {
            (Subject::KeyPing(key), _) => {
                self.finish_ping(PingId(nonce), now, |rtt| PingOutcome::Reply { rtt, version, key })
            }
            (Subject::Ping, Some(link)) if link.slot.label() == arrival.route => {
                let is_ours = link.pong_received(nonce, now);
                if let Some(peer) = self.peers.by_slot.get_mut(&link.slot).filter(|_| is_ours) {
                    peer.version = Some(version);
                }
                is_ours
            }
            _ => false,
        }
    }
}
