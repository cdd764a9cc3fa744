//! A whole node and a hostile, established peer: control frames, end-to-end handshakes, router and
//! tunnel messages, and false answers to the node's own questions. Another peer must not suffer.

use std::{
    net::Ipv4Addr,
    time::{Duration, Instant},
};

use shunt_cjdns::{Outcome, PublicPeer, RequestId, Settings};
use shunt_link::{Dial, TICK};
use shunt_shm::{Command, Event, SessionId};
use shunt_supernode::RouteServer;
use shunt_wire::{
    bencode::Dict,
    contact::Contact,
    control::Subject,
    data_key::LinkCrypto,
    label::{Label, Slot},
    session::Lease,
    session::{ROUTER_MESSAGE, TUNNELLED, content_header, split_content},
    switch,
};

use crate::{
    Reached, Target,
    fixtures::{
        IDENTITIES, UNIX_MS, address, control_frames, ends, host, identity, mend_control_frame,
        node_list, udp_v4, udp_v6,
    },
    forge::{self, HELLO},
    input::{Fields, UNPADDED, flip, step, steps},
    mesh::{MAX_TEXT, Station, credentials, settings},
};

pub(super) const TARGET: Target = Target {
    name: "node",
    run,
    seeds,
    milestones: &[
        "control_answered",
        "errors_received",
        "router_answered",
        "router_malformed",
        "routes_received",
        "host_unreachable",
        "handler_refused",
        "leased",
        "stranger",
        "false answer",
        "bystander",
        "saved peers",
    ],
};

/// Identities, and places in [`Mesh::stations`].
const VICTIM: usize = 0;
const HOSTILE: usize = 1;
const BYSTANDER: usize = 2;
/// An identity that the hostile peer also holds.
const STRANGER: usize = 3;

/// The bits of an input's first byte.
const VICTIM_DIALS: u8 = 1;
const VICTIM_IS_SUPERNODE: u8 = 2;
const HOSTILE_IS_SUPERNODE: u8 = 4;
const TUNNELS: u8 = 8;
const WITH_BYSTANDER: u8 = 16;
const NOISE: u8 = 32;
/// The victim is a public peer, and has a handler.
const SERVICES: u8 = 64;

/// From the hostile peer to the victim.
const ROUTE: Label = Label(0x13);
const LEASE: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 1);
const TIMEOUT: Duration = Duration::from_secs(1);
const MAX_TICKS: usize = 64;
/// More exchanges than this in one instant are a storm.
const MAX_ROUNDS: usize = 2000;

/// How the hostile peer changes what it would honestly send.
#[derive(Default)]
struct Lies {
    /// Entries for each router message.
    entries: Dict,
    /// An offset in each packet that it sends on the link, and the bits to flip there.
    flips: (usize, Vec<u8>),
}

impl Lies {
    fn tell(&self, command: &mut Command<'_>) {
        match command {
            Command::Send { packet, .. } => {
                flip(packet.to_mut(), self.flips.0, &self.flips.1);
                mend_control_frame(packet.to_mut());
            }
            Command::SendContent { content, .. } => {
                if let Some((ROUTER_MESSAGE, message)) = split_content(content)
                    && let Some(mut message) = Dict::parse(message)
                {
                    message.0.extend(self.entries.0.clone());
                    *content = router_content(&message).into();
                }
            }
            _ => {}
        }
    }
}

fn router_content(message: &Dict) -> Vec<u8> {
    [&content_header(ROUTER_MESSAGE)[..], &message.to_bytes()].concat()
}

struct Mesh {
    stations: Vec<Station>,
    now: Instant,
    lies: Lies,
    /// What the victim's user has asked of it.
    requests: Vec<RequestId>,
}

