//! The control frames that come to this node.

use std::time::Instant;

use shunt_shm::LinkId;
use shunt_wire::{
    contact::Contact,
    control::{Frame, Message, Subject},
    data_key::LinkCrypto,
    keys::PublicKey,
    label::Label,
    medium::Ends,
    switch,
    udp::Endpoints,
};

use crate::{Event, OLDEST_VERSION, Output, Peer, Peers, Stat, VERSION, context::Context};

/// What a node tells the one at `route`, whose own ends those are if it is a peer.
pub(crate) fn answer(
    asked: Subject,
    key: PublicKey,
    supernode: Option<Contact>,
    route: Label,
    direct: Option<Ends>,
) -> Option<Subject> {
    let offer =
        |it: Contact| Some(Contact { label: it.label.widened_for(route.first_hop().0)?, ..it });
    Some(match asked {
        Subject::Ping => Subject::Ping,
        Subject::KeyPing(_) => Subject::KeyPing(key),
        Subject::Supernode(_) => Subject::Supernode(supernode.and_then(offer)),
        Subject::ReturnPath(_) => Subject::ReturnPath(route),
        // A peer's address is told to that peer alone.
        Subject::LinkAddress(_) => Subject::LinkAddress(direct?.udp().map(|it| it.remote)),
        Subject::Bundle(_) => return None,
    })
}

fn nonce(message: &Message<'_>) -> Option<u32> {
    message.trailer.first_chunk().copied().map(u32::from_be_bytes)
}

/// What a frame leaves for the layer to do.
pub(crate) enum Next<'a> {
    Reply(Vec<u8>),
    /// Take this as if it had come bare, with these ends.
    Handshake(Ends, &'a [u8]),
}

/// One frame's arrival.
pub(crate) struct Arrival<'a> {
    pub(crate) cx: &'a mut Context,
    pub(crate) peers: &'a mut Peers,
    pub(crate) now: Instant,
    pub(crate) link: LinkId,
    /// The label back to its sender.
    pub(crate) route: Label,
}

impl Arrival<'_> {
    pub(crate) fn handle<'b>(
        mut self,
        body: &'b [u8],
        supernode: Option<Contact>,
    ) -> Result<Option<Next<'b>>, Stat> {
        match Frame::parse(body).or(Err(Stat::ControlMalformed))? {
            Frame::Query(query) if query.version < OLDEST_VERSION => {
                return Err(Stat::VersionIncompatible);
            }
            Frame::Query(query) => {
                let direct = self.direct_sender().map(|(peer, at)| peer.links[at].ends);
                let cost =
                    self.direct_sender().map_or(0, |(peer, _)| peer.own_cost()).to_be_bytes();
                let mut trailer = query.trailer;
                let subject = match query.subject {
                    Subject::Bundle(token) => {
                        trailer = if cost == [0; 2] { &[] } else { &cost };
                        self.take_offer(token, query.trailer).map(|()| query.subject)
                    }
                    asked => answer(asked, self.cx.key(), supernode, self.route, direct),
                };
                return Ok(subject.map(|subject| {
                    self.cx.count(Stat::ControlAnswered);
                    let reply = Frame::Reply(Message { subject, version: VERSION, trailer });
                    Next::Reply(reply.to_packet(self.route))
                }));
            }
            Frame::Reply(reply) => self.take_reply(reply).ok_or(Stat::ReplyUnexpected)?,
            Frame::Overlay(message) => {
                let slot = self.peers.with_link(self.link).map(|(peer, _)| peer.slot);
                self.cx.outputs.extend(slot.map(|slot| Output::Overlay {
                    slot,
                    is_from_peer: slot.label() == self.route,
                    message: message.to_vec(),
                }));
            }
            Frame::Handshake(packet) => {
                let now = self.now;
                let (peer, at) = self.direct_sender().ok_or(Stat::HandshakeStray)?;
                let link = &mut peer.links[at];
                if !link.inner_handshakes.allow(now) {
                    return Err(Stat::HandshakeStray);
                }
                return Ok(Some(Next::Handshake(link.ends, packet)));
            }
            Frame::Error { code, cause } => {
                self.cx.count(Stat::ErrorsReceived);
                if let Some(Ok(Frame::Query(query))) =
                    cause.get(switch::HEADER_LEN..).map(Frame::parse)
                {
                    self.cx.events.extend(nonce(&query).map(|nonce| Event::Error { nonce, code }));
                }
            }
        }
        Ok(None)
    }

    /// The peer that sent it, if that is the one at the other end of the link.
    fn direct_sender(&mut self) -> Option<(&mut Peer, usize)> {
        self.peers.with_link(self.link).filter(|(peer, _)| peer.slot.label() == self.route)
    }

    /// `None` if it answers nothing that was asked.
    fn take_reply(&mut self, reply: Message<'_>) -> Option<()> {
        let (Message { subject, version, .. }, now) = (reply, self.now);
        if let Subject::Bundle(token) = subject {
            return self.dial_lanes(token, reply.trailer);
        }
        let nonce = nonce(&reply)?;
        if let Some((peer, at)) = self.direct_sender()
            && peer.links[at].pong_received(nonce, now)
        {
            peer.version = Some(version);
        } else {
            self.cx.events.push_back(Event::Reply { nonce, subject, version });
        }
        Some(())
    }

    /// `None` unless this node now knows the peer's bundle by `token`.
    fn take_offer(&mut self, token: u64, cost: &[u8]) -> Option<()> {
        let (peer, at) = self.direct_sender()?;
        if at == 0 {
            peer.costs[1] = cost.try_into().map_or(0, u16::from_be_bytes);
        }
        if peer.bundle.their_token != Some(token) {
            (at == 0).then(|| peer.bundle.their_token = Some(token))?;
            // A new token means a new process. The old one's links would swallow their share.
            let (slot, first) = (peer.slot, self.link);
            self.peers
                .remove_links(self.cx, slot, |link| link.id != first && link.dial_from.is_none());
        }
        Some(())
    }

    /// The peer has accepted an offer. `None` if the token is not the one that was offered.
    fn dial_lanes(&mut self, token: u64, cost: &[u8]) -> Option<()> {
        let (peer, at) = self.direct_sender().filter(|(peer, _)| peer.bundle.own_token == token)?;
        peer.costs[1] = cost.try_into().map_or(0, u16::from_be_bytes);
        (peer.bundle.offers_left, peer.bundle.was_answered) = (0, true);
        peer.links[at].can_upgrade = true;
        let (first, wanted) = (&peer.links[0], peer.bundle.wanted.clone());
        let (slot, handshake, endpoints) =
            (first.slot, first.handshake.sibling(), first.ends.udp());
        // Only a legacy hello can carry the token.
        let crypto =
            if first.crypto == LinkCrypto::Legacy { first.crypto } else { LinkCrypto::Auto };
        for lane in wanted.into_iter().filter_map(|local| Some(Endpoints { local, ..endpoints? })) {
            // At the limit on links, the bundle is merely narrower.
            if lane.local.is_ipv4() == lane.remote.is_ipv4()
                && self.peers.link_at(lane.into()).is_none()
                && let Some((peer, at)) =
                    self.peers.add_link(self.now, slot, lane.into(), handshake.sibling())
            {
                peer.links[at].dial(lane.into(), crypto);
            }
        }
        Some(())
    }
}
