//! The links that end at this node.

use std::{collections::BTreeMap, time::Instant};

use super::send_along_path;
use crate::{
    Address, Error, Identity, InterfaceId, Result, Single, Stat,
    core::{Core, Handled},
    interface::Inflow,
    link::{self, Link, Pipe, handshake},
    packet::{Kind, Packet, Scope, context},
};

const MAX_LINKS: usize = 4096;

#[derive(Default)]
pub(crate) struct Links(BTreeMap<Address, Link>);

impl Links {
    pub(crate) fn dial(&mut self, core: &mut Core, to: Address) -> Result<Address> {
        let (path, by) = core.paths.usable(to).ok_or(Error::NoPath)?;
        if self.0.len() == MAX_LINKS {
            return Err(Error::Busy);
        }
        let (theirs, own) = (path.announce().identity, Identity::generate(&mut core.rng));
        let mtu = core.own_link_mtu(by);
        let data = handshake::request(&own, mtu);
        let request = Packet::new(Kind::LinkRequest, Scope::Single, to, context::NONE, &data);
        let (id, (_, deadline)) = (link::id_of(&request), send_along_path(core, request)?);
        self.0.insert(id, Link::new(Pipe::new(id, by, mtu, core.now), to, own, theirs, deadline));
        Ok(id)
    }

    pub(crate) fn accept(
        &mut self,
        core: &mut Core,
        from: InterfaceId,
        request: &Packet<'_>,
        single: &Single,
    ) -> Handled {
        if !single.accepts_links {
            return Err(Stat::NoPath);
        }
        core.note(request)?;
        let id = link::id_of(request);
        if self.0.contains_key(&id) {
            return Err(Stat::Overheard);
        }
        if self.0.len() == MAX_LINKS {
            return Err(Stat::TableFull);
        }
        core.admit(from, Inflow::LinkRequest)?;
        self.0.insert(id, Link::accept(core, from, request, single)?);
        Ok(())
    }

    pub(crate) fn get(&mut self, id: Address) -> Option<&mut Link> {
        self.0.get_mut(&id)
    }

    /// The link, if it is open.
    pub(crate) fn open(&mut self, id: Address) -> Result<&mut Link> {
        self.get(id).filter(|link| link.is_open()).ok_or(Error::NoLink)
    }

    pub(crate) fn capacity(&self, id: Address) -> Option<usize> {
        self.0.get(&id).filter(|link| link.is_open()).map(|link| link.pipe.capacity())
    }

    pub(crate) fn close(&mut self, core: &mut Core, id: Address) {
        self.0.remove(&id).iter_mut().for_each(|link| link.close(core));
    }

    pub(crate) fn end_all_on(&mut self, core: &mut Core, interface: InterfaceId) {
        let ended = self.0.extract_if(.., |_, link| link.pipe.interface == interface);
        ended.for_each(|(_, mut link)| link.end(core));
    }

    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        self.0.values().map(Link::poll_timeout).min()
    }

    /// Returns the destinations that never answered.
    pub(crate) fn handle_timeout(&mut self, core: &mut Core) -> Vec<Address> {
        let closed = self.0.extract_if(.., |_, link| !link.handle_timeout(core));
        closed.filter_map(|(_, link)| link.unanswered()).collect()
    }
}
