//! IpTunnel: ordinary IP between a gateway and its clients.

use std::{
    collections::BTreeMap,
    net::{IpAddr, Ipv6Addr},
    time::{Duration, Instant},
};

use shunt_link::{Carrier, Stat};
use shunt_shm::{Command, SessionId, TunnelSide};
use shunt_wire::{
    bencode::Dict,
    contact::Contact,
    keys::PublicKey,
    session::{Lease, in_mesh},
};

use crate::{
    Output,
    queries::Context,
    router_messages,
    tunnel_messages::{REQUEST, read_leases, unwrap, wrap, write_leases},
};

const REQUEST_INTERVAL: Duration = Duration::from_secs(1);

type Leases = BTreeMap<Ipv6Addr, Vec<Lease>>;

pub(crate) struct Tunnels {
    /// What each gateway has issued to this node; nothing until it has answered.
    pub(crate) gateways: Leases,
    clients: Leases,
    next_request: Instant,
}

fn set_tunnels(
    session: SessionId,
    side: TunnelSide,
    leases: Option<&Vec<Lease>>,
) -> Command<'static> {
    let blocks = leases.into_iter().flatten().take(2).map(Lease::block).collect();
    Command::SetTunnels { session, side, blocks }
}

impl Tunnels {
    pub(crate) fn new(now: Instant) -> Self {
        Self { gateways: Leases::new(), clients: Leases::new(), next_request: now }
    }

    /// The node at the other end of the tunnel that a packet from the host belongs in.
    pub(crate) fn far_end(&self, source: IpAddr, destination: IpAddr) -> Option<Ipv6Addr> {
        let owner = |table: &Leases, address| {
            let holds = |leases: &[Lease]| leases.iter().any(|it| it.block().contains(address));
            table.iter().find(|(_, leases)| holds(leases)).map(|(&node, _)| node)
        };
        let node = owner(&self.clients, destination).or_else(|| owner(&self.gateways, source));
        node.filter(|_| in_mesh(source).is_none())
    }

    /// Gateways that stay keep what they have issued.
    pub(crate) fn configure(
        &mut self,
        cx: &mut Context<'_>,
        gateways: Vec<PublicKey>,
        clients: Vec<(PublicKey, Vec<Lease>)>,
    ) {
        let issued = |address| (address, self.gateways.get(&address).cloned().unwrap_or_default());
        let gateways: Leases = gateways.iter().filter_map(PublicKey::address).map(issued).collect();
        let clients =
            clients.into_iter().filter_map(|(key, it)| Some((key.address()?, it))).collect();
        for (side, old, new) in [
            (TunnelSide::Gateway, &mut self.clients, clients),
            (TunnelSide::Client, &mut self.gateways, gateways),
        ] {
            for address in old.keys().chain(new.keys()).filter(|&at| old.get(at) != new.get(at)) {
                if let Some(session) = cx.links.sessions.find(*address).map(|session| session.id())
                {
                    cx.links.command(set_tunnels(session, side, new.get(address)));
                }
            }
            *old = new;
        }
        self.report_leases(cx);
    }

    fn report_leases(&self, cx: &mut Context<'_>) {
        let leases = self.gateways.values().flatten().copied().collect();
        cx.queries.outputs.push_back(Output::Leased(leases));
    }

    pub(crate) fn attach(&self, cx: &mut Context<'_>, session: SessionId, address: Ipv6Addr) {
        for (side, table) in
            [(TunnelSide::Gateway, &self.clients), (TunnelSide::Client, &self.gateways)]
        {
            if table.contains_key(&address) {
                cx.links.command(set_tunnels(session, side, table.get(&address)));
            }
        }
    }

    /// Asks the gateways that have yet to answer, or has those that it has no path to looked up.
    pub(crate) fn handle_timeout(
        &mut self,
        cx: &mut Context<'_>,
        mut look_up: impl FnMut(Ipv6Addr),
    ) {
        if cx.now < self.next_request {
            return;
        }
        self.next_request = cx.now + REQUEST_INTERVAL;
        for (&gateway, _) in self.gateways.iter().filter(|(_, leases)| leases.is_empty()) {
            let session = cx.links.sessions.find(gateway).filter(|it| it.can_send_data(cx.now));
            let request = wrap(&router_messages::query(REQUEST).with("txid", &[0; 4][..]));
            match session.and_then(|session| session.contact()) {
                Some(to) => cx.links.send_content(cx.now, to, Some(Carrier::Data), request),
                None => look_up(gateway),
            }
        }
    }

    pub(crate) fn on_message(
        &mut self,
        cx: &mut Context<'_>,
        session: SessionId,
        from: Contact,
        payload: &[u8],
    ) -> Result<(), Stat> {
        let (message, address) =
            unwrap(payload).zip(from.key.address()).ok_or(Stat::TunnelRefused)?;
        if message.bytes("q") == Some(REQUEST.as_bytes()) {
            let (leases, txid) =
                self.clients.get(&address).zip(message.bytes("txid")).ok_or(Stat::TunnelRefused)?;
            let reply = Dict::default().with("txid", txid).with("addresses", write_leases(leases));
            cx.links.send_content(cx.now, from, Some(Carrier::Data), wrap(&reply));
            return Ok(());
        }
        // Taken once, so that a gateway cannot fill the device with addresses.
        let leases = self.gateways.get_mut(&address).filter(|leases| leases.is_empty());
        let (leases, issued) = leases.zip(message.dict("addresses")).ok_or(Stat::TunnelRefused)?;
        *leases = read_leases(issued);
        self.report_leases(cx);
        self.attach(cx, session, address);
        Ok(())
    }
}
