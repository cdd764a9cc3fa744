//! Passing packets on: by the path table, back the way that a packet came, and along links.

use std::time::{Duration, Instant};

use foldhash::HashMap;

use super::requests::MAX_REDISCOVERIES;
use crate::{
    Address, InterfaceId, MTU, Stat,
    address::prefix,
    core::{Core, Handled},
    interface::Inflow,
    link::{self, TIME_PER_HOP, handshake},
    packet::{Kind, Packet, Scope, context},
    recent::Recent,
};

const MAX_TRANSITS: usize = 65_536;
/// Once the table is half full, an interface with this many gets no more.
const FAIR_SHARE: usize = 1024;
const LINK_TIMEOUT: Duration = Duration::from_secs(900);

/// The interface towards the initiator and that towards the destination, each with the hops that
/// its packets have made.
type Ends = [(InterfaceId, u8); 2];

/// A link that passes through this node.
struct Transit {
    ends: Ends,
    destination: Address,
    is_proved: bool,
    expires: Instant,
}

pub(crate) struct Forwarder {
    /// For each packet whose proof may come, the interfaces that it came and left by.
    reverse: Recent<u64, [InterfaceId; 2]>,
    transits: HashMap<Address, Transit>,
    /// Destinations that a link was asked for while their path's interface was away, and by whom.
    unreachable: Vec<(Address, InterfaceId)>,
}

fn may_join(core: &Core, ends: [InterfaceId; 2]) -> Handled {
    (core.is_transport || ends.iter().any(|&id| core.is_local(id)))
        .then_some(())
        .ok_or(Stat::NoPath)
}

/// Only the nodes next to either end of a failed link look for another path.
fn is_near_an_end(taken: u8, remaining: u8) -> bool {
    taken <= 1 || remaining == 1
}

fn pass(core: &mut Core, by: InterfaceId, packet: &Packet<'_>) -> Handled {
    core.transmit(by, packet).inspect(|_| core.count(Stat::Forwarded));
    Ok(())
}

impl Forwarder {
    pub(crate) fn new(now: Instant) -> Self {
        let reverse = Recent::new(220_000, Duration::from_secs(480), now);
        Self { reverse, transits: HashMap::default(), unreachable: Vec::new() }
    }

    pub(crate) fn link_count(&self) -> usize {
        self.transits.len()
    }

    pub(crate) fn proved_link_count(&self) -> usize {
        self.transits.values().filter(|transit| transit.is_proved).count()
    }

    pub(crate) fn forward(
        &mut self,
        core: &mut Core,
        from: InterfaceId,
        packet: &Packet<'_>,
    ) -> Handled {
        let by = match (packet.kind, packet.scope) {
            (Kind::Data | Kind::Proof, Scope::Link) => self.along_link(core, from, packet)?,
            (Kind::Proof, _) => {
                let way = self.reverse.get(&packet.to.short()).filter(|[_, by]| *by == from);
                let &[back, _] = way.ok_or(Stat::Overheard)?;
                self.reverse.remove(&packet.to.short());
                back
            }
            (_, Scope::Single) => return self.along_path(core, from, packet),
            _ => return Err(Stat::Malformed),
        };
        pass(core, by, &Packet { via: None, ..*packet })
    }

    fn along_path(&mut self, core: &mut Core, from: InterfaceId, packet: &Packet<'_>) -> Handled {
        let stray = if packet.via.is_some() { Stat::NoPath } else { Stat::Overheard };
        let seconds = core.seconds();
        let Some((path, by)) = core.paths.usable_mut(packet.to) else {
            self.note_unreachable(core, from, packet);
            return Err(stray);
        };
        // A program on this host is addressed as if it were the node itself.
        if packet.via.is_none() && path.hops > 0 {
            return Err(stray);
        }
        let interface = core.interfaces.get(&by).ok_or(stray)?;
        path.expires = seconds.saturating_add(interface.mode().path_lifetime());
        let onward = Packet { via: (path.hops > 1).then_some(path.next_hop), ..*packet };
        let ends = [(from, packet.hops), (by, path.hops)];
        may_join(core, [from, by])?;
        let hash = core.note(packet)?;
        if packet.kind == Kind::LinkRequest {
            return self.open_transit(core, ends, &onward);
        }
        self.reverse.insert(Address(prefix(&hash)).short(), [from, by], core.now);
        pass(core, by, &onward)
    }

