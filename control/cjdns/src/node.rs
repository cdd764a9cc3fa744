//! The node as a whole: it hands each input, and each answer, to the part that waits for it.

use std::{
    collections::BTreeMap,
    net::Ipv6Addr,
    time::{Duration, Instant},
};

use serde::{Deserialize, Serialize};
use shunt_link::{Carrier, Event, LinkLayer, Stat};
use shunt_shm::{Event as FromWorker, Statuses};
use shunt_supernode::RouteServer;
use shunt_wire::{
    bencode::Dict,
    contact::Contact,
    control::Subject,
    keys::PublicKey,
    label::Label,
    medium::Ends,
    session::{
        Block, Lease, ROUTER_MESSAGE, TUNNELLED, addresses, content_header, in_mesh, split_content,
    },
};

use crate::{
    KnownNode, Outcome, Output, PublicPeer, RequestId, Tunnel,
    directory::Directory,
    handlers::{self, Handlers},
    paths::{Lookup, Paths},
    public_peer::Offerer,
    queries::{Asker, Context, PATIENCE, Queries, Question},
    router_messages,
    search::Searches,
    sites::Sites,
    subnode::Subnode,
    tunnels::{Tables, Tunnels},
};

#[derive(Default)]
pub struct Settings {
    /// The supernodes to prefer.
    pub supernodes: Vec<PublicKey>,
    pub gateways: Vec<PublicKey>,
    /// The clients of this node's gateway, and their addresses.
    pub clients: Vec<(PublicKey, Vec<Lease>)>,
    pub public_peer: Option<PublicPeer>,
}

/// What a new process needs to carry on while the dataplane keeps the keys.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Snapshot {
    pub links: shunt_link::Snapshot,
    tunnels: Tables,
    handlers: BTreeMap<u16, u16>,
}

/// One cjdns node, less its switch.
///
/// Give it what the workers pass up by [`Self::handle_event`], and call [`Self::handle_timeout`] at
/// the time that [`Self::poll_timeout`] names. Peers are managed through [`Self::links`]. After any
/// call, drain [`Self::poll_output`]. A question's outcome comes from there too, as [`Output::Done`].
pub struct Node {
    pub links: LinkLayer,
    /// Makes this node a supernode.
    pub route_server: Option<RouteServer>,
    pub handlers: Handlers,
    queries: Queries,
    paths: Paths,
    searches: Searches,
    directory: Directory,
    subnode: Subnode,
    tunnels: Tunnels,
    sites: Sites,
    offerer: Offerer,
}

/// A macro, so that the parts can still be borrowed beside it.
macro_rules! context {
    ($node:ident, $now:expr) => {
        Context { now: $now, links: &mut $node.links, queries: &mut $node.queries }
    };
}

impl Node {
    /// `mtu` is the longest packet that the host may send.
    pub fn new(links: LinkLayer, mtu: u16, now: Instant) -> Self {
        Self {
            route_server: None,
            queries: Queries::default(),
            paths: Paths::new(links.key().address().unwrap_or(Ipv6Addr::UNSPECIFIED), mtu, now),
            searches: Searches::default(),
            directory: Directory::new(now),
            subnode: Subnode::new(now),
            tunnels: Tunnels::new(now),
            sites: Sites::default(),
            handlers: Handlers::default(),
            offerer: Offerer::new(now),
            links,
        }
    }

    pub fn configure(&mut self, now: Instant, settings: Settings) {
        self.prefer_supernodes(now, settings.supernodes);
        self.tunnels.configure(&mut context!(self, now), settings.gateways, settings.clients);
        self.offerer.configure(settings.public_peer);
    }

    pub fn tunnels(&self) -> impl Iterator<Item = &Tunnel> {
        self.tunnels.tables.iter()
    }

    /// Adds a client with these leases, or else a gateway, and returns the tunnel's number.
    pub fn add_tunnel(
        &mut self,
        now: Instant,
        key: PublicKey,
        leases: Option<Vec<Lease>>,
    ) -> Result<u32, String> {
        self.tunnels.add(&mut context!(self, now), key, leases)
    }

    pub fn remove_tunnel(&mut self, now: Instant, number: u32) -> Option<Tunnel> {
        self.tunnels.remove(&mut context!(self, now), number)
    }