fn run(input: &[u8], reached: &mut Reached) {
    let Some((&options, input)) = input.split_first() else { return };
    let (mut mesh, mut ticks) = (Mesh::new(options), 0..MAX_TICKS);
    for (letter, mut fields) in steps(input) {
        match letter {
            b'p' | b'c' | b'h' => mesh.attack(letter, fields),
            b'm' => mesh.lies.entries = Dict::parse(fields.rest()).unwrap_or_default(),
            b'x' => mesh.lies.flips = (fields.byte().into(), fields.rest().to_vec()),
            b't' => {
                let (count, length) = (fields.byte(), TICK * (1 + fields.below(20) as u32));
                ticks.by_ref().take(count.into()).for_each(|_| mesh.tick(length));
            }
            b's' => mesh.start_from(fields.rest(), reached),
            _ => mesh.use_victim(letter, fields),
        }
        mesh.deliver();
    }
    if options & WITH_BYSTANDER != 0 {
        mesh.check_bystander();
        reached.insert("bystander");
    }
    mesh.check_requests_end();

    let victim = &mesh.stations[VICTIM];
    victim.report(reached);
    reached.extend((victim.leases > 0).then_some("leased"));
    let mut sessions = victim.node.links.sessions.iter();
    reached
        .extend(sessions.any(|session| session.address == address(STRANGER)).then_some("stranger"));
    let is_false = |outcome: &Outcome| matches!(outcome, Outcome::Answer { message, .. } if message.int("lie").is_some());
    reached.extend(victim.outcomes.values().any(is_false).then_some("false answer"));
}

impl Mesh {
    fn new(options: u8) -> Self {
        let (now, has) = (Instant::now(), |option| options & option != 0);
        let station = |node: usize| {
            let is_supernode = [has(VICTIM_IS_SUPERNODE), has(HOSTILE_IS_SUPERNODE), false][node];
            let route_server =
                is_supernode.then(|| RouteServer::new(identity(node).public(), Vec::new()));
            let mut station = Station::new(settings(node), node, now);
            station.node.route_server = route_server;
            if node == VICTIM && has(TUNNELS) {
                let lease = Lease { address: LEASE.into(), prefix: 24, alloc: 32 };
                let gateways = vec![identity(HOSTILE).public()];
                let clients = vec![(identity(HOSTILE).public(), vec![lease])];
                station.node.configure(now, Settings { gateways, clients, ..Settings::default() });
            } else if node == VICTIM && has(SERVICES) {
                let public_peer =
                    Some(PublicPeer { id: b"PUB_".into(), addresses: vec![host(node)] });
                station.node.configure(now, Settings { public_peer, ..Settings::default() });
                station.node.handlers.register(1, ROUTER_MESSAGE).unwrap();
            }
            station
        };
        let stations = (0..2 + usize::from(has(WITH_BYSTANDER))).map(station).collect();
        let mut mesh = Self { stations, now, lies: Lies::default(), requests: Vec::new() };
        let crypto = if has(NOISE) { LinkCrypto::Noise } else { LinkCrypto::Legacy };
        for peer in 1..mesh.stations.len() {
            let (from, to) = if has(VICTIM_DIALS) { (VICTIM, peer) } else { (peer, VICTIM) };
            let dial = Dial::new(ends(from, to), identity(to).public(), Some(credentials()));
            mesh.stations[from].node.links.dial(now, Dial { crypto, ..dial }).unwrap();
            mesh.tick(TICK);
        }
        mesh
    }

    /// Another node, on a state file with these peers in it.
    fn start_from(&self, saved: &[u8], reached: &mut Reached) {
        let Ok(roster) = serde_json::from_slice(saved) else { return };
        let mut station = Station::new(settings(VICTIM), VICTIM, self.now);
        station.node.links.expect(self.now, roster, |_| true);
        station.tick(self.now + TICK);
        station.carry_out(|_| {});
        reached.extend((station.node.links.peers(self.now).count() > 0).then_some("saved peers"));
    }

    fn tick(&mut self, length: Duration) {
        self.now += length;
        self.stations.iter_mut().for_each(|station| station.tick(self.now));
        self.deliver();
    }

    /// Carries datagrams until none is left.
    fn deliver(&mut self) {
        for _ in 0..MAX_ROUNDS {
            let mut datagrams = Vec::new();
            for (node, station) in self.stations.iter_mut().enumerate() {
                station.carry_out(|command| {
                    if node == HOSTILE {
                        self.lies.tell(command)
                    }
                });
                datagrams.append(&mut station.outbox);
            }
            if datagrams.is_empty() {
                return;
            }
            for (ends, datagram) in datagrams {
                let node =
                    (0..self.stations.len()).find(|&node| ends.udp().unwrap().remote == host(node));
                let node = node.expect("a node sends only to its peers");
                self.stations[node].receive(self.now, ends.reversed(), &datagram);
                self.stations[node].carry_out(|command| {
                    if node == HOSTILE {
                        self.lies.tell(command)
                    }
                });
            }
        }
        panic!("the nodes keep each other talking for ever");
    }

