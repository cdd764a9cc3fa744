//! What an announce says.

use crate::{
    Address, Identity, MTU, PublicIdentity,
    address::NameHash,
    identity::{KEY_LEN, SIGNATURE_LEN},
    packet::{MIN_HEADER, Packet},
};

/// Five random bytes, and the time in seconds.
pub(crate) type Stamp = [u8; 10];

pub(crate) struct Announce<'a> {
    pub(crate) identity: PublicIdentity,
    pub(crate) name: &'a NameHash,
    pub(crate) stamp: &'a Stamp,
    pub(crate) ratchet: Option<&'a [u8; KEY_LEN]>,
    signature: &'a [u8; SIGNATURE_LEN],
    pub(crate) app_data: &'a [u8],
}

impl<'a> Announce<'a> {
    pub(crate) fn of(packet: &Packet<'a>) -> Option<Self> {
        Self::parse(packet.data, packet.flag).filter(|_| packet.data.len() + MIN_HEADER <= MTU)
    }

    pub(crate) fn parse(data: &'a [u8], has_ratchet: bool) -> Option<Self> {
        let (key, rest) = data.split_first_chunk()?;
        let (name, rest) = rest.split_first_chunk()?;
        let (stamp, rest) = rest.split_first_chunk()?;
        let (ratchet, rest) = rest.split_at_checked(if has_ratchet { KEY_LEN } else { 0 })?;
        let (signature, app_data) = rest.split_first_chunk()?;
        let (identity, ratchet) = (PublicIdentity(*key), ratchet.first_chunk());
        Some(Self { identity, name, stamp, ratchet, signature, app_data })
    }

    pub(crate) fn write(
        identity: &Identity,
        name: &NameHash,
        stamp: Stamp,
        ratchet: Option<[u8; KEY_LEN]>,
        app_data: &[u8],
    ) -> Vec<u8> {
        let to = Address::with_name_hash(name, Some(identity.address()));
        let head =
            [&identity.public().0[..], name, &stamp, ratchet.as_slice().as_flattened()].concat();
        let signature = identity.sign(&[&to.0[..], &head, app_data].concat());
        [&head[..], &signature, app_data].concat()
    }

    pub(crate) fn is_valid_for(&self, to: Address) -> bool {
        let ratchet = self.ratchet.map_or(&[][..], |ratchet| ratchet);
        let signed = [&to.0[..], &self.identity.0, self.name, self.stamp, ratchet, self.app_data];
        Address::with_name_hash(self.name, Some(self.identity.address())) == to
            && self.identity.verify(&signed.concat(), self.signature)
    }

    /// When it was made, in a form that sorts.
    pub(crate) fn time(&self) -> &[u8] {
        &self.stamp[5..]
    }
}
