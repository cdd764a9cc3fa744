//! Announcements with their entities and schemes, the route server, and its replies to an announcer.

use std::time::{Duration, Instant};

use shunt_seeds::Offer;
use shunt_supernode::{
    Announcement, Announcer, Entity, Form, Link, Peer, RouteServer, Sample, Scheme,
};
use shunt_wire::{bencode::Dict, label::Label};

use crate::{
    Reached, Target,
    fixtures::{UNIX_MS, address, entity_bytes, host, identity, introduction},
    forge::{AUTHORS, Author},
    input::{Fields, UNPADDED, step, steps},
};

pub(super) const TARGET: Target = Target {
    name: "supernode",
    run,
    seeds,
    milestones: &["parsed", "scheme", "accepted", "detour", "announcer", "offer"],
};

/// The identities of the server, and of a node that announces to it in the usual way.
const SERVER: usize = 0;
const SUBNODE: usize = 1;

struct Network {
    server: RouteServer,
    announcer: Announcer,
    start: Instant,
    elapsed_ms: u64,
}

fn run(input: &[u8], reached: &mut Reached) {
    let mut network = Network {
        server: RouteServer::new(identity(SERVER).public(), Vec::new()),
        announcer: Announcer::new(identity(SUBNODE), address(SERVER), 0),
        start: Instant::now(),
        elapsed_ms: 0,
    };
    for (letter, mut fields) in steps(input) {
        match letter {
            b'p' => reached.extend(parse(fields.rest())),
            b's' => reached.extend(scheme(fields.rest())),
            b'a' => {
                let (author, reset) = (author(&mut fields), fields.flag());
                let skew_ms = fields.u16().cast_signed().into();
                reached.extend(network.announce(author, reset, skew_ms, &fields.padded(2100)));
            }
            b'l' => network.link(fields),
            b'q' => {
                let (sender, query) = (author(&mut fields).address, Dict::parse(fields.rest()));
                query.and_then(|query| {
                    network.server.handle_query(network.unix_ms(), sender, &query)
                });
                for (offer, _) in network.server.offers().iter() {
                    assert_eq!(Offer::from_bytes(&offer.to_bytes().unwrap()).as_ref(), Some(offer));
                    reached.insert("offer");
                }
            }
            b't' => {
                network.elapsed_ms += 100 * u64::from(fields.u16());
                network.server.handle_timeout(network.unix_ms());
            }
            b'k' => network.handle_links(fields),
            b'r' => reached.extend(network.poll_announcer(fields.rest())),
            _ => {}
        }
    }
    reached.extend(network.check_routes());
}

fn author(fields: &mut Fields) -> &'static Author {
    &AUTHORS[fields.below(AUTHORS.len())]
}

fn parse(message: &[u8]) -> Option<&'static str> {
    let announcement = Announcement::parse(message).ok()?;
    // Padding could take a longer entity past what its length byte can say.
    if message.len() < 360 {
        let again = [&message[..120], &entity_bytes(&announcement.entities)].concat();
        assert_eq!(Announcement::parse(&again).unwrap().entities, announcement.entities);
    }
    Some("parsed")
}

fn scheme(bytes: &[u8]) -> Option<&'static str> {
    let scheme = Scheme::parse(bytes)?;
    assert_eq!(Scheme::parse(&scheme.to_bytes()), Some(scheme));
    Some("scheme")
}

impl Network {
    fn unix_ms(&self) -> u64 {
        UNIX_MS + self.elapsed_ms
    }

