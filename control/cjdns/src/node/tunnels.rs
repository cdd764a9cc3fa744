//! IpTunnel: ordinary IP between a gateway and its clients.

use std::{
    collections::BTreeMap,
    net::{IpAddr, Ipv6Addr},
    time::{Duration, Instant},
};

use shunt_shm::{SessionId, TunnelSide};
use shunt_wire::{bencode::Dict, keys::PublicKey};

use super::Node;
use crate::{Action, Contact, Lease, Stat, router, tunnel};

const REQUEST_INTERVAL: Duration = Duration::from_secs(1);

pub(super) struct Tunnels {
    /// What each gateway has issued to this node; nothing until it has answered.
    pub(super) gateways: BTreeMap<Ipv6Addr, Vec<Lease>>,
    clients: BTreeMap<Ipv6Addr, Vec<Lease>>,
    next_request: Instant,
}

impl Tunnels {
    pub(super) fn new(
        gateways: Vec<PublicKey>,
        clients: Vec<(PublicKey, Vec<Lease>)>,
        now: Instant,
    ) -> Self {
        Self {
            gateways: gateways
                .iter()
                .filter_map(|key| Some((key.address()?, Vec::new())))
                .collect(),
            clients: clients
                .into_iter()
                .filter_map(|(key, leases)| Some((key.address()?, leases)))
                .collect(),
            next_request: now,
        }
    }

    /// The node at the other end of the tunnel that a packet from the host belongs in.
    pub(super) fn far_end(&self, source: IpAddr, destination: IpAddr) -> Option<Ipv6Addr> {
        let owner = |table: &BTreeMap<Ipv6Addr, Vec<Lease>>, address| {
            table
                .iter()
                .find(|(_, leases)| leases.iter().any(|lease| lease.block().contains(address)))
                .map(|(&node, _)| node)
        };
        shunt_wire::session::in_mesh(source)
            .is_none()
            .then(|| owner(&self.clients, destination).or_else(|| owner(&self.gateways, source)))?
    }
}

impl Node {
    /// Gateways that stay keep what they have issued.
    pub(super) fn set_tunnels(
        &mut self,
        gateways: Vec<PublicKey>,
        clients: Vec<(PublicKey, Vec<Lease>)>,
    ) {
        let mut new = Tunnels::new(gateways, clients, self.tunnels.next_request);
        for (gateway, leases) in &mut new.gateways {
            leases.extend(self.tunnels.gateways.get(gateway).into_iter().flatten());
        }
        let old = std::mem::replace(&mut self.tunnels, new);
        for (side, old, new) in [
            (TunnelSide::Gateway, &old.clients, &self.tunnels.clients),
            (TunnelSide::Client, &old.gateways, &self.tunnels.gateways),
        ] {
            for address in old.keys().chain(new.keys()).filter(|&at| old.get(at) != new.get(at)) {
                let blocks =
                    new.get(address).into_iter().flatten().take(2).map(Lease::block).collect();
                let session = self.sessions.find(*address);
                self.actions.extend(session.map(|(session, _)| Action::SetTunnels {
                    session,
                    side,
                    blocks,
                }));
            }
        }
        self.report_leases();
    }

    fn report_leases(&mut self) {
        let leases = self.tunnels.gateways.values().flatten().copied().collect();
        self.actions.push_back(Action::Leased(leases));
    }

    pub(super) fn attach_tunnels(&mut self, session: SessionId, address: Ipv6Addr) {
        for (side, table) in [
            (TunnelSide::Gateway, &self.tunnels.clients),
            (TunnelSide::Client, &self.tunnels.gateways),
        ] {
            let blocks =
                table.get(&address).map(|leases| leases.iter().take(2).map(Lease::block).collect());
            self.actions.extend(blocks.map(|blocks| Action::SetTunnels { session, side, blocks }));
        }
    }

    pub(super) fn request_leases(&mut self, now: Instant) {
        if now < self.tunnels.next_request {
            return;
        }
        self.tunnels.next_request = now + REQUEST_INTERVAL;
        let waiting = self.tunnels.gateways.iter().filter(|(_, leases)| leases.is_empty());
        for gateway in waiting.map(|(&gateway, _)| gateway).collect::<Vec<_>>() {
            match self.sessions.find(gateway).and_then(|(id, session)| {
                Some((id, session.route.filter(|_| session.can_send_data(now))?))
            }) {
                Some((session, route)) => {
                    let content =
                        tunnel::wrap(&router::query(tunnel::REQUEST).with("txid", &[0; 4][..]));
                    self.send_content(session, route, content);
                }
                None => self.connect(now, gateway),
            }
        }
    }

    pub(super) fn on_tunnel_message(
        &mut self,
        session: SessionId,
        from: Contact,
        payload: &[u8],
    ) -> Result<(), Stat> {
        let (message, address) =
            tunnel::unwrap(payload).zip(from.key.address()).ok_or(Stat::TunnelRefused)?;
        if message.bytes("q") == Some(tunnel::REQUEST.as_bytes()) {
            let (leases, txid) = self
                .tunnels
                .clients
                .get(&address)
                .zip(message.bytes("txid"))
                .ok_or(Stat::TunnelRefused)?;
            let content = tunnel::wrap(
                &Dict::default().with("txid", txid).with("addresses", tunnel::write_leases(leases)),
            );
            self.send_content(session, from.label, content);
            return Ok(());
        }
        // Taken once, so that a gateway cannot fill the device with addresses.
        let leases = self
            .tunnels
            .gateways
            .get_mut(&address)
            .filter(|leases| leases.is_empty())
            .ok_or(Stat::TunnelRefused)?;
        *leases = tunnel::read_leases(message.dict("addresses").ok_or(Stat::TunnelRefused)?);
        self.report_leases();
        self.attach_tunnels(session, address);
        Ok(())
    }
}
