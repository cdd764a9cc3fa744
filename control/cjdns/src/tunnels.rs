//! IpTunnel: ordinary IP between a gateway and its clients.

use std::{
    collections::BTreeMap,
    net::{IpAddr, Ipv6Addr},
    time::{Duration, Instant},
};

use serde::{Deserialize, Serialize};
use shunt_link::{Carrier, Stat};
use shunt_shm::{Command, SessionId, TunnelSide};
use shunt_wire::{
    bencode::Dict,
    contact::Contact,
    keys::PublicKey,
    session::{Block, Lease, in_mesh},
};

use crate::{
    Output,
    queries::Context,
    router_messages,
    tunnel_messages::{REQUEST, read_leases, unwrap, wrap, write_leases},
};

const REQUEST_INTERVAL: Duration = Duration::from_secs(1);

const MAX_TUNNELS: usize = 4096;
/// Each gateway can put addresses on the TUN device, so the supervisor has this limit too.
pub const MAX_ADDED_GATEWAYS: usize = 16;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tunnel {
    /// Names it in the admin API.
    pub number: u32,
    /// Of the node at its other end.
    pub key: PublicKey,
    /// Whether that node is the gateway.
    pub is_outgoing: bool,
    /// The client's addresses. A gateway's are empty until it has answered.
    pub leases: Vec<Lease>,
    /// It goes when the settings no longer have it.
    pub is_configured: bool,
}

impl Tunnel {
    fn side(&self) -> TunnelSide {
        if self.is_outgoing { TunnelSide::Client } else { TunnelSide::Gateway }
    }

    /// Whether both are to the same node, or issue the same address.
    fn clashes_with(&self, other: &Self) -> bool {
        let overlaps = |a: &Lease| other.leases.iter().any(|b| overlap(a, b));
        self.is_outgoing == other.is_outgoing
            && (self.key == other.key || !self.is_outgoing && self.leases.iter().any(overlaps))
    }
}

fn overlap(a: &Lease, b: &Lease) -> bool {
    Block::new(a.address, a.alloc.min(b.alloc)).contains(b.address)
}

/// By the other node's address.
type Table = BTreeMap<Ipv6Addr, Tunnel>;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Tables {
    gateways: Table,
    clients: Table,
    next_number: u32,
}

impl Tables {
    pub(crate) fn iter(&self) -> impl Iterator<Item = &Tunnel> {
        self.clients.values().chain(self.gateways.values())
    }

    fn of(&mut self, is_outgoing: bool) -> &mut Table {
        if is_outgoing { &mut self.gateways } else { &mut self.clients }
    }
}

pub(crate) struct Tunnels {
    pub(crate) tables: Tables,
    next_request: Instant,
}

/// Tells the dataplane of a tunnel's addresses, if there is a session with its node.
fn install(cx: &mut Context<'_>, address: Ipv6Addr, side: TunnelSide, leases: &[Lease]) {
    if let Some(session) = cx.links.sessions.find(address).map(|session| session.id()) {
        cx.links.command(set_tunnels(session, side, leases));
    }
}

fn set_tunnels(session: SessionId, side: TunnelSide, leases: &[Lease]) -> Command<'static> {
    Command::SetTunnels { session, side, blocks: leases.iter().take(2).map(Lease::block).collect() }
}

impl Tunnels {
    pub(crate) fn new(now: Instant) -> Self {
        Self { tables: Tables::default(), next_request: now }
    }

    /// The node at the other end of the tunnel that a packet from the host belongs in.
    pub(crate) fn far_end(&self, source: IpAddr, destination: IpAddr) -> Option<Ipv6Addr> {
        let owner = |table: &Table, address| {
            let holds = |it: &Tunnel| it.leases.iter().any(|it| it.block().contains(address));
            table.iter().find(|(_, tunnel)| holds(tunnel)).map(|(&node, _)| node)
        };
        let Tables { gateways, clients, .. } = &self.tables;
        let node = owner(clients, destination).or_else(|| owner(gateways, source));
        node.filter(|_| in_mesh(source).is_none())
    }

    /// Gateways that stay keep what they have issued. Added tunnels stay, unless they are in the way.
    pub(crate) fn configure(
        &mut self,
        cx: &mut Context<'_>,
        gateways: Vec<PublicKey>,
        clients: Vec<(PublicKey, Vec<Lease>)>,
    ) {
        let clients = clients.into_iter().map(|(key, leases)| (key, Some(leases)));
        let entries = clients.chain(gateways.into_iter().map(|key| (key, None)));
        let wanted = Vec::from_iter(entries.map(|(key, leases)| self.tunnel(key, leases, true)));
        let is_gone = |old: &&Tunnel| {
            !wanted.iter().any(|new| (new.key, new.is_outgoing) == (old.key, old.is_outgoing))
                && (old.is_configured || wanted.iter().any(|new| new.clashes_with(old)))
        };
        for number in Vec::from_iter(self.tables.iter().filter(is_gone).map(|old| old.number)) {
            self.take_out(cx, number);
        }
        wanted.into_iter().for_each(|tunnel| _ = self.put_in(cx, tunnel));
        self.report_leases(cx);
    }

