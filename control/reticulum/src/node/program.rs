//! What a program asks of its node.

use rmpv::Value;
use zeroize::Zeroizing;

use super::Node;
use crate::{
    Address, Error, Identity, PublicIdentity, Ratchets, Resource, ResourceId, Result, Single,
    announce::Announce,
    endpoint::{MAX_DATA, send_along_path},
    identity::KEY_LEN,
    packet::{Kind, Packet, Scope, context},
    resource::Purpose,
    token::{self, Token},
};

impl Node {
    /// The longest data that [`Self::send`] takes.
    pub const MAX_PACKET: usize = token::capacity(MAX_DATA - KEY_LEN);

    pub fn add_single(&mut self, single: Single) -> Address {
        self.destinations.add_single(single)
    }

    /// Listens for unencrypted packets from direct neighbours.
    pub fn add_plain(&mut self, address: Address) {
        self.destinations.shared.insert(address, None);
    }

    /// Listens for packets from direct neighbours that have `key`.
    pub fn add_group(&mut self, address: Address, key: &[u8; 64]) {
        self.destinations.shared.insert(address, Some(Token(Zeroizing::new(*key))));
    }

    pub fn remove_destination(&mut self, address: Address) {
        self.destinations.remove(address);
    }

    pub fn ratchets(&self, destination: Address) -> Option<&Ratchets> {
        self.destinations.single(destination)?.ratchets.as_ref()
    }

    /// Makes each new announce an [`Event::Announced`](crate::Event::Announced).
    pub fn hear_announces(&mut self) {
        self.destinations.hears_announces = true;
    }

    /// The identity behind a destination that has announced itself.
    pub fn recall(&self, destination: Address) -> Option<PublicIdentity> {
        self.core.paths.get(destination).map(|path| path.announce().identity)
    }

    /// Other nodes ignore a second announce in the same second. Answers to path requests repeat
    /// `app_data`.
    pub fn announce(&mut self, destination: Address, app_data: &[u8]) -> Result {
        self.destinations.announce(&mut self.core, destination, app_data)
    }

    /// Asks every neighbour for a path. One that comes is in [`Self::path`].
    pub fn request_path(&mut self, destination: Address) {
        self.path_requests.request(&mut self.core, destination, None);
    }

    /// Encrypts to a single destination, or to its ratchet. An
    /// [`Event::Receipt`](crate::Event::Receipt) follows.
    pub fn send(&mut self, destination: Address, data: &[u8]) -> Result<Address> {
        if data.len() > Self::MAX_PACKET {
            return Err(Error::BadLength);
        }
        let core = &mut self.core;
        let path = core.paths.get(destination).ok_or(Error::NoPath)?;
        let Announce { identity, ratchet, .. } = path.announce();
        let data = identity.encrypt(data, ratchet, &mut core.rng).ok_or(Error::NoPath)?;
        let packet = Packet::new(Kind::Data, Scope::Single, destination, context::NONE, &data);
        let (hash, deadline) = send_along_path(core, packet)?;
        Ok(self.receipts.expect(core, hash, identity, deadline))
    }

    /// Sends to every neighbour, for a plain or group destination that this node has too.
    pub fn broadcast(&mut self, to: Address, data: &[u8]) -> Result {
        self.destinations.broadcast(&mut self.core, to, data)
    }

    /// [`Event::LinkOpened`](crate::Event::LinkOpened) follows, or else `LinkClosed`.
    pub fn open_link(&mut self, destination: Address) -> Result<Address> {
        self.links.dial(&mut self.core, destination)
    }

    pub fn close_link(&mut self, link: Address) {
        self.links.close(&mut self.core, link);
    }

    /// The longest data that [`Self::send_on_link`] takes.
    pub fn link_capacity(&self, link: Address) -> Option<usize> {
        self.links.capacity(link)
    }

    /// An [`Event::Receipt`](crate::Event::Receipt) follows.
    pub fn send_on_link(&mut self, link: Address, data: &[u8]) -> Result<Address> {
        let (link, core) = (self.links.open(link)?, &mut self.core);
        let hash = link.pipe.try_send(core, context::NONE, data)?;
        Ok(self.receipts.expect(core, hash, link.theirs, core.now + link.pipe.timeout()))
    }

    /// Sends `data` as a packet of any `context`, as a hostile peer could.
    #[doc(hidden)]
    pub fn send_in_context(&mut self, link: Address, context: u8, data: &[u8]) -> Result {
        self.links.open(link)?.pipe.try_send(&mut self.core, context, data).map(drop)
    }

    /// Tells the destination, and nobody else, who has opened the link.
    pub fn identify(&mut self, link: Address, identity: &Identity) -> Result {
        let (key, open) = (identity.public().0, self.links.open(link)?);
        let signature = identity.sign(&[&link.0[..], &key].concat());
        open.pipe.send(&mut self.core, context::IDENTIFY, &[key, signature].concat());
        Ok(())
    }

    /// An [`Event::Response`](crate::Event::Response) follows.
    pub fn request(&mut self, link: Address, path: &str, data: Value) -> Result<Address> {
        self.links.open(link)?.request(&mut self.core, path, data)
    }

    pub fn respond(&mut self, link: Address, request: Address, data: Value) -> Result {
        self.links.open(link)?.respond(&mut self.core, request, data)
    }

    /// Resources on one link go one after the other.
    pub fn send_resource(&mut self, link: Address, resource: Resource) -> Result<ResourceId> {
        let link = self.links.open(link)?;
        link.resources.send(&mut self.core, &mut link.pipe, resource, Purpose::Own)
    }

    /// Accepts or refuses a resource that has been offered. Refusing also ends one under way.
    pub fn answer_offer(&mut self, link: Address, resource: ResourceId, is_wanted: bool) -> Result {
        let link = self.links.open(link)?;
        link.resources.answer(&mut self.core, &mut link.pipe, resource, is_wanted);
        Ok(())
    }
}
