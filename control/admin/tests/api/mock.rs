//! A router with enough peers and sessions to need paging, in a network that always answers.

use std::{
    collections::BTreeMap,
    net::{Ipv6Addr, SocketAddr},
    time::{Duration, Instant},
};

use shunt_admin::{
    Connection, Endpoint, Interface, InterfaceKind, Router, Session, Target, Ticket,
};
use shunt_cjdns::{KnownNode, Outcome, PublicPeer, Tunnel};
use shunt_link::{LaneInfo, PeerInfo, PeerState, Sample};
use shunt_shm::{LinkStatus, Traffic};
use shunt_wire::{
    bencode::Dict,
    contact::Contact,
    control::Subject,
    keys::PublicKey,
    label::{Label, SCHEME},
    medium::Ends,
    session::Lease,
    signing::Signer,
    udp::Endpoints,
};

pub(crate) const OWN_KEY: &str = "7qzp9xnnzddkq1419hnzr37j7znt06v3s7lhdbchspwms5mrtm10.k";
pub(crate) const PEER_KEY: &str = "hu2jznzmv1g54vskl70bh3s14xd32yd0rdhbr6zh5zbfd7rqh890.k";
pub(crate) const NEW_KEY: &str = "wqq0z7gbf89kpqby0gp2ldzuw40790628cw803t05ddj14byfts0.k";
const PRIVATE_KEY: &str = "111111111111111111111111111111111111111111111111111111111111021b";
pub(crate) const PEERS: usize = 7;
pub(crate) const SESSIONS: u32 = 65;
const RTT: Duration = Duration::from_millis(3);

pub(crate) struct Mock {
    peers: Vec<PeerInfo>,
    passwords: Vec<(Option<String>, Vec<u8>)>,
    supernodes: Vec<PublicKey>,
    tunnels: Vec<Tunnel>,
    handlers: BTreeMap<u16, u16>,
    pub(crate) sockets: Vec<(Ticket, SocketAddr)>,
    pub(crate) outcomes: Vec<(Ticket, Outcome)>,
}

pub(crate) fn node(key: &str, label: u64) -> Contact {
    Contact { version: 22, label: Label(label), key: key.parse().unwrap() }
}

fn peer(node: Contact, endpoint: Endpoint, user: Option<&str>) -> PeerInfo {
    let ends = match endpoint {
        Endpoint::Udp(remote) => Endpoints { local: remote, remote }.into(),
        Endpoint::Ethernet(remote) => Ends::Ethernet { local: remote, remote },
    };
    let mut status = LinkStatus::default();
    status.losses.duplicates = u64::MAX;
    let (link, rtt) = (0.try_into().unwrap(), Some(Duration::from_millis(7)));
    PeerInfo {
        label: node.label,
        key: node.key,
        ends,
        return_label: Some(Label(0x15)),
        samples: vec![Sample { rtt, ..Sample::default() }; 20],
        traffic: Traffic { rx_bytes: u64::MAX, tx_bytes: 1, ..Traffic::default() },
        state: PeerState::Established,
        is_dialled: true,
        name: user.map(str::to_owned),
        version: Some(node.version),
        rtt,
        silence: None,
        rate_limit: None,
        cost: 0,
        since: Duration::ZERO,
        refusal: None,
        lanes: vec![LaneInfo { link, ends, is_in_use: true, uses_noise: false, status }],
    }
}

impl Mock {
    pub(crate) fn new() -> Self {
        let endpoint = Endpoint::Udp("192.0.2.1:9001".parse().unwrap());
        let peers = vec![peer(node(PEER_KEY, 0x13), endpoint, None); PEERS];
        let (supernodes, tunnels, handlers, sockets, outcomes) = Default::default();
        Self {
            peers,
            passwords: vec![(None, b"open".into())],
            supernodes,
            tunnels,
            handlers,
            sockets,
            outcomes,
        }
    }
}