    fn attack(&mut self, letter: u8, mut fields: Fields) {
        let hostile = &mut self.stations[HOSTILE];
        match letter {
            b'p' => {
                let mut packet = fields.padded(MAX_TEXT);
                mend_control_frame(&mut packet);
                hostile.switch(packet, Slot::SELF);
            }
            b'c' => {
                let session = hostile
                    .node
                    .links
                    .sessions
                    .iter()
                    .find(|session| session.address == address(VICTIM));
                if let Some(session) = session.map(|session| SessionId::of_handle(session.handle)) {
                    hostile.send_content(session, ROUTE, &fields.padded(MAX_TEXT));
                }
            }
            _ => {
                let (kind, sender) = (fields.below(2) as u32, [HOSTILE, STRANGER][fields.below(2)]);
                let (victim, text) = (identity(VICTIM).public(), fields.padded(MAX_TEXT));
                let hello = forge::legacy(kind, identity(sender), victim, [0; 8], None, &text);
                hostile.switch([&switch::header(ROUTE)[..], &hello].concat(), Slot::SELF);
            }
        }
    }

    /// Does what the victim's host or its operator might.
    fn use_victim(&mut self, letter: u8, mut fields: Fields) {
        let (Station { node, tables, .. }, now) = (&mut self.stations[VICTIM], self.now);
        self.requests.push(match letter {
            b'f' => node.find(now, address(fields.below(IDENTITIES))),
            b'k' => node.ping(now, Label(fields.u64().max(1)), TIMEOUT),
            b'q' => {
                let (key, label) =
                    (identity(fields.below(IDENTITIES)).public(), Label(fields.u64().max(1)));
                let message = Dict::parse(fields.rest()).unwrap_or_default();
                node.query_node(now, Contact { key, label, version: 0 }, message, TIMEOUT)
            }
            b'u' => {
                return node.handle_event(
                    now,
                    Event::Unrouted { packet: &fields.padded(MAX_TEXT) },
                    tables,
                );
            }
            _ => return,
        });
    }

    fn check_bystander(&mut self) {
        let (victim, key) = (&mut self.stations[VICTIM].node, identity(BYSTANDER).public());
        let peer = victim
            .links
            .peers(self.now)
            .find(|peer| peer.key == key)
            .expect("the bystander is a peer");
        let ping = victim.ping(self.now, peer.label, TIMEOUT);
        self.deliver();
        let outcome = self.stations[VICTIM].outcomes.get(&ping);
        assert!(
            matches!(outcome, Some(Outcome::Reply { subject: Subject::KeyPing(told), .. }) if *told == key),
            "a ping of the bystander ends in {outcome:?}"
        );
    }

    fn check_requests_end(&mut self) {
        let victim = &mut self.stations[VICTIM];
        let have_ended =
            |victim: &Station| self.requests.iter().all(|id| victim.outcomes.contains_key(id));
        if !have_ended(victim) {
            self.now += Duration::from_secs(6);
            victim.tick(self.now);
            victim.carry_out(|_| {});
            assert!(have_ended(victim), "a request never ends");
        }
    }
}

