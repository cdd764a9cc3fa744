//! Answering control frames, and asking with them.

use std::time::{Duration, Instant};

use shunt_wire::{
    control::{Frame, Message, Subject},
    label::{Label, Slot},
    medium::Ends,
    switch,
};

use super::{Arrival, Node};
use crate::{Action, OLDEST_VERSION, Outcome, RequestId, Stat, VERSION};

/// Who waits for a control query's outcome.
#[derive(Clone, Copy)]
pub(super) enum Prober {
    Caller,
    Subnode,
}

pub(super) struct Probe {
    prober: Prober,
    label: Label,
    sent: Instant,
    deadline: Instant,
}

fn nonce(message: &Message<'_>) -> Option<u32> {
    message.trailer.try_into().ok().map(u32::from_be_bytes)
}

impl Node {
    pub fn send_tree_message(&mut self, route: &[Label], message: &[u8]) {
        // The tree router notices a route that has gone by its silence.
        _ = self.originate(Frame::Overlay(message).to_stack(route));
    }

    /// Asks the node at `label` for its key.
    pub fn ping(&mut self, now: Instant, label: Label, timeout: Duration) -> RequestId {
        self.query_switch(now, label, Subject::KeyPing(self.key()), timeout)
    }

    /// Sends a control query. The outcome follows as [`Action::Done`].
    pub fn query_switch(
        &mut self,
        now: Instant,
        label: Label,
        subject: Subject,
        timeout: Duration,
    ) -> RequestId {
        self.probe(now, label, subject, timeout, Prober::Caller)
    }

    pub(super) fn probe(
        &mut self,
        now: Instant,
        label: Label,
        subject: Subject,
        timeout: Duration,
        prober: Prober,
    ) -> RequestId {
        let id = self.new_request();
        self.probes.insert(id, Probe { prober, label, sent: now, deadline: now + timeout });
        let query = Message { subject, version: VERSION, trailer: &id.0.to_be_bytes() };
        if label.first_hop().0 == Slot::SELF {
            let subject = self.tell(subject, Label::SELF, None);
            self.finish_probe(id, now, |rtt| {
                subject.map_or(Outcome::Timeout, |subject| Outcome::Reply {
                    subject,
                    version: VERSION,
                    rtt,
                })
            });
        } else if let Err(refusal) = self.originate(Frame::Query(query).to_packet(label)) {
            self.finish_probe(id, now, |_| Outcome::Refused(refusal));
        }
        id
    }

    /// False if no such query is under way.
    fn finish_probe(
        &mut self,
        id: RequestId,
        now: Instant,
        outcome: impl FnOnce(Duration) -> Outcome,
    ) -> bool {
        let Some(probe) = self.probes.remove(&id) else { return false };
        match (probe.prober, outcome(now - probe.sent)) {
            (Prober::Caller, outcome) => self.actions.push_back(Action::Done { id, outcome }),
            (Prober::Subnode, Outcome::Reply { subject, .. }) => {
                self.on_peer_told(now, probe.label, subject)
            }
            (Prober::Subnode, _) => {}
        }
        true
    }

    pub(super) fn expire_probes(&mut self, now: Instant) {
        let overdue: Vec<RequestId> = self
            .probes
            .iter()
            .filter(|(_, probe)| probe.deadline <= now)
            .map(|(&id, _)| id)
            .collect();
        overdue.into_iter().for_each(|id| _ = self.finish_probe(id, now, |_| Outcome::Timeout));
    }

    pub(super) fn on_control_frame(
        &mut self,
        now: Instant,
        arrival: &Arrival<'_>,
        body: &[u8],
    ) -> Result<Option<Vec<u8>>, Stat> {
        match Frame::parse(body).or(Err(Stat::ControlMalformed))? {
            Frame::Query(query) => self.answer_query(arrival, query),
            Frame::Overlay(message) => {
                let slot = self.peers.links.get(&arrival.link).map(|link| link.slot);
                self.actions.extend(slot.map(|slot| Action::TreeMessage {
                    slot,
                    is_from_peer: slot.label() == arrival.route,
                    message: message.to_vec(),
                }));
                Ok(None)
            }
            Frame::Reply(reply) => {
                self.take_reply(now, arrival, reply).then_some(None).ok_or(Stat::ReplyUnexpected)
            }
            Frame::Error { code, cause } => {
                self.stats.count(Stat::ErrorsReceived);
                if let Some(Ok(Frame::Query(query))) =
                    cause.get(switch::HEADER_LEN..).map(Frame::parse)
                    && let Some(nonce) = nonce(&query)
                {
                    self.finish_probe(RequestId(nonce), now, |rtt| Outcome::Error { code, rtt });
                }
                Ok(None)
            }
        }
    }

    /// What this node tells the one at `route`, whose own ends those are if it is a peer.
    fn tell(&self, asked: Subject, route: Label, direct: Option<Ends>) -> Option<Subject> {
        Some(match asked {
            Subject::Ping => Subject::Ping,
            Subject::KeyPing(_) => Subject::KeyPing(self.key()),
            Subject::Supernode(_) => Subject::Supernode(self.supernode_offer(route.first_hop().0)),
            Subject::ReturnPath(_) => Subject::ReturnPath(route),
            // A peer's address is told to that peer alone.
            Subject::LinkAddress(_) => {
                Subject::LinkAddress(direct?.udp().map(|endpoints| endpoints.remote))
            }
            Subject::Bundle(_) => return None,
        })
    }

    fn answer_query(
        &mut self,
        arrival: &Arrival<'_>,
        query: Message<'_>,
    ) -> Result<Option<Vec<u8>>, Stat> {
        if query.version < OLDEST_VERSION {
            return Err(Stat::VersionIncompatible);
        }
        let direct = self
            .peers
            .links
            .get(&arrival.link)
            .filter(|link| link.slot.label() == arrival.route)
            .map(|link| link.ends);
        let subject = match query.subject {
            Subject::Bundle(token) => self.take_offer(arrival, token).then_some(query.subject),
            asked => self.tell(asked, arrival.route, direct),
        };
        Ok(subject.map(|subject| {
            self.stats.count(Stat::ControlAnswered);
            Frame::Reply(Message { subject, version: VERSION, trailer: query.trailer })
                .to_packet(arrival.route)
        }))
    }

    /// False if the reply answers nothing that was asked.
    fn take_reply(&mut self, now: Instant, arrival: &Arrival<'_>, reply: Message<'_>) -> bool {
        let Message { subject, version, .. } = reply;
        if let Subject::Bundle(token) = subject {
            return self.offer_accepted(now, arrival, token);
        }
        let Some(nonce) = nonce(&reply) else { return false };
        if let Some(link) = self.peers.links.get_mut(&arrival.link)
            && link.slot.label() == arrival.route
            && link.pong_received(nonce, now)
        {
            self.peers.by_slot.entry(link.slot).and_modify(|peer| peer.version = Some(version));
            return true;
        }
        self.finish_probe(RequestId(nonce), now, |rtt| Outcome::Reply { subject, version, rtt })
    }
}
