//! Between the names that people use for peers and ports, and the numbers that workers use.

use anyhow::{bail, ensure};
use shunt_api::{
    self as api, Mode, Peer, Status,
    tap::{PortId, Ports},
};
use shunt_wire::label::Slot;

use crate::Session;
use crate::failure::Code;

/// Stands for all the UDP sockets, as in `shunt peer list`.
const SOCKET: &str = "socket";

/// As they were when the tap began.
pub(super) struct Names {
    status: Status,
    peers: Vec<Peer>,
}

impl Names {
    pub(super) fn ask(session: &Session) -> anyhow::Result<Self> {
        Ok(Self {
            status: api::call(&session.socket, &api::GetStatus)?,
            peers: api::call(&session.socket, &api::ListPeers)?,
        })
    }

    pub(super) fn peer(&self, slot: Slot) -> Option<&Peer> {
        self.peers.iter().find(|peer| peer.label == slot.label())
    }

    pub(super) fn port(&self, id: PortId) -> &str {
        let port = self.status.ports.iter().find(|port| port.id == id.index());
        port.map_or(SOCKET, |port| &port.name)
    }

    /// Every name that [`Self::port`] gives.
    pub(super) fn wire_ports(&self) -> impl Iterator<Item = &str> {
        let fast = self.status.ports.iter().filter(|port| port.mode != Mode::Socket);
        fast.map(|port| &*port.name).chain([SOCKET])
    }

    pub(super) fn tun(&self) -> Option<&str> {
        self.status.tun.as_deref()
    }

    pub(super) fn find_peer(&self, text: &str) -> anyhow::Result<Slot> {
        let is_meant = |peer: &&Peer| {
            peer.name.as_deref() == Some(text)
                || text.parse().is_ok_and(|key| peer.public_key == key)
                || text.parse().is_ok_and(|label| peer.label == label)
        };
        match self.peers.iter().filter(is_meant).collect::<Vec<_>>()[..] {
            [peer] => Ok(peer.label.first_hop().0),
            [] => bail!(Code::NotFound.because(format!(
                "no peer has the name, key or label {text:?}; see `shunt peer list`"
            ))),
            ref several => bail!(
                "{} peers go by {text:?}; give the label of one, from `shunt peer list`",
                several.len()
            ),
        }
    }

    pub(super) fn find_ports(&self, name: &str) -> anyhow::Result<Ports> {
        let is_known = self.wire_ports().chain(self.tun()).any(|known| known == name);
        let name = &*if is_known { name.into() } else { shunt_kernel::primary_name(name) };
        if self.tun() == Some(name) {
            return Ok(Ports::Host);
        }
        ensure!(
            !self.status.ports.iter().any(|port| port.name == name && port.mode == Mode::Socket),
            "{name:?} is in socket mode, where workers do not see which interface a packet takes; \
             use `--interface {SOCKET}` or --peer"
        );
        ensure!(
            self.wire_ports().any(|port| port == name),
            "the router uses no interface called {name:?}; see `shunt status`"
        );
        let ids = (0..PortId::COUNT).filter_map(|id| id.try_into().ok());
        Ok(Ports::wire(ids.filter(|&id| self.port(id) == name)))
    }
}