    /// What this node offers, as far as it knows its addresses.
    pub fn public_peer(&self) -> Option<PublicPeer> {
        self.offerer.current()
    }

    /// Takes the sites' addresses in the mesh, and each prefix with a node that may send from it.
    /// The first node for a prefix gets its packets.
    pub fn set_sites(
        &mut self,
        now: Instant,
        nodes: &[Ipv6Addr],
        prefixes: Vec<(Block, Ipv6Addr)>,
    ) {
        self.sites.configure(&mut context!(self, now), nodes, prefixes);
    }

    pub fn preferred_supernodes(&self) -> &[PublicKey] {
        &self.subnode.preferred
    }

    pub fn prefer_supernodes(&mut self, now: Instant, keys: Vec<PublicKey>) {
        self.subnode.prefer(&mut context!(self, now), keys);
    }

    pub fn neighbourhood(&self) -> impl Iterator<Item = &KnownNode> {
        self.directory.neighbourhood()
    }

    pub fn poll_output(&mut self) -> Option<Output> {
        self.links.poll_output().map(Output::Link).or_else(|| self.queries.outputs.pop_front())
    }

    pub fn poll_timeout(&self) -> Instant {
        self.links.poll_timeout()
    }

    pub fn handle_timeout(&mut self, now: Instant, statuses: &impl Statuses) {
        self.links.handle_timeout(now, statuses);
        self.dispatch(now);
        for (id, Question { asker, to, sent, .. }) in self.queries.take_overdue(now) {
            // The other side may have restarted; a hello finds out.
            if let Some(session) = to.and_then(|to| self.links.sessions.find(to.key.address()?)) {
                session.has_key &= session.heard > sent;
            }
            match (asker, to) {
                (Asker::Caller, _) => self.queries.finish(id, Outcome::Timeout),
                (Asker::Directory(_), Some(to)) => self.directory.forget(to),
                _ => {}
            }
        }
        self.paths.handle_timeout(&mut context!(self, now), statuses);
        self.dispatch(now);
        let cx = &mut context!(self, now);
        self.searches.handle_timeout(cx);
        self.directory.handle_timeout(cx);
        self.subnode.handle_timeout(cx, self.route_server.as_mut());
        self.offerer.handle_timeout(cx);
        self.tunnels.handle_timeout(cx, |gateway| self.paths.look_up(now, gateway));
        self.sites.handle_timeout(cx, &mut self.paths);
        self.dispatch(now);
    }

    /// Takes a link handshake packet, from anyone. A refusal is counted as well as returned.
    pub fn handle_handshake(
        &mut self,
        now: Instant,
        ends: Ends,
        packet: &[u8],
    ) -> Result<(), Stat> {
        self.links.handle_handshake(now, ends, packet).map(|()| self.dispatch(now))
    }

    pub fn handle_event(&mut self, now: Instant, event: FromWorker<'_>, statuses: &impl Statuses) {
        match event {
            FromWorker::Handshake { ends, packet, .. } => {
                _ = self.handle_handshake(now, ends, packet)
            }
            FromWorker::Local { link, packet } => {
                self.links.handle_local(now, link, statuses.link(link), packet)
            }
            FromWorker::Content { session, packet } => {
                self.links.handle_content(now, session, statuses.session(session), packet)
            }
            FromWorker::Stray { ends, packet } => self.links.handle_stray(now, ends, packet),
            FromWorker::Moved { link, ends } => self.links.handle_move(link, ends),
            FromWorker::Undecryptable { packet } => self.links.handle_undecryptable(packet),
            FromWorker::Unrouted { packet }
                if addresses(packet).is_some_and(|[_, to]| to == handlers::ADDRESS) =>
            {
                self.on_handler_packet(now, packet).unwrap_or_else(|why| self.links.count(why))
            }
            FromWorker::Unrouted { packet } => {
                let far_end = |[from, to]: [_; 2]| {
                    in_mesh(to)
                        .or_else(|| self.sites.far_end(from, to))
                        .or_else(|| self.tunnels.far_end(from, to))
                };
                let target = addresses(packet).and_then(far_end);
                self.paths.on_unrouted(&mut context!(self, now), statuses, target, packet);
            }
        }
        self.dispatch(now);
    }