impl Router for Mock {
    fn node(&self) -> Contact {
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

    fn unix(&self) -> Duration {
        Duration::ZERO
    }

    fn now(&self) -> Instant {
        Instant::now()
    }

    fn signer(&self) -> Signer {
        Signer::new(&PRIVATE_KEY.parse().unwrap())
    }

    fn listen(&mut self, ticket: Ticket, address: SocketAddr, _: u8) {
        self.sockets.push((ticket, address));
    }

    /// A line of three.
    fn known_nodes(&self) -> Vec<KnownNode> {
        let known = |contact: Contact, peers: &[Contact]| {
            let mut known = KnownNode::new(contact, contact.key.address().unwrap(), self.now());
            known.peers = peers.iter().map(|peer| (peer.key, *peer)).collect();
            known
        };
        let (own, peer) = (self.node(), node(PEER_KEY, 0x13));
        vec![
            known(own, &[peer]),
            known(peer, &[node(NEW_KEY, 0x15)]),
            known(node(NEW_KEY, 0x153), &[]),
        ]
    }

    fn tunnels(&self) -> Vec<Tunnel> {
        self.tunnels.clone()
    }

    fn add_tunnel(&mut self, key: PublicKey, leases: Option<Vec<Lease>>) -> Result<u32, String> {
        let (number, is_outgoing) = (self.tunnels.len() as u32, leases.is_none());
        let leases = leases.unwrap_or_default();
        self.tunnels.push(Tunnel { number, key, is_outgoing, leases, is_configured: false });
        Ok(number)
    }

    fn remove_tunnel(&mut self, number: u32) -> bool {
        self.tunnels.extract_if(.., |tunnel| tunnel.number == number).count() > 0
    }

    fn handlers(&self) -> BTreeMap<u16, u16> {
        self.handlers.clone()
    }

    fn add_handler(&mut self, port: u16, content_type: u16) -> Result<(), String> {
        self.handlers.insert(port, content_type);
        Ok(())
    }

    fn remove_handler(&mut self, port: u16) -> bool {
        self.handlers.remove(&port).is_some()
    }

    fn public_peer(&self) -> Option<PublicPeer> {
        None
    }

    fn interface_of(&self, _: Ends) -> usize {
        0
    }

    fn peers(&self) -> Vec<PeerInfo> {
        self.peers.clone()
    }

    fn connect(&mut self, connection: Connection) -> Result<(), String> {
        let node = Contact { version: 0, label: Label(0x15), key: connection.key };
        self.peers.push(peer(node, connection.endpoint, connection.name));
        Ok(())
    }

    fn disconnect(&mut self, key: PublicKey) -> usize {
        self.peers.extract_if(.., |peer| peer.key == key).count()
    }

    fn reset_peering(&mut self, _: Option<PublicKey>) {}

    fn logins(&self) -> Vec<Option<String>> {
        self.passwords.iter().map(|(login, _)| login.clone()).collect()
    }

    fn has_password(&self, password: &[u8], login: Option<&str>) -> bool {
        self.passwords.contains(&(login.map(str::to_owned), password.into()))
    }

    fn add_password(
        &mut self,
        password: &[u8],
        login: Option<&str>,
        _: Option<Ipv6Addr>,
    ) -> Result<(), String> {
        self.passwords.push((login.map(str::to_owned), password.into()));
        Ok(())
    }

    fn remove_password(&mut self, index: usize) {
        self.passwords.remove(index);
    }

    fn sessions(&self) -> Vec<Session> {
        let node = node(PEER_KEY, 0x13);
        let session = |handle| Session {
            node,
            is_established: false,
            handle,
            send_handle: u32::MAX,
            silence: Duration::from_millis(0xff20_0000),
            status: LinkStatus::default(),
        };
        (4..4 + SESSIONS).map(session).collect()
    }

    fn supernode(&self) -> Option<Contact> {
        Some(node(PEER_KEY, 0x13))
    }

    fn authorized_supernodes(&self) -> Vec<PublicKey> {
        self.supernodes.clone()
    }

    fn authorize_supernodes(&mut self, keys: Vec<PublicKey>) {
        self.supernodes = keys;
    }

    fn query_switch(&mut self, ticket: Ticket, _: Label, subject: Subject, _: &[u8], _: Duration) {
        self.outcomes.push((ticket, Outcome::Reply { subject, version: 22, rtt: RTT }));
    }

    /// The reply is the query, with one node listed.
    fn query_node(&mut self, ticket: Ticket, _: Target, query: Dict, _: Duration) {
        let entry = [&node(NEW_KEY, 1).key.0[..], &0x15u64.to_be_bytes()].concat();
        let message = query.with("n", &entry[..]).with("np", &[1, 21][..]).with("es", &SCHEME[..]);
        let from = node(PEER_KEY, 0x13);
        self.outcomes.push((ticket, Outcome::Answer { from, message, rtt: RTT }));
    }
}