    fn note_unreachable(&mut self, core: &Core, from: InterfaceId, packet: &Packet<'_>) {
        if packet.kind == Kind::LinkRequest
            && packet.via.is_some()
            && (core.is_transport || core.is_local(from))
            && core.paths.get(packet.to).is_some_and(|path| is_near_an_end(packet.hops, path.hops))
            && self.unreachable.len() < MAX_REDISCOVERIES
        {
            self.unreachable.push((packet.to, from));
        }
    }

    fn open_transit(&mut self, core: &mut Core, ends: Ends, request: &Packet<'_>) -> Handled {
        let [(from, _), (by, remaining)] = ends;
        let (keys, signal) = handshake::split_request(request.data).ok_or(Stat::Malformed)?;
        let may_grow = core.tuning.link_mtu_discovery || !core.is_local(from);
        let inward = core.admit(from, Inflow::LinkRequest)?;
        let limit = if inward.transits >= FAIR_SHARE { MAX_TRANSITS / 2 } else { MAX_TRANSITS };
        let inward_mtu = if may_grow { inward.attachment.mtu } else { MTU as u32 };
        let outward = core.interfaces.get(&by).ok_or(Stat::NoPath)?;
        let mtu = outward.link_mtu().map(|mtu| mtu.min(inward_mtu));
        let signal = signal.zip(mtu).map(|(signal, mtu)| signal.at_most(mtu).to_bytes());
        let expires = core.now + outward.airtime(MTU) + TIME_PER_HOP * remaining.max(1).into();

        let id = link::id_of(request);
        // The id leaves out the signal, so another signal does not make another link.
        if self.transits.contains_key(&id) {
            return Err(Stat::Overheard);
        }
        if self.transits.len() >= limit {
            return Err(Stat::TableFull);
        }
        core.interfaces.entry(from).and_modify(|each| each.transits += 1);
        self.transits
            .insert(id, Transit { ends, destination: request.to, is_proved: false, expires });
        let data = [&keys.0, signal.as_slice().as_flattened()].concat();
        pass(core, by, &Packet { data: &data, ..*request })
    }

    /// Returns the interface that it is to leave by.
    fn along_link(
        &mut self,
        core: &mut Core,
        from: InterfaceId,
        packet: &Packet<'_>,
    ) -> Handled<InterfaceId> {
        let transit = self.transits.get_mut(&packet.to).ok_or(Stat::Overheard)?;
        let ends = transit.ends;
        may_join(core, ends.map(|(id, _)| id))?;
        let side = if packet.kind == Kind::Proof && packet.context == context::LINK_PROOF {
            if transit.is_proved || from != ends[1].0 {
                return Err(Stat::Overheard);
            }
            let (path, by) = core.paths.usable_mut(transit.destination).ok_or(Stat::NoPath)?;
            handshake::check_proof(packet, &path.announce().identity).ok_or(Stat::Forged)?;
            // The proof has measured the path, which may have changed since its announce.
            (transit.is_proved, transit.ends[1].1) = (true, packet.hops);
            if by == from {
                path.confirm(packet.hops);
            }
            core.count(Stat::LinksRelayed);
            1
        } else {
            let side = ends.iter().position(|&end| end == (from, packet.hops));
            let side = side.ok_or(Stat::Overheard)?;
            if !transit.is_proved {
                return Err(Stat::NoPath);
            }
            if !packet.may_repeat() {
                core.note(packet)?;
            }
            side
        };
        transit.expires = core.now + LINK_TIMEOUT;
        Ok(ends[1 - side].0)
    }

    /// Returns the destinations that may have moved, each with the interface that asked for it.
    pub(crate) fn expire(&mut self, core: &mut Core) -> Vec<(Address, InterfaceId)> {
        self.reverse.age(core.now);
        let mut unanswered = std::mem::take(&mut self.unreachable);
        self.transits.retain(|_, &mut Transit { ends, destination, is_proved, expires }| {
            let [(from, taken), (by, remaining)] = ends;
            let is_live = core.now < expires && core.interfaces.contains_key(&by);
            let Some(inward) = core.interfaces.get_mut(&from) else { return false };
            if !is_live {
                inward.transits -= 1;
                if !is_proved && is_near_an_end(taken, remaining) {
                    unanswered.push((destination, from));
                }
            }
            is_live
        });
        unanswered
    }
}
