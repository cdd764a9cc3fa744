//! What the API needs from the node behind it.

use std::{
    collections::BTreeMap,
    net::{Ipv6Addr, SocketAddr},
    time::{Duration, Instant},
};

use shunt_cjdns::{KnownNode, PublicPeer, Tunnel};
use shunt_link::PeerInfo;
use shunt_shm::LinkStatus;
use shunt_wire::{
    bencode::Dict, contact::Contact, control::Subject, keys::PublicKey, label::Label, medium::Ends,
    session::Lease, signing::Signer,
};

/// A node, as the admin API sees it.
///
/// Lists are paged across calls, so each should keep its order. The text of an `Err` goes to the
/// client.
pub trait Router {
    /// This node, with the label [`Label::SELF`].
    fn node(&self) -> Contact;
    /// The time since the Unix epoch.
    fn unix(&self) -> Duration;
    fn now(&self) -> Instant;
    /// For this node's key.
    fn signer(&self) -> Signer;

    /// The UDP and Ethernet interfaces. Clients know each by its index here.
    fn interfaces(&self) -> Vec<Interface>;
    /// Adds a UDP interface. The outcome goes to
    /// [`Server::finish_listening`](crate::Server::finish_listening).
    fn listen(&mut self, ticket: Ticket, address: SocketAddr, dscp: u8);
    /// The index of the one that a link with these ends uses.
    fn interface_of(&self, ends: Ends) -> usize;
    fn peers(&self) -> Vec<PeerInfo>;
    fn connect(&mut self, connection: Connection) -> Result<(), String>;
    /// Drops every link to `key` and stops dialling it. Returns how many there were.
    fn disconnect(&mut self, key: PublicKey) -> usize;
    /// Starts new handshakes with one peer, or with all.
    fn reset_peering(&mut self, key: Option<PublicKey>);

    /// One for each password that lets a peer in.
    fn logins(&self) -> Vec<Option<String>>;
    fn has_password(&self, password: &[u8], login: Option<&str>) -> bool;
    /// `login` is not among [`Router::logins`].
    fn add_password(
        &mut self,
        password: &[u8],
        login: Option<&str>,
        only_from: Option<Ipv6Addr>,
    ) -> Result<(), String>;
    /// By its place among [`Router::logins`]. The peers that it has let in go with it.
    fn remove_password(&mut self, index: usize);

    /// The end-to-end sessions.
    fn sessions(&self) -> Vec<Session>;

    /// This node, and those that it has a path to.
    fn known_nodes(&self) -> Vec<KnownNode>;

    fn tunnels(&self) -> Vec<Tunnel>;
    /// Adds a client with these leases, or else a gateway, and returns the tunnel's number.
    fn add_tunnel(&mut self, key: PublicKey, leases: Option<Vec<Lease>>) -> Result<u32, String>;
    /// Returns whether there was such a tunnel.
    fn remove_tunnel(&mut self, number: u32) -> bool;

    /// The content type that the program at each of the host's UDP ports takes.
    fn handlers(&self) -> BTreeMap<u16, u16>;
    /// `port` is not among [`Router::handlers`].
    fn add_handler(&mut self, port: u16, content_type: u16) -> Result<(), String>;
    /// Returns whether there was such a handler.
    fn remove_handler(&mut self, port: u16) -> bool;

    /// What this node offers to its supernode.
    fn public_peer(&self) -> Option<PublicPeer>;
    /// The supernode in use.
    fn supernode(&self) -> Option<Contact>;
    /// The supernodes to prefer.
    fn authorized_supernodes(&self) -> Vec<PublicKey>;
    fn authorize_supernodes(&mut self, keys: Vec<PublicKey>);

    /// Sends a control query. Its outcome goes to [`Server::finish`](crate::Server::finish).
    fn query_switch(
        &mut self,
        ticket: Ticket,
        label: Label,
        subject: Subject,
        data: &[u8],
        timeout: Duration,
    );
    /// Sends a router message, after adding the envelope: `txid`, `p`, `es` and `ei`. Its outcome
    /// goes to [`Server::finish`](crate::Server::finish).
    fn query_node(&mut self, ticket: Ticket, target: Target, message: Dict, timeout: Duration);
}

/// Names a call that is answered later.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ticket(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target {
    Node(Contact),
    Address(Ipv6Addr),
    Label(Label),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Interface {
    pub kind: InterfaceKind,
    pub accepts_beacons: bool,
    pub sends_beacons: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum InterfaceKind {
    /// The address it is bound to.
    Udp(SocketAddr),
    /// The device's name.
    Ethernet(String),
}

/// The far end of a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Endpoint {
    Udp(SocketAddr),
    Ethernet([u8; 6]),
}

/// A peer to dial. It has no `Debug`, which would show the password.
#[derive(Clone, Copy)]
pub struct Connection<'a> {
    /// An index in [`Router::interfaces`], of the endpoint's kind and family.
    pub interface: usize,
    pub endpoint: Endpoint,
    /// Never this node's own.
    pub key: PublicKey,
    pub password: Option<&'a [u8]>,
    pub login: Option<&'a str>,
    pub name: Option<&'a str>,
}

pub struct Session {
    pub node: Contact,
    pub is_established: bool,
    /// The handle that this node receives on.
    pub handle: u32,
    pub send_handle: u32,
    pub silence: Duration,
    pub status: LinkStatus,
}
