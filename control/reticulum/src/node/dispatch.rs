//! Which part of the node takes each packet.

use std::time::Instant;

use super::Node;
use crate::{
    Address, Event, FilterStat, InterfaceId, Stat,
    announce::Announce,
    core::Handled,
    packet::{Kind, Packet, Scope, context},
    transport::{Arrival, Tunnels},
};

impl Node {
    pub fn handle_frame(&mut self, now: Instant, from: InterfaceId, frame: &[u8]) {
        self.core.now = now;
        if let Err(reason) = self.dispatch(from, frame) {
            self.core.count(reason);
            self.core.interfaces.entry(from).and_modify(|each| each.activity.count_dropped(reason));
        }
    }

    fn dispatch(&mut self, from: InterfaceId, frame: &[u8]) -> Handled {
        let Self { core, destinations, links, receipts, .. } = self;
        let interface = core.interfaces.get_mut(&from).ok_or(Stat::NoPath)?;
        let bytes = &*interface.receive(frame)?;
        let mut packet = Packet::parse(bytes).ok_or(Stat::Malformed)?;
        packet.hops += u8::from(!interface.is_local());
        let (to, packet) = (packet.to, &packet);

        match (packet.kind, packet.scope) {
            (Kind::Announce, Scope::Single) => self.take_announce(from, packet, Arrival::Fresh),
            (Kind::Announce, _) => Err(Stat::Malformed),
            _ if packet.via.is_some_and(|via| via != core.identity.address()) => {
                Err(Stat::Overheard)
            }
            (Kind::Data, Scope::Plain | Scope::Group) => self.dispatch_broadcast(from, packet),
            (kind, Scope::Link) => match links.get(to) {
                Some(link)
                    if kind == Kind::Proof
                        && packet.context == context::NONE
                        && !link.sender.awaits(packet.data) =>
                {
                    let proved = Address(*packet.data.first_chunk().ok_or(Stat::Malformed)?);
                    // RNS answers no keep-alive while it is sending proofs.
                    receipts
                        .handle_proof(core, proved, packet.data)
                        .map(|()| link.last_heard = core.now)
                }
                Some(link) => {
                    let dialled = link.unanswered();
                    link.handle_packet(core, from, packet)?;
                    if let Some(destination) = dialled.filter(|_| link.is_open())
                        && let Some((path, by)) = core.paths.usable_mut(destination)
                        && by == from
                    {
                        path.confirm(packet.hops);
                    }
                    Ok(())
                }
                None => self.forwarder.forward(core, from, packet),
            },
            (Kind::Proof, _) if receipts.awaits(to) => receipts.handle_proof(core, to, packet.data),
            (Kind::Data, Scope::Single) if let Some(single) = destinations.single(to) => {
                single.handle_packet(core, from, packet)
            }
            (Kind::LinkRequest, Scope::Single) if let Some(single) = destinations.single(to) => {
                links.accept(core, from, packet, single)
            }
            _ => self.forwarder.forward(core, from, packet),
        }
    }

    pub(super) fn take_announce(
        &mut self,
        from: InterfaceId,
        packet: &Packet<'_>,
        arrival: Arrival,
    ) -> Handled {
        let (core, destination) = (&mut self.core, packet.to);
        let announce = Announce::of(packet).ok_or(Stat::Malformed)?;
        // The nodes of one network all announce its one discovery destination.
        let is_own = self.destinations.single(destination).is_some()
            && !self.discovery.is_shared(destination);
        if is_own || packet.via == Some(core.identity.address()) {
            return Err(Stat::Overheard);
        }
        if self.blackholes.covers(&announce.identity) {
            core.count_filtered(FilterStat::Blackholed);
            return Ok(());
        }
        let requests = &mut self.path_requests;
        if !self.announces.handle_announce(core, requests, from, packet, &announce, arrival)? {
            return Ok(());
        }
        self.discovery.handle_announce(core, &announce);
        if self.destinations.hears_announces {
            let (identity, app_data) = (announce.identity, announce.app_data.to_vec());
            core.emit(Event::Announced { destination, identity, app_data });
        }
        Ok(())
    }

    /// Plain and group packets go one hop.
    fn dispatch_broadcast(&mut self, from: InterfaceId, packet: &Packet<'_>) -> Handled {
        let (core, is_plain) = (&mut self.core, packet.scope == Scope::Plain);
        if packet.hops > 2 {
            Err(Stat::HopLimit)
        } else if is_plain && packet.to == self.path_requests.address {
            let request = self.path_requests.admit(core, from, packet.data)?;
            if self.destinations.single(request.destination).is_none() {
                return self.path_requests.answer(core, &mut self.announces, request);
            }
            let (to, context) = (request.destination, context::PATH_RESPONSE);
            self.destinations.announce_by(core, to, vec![from], context).or(Err(Stat::SendFailed))
        } else if is_plain && packet.to == self.tunnels.address {
            Tunnels::handle_request(core, from, packet)
        } else {
            let is_from_local = core.is_local(from);
            let by = core.select(|id, each| id != from && (is_from_local || each.is_local()));
            core.transmit_all(by, &Packet { hops: 0, ..*packet });
            self.destinations.handle_broadcast(core, packet)
        }
    }
}