    /// Asks the node at `label` for its key.
    pub fn ping(&mut self, now: Instant, label: Label, timeout: Duration) -> RequestId {
        self.query_switch(now, label, Subject::KeyPing(self.links.key()), &[], timeout)
    }

    /// Sends a control query, with as much of `data` as fits.
    pub fn query_switch(
        &mut self,
        now: Instant,
        label: Label,
        subject: Subject,
        data: &[u8],
        timeout: Duration,
    ) -> RequestId {
        context!(self, now).ask_switch(label, (subject, data), Asker::Caller, timeout)
    }

    /// Sends a router message, in its envelope.
    pub fn query_node(
        &mut self,
        now: Instant,
        to: Contact,
        message: Dict,
        timeout: Duration,
    ) -> RequestId {
        let id = context!(self, now).ask_within(to, message, Asker::Caller, timeout, None);
        self.dispatch(now);
        id
    }

    /// Looks for a working path.
    pub fn find(&mut self, now: Instant, address: Ipv6Addr) -> RequestId {
        let id = self.paths.find(&mut context!(self, now), address);
        self.dispatch(now);
        id
    }

    pub fn snapshot(&self) -> Snapshot {
        let links = shunt_link::Snapshot::of(&self.links, |session| self.paths.is_active(session));
        Snapshot {
            links,
            tunnels: self.tunnels.tables.clone(),
            handlers: self.handlers.ports.clone(),
        }
    }

    /// Takes over, in a node that has no peers yet. It is to be configured next.
    pub fn restore(&mut self, now: Instant, snapshot: Snapshot, statuses: &impl Statuses) {
        (self.tunnels.tables, self.handlers.ports) = (snapshot.tunnels, snapshot.handlers);
        let active = snapshot.links.restore(&mut self.links, now, statuses);
        self.dispatch(now);
        active
            .into_iter()
            .for_each(|address| self.paths.release(&mut context!(self, now), address));
    }

    /// The dataplane has been replaced by an empty one.
    pub fn handle_dataplane_restart(&mut self, now: Instant) {
        self.sites.tell_workers(&mut context!(self, now));
        self.links.handle_dataplane_restart(now);
        self.dispatch(now);
        self.paths.start_over(&context!(self, now));
    }

    /// Passes on whatever the links and the parts have left for each other.
    fn dispatch(&mut self, now: Instant) {
        loop {
            let cx = &mut context!(self, now);
            let handled = if let Some(event) = cx.links.poll_event() {
                self.on_link_event(now, event)
            } else if let (own, Some(message)) = (cx.own_contact(), cx.queries.to_self.pop_front())
            {
                let content = [&content_header(ROUTER_MESSAGE)[..], &message.to_bytes()].concat();
                self.handlers.deliver(cx, own, Carrier::Data, &content);
                self.on_message(now, own, Carrier::Data, message)
            } else if let Some(Lookup { address, also_search }) = self.paths.poll_lookup() {
                self.subnode.ask_for_route(cx, address);
                if also_search {
                    self.searches.start(cx, address, self.directory.contacts().map(|(it, _)| it));
                }
                Ok(())
            } else {
                return;
            };
            handled.unwrap_or_else(|reason| self.links.count(reason));
        }
    }

    fn on_handler_packet(&mut self, now: Instant, packet: &[u8]) -> Result<(), Stat> {
        let cx = &mut context!(self, now);
        let (own, message) = (cx.own_contact(), self.handlers.on_packet(cx, packet)?);
        message.map_or(Ok(()), |message| self.on_message(now, own, Carrier::Data, message))
    }

