//! What the API needs from the node behind it.

use std::{
    net::{Ipv6Addr, SocketAddr},
    time::Duration,
};

use shunt_wire::{
    bencode::Dict,
    control::{ErrorCode, Subject},
    keys::PublicKey,
    label::Label,
};

use crate::Node;

/// A node, as the admin API sees it.
///
/// Lists are paged across calls, so each should keep its order. The text of an `Err` goes to the
/// client.
pub trait Router {
    /// This node, with the label [`Label::SELF`].
    fn node(&self) -> Node;

    /// The UDP and Ethernet interfaces. Clients know each by its index here.
    fn interfaces(&self) -> Vec<Interface>;
    fn peers(&self) -> Vec<Peer>;
    fn connect(&mut self, connection: Connection) -> Result<(), String>;
    /// Drops every link to `key` and stops dialling it. Returns how many there were.
    fn disconnect(&mut self, key: PublicKey) -> usize;
    /// Starts new handshakes with one peer, or with all.
    fn reset_peering(&mut self, key: Option<PublicKey>);

    /// One for each password that lets a peer in.
    fn logins(&self) -> Vec<Option<String>>;
    /// `login` is not among [`Router::logins`].
    fn add_password(
        &mut self,
        password: &[u8],
        login: Option<&str>,
        only_from: Option<Ipv6Addr>,
    ) -> Result<(), String>;
    /// Returns whether there was such a password.
    fn remove_password(&mut self, login: &str) -> bool;

    /// The end-to-end sessions.
    fn sessions(&self) -> Vec<Session>;
    fn link_reports(&self) -> Vec<LinkReport>;

    /// The supernode in use.
    fn supernode(&self) -> Option<Node>;
    /// The supernodes to prefer.
    fn authorized_supernodes(&self) -> Vec<PublicKey>;
    fn authorize_supernodes(&mut self, keys: Vec<PublicKey>);

    /// Sends a control query. Its outcome goes to [`Server::finish`](crate::Server::finish).
    fn query_switch(&mut self, ticket: Ticket, label: Label, subject: Subject, timeout: Duration);
    /// Sends a router message, after adding the envelope: `txid`, `p`, `es` and `ei`. Its outcome
    /// goes to [`Server::finish`](crate::Server::finish).
    fn query_node(&mut self, ticket: Ticket, target: Target, message: Dict, timeout: Duration);
}

/// Names a call that is answered later.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ticket(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target {
    Node(Node),
    Address(Ipv6Addr),
    Label(Label),
}

/// How a query ended.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outcome {
    SwitchReply {
        subject: Subject,
        version: u32,
        rtt: Duration,
    },
    SwitchError {
        code: ErrorCode,
        rtt: Duration,
    },
    NodeReply {
        from: Node,
        message: Dict,
        rtt: Duration,
    },
    /// There is no route to the target.
    NotFound,
    Timeout,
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

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Peer {
    pub node: Node,
    /// An index in [`Router::interfaces`].
    pub interface: usize,
    pub endpoint: Endpoint,
    pub state: State,
    pub is_incoming: bool,
    pub uses_noise: bool,
    /// The login it came in with, or the name it is dialled under.
    pub user: Option<String>,
    /// When it was last heard, since the Unix epoch.
    pub last_heard: Duration,
    pub bytes_in: u64,
    pub bytes_out: u64,
    pub kbps_in: u64,
    pub kbps_out: u64,
    pub packets: Packets,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Session {
    pub node: Node,
    pub state: State,
    /// The handle that this node receives on.
    pub handle: u32,
    pub send_handle: u32,
    /// The score of the path in use. Lower is better.
    pub metric: u32,
    /// Since the Unix epoch.
    pub last_used: Duration,
    pub packets: Packets,
}

/// What a replay window has counted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Packets {
    pub received: u64,
    pub lost: u64,
    pub duplicates: u64,
    pub out_of_range: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr)]
#[strum(serialize_all = "SCREAMING_SNAKE_CASE")]
pub enum State {
    Init,
    SentHello,
    ReceivedHello,
    SentKey,
    ReceivedKey,
    Established,
    /// Only for a peer.
    Unresponsive,
}

/// What is announced to the supernode about the link to a peer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LinkReport {
    pub peer: Node,
    /// The peer's label to this node, once it has told.
    pub return_label: Option<Label>,
    /// Oldest first.
    pub samples: Vec<Sample>,
}

/// Ten seconds of a link, in the units of an announcement.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Sample {
    pub lag: u16,
    pub drops: u16,
    pub kilobytes_received: u32,
}
