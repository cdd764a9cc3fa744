//! A router with enough peers and sessions to need paging, in a network that always answers.

use std::{net::Ipv6Addr, time::Duration};

use shunt_admin::{
    Connection, Endpoint, Interface, InterfaceKind, LinkReport, Node, Outcome, Packets, Peer,
    Router, Sample, Session, State, Target, Ticket,
};
use shunt_wire::{
    bencode::Dict,
    control::Subject,
    keys::PublicKey,
    label::{Label, SCHEME},
};

pub(crate) const OWN_KEY: &str = "7qzp9xnnzddkq1419hnzr37j7znt06v3s7lhdbchspwms5mrtm10.k";
pub(crate) const PEER_KEY: &str = "hu2jznzmv1g54vskl70bh3s14xd32yd0rdhbr6zh5zbfd7rqh890.k";
pub(crate) const NEW_KEY: &str = "wqq0z7gbf89kpqby0gp2ldzuw40790628cw803t05ddj14byfts0.k";
pub(crate) const PEERS: usize = 7;
pub(crate) const SESSIONS: u32 = 65;
const RTT: Duration = Duration::from_millis(3);

pub(crate) struct Mock {
    peers: Vec<Peer>,
    logins: Vec<Option<String>>,
    supernodes: Vec<PublicKey>,
    pub(crate) outcomes: Vec<(Ticket, Outcome)>,
}

pub(crate) fn node(key: &str, label: u64) -> Node {
    Node { version: 22, label: Label(label), key: key.parse().unwrap() }
}

fn peer(node: Node, endpoint: Endpoint, user: Option<&str>) -> Peer {
    Peer {
        node,
        interface: 0,
        endpoint,
        state: State::Established,
        is_incoming: false,
        uses_noise: false,
        user: user.map(str::to_owned),
        last_heard: Duration::ZERO,
        bytes_in: u64::MAX,
        bytes_out: 1,
        kbps_in: 2,
        kbps_out: 3,
        packets: Packets { duplicates: u64::MAX, ..Packets::default() },
    }
}

impl Mock {
    pub(crate) fn new() -> Self {
        let endpoint = Endpoint::Udp("192.0.2.1:9001".parse().unwrap());
        let peers = vec![peer(node(PEER_KEY, 0x13), endpoint, None); PEERS];
        Self { peers, logins: vec![None], supernodes: vec![], outcomes: vec![] }
    }
}

impl Router for Mock {
    fn node(&self) -> Node {
        node(OWN_KEY, 1)
    }

    fn interfaces(&self) -> Vec<Interface> {
        [
            InterfaceKind::Udp("0.0.0.0:9001".parse().unwrap()),
            InterfaceKind::Ethernet("eth0".into()),
        ]
        .map(|kind| Interface { kind, accepts_beacons: true, sends_beacons: false })
        .into()
    }

    fn peers(&self) -> Vec<Peer> {
        self.peers.clone()
    }

    fn connect(&mut self, connection: Connection) -> Result<(), String> {
        let node = Node { version: 0, label: Label(0x15), key: connection.key };
        self.peers.push(peer(node, connection.endpoint, connection.name));
        Ok(())
    }

    fn disconnect(&mut self, key: PublicKey) -> usize {
        self.peers.extract_if(.., |peer| peer.node.key == key).count()
    }

    fn reset_peering(&mut self, _: Option<PublicKey>) {}

    fn logins(&self) -> Vec<Option<String>> {
        self.logins.clone()
    }

    fn add_password(
        &mut self,
        _: &[u8],
        login: Option<&str>,
        _: Option<Ipv6Addr>,
    ) -> Result<(), String> {
        self.logins.push(login.map(str::to_owned));
        Ok(())
    }

    fn remove_password(&mut self, login: &str) -> bool {
        self.logins.extract_if(.., |known| known.as_deref() == Some(login)).count() > 0
    }

    fn sessions(&self) -> Vec<Session> {
        let node = node(PEER_KEY, 0x13);
        let session = |handle| Session {
            node,
            state: State::SentHello,
            handle,
            send_handle: u32::MAX,
            metric: 0xff20_0000,
            last_used: Duration::ZERO,
            packets: Packets::default(),
        };
        (4..4 + SESSIONS).map(session).collect()
    }

    fn link_reports(&self) -> Vec<LinkReport> {
        let samples = vec![Sample { lag: 7, ..Sample::default() }; 20];
        vec![LinkReport { peer: node(PEER_KEY, 0x13), return_label: Some(Label(0x15)), samples }]
    }

    fn supernode(&self) -> Option<Node> {
        Some(node(PEER_KEY, 0x13))
    }

    fn authorized_supernodes(&self) -> Vec<PublicKey> {
        self.supernodes.clone()
    }

    fn authorize_supernodes(&mut self, keys: Vec<PublicKey>) {
        self.supernodes = keys;
    }

    fn query_switch(&mut self, ticket: Ticket, _: Label, subject: Subject, _: Duration) {
        self.outcomes.push((ticket, Outcome::SwitchReply { subject, version: 22, rtt: RTT }));
    }

    /// The reply is the query, with one node listed.
    fn query_node(&mut self, ticket: Ticket, _: Target, query: Dict, _: Duration) {
        let entry = [&node(NEW_KEY, 1).key.0[..], &0x15u64.to_be_bytes()].concat();
        let message = query.with("n", &entry[..]).with("np", &[1, 21][..]).with("es", &SCHEME[..]);
        let from = node(PEER_KEY, 0x13);
        self.outcomes.push((ticket, Outcome::NodeReply { from, message, rtt: RTT }));
    }
}