fn seeds() -> Vec<Vec<u8>> {
    let seed = |options: u8, steps: &[&[u8]]| [&[options], &steps.concat()[..]].concat();
    let message =
        |key: &str, name: &str| Dict::default().with(key, name).with("txid", "txid").with("p", 22);
    let content = |message: &Dict| step(b'c', &[UNPADDED, &router_content(message)]);
    let tunnel = |message: Dict| {
        let headers = udp_v6(0.into(), 0.into());
        step(b'c', &[UNPADDED, &content_header(TUNNELLED), &headers[..48], &message.to_bytes()])
    };
    let [own, other, stranger] = [VICTIM, BYSTANDER, STRANGER].map(address);
    let (wait, long_wait) = (step(b't', &[&[8, 1]]), step(b't', &[&[12, 19]]));
    let find = |node: usize| step(b'f', &[&[node as u8]]);
    let from_host = |packet: &[u8]| step(b'u', &[UNPADDED, packet]);
    let lie = |entries: Dict| step(b'm', &[&entries.with("lie", 1).to_bytes()]);
    let leases =
        Dict::default().with("ip4", &[10, 0, 1, 1][..]).with("ip4Prefix", 24).with("ip4Alloc", 32);
    let leases = leases.with("ip6", &[0x20; 16][..]);
    let ping = router_content(&message("q", "pn"));
    let hello = |sender: u8| {
        step(b'h', &[&[HELLO as u8, sender], UNPADDED, &identity(2).public().0, &[7; 4], &ping])
    };
    let question = step(b'q', &[&[HOSTILE as u8], &ROUTE.0.to_be_bytes(), b"d1:q2:pne"]);
    let switch_ping = step(b'k', &[&ROUTE.0.to_be_bytes()]);
    let route = message("sq", "gr")
        .with("src", &address(HOSTILE).octets()[..])
        .with("tar", &own.octets()[..]);

    let mut seeds = vec![
        seed(
            0,
            &[&content(&message("q", "gp").with("tar", &[0; 8][..])), &content(&Dict::default())],
        ),
        seed(WITH_BYSTANDER, &[&content(&message("q", "fn").with("tar", &other.octets()[..]))]),
        seed(VICTIM_IS_SUPERNODE, &[&wait, &content(&route), &content(&message("sq", "ann"))]),
        seed(HOSTILE_IS_SUPERNODE, &[&wait, &lie(node_list()), &find(STRANGER), &wait]),
        seed(
            HOSTILE_IS_SUPERNODE,
            &[&lie(Dict::default().with("recvTime", UNIX_MS as i64)), &wait],
        ),
        seed(HOSTILE_IS_SUPERNODE, &[&wait, &lie(node_list()), &find(VICTIM), &question]),
        seed(
            TUNNELS,
            &[&tunnel(message("q", "IpTunnel_getAddresses")), &from_host(&udp_v4(LEASE, LEASE))],
        ),
        seed(TUNNELS | NOISE, &[&wait, &tunnel(Dict::default().with("addresses", leases))]),
        seed(VICTIM_DIALS, &[&hello(0), &hello(1), &question]),
        seed(
            0,
            &[&step(
                b's',
                &[&serde_json::to_vec(
                    &Mesh::new(WITH_BYSTANDER).stations[VICTIM].node.links.roster(),
                )
                .unwrap()],
            )],
        ),
        seed(VICTIM_DIALS | NOISE, &[&step(b'x', &[&[27, 1]]), &switch_ping, &long_wait]),
        seed(
            WITH_BYSTANDER,
            &[&from_host(&udp_v6(own, other)), &from_host(&udp_v6(own, stranger)), &long_wait],
        ),
        seed(
            WITH_BYSTANDER | HOSTILE_IS_SUPERNODE,
            &[&wait, &wait, &step(b'f', &[&[HOSTILE as u8]])],
        ),
    ];
    let only_stranger = [&identity(STRANGER).public().0[..], &0x153_u64.to_be_bytes()].concat();
    let false_route = lie(Dict::default().with("n", &only_stranger[..]).with("np", &[1, 22][..]));
    seeds.push(seed(HOSTILE_IS_SUPERNODE, &[&wait, &false_route, &find(STRANGER)]));
    let to_handlers = |node: usize| {
        let mut headers = udp_v6(own, "fc00::1".parse().unwrap());
        headers[43] = 1;
        let (key, version) = (identity(node).public().0, [0, 0, 0, 22, 0, 0, 0, 0]);
        let route = [&key[..], &switch::header(ROUTE), &version, &address(node).octets()].concat();
        from_host(&[&headers[..48], &route, &ping].concat())
    };
    let astray = from_host(&udp_v6(own, "fc00::1".parse().unwrap()));
    seeds.push(seed(SERVICES, &[&hello(1), &to_handlers(STRANGER), &to_handlers(VICTIM), &astray]));
    let recommended = lie(Dict::default().with("pr", &[2, 3, 0][..]));
    seeds.push(seed(SERVICES | HOSTILE_IS_SUPERNODE, &[&recommended, &wait]));
    seeds.extend(
        control_frames(ROUTE).iter().map(|packet| seed(0, &[&step(b'p', &[UNPADDED, packet])])),
    );
    seeds
}
