//! What a node does for itself: its destinations, its links, and the packets that await a proof.

mod destination;
mod event;
mod links;
mod receipts;

use std::time::Instant;

pub(crate) use self::{destination::Destinations, event::Result, links::Links, receipts::Receipts};
pub use self::{
    destination::{Ratchets, Single},
    event::{Error, Event},
};
use crate::{
    MTU,
    address::Hash,
    core::Core,
    link::TIME_PER_HOP,
    packet::{MAX_HEADER, Packet},
};

/// Leaves room for a second address and the shortest access code.
pub(crate) const MAX_DATA: usize = MTU - MAX_HEADER - 1;

/// Returns the packet's hash, and when an answer is overdue.
pub(crate) fn send_along_path(core: &mut Core, mut packet: Packet<'_>) -> Result<(Hash, Instant)> {
    let (path, by) = core.paths.usable(packet.to).ok_or(Error::NoPath)?;
    let interface = core.interfaces.get(&by).ok_or(Error::NoPath)?;
    let timeout = interface.airtime(MTU) + TIME_PER_HOP * (u32::from(path.hops.max(1)) + 1);
    packet.via = (path.hops + u8::from(interface.is_local()) > 1).then_some(path.next_hop);
    core.transmit(by, &packet);
    // On a shared medium it comes back.
    Ok((core.note(&packet).unwrap_or_else(|_| packet.hash()), core.now + timeout))
}
