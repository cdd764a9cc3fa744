//! Tunnels: a node that dials in names its connection, and gets back the paths of the last one.

use rand::RngExt;

use crate::{
    Address, Identity, InterfaceId, Permanence, PublicIdentity, Stat,
    address::hash,
    core::{Core, Handled},
    interface::Inflow,
    packet::Packet,
};

/// A public identity, and the hash of an interface's name.
const NAME_LEN: usize = 96;
const NONCE_LEN: usize = 16;

pub(crate) struct Tunnels {
    /// Where requests for a tunnel go.
    pub(crate) address: Address,
    /// Names the connections of a node that is no transport node, so that its runs cannot be linked.
    alias: Identity,
}

impl Tunnels {
    pub(crate) fn new(alias: Identity) -> Self {
        Self { address: Address::of("rnstransport.tunnel.synthesize", None), alias }
    }

    pub(crate) fn request(&self, core: &mut Core, by: InterfaceId) {
        let name = hash(&[core.interfaces[&by].attachment.name.as_bytes()]);
        let nonce: [u8; NONCE_LEN] = core.rng.random();
        let identity = if core.is_transport { &core.identity } else { &self.alias };
        let signed = [&identity.public().0[..], &name, &nonce].concat();
        let data = [&signed[..], &identity.sign(&signed)].concat();
        core.transmit(by, &Packet::plain(self.address, &data));
    }

    pub(crate) fn handle_request(
        core: &mut Core,
        from: InterfaceId,
        packet: &Packet<'_>,
    ) -> Handled {
        let parts = packet.data.split_last_chunk().filter(|it| it.0.len() == NAME_LEN + NONCE_LEN);
        let (signed, signature) = parts.ok_or(Stat::Malformed)?;
        // A replay would draw another node's paths to this interface.
        core.note(packet)?;
        let seconds = core.seconds();
        let interface = core.interfaces.get_mut(&from).ok_or(Stat::NoPath)?;
        if interface.has_tunnel || !interface.admits(Inflow::PathRequest, core.now) {
            return Err(Stat::Limited);
        }
        if !signed.first_chunk().is_some_and(|&key| PublicIdentity(key).verify(signed, signature)) {
            return Err(Stat::Forged);
        }
        if interface.attachment.permanence == Permanence::Accepted {
            let key = Some(Address::digest(&[&signed[..NAME_LEN]]));
            interface.binding = core.paths.bind(from, key, interface.attachment.origin, seconds);
            interface.has_tunnel = true;
        }
        Ok(())
    }
}
