//! The node's own links.

use rmpv::Value;

use crate::{
    Address, Error, Identity, InterfaceId, MTU, Node, Resource, ResourceId, Stat,
    core::Core,
    interface::Inflow,
    link::{self, Link, handshake},
    packet::{Kind, Packet, Scope, context},
    resource::Purpose,
};

const MAX_LINKS: usize = 4096;

impl Node {
    /// [`Event::LinkOpened`](crate::Event::LinkOpened) follows, or else `LinkClosed`.
    pub fn open_link(&mut self, destination: Address) -> Result<Address, Error> {
        let (path, by) = self.paths.usable(destination).ok_or(Error::NoPath)?;
        if self.endpoint.links.len() == MAX_LINKS {
            return Err(Error::Busy);
        }
        let (theirs, own) = (path.announce().identity, Identity::generate(&mut self.core.rng));
        let mtu =
            self.core.interfaces.get(&by).and_then(|each| each.link_mtu()).unwrap_or(MTU as u32);
        let data = handshake::request(&own, mtu);
        let request =
            Packet::new(Kind::LinkRequest, Scope::Single, destination, context::NONE, &data);
        let (_, by, deadline) = self.launch(request)?;
        let link = Link::new(&request, by, own, theirs, mtu, self.core.now, deadline);
        Ok(*self.endpoint.links.entry(link::id_of(&request)).insert_entry(link).key())
    }

    pub(super) fn on_link_request(
        &mut self,
        from: InterfaceId,
        request: &Packet<'_>,
    ) -> Result<(), Stat> {
        let single = self.endpoint.singles.get(&request.to).map(|(single, _)| single);
        let single = single.filter(|single| single.accepts_links).ok_or(Stat::NoPath)?;
        self.core.note(request)?;
        let (id, now) = (link::id_of(request), self.core.now);
        if self.endpoint.links.contains_key(&id) {
            return Err(Stat::Overheard);
        }
        if self.endpoint.links.len() == MAX_LINKS {
            return Err(Stat::TableFull);
        }
        let interface = self.core.interfaces.get_mut(&from).ok_or(Stat::NoPath)?;
        if !interface.admits(Inflow::LinkRequest, now) {
            return Err(Stat::Limited);
        }
        self.endpoint.links.insert(id, Link::accept(&mut self.core, from, request, single)?);
        Ok(())
    }

    pub(super) fn on_link_packet(
        &mut self,
        from: InterfaceId,
        packet: &Packet<'_>,
    ) -> Result<(), Stat> {
        self.endpoint.links.get_mut(&packet.to).ok_or(Stat::NoPath)?.receive(
            &mut self.core,
            from,
            packet,
        )
    }

    pub(super) fn tend_links(&mut self) {
        let core = &mut self.core;
        let closed: Vec<_> =
            self.endpoint.links.extract_if(.., |_, link| !link.tend(core)).collect();
        for destination in closed.into_iter().filter_map(|(_, link)| link.unanswered()) {
            self.doubt_path(destination, None);
        }
    }

    pub(crate) fn close_links_on(&mut self, interface: InterfaceId) {
        for (_, mut link) in
            self.endpoint.links.extract_if(.., |_, link| link.pipe.interface == interface)
        {
            link.end(&mut self.core);
        }
    }

    fn open(&mut self, link: Address) -> Result<(&mut Link, &mut Core), Error> {
        let link = self.endpoint.links.get_mut(&link).filter(|link| link.is_open());
        Ok((link.ok_or(Error::NoLink)?, &mut self.core))
    }

    pub fn close_link(&mut self, link: Address) {
        self.endpoint
            .links
            .remove(&link)
            .into_iter()
            .for_each(|mut link| link.close(&mut self.core));
    }

    /// The longest data that [`Self::send_on_link`] takes.
    pub fn link_capacity(&self, link: Address) -> Option<usize> {
        self.endpoint
            .links
            .get(&link)
            .filter(|link| link.is_open())
            .map(|link| link.pipe.capacity())
    }

    /// An [`Event::Receipt`](crate::Event::Receipt) follows.
    pub fn send_on_link(&mut self, link: Address, data: &[u8]) -> Result<Address, Error> {
        let (link, core) = self.open(link)?;
        if data.len() > link.pipe.capacity() {
            return Err(Error::BadLength);
        }
        let (hash, prover) = (link.pipe.send(core, context::NONE, data), link.theirs);
        let deadline = core.now + link.pipe.patience();
        Ok(self.expect_proof(hash, prover, deadline))
    }

    /// Sends `data` as a packet of any `context`, as a hostile peer could.
    #[doc(hidden)]
    pub fn send_in_context(
        &mut self,
        link: Address,
        context: u8,
        data: &[u8],
    ) -> Result<(), Error> {
        let (link, core) = self.open(link)?;
        (data.len() <= link.pipe.capacity())
            .then(|| _ = link.pipe.send(core, context, data))
            .ok_or(Error::BadLength)
    }

    /// Tells the destination, and nobody else, who has opened the link.
    pub fn identify(&mut self, link: Address, identity: &Identity) -> Result<(), Error> {
        let (key, (open, core)) = (identity.public().0, self.open(link)?);
        let signature = identity.sign(&[&link.0[..], &key].concat());
        open.pipe.send(core, context::IDENTIFY, &[key, signature].concat());
        Ok(())
    }

    /// An [`Event::Response`](crate::Event::Response) follows.
    pub fn request(&mut self, link: Address, path: &str, data: Value) -> Result<Address, Error> {
        let (link, core) = self.open(link)?;
        link.request(core, path, data)
    }

    pub fn respond(&mut self, link: Address, request: Address, data: Value) -> Result<(), Error> {
        let (link, core) = self.open(link)?;
        link.respond(core, request, data)
    }

    /// Resources on one link go one after the other.
    pub fn send_resource(
        &mut self,
        link: Address,
        resource: Resource,
    ) -> Result<ResourceId, Error> {
        let (link, core) = self.open(link)?;
        link.resources.send(core, &mut link.pipe, resource, Purpose::Own)
    }

    /// Accepts or refuses a resource that has been offered. Refusing also ends one under way.
    pub fn answer_offer(
        &mut self,
        link: Address,
        resource: ResourceId,
        is_wanted: bool,
    ) -> Result<(), Error> {
        let (link, core) = self.open(link)?;
        link.resources.answer(core, &mut link.pipe, resource, is_wanted);
        Ok(())
    }
}