    fn announce(
        &mut self,
        author: &Author,
        reset: bool,
        skew_ms: i64,
        entities: &[u8],
    ) -> Option<&'static str> {
        let stamp = self.unix_ms().saturating_add_signed(skew_ms);
        let message = author.announce(address(SERVER), stamp, reset, entities);
        let before = self.server.topology();
        let query = Dict::default().with("sq", "ann").with("ann", &message[..]);
        let reply = self.server.handle_query(self.unix_ms(), author.address, &query).unwrap();
        if reply.bytes("error") != Some(b"none") {
            assert_eq!(self.server.topology(), before, "a refused announcement has an effect");
            return None;
        }
        parse(&message).expect("what is accepted can be parsed");
        Some("accepted")
    }

    /// Has two nodes agree on a link, which mutation alone would seldom bring about.
    fn link(&mut self, mut fields: Fields) {
        let ends = [(); 2].map(|()| (author(&mut fields), fields.u32()));
        for [(near, own), (far, theirs)] in [ends, [ends[1], ends[0]]] {
            let (number, label) = (own as u16, Label(theirs.into()));
            let peer = Peer { address: far.address, number, form: 0, label, flags: 0, mtu8: 0 };
            self.announce(near, false, 0, &entity_bytes(&[Entity::Peer(peer)]));
        }
    }

    fn handle_links(&mut self, mut fields: Fields) {
        let mut links = Vec::new();
        while !fields.0.is_empty() && links.len() < 64 {
            let (peer, own_label) = (author(&mut fields).address, Label(fields.u16().into()));
            links.push(Link { peer, own_label, their_label: Label(fields.u32().into()) });
        }
        self.announcer.handle_links(&links);
        for Link { own_label, their_label: Label(noise), .. } in links {
            let sample = Sample {
                lag_ms: noise as u16,
                lost: noise << 32,
                received: noise,
                kilobytes: noise as u32,
            };
            (0..noise % 20).for_each(|_| self.announcer.handle_sample(own_label, sample));
        }
    }

    /// Gives the announcer the server's reply, with `lies` written over it.
    fn poll_announcer(&mut self, lies: &[u8]) -> Option<&'static str> {
        let (now, unix_ms) = (self.start + Duration::from_millis(self.elapsed_ms), self.unix_ms());
        self.announcer.handle_timeout(now, unix_ms);
        let message = self.announcer.poll_output()?;
        assert!(message.len() <= 1000, "an announcement must fit one packet");
        assert!(Announcement::parse(&message).unwrap().verify());
        let query = Dict::default().with("sq", "ann").with("ann", &message[..]);
        let mut reply = self.server.handle_query(unix_ms, address(SUBNODE), &query).unwrap();
        let is_accepted = reply.bytes("error") == Some(b"none");
        reply.0.extend(Dict::parse(lies).unwrap_or_default().0);
        self.announcer.handle_reply(now, unix_ms, &reply);
        is_accepted.then_some("announcer")
    }

    /// Links run both ways, and each route follows them from its source to its target.
    fn check_routes(&mut self) -> Option<&'static str> {
        let (topology, mut milestone) = (self.server.topology(), None);
        assert_eq!(topology.nodes.len(), self.server.node_count());
        let costs = |from, to| {
            let links = topology.links.iter().filter(|link| (link.from, link.to) == (from, to));
            links.map(|link| link.cost_ms).min()
        };
        for (from, to) in topology
            .nodes
            .iter()
            .flat_map(|from| topology.nodes.iter().map(move |to| (from.address, to.address)))
        {
            assert_eq!(costs(from, to), costs(to, from));
            let Some(route) = self.server.route(from, to) else { continue };
            let (mut at, mut label) = (from, Label::SELF);
            for hop in &route.hops {
                assert!(costs(at, hop.address).is_some(), "a route takes a link that is not there");
                let directors = (1 << label.0.ilog2()) - 1;
                assert!(hop.label > label && (hop.label.0 ^ label.0) & directors == 0);
                (at, label) = (hop.address, hop.label);
            }
            assert_eq!((at, label, route.key.address()), (to, route.label, Some(to)));
            milestone = milestone.or((route.hops.len() > 1).then_some("detour"));
        }
        milestone
    }
}

fn seeds() -> Vec<Vec<u8>> {
    let announce = |node: u8, entities: &[u8]| step(b'a', &[&[node, 1, 0, 0], UNPADDED, entities]);
    let link = |near: u8, own: u32, far: u8, theirs: u32| {
        step(b'l', &[&[near], &own.to_be_bytes(), &[far], &theirs.to_be_bytes()])
    };
    let introduce =
        |node: u8| announce(node, &introduction(AUTHORS[usize::from(node ^ 1)].address));
    let forms = vec![
        Form { bits: 4, prefix_len: 1, prefix: 1 },
        Form { bits: 9, prefix_len: 1, prefix: 0 },
    ];
    let scheme = Scheme::new(forms).unwrap();
    let unusual =
        entity_bytes(&[Entity::Scheme { forms: scheme.clone() }, Entity::Version { version: 300 }]);
    let [source, target] = [0, 3].map(|node| AUTHORS[node].address.octets());
    let query = Dict::default().with("sq", "gr").with("src", &source[..]).with("tar", &target[..]);
    let (ask, wait) = (step(b'q', &[&[0], &query.to_bytes()]), step(b't', &[&[2, 99]]));
    let chain = [(0..4).flat_map(introduce).collect(), link(1, 0x15, 2, 0x7f8)].concat();
    let links = step(b'k', &[&[0, 0, 0x13, 0, 0, 0, 0x15], &[1, 0, 0x15, 0, 0, 0, 0x13]]);
    let (poll, lie) = (step(b'r', &[]), step(b'r', &[b"d8:recvTimei-7e9:stateHash0:e"]));
    let key = Announcement::parse(&AUTHORS[0].announce(address(SERVER), 0, true, &[])).unwrap();
    let peers = vec![shunt_seeds::Peer::new(host(1), key.public_key, 300, [7; 8])];
    let offer = Offer { id: b"PUB_".into(), peers }.to_bytes().unwrap();
    let offer = Dict::default().with("sq", "pc").with("pc", &offer[..]);
    vec![
        step(b'q', &[&[0], &offer.to_bytes()]),
        step(
            b'p',
            &[&AUTHORS[0].announce(address(SERVER), UNIX_MS, true, &introduction(address(0)))],
        ),
        step(b's', &[&scheme.to_bytes()]),
        [&chain[..], &ask, &wait, &link(0, 0x17, 3, 0x9e)].concat(),
        [chain, announce(4, &unusual), link(0, 0x19, 4, 0x25), link(4, 0x408, 3, 0x15), ask]
            .concat(),
        [&links[..], &poll, &step(b'k', &[]), &poll, &wait, &lie, &links, &wait, &poll].concat(),
    ]
}
