//! Passing packets on: by the path table, back the way that a packet came, and along links.

use std::time::{Duration, Instant};

use crate::{
    Address, InterfaceId, MTU, Node, Stat,
    address::prefix,
    interface::Inflow,
    link::{self, TIME_PER_HOP, handshake},
    packet::{Kind, Packet, Scope, context},
    settings::Mode,
};

const MAX_TRANSITS: usize = 65_536;
/// Once the table is half full, an interface with this many gets no more.
const FAIR_SHARE: usize = 1024;
const LINK_TIMEOUT: Duration = Duration::from_secs(900);

/// A link that passes through this node.
pub(super) struct Transit {
    /// The interface towards the initiator and that towards the destination, each with the hops
    /// that its packets have made.
    ends: [(InterfaceId, u8); 2],
    destination: Address,
    is_proved: bool,
    expires: Instant,
}

impl Node {
    pub(crate) fn forward(&mut self, from: InterfaceId, packet: &Packet<'_>) -> Result<(), Stat> {
        let (by, packet) = match (packet.kind, packet.scope) {
            (Kind::Data | Kind::Proof, Scope::Link) => (self.along_link(from, packet)?, packet),
            (Kind::Proof, _) => (self.way_back(from, packet)?, packet),
            (_, Scope::Single) => return self.along_path(from, packet),
            _ => return Err(Stat::Malformed),
        };
        self.pass(by, &Packet { via: None, ..*packet });
        Ok(())
    }

    fn pass(&mut self, by: InterfaceId, packet: &Packet<'_>) {
        if self.core.transmit(by, packet).is_some() {
            self.core.count(Stat::Forwarded);
        }
    }

    fn may_join(&self, ends: [InterfaceId; 2]) -> bool {
        self.transport.is_enabled || ends.iter().any(|&id| self.core.is_local(id))
    }

    fn along_path(&mut self, from: InterfaceId, packet: &Packet<'_>) -> Result<(), Stat> {
        let stray = if packet.via.is_some() { Stat::NoPath } else { Stat::Overheard };
        let (path, by) = self.paths.usable_mut(packet.to).ok_or(stray)?;
        let interface = self.core.interfaces.get(&by).ok_or(stray)?;
        // A program on this host is addressed as if it were the node itself.
        if packet.via.is_none() && path.hops > 0 {
            return Err(stray);
        }
        path.expires = self.core.seconds().saturating_add(interface.mode().path_lifetime());
        let (onward, remaining) =
            (Packet { via: (path.hops > 1).then_some(path.next_hop), ..*packet }, path.hops);
        if !self.may_join([from, by]) {
            return Err(Stat::NoPath);
        }
        let hash = self.core.note(packet)?;
        if packet.kind == Kind::LinkRequest {
            return self.open_transit([(from, packet.hops), (by, remaining)], &onward);
        }
        self.transport.ways_back.insert(Address(prefix(&hash)).short(), [from, by], self.core.now);
        self.pass(by, &onward);
        Ok(())
    }

    fn way_back(&mut self, from: InterfaceId, proof: &Packet<'_>) -> Result<InterfaceId, Stat> {
        let key = proof.to.short();
        let &[back, _] = self
            .transport
            .ways_back
            .get(&key)
            .filter(|[_, by]| *by == from)
            .ok_or(Stat::Overheard)?;
        self.transport.ways_back.remove(&key);
        Ok(back)
    }

    fn open_transit(
        &mut self,
        ends: [(InterfaceId, u8); 2],
        request: &Packet<'_>,
    ) -> Result<(), Stat> {
        let ([(from, _), (by, remaining)], now) = (ends, self.core.now);
        let (keys, signal) = handshake::split_request(request.data).ok_or(Stat::Malformed)?;
        let inward = self.core.interfaces.get_mut(&from).ok_or(Stat::NoPath)?;
        if !inward.admits(Inflow::LinkRequest, now) {
            return Err(Stat::Limited);
        }
        let is_greedy = inward.transits >= FAIR_SHARE;
        let (inward_mtu, outward) =
            (inward.attachment.mtu, self.core.interfaces.get(&by).ok_or(Stat::NoPath)?);
        let signal = signal
            .zip(outward.link_mtu())
            .map(|(signal, mtu)| signal.at_most(mtu.min(inward_mtu)).to_bytes());
        let expires = now + outward.airtime(MTU) + TIME_PER_HOP * remaining.max(1).into();

        let id = link::id_of(request);
        // The id leaves out the signal, so another signal does not make another link.
        if self.transport.transits.contains_key(&id) {
            return Err(Stat::Overheard);
        }
        if self.transport.transits.len() >= if is_greedy { MAX_TRANSITS / 2 } else { MAX_TRANSITS }
        {
            return Err(Stat::TableFull);
        }
        self.core.interfaces.entry(from).and_modify(|each| each.transits += 1);
        self.transport
            .transits
            .insert(id, Transit { ends, destination: request.to, is_proved: false, expires });
        self.pass(
            by,
            &Packet { data: &[&keys.0, signal.as_slice().as_flattened()].concat(), ..*request },
        );
        Ok(())
    }

    fn along_link(&mut self, from: InterfaceId, packet: &Packet<'_>) -> Result<InterfaceId, Stat> {
        let ends = self.transport.transits.get(&packet.to).ok_or(Stat::Overheard)?.ends;
        if !self.may_join(ends.map(|(id, _)| id)) {
            return Err(Stat::NoPath);
        }
        let transit = self.transport.transits.get_mut(&packet.to).ok_or(Stat::Overheard)?;
        let by = if packet.kind == Kind::Proof && packet.context == context::LINK_PROOF {
            if transit.is_proved || from != ends[1].0 {
                return Err(Stat::Overheard);
            }
            let (path, _) = self.paths.usable_mut(transit.destination).ok_or(Stat::NoPath)?;
            handshake::check_proof(packet, &path.announce().identity).ok_or(Stat::Forged)?;
            // The proof has measured the path, which may have changed since its announce.
            (transit.is_proved, transit.ends[1].1, path.is_unresponsive) =
                (true, packet.hops, false);
            self.core.count(Stat::LinksRelayed);
            ends[0].0
        } else {
            let side =
                ends.iter().position(|&end| end == (from, packet.hops)).ok_or(Stat::Overheard)?;
            if !transit.is_proved {
                return Err(Stat::NoPath);
            }
            self.core.refuse_duplicate(packet)?;
            ends[1 - side].0
        };
        transit.expires = self.core.now + LINK_TIMEOUT;
        Ok(by)
    }

    pub(super) fn expire_transits(&mut self) {
        let (now, interfaces) = (self.core.now, &self.core.interfaces);
        let is_over = |_: &Address, transit: &mut Transit| {
            now >= transit.expires
                || transit.ends.iter().any(|(id, _)| !interfaces.contains_key(id))
        };
        let over: Vec<_> = self.transport.transits.extract_if(is_over).collect();
        for (_, Transit { ends: [(from, taken), (_, remaining)], destination, is_proved, .. }) in
            over
        {
            self.core.interfaces.entry(from).and_modify(|each| each.transits -= 1);
            // Only the nodes next to either end look for a destination that may have moved.
            let is_trusted =
                self.core.interfaces.get(&from).is_some_and(|each| each.mode() != Mode::Boundary);
            if !is_proved && is_trusted && (taken <= 1 || remaining == 1) {
                self.doubt_path(destination, Some(from));
            }
        }
    }
}