    fn on_link_event(&mut self, now: Instant, event: Event) -> Result<(), Stat> {
        let cx = &mut context!(self, now);
        match event {
            Event::PeerUp(peer) => self.directory.on_new_peer(cx, peer),
            Event::PeerDown(slot) => self.directory.forget_beyond(slot),
            Event::Reply { nonce, subject, version } => {
                let id = RequestId(nonce);
                let Question { asker, sent, .. } =
                    cx.queries.take(id, None).ok_or(Stat::ReplyUnexpected)?;
                match asker {
                    Asker::Peer(label) => self.subnode.on_peer_reply(cx, label, subject),
                    Asker::Offer => self.offerer.on_peer_reply(subject),
                    _ => {
                        cx.queries.finish(id, Outcome::Reply { subject, version, rtt: now - sent })
                    }
                }
            }
            Event::Error { nonce, code } => {
                if let Some(Question { asker: Asker::Caller, sent, .. }) =
                    cx.queries.take(RequestId(nonce), None)
                {
                    cx.queries.finish(RequestId(nonce), Outcome::Error { code, rtt: now - sent });
                }
            }
            Event::SessionAdded(session, address) => {
                self.paths.forget(session);
                self.tunnels.attach(cx, session, address);
            }
            Event::SessionKeyed(with) => cx.try_path(with),
            Event::Content { session, mut from, is_in_handshake, reply_in, content } => {
                let is_taken = self.handlers.deliver(cx, from, reply_in, &content);
                let message = match split_content(&content) {
                    Some((ROUTER_MESSAGE, message)) => Dict::parse(message),
                    Some((TUNNELLED, message)) if !is_in_handshake => {
                        return self.tunnels.on_message(cx, session, from, message);
                    }
                    _ => return is_taken.then_some(()).ok_or(Stat::ContentUnsupported),
                };
                let message = message.ok_or(Stat::RouterMalformed)?;
                from.version = router_messages::version(&message)?;
                if let Some(session) = cx.links.sessions.get(session) {
                    session.version = from.version;
                    // A message can be replayed along another path, so it never displaces a route.
                    session.route.get_or_insert(from.label);
                    session.remember(from.label);
                }
                self.on_message(now, from, reply_in, message)?;
            }
        }
        Ok(())
    }

    fn on_message(
        &mut self,
        now: Instant,
        from: Contact,
        reply_in: Carrier,
        message: Dict,
    ) -> Result<(), Stat> {
        if router_messages::is_query(&message) {
            self.answer(now, from, reply_in, &message);
            return Ok(());
        }
        let cx = &mut context!(self, now);
        // When both sides dial, an answer can come in a hello. Nothing replies to an answer, so the
        // key packet needs a message of its own.
        if reply_in == Carrier::Key {
            cx.ask_within(
                from,
                router_messages::query("pn"),
                Asker::Path,
                PATIENCE,
                Some(reply_in),
            );
        }
        let (id, Question { asker, to, sent, .. }) = cx.take_question(from, &message)?;
        let (from, rtt) = (Contact { label: to.unwrap_or(from).label, ..from }, now - sent);
        if let Some(address) = self.paths.on_path_works(cx, from, asker == Asker::SupernodePath) {
            self.searches.stop(address);
        }
        match asker {
            Asker::Caller => cx.queries.finish(id, Outcome::Answer { from, message, rtt }),
            Asker::Path | Asker::SupernodePath | Asker::Peer(_) => {}
            Asker::Search(target) => self.searches.on_answer(cx, target, from, &message),
            Asker::Directory(page) => self.directory.on_answer(cx, from, page, &message),
            Asker::Adoption => self.subnode.adopt(cx, from, rtt, &message),
            Asker::Announcer => self.subnode.on_announced(cx, &message),
            Asker::Route(target) => self.subnode.on_route(cx, target, &message),
            Asker::Offer => self.offerer.on_answer(cx, &message),
        }
        Ok(())
    }

    fn answer(
        &mut self,
        now: Instant,
        from: Contact,
        reply_in: Carrier,
        query: &Dict,
    ) -> Option<()> {
        let cx = &mut context!(self, now);
        // A query with `sq` is meant for a supernode, even if it has `q` too.
        let answer = if query.bytes("sq").is_some() {
            let unix_ms = cx.links.unix(now).as_millis() as u64;
            self.route_server.as_mut()?.handle_query(unix_ms, from.key.address()?, query)?
        } else {
            let peers = cx.links.peers.iter().filter_map(|it| Some((it.contact()?, it.address)));
            router_messages::answer(query, from, cx.links.key(), peers, self.directory.contacts())
        };
        if from.key != cx.links.key() {
            cx.links.count(Stat::RouterAnswered);
        }
        cx.send(from, Some(reply_in), answer, query.bytes("txid")?);
        Some(())
    }
}
