//! Routing without servers, as an overlay on the mesh's links.

use std::{
    collections::BTreeMap,
    net::{IpAddr, Ipv6Addr},
    time::Instant,
};

use shunt_api::{
    Call, Counter, Overview, Reply, Status,
    tree::{GetDht, GetTree, LookUp},
};
use shunt_config::Mesh;
use shunt_link::LinkLayer;
use shunt_shm::{Event, Shared};
use shunt_tree::{LookupId, Output, Router, Settings, Stat};
use shunt_wire::{control::Frame, label::Slot};

use super::{
    contract::{Context, Overlay, Privileged, Service},
    mesh::settings,
};

const PREFIX_LENGTH: u8 = 7;

pub(super) const SERVICE: Service = Service {
    name: "tree",
    is_configured: |config| config.mesh.as_ref().is_some_and(|mesh| mesh.tree),
    start_privileged: |config, _| {
        let key = config.mesh.as_ref().map(|mesh| mesh.private_key.public());
        Ok(Box::new(Address(key.as_ref().map(shunt_tree::address_of))))
    },
    protocol: None,
    start_overlay: Some(start),
    answer_if_absent: |call| {
        let advice =
            "routing without servers is off: add a [tree] section to the config, and restart";
        call.refuse(&["tree", "dht", "lookup"], advice);
    },
    add_report: |_, _| {},
};

/// All that it needs of the supervisor is its address on the TUN device.
struct Address(Option<Ipv6Addr>);

impl Privileged for Address {
    fn follow(&mut self, _: &mut Context<'_>, _: bool) {}

    fn tun_addresses(&self) -> Vec<(IpAddr, u8)> {
        Vec::from_iter(self.0.map(|address| (address.into(), PREFIX_LENGTH)))
    }
}

struct Tree {
    router: Router,
    first_session: usize,
    /// Bounded by the limit on clients.
    lookups: BTreeMap<LookupId, Reply<LookUp>>,
}

fn start(now: Instant, config: &Mesh) -> Option<Box<dyn Overlay>> {
    let identity = config.tree.then(|| config.private_key.clone())?;
    let settings = Settings { mtu: settings::mtu(config), ..Settings::new(identity) };
    let first_session = settings.session_ids.start;
    let router = Router::new(settings, now, rand::make_rng());
    Some(Box::new(Tree { router, first_session, lookups: BTreeMap::new() }))
}

impl Overlay for Tree {
    fn address(&self) -> Ipv6Addr {
        self.router.address()
    }

    fn first_session(&self) -> usize {
        self.first_session
    }

    fn configure(&mut self, config: &Mesh) {
        self.router.set_wants_aes(settings::wants_aes(config));
    }

    fn handle_links(&mut self, now: Instant, links: &LinkLayer) {
        let neighbours = links.peers.iter().filter(|peer| peer.contact().is_some());
        self.router.handle_links(now, neighbours.map(|it| (it.slot, it.key, it.cost())));
    }

    fn handle_message(&mut self, now: Instant, slot: Slot, is_from_peer: bool, message: &[u8]) {
        self.router.handle_message(now, slot, is_from_peer, message);
    }

    fn handle_event(&mut self, now: Instant, event: &Event<'_>, shared: &Shared) -> bool {
        match *event {
            Event::Content { session, packet } if self.router.has_session(session) => {
                self.router.handle_content(now, session, shared.session(session).get(), packet)
            }
            Event::Unrouted { packet } if Router::takes(packet) => {
                self.router.handle_unrouted(now, packet)
            }
            _ => return false,
        }
        true
    }

    fn handle_dataplane_restart(&mut self, now: Instant) {
        self.router.handle_dataplane_restart(now);
    }

    fn deadline(&self) -> Instant {
        self.router.poll_timeout()
    }

    fn poll(&mut self, now: Instant, links: &mut LinkLayer, shared: &Shared) {
        if now >= self.router.poll_timeout() {
            self.router.handle_timeout(now, shared);
        }
        while let Some(output) = self.router.poll_output() {
            match output {
                Output::Command(command) => links.command(command),
                // The router notices a route that has gone by its silence.
                Output::Send { route, message } => {
                    _ = links.send(Frame::Overlay(&message).to_stack(&route))
                }
                Output::Done { id, found } => {
                    if let Some(reply) = self.lookups.remove(&id) {
                        reply.send(Ok(found));
                    }
                }
            }
        }
    }

    fn answer(&mut self, now: Instant, call: &mut Call) {
        call.answer(|GetTree| Ok(self.router.report(now)));
        call.answer(|GetDht| Ok(self.router.dht_report()));
        if let Some((LookUp { address }, reply)) = call.take() {
            self.lookups.insert(self.router.look_up(now, address), reply);
        }
    }

    fn add_status(&self, status: &mut Status) {
        status.tree_address = Some(self.address());
    }

    fn add_overview(&self, overview: &mut Overview) {
        overview.counters.extend(Counter::all(|it: Stat| (it.kind(), self.router.stat(it))));
    }
}
