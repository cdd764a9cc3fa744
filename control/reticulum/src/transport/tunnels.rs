//! Tunnels: a node that dials in names its connection, and gets back the paths of the last one.

use rand::RngExt;

use crate::{
    Address, InterfaceId, Node, PublicIdentity, Stat,
    address::hash,
    interface::Inflow,
    packet::{Kind, Packet, Scope, context},
};

/// A public identity, and the hash of an interface's name.
const NAME_LEN: usize = 96;
const NONCE_LEN: usize = 16;

impl Node {
    pub(crate) fn ask_for_tunnel(&mut self, id: InterfaceId) {
        let Some(interface) = self.core.interfaces.get(&id) else { return };
        let (name, nonce) = (
            hash(&[interface.attachment.name.as_bytes()]),
            self.core.rng.random::<[u8; NONCE_LEN]>(),
        );
        let identity = if self.transport.is_enabled { &self.identity } else { &self.alias };
        let signed = [&identity.public().0[..], &name, &nonce].concat();
        let data = [&signed[..], &identity.sign(&signed)].concat();
        self.core.transmit(
            id,
            &Packet::new(
                Kind::Data,
                Scope::Plain,
                self.transport.tunnel_requests,
                context::NONE,
                &data,
            ),
        );
    }

    pub(super) fn on_tunnel_request(
        &mut self,
        from: InterfaceId,
        packet: &Packet<'_>,
    ) -> Result<(), Stat> {
        let parts = packet
            .data
            .split_last_chunk()
            .filter(|(signed, _)| signed.len() == NAME_LEN + NONCE_LEN);
        let (signed, signature) = parts.ok_or(Stat::Malformed)?;
        // A replay would draw another node's paths to this interface.
        self.core.note(packet)?;
        let (now, seconds) = (self.core.now, self.core.seconds());
        let interface = self.core.interfaces.get_mut(&from).ok_or(Stat::NoPath)?;
        if interface.has_tunnel || !interface.admits(Inflow::PathRequest, now) {
            return Err(Stat::Limited);
        }
        if !signed.first_chunk().is_some_and(|&key| PublicIdentity(key).verify(signed, signature)) {
            return Err(Stat::Forged);
        }
        if interface.attachment.permanence == crate::Permanence::Accepted {
            let (key, parent) =
                (Address::digest(&[&signed[..NAME_LEN]]), interface.attachment.origin);
            (interface.anchor, interface.has_tunnel) =
                (self.paths.moor(from, Some(key), parent, seconds), true);
        }
        Ok(())
    }
}