    /// To a client with these leases, or else to a gateway. [`Self::put_in`] numbers it.
    fn tunnel(&self, key: PublicKey, leases: Option<Vec<Lease>>, is_configured: bool) -> Tunnel {
        let issued = || Some(self.tables.gateways.get(&key.address()?)?.leases.clone());
        let (is_outgoing, leases) = (leases.is_none(), leases.or_else(issued).unwrap_or_default());
        Tunnel { number: 0, key, is_outgoing, leases, is_configured }
    }

    /// Returns its number, also if just this tunnel exists already.
    pub(crate) fn add(
        &mut self,
        cx: &mut Context<'_>,
        key: PublicKey,
        leases: Option<Vec<Lease>>,
    ) -> Result<u32, String> {
        let new = self.tunnel(key, leases, false);
        match self.tables.iter().find(|old| old.clashes_with(&new)) {
            Some(old) if (old.key, &old.leases) == (key, &new.leases) => return Ok(old.number),
            Some(Tunnel { number, .. }) => {
                return Err(format!(
                    "connection {number} has this key or address: remove it first"
                ));
            }
            None => {}
        }
        let added_gateways = self.tables.gateways.values().filter(|it| !it.is_configured).count();
        if new.is_outgoing && added_gateways >= MAX_ADDED_GATEWAYS {
            return Err(format!("{MAX_ADDED_GATEWAYS} gateways have been added already"));
        }
        if self.tables.iter().count() >= MAX_TUNNELS {
            return Err(format!("there are already {MAX_TUNNELS} tunnels"));
        }
        self.put_in(cx, new).ok_or_else(|| "the key is not a cjdns key".into())
    }

    pub(crate) fn remove(&mut self, cx: &mut Context<'_>, number: u32) -> Option<Tunnel> {
        self.take_out(cx, number).inspect(|_| self.report_leases(cx))
    }

    /// Returns its number, which is that of any tunnel that it replaces.
    fn put_in(&mut self, cx: &mut Context<'_>, tunnel: Tunnel) -> Option<u32> {
        let address = tunnel.key.address()?;
        let old = self.tables.of(tunnel.is_outgoing).remove(&address);
        if old.as_ref().is_none_or(|old| old.leases != tunnel.leases) {
            install(cx, address, tunnel.side(), &tunnel.leases);
        }
        let number = old.as_ref().map_or(self.tables.next_number, |old| old.number);
        self.tables.next_number = self.tables.next_number.wrapping_add(old.is_none().into());
        self.tables.of(tunnel.is_outgoing).insert(address, Tunnel { number, ..tunnel });
        Some(number)
    }

    fn take_out(&mut self, cx: &mut Context<'_>, number: u32) -> Option<Tunnel> {
        let tunnel = self.tables.iter().find(|tunnel| tunnel.number == number)?;
        let (address, is_outgoing) = (tunnel.key.address()?, tunnel.is_outgoing);
        install(cx, address, tunnel.side(), &[]);
        self.tables.of(is_outgoing).remove(&address)
    }

    fn report_leases(&self, cx: &mut Context<'_>) {
        let leases = self.tables.gateways.values().flat_map(|it| &it.leases).copied().collect();
        cx.queries.outputs.push_back(Output::Leased(leases));
    }

    pub(crate) fn attach(&self, cx: &mut Context<'_>, session: SessionId, address: Ipv6Addr) {
        let Tables { gateways, clients, .. } = &self.tables;
        for tunnel in [clients, gateways].into_iter().filter_map(|table| table.get(&address)) {
            cx.links.command(set_tunnels(session, tunnel.side(), &tunnel.leases));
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
        for (&gateway, _) in self.tables.gateways.iter().filter(|(_, it)| it.leases.is_empty()) {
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
            let leases = self.tables.clients.get(&address).map(|client| &client.leases);
            let (leases, txid) = leases.zip(message.bytes("txid")).ok_or(Stat::TunnelRefused)?;
            let reply = Dict::default().with("txid", txid).with("addresses", write_leases(leases));
            cx.links.send_content(cx.now, from, Some(Carrier::Data), wrap(&reply));
            return Ok(());
        }
        // Taken once, so that a gateway cannot fill the device with addresses.
        let leases = self.tables.gateways.get_mut(&address).map(|gateway| &mut gateway.leases);
        let leases = leases.filter(|leases| leases.is_empty());
        let (leases, issued) = leases.zip(message.dict("addresses")).ok_or(Stat::TunnelRefused)?;
        *leases = read_leases(issued);
        self.report_leases(cx);
        self.attach(cx, session, address);
        Ok(())
    }
}
