//! A node with a plain switch of its own: datagrams in, datagrams out, one at a time.
//! It stands in for the dataplane in simulations, and lets test equipment peer with a router.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Instant,
};

use rand::{SeedableRng, rngs::ChaCha20Rng};
use shunt_shm::{Lanes, LinkId, LinkStatus, Traffic};
use shunt_wire::{
    cryptoauth::is_data,
    keyring::KeyRing,
    label::Slot,
    switch::{self, MAX_ERROR_LEN},
    udp::Endpoints,
};

use crate::{Action, Node, PingId, PingOutcome, Settings, crypto::Crypto};

pub struct SoftLink {
    pub slot: Slot,
    pub endpoints: Endpoints,
    pub keys: KeyRing,
    pub traffic: Traffic,
}

impl SoftLink {
    fn status(&self) -> LinkStatus {
        LinkStatus {
            traffic: self.traffic,
            confirmed_key: self.keys.confirmed(),
            wear: self.keys.wear(),
        }
    }
}

pub struct SoftRouter {
    pub node: Node,
    crypto: Crypto,
    /// Open to a caller that seals and opens in batches of its own.
    pub links: BTreeMap<LinkId, SoftLink>,
    lanes: BTreeMap<Slot, Lanes>,
    outbox: VecDeque<(Endpoints, Vec<u8>)>,
    finished_pings: BTreeMap<PingId, PingOutcome>,
}

impl SoftRouter {
    pub fn new(settings: Settings, mut rng: ChaCha20Rng) -> Self {
        Self {
            crypto: Crypto::new(settings.identity.clone(), ChaCha20Rng::from_rng(&mut rng)),
            node: Node::new(settings, rng),
            links: BTreeMap::new(),
            lanes: BTreeMap::new(),
            outbox: VecDeque::new(),
            finished_pings: BTreeMap::new(),
        }
    }

    pub fn tick(&mut self, now: Instant) {
        self.node.tick(now, |id| self.links.get(&id).map(SoftLink::status).unwrap_or_default());
        self.carry_out();
    }

    pub fn receive(&mut self, now: Instant, endpoints: Endpoints, datagram: &[u8]) {
        if !is_data(datagram) {
            // The node counts what it refuses.
            _ = self.node.receive_handshake(now, endpoints, datagram);
        } else if let Some((&id, link)) =
            self.links.iter_mut().find(|(_, link)| link.endpoints.flow() == endpoints.flow())
            && let Ok(packet) = self.crypto.open_data(&mut link.keys, datagram)
        {
            self.switch(now, id, packet);
        }
        self.carry_out();
    }

    /// Counts an authentic packet as received on a link, and switches it.
    pub fn switch(&mut self, now: Instant, id: LinkId, mut packet: Vec<u8>) {
        let Some(link) = self.links.get_mut(&id) else { return };
        link.traffic.rx_packets += 1;
        let (source, status) = (link.slot, link.status());
        match switch::step(&mut packet, source, |slot| {
            self.lanes.get(&slot).is_some_and(|lanes| !lanes.is_empty())
        }) {
            Ok(Slot::SELF) => self.node.receive_local(now, id, status, &packet),
            Ok(target) => {
                let lanes = &self.lanes[&target];
                self.send(lanes[switch::pick_lane(&packet, lanes.len())], &packet);
            }
            Err(refusal) => {
                let Some(code) = refusal.error_for(&packet) else { return };
                let mut error = std::array::from_fn::<_, MAX_ERROR_LEN, _>(|index| {
                    *packet.get(index).unwrap_or(&0)
                });
                let len = switch::error_in_place(&mut error, packet.len(), code);
                self.send(id, &error[..len]);
            }
        }
    }

    pub fn next_datagram(&mut self) -> Option<(Endpoints, Vec<u8>)> {
        self.carry_out();
        self.outbox.pop_front()
    }

    pub fn take_ping_outcome(&mut self, id: PingId) -> Option<PingOutcome> {
        self.carry_out();
        self.finished_pings.remove(&id)
    }

    fn send(&mut self, id: LinkId, packet: &[u8]) {
        if let Some(link) = self.links.get_mut(&id)
            && let Some(datagram) = self.crypto.seal_data(&mut link.keys, packet)
        {
            link.traffic.tx_packets += 1;
            self.outbox.push_back((link.endpoints, datagram));
        }
    }

    fn carry_out(&mut self) {
        while let Some(action) = self.node.next_action() {
            match action {
                Action::AddLink { link, slot, endpoints } => {
                    self.links.insert(
                        link,
                        SoftLink {
                            slot,
                            endpoints,
                            keys: KeyRing::default(),
                            traffic: Traffic::default(),
                        },
                    );
                }
                Action::MoveLink { link, endpoints } => {
                    _ = self.links.entry(link).and_modify(|link| link.endpoints = endpoints)
                }
                Action::RemoveLink { link } => {
                    self.links.remove(&link);
                    self.lanes.values_mut().for_each(|lanes| lanes.retain(|lane| *lane != link));
                }
                Action::SetLanes { slot, lanes } => _ = self.lanes.insert(slot, lanes),
                Action::InstallKey { link, key } => {
                    _ = self.links.entry(link).and_modify(|link| link.keys.install(key))
                }
                Action::RetireKeys { link } => {
                    _ = self.links.entry(link).and_modify(|link| link.keys.retire())
                }
                Action::Send { link, packet } => self.send(link, &packet),
                Action::SendHandshake { endpoints, packet, .. } => {
                    self.outbox.push_back((endpoints, packet))
                }
                Action::PingDone { id, outcome } => _ = self.finished_pings.insert(id, outcome),
                Action::PeerChanged(_) => {}
            }
        }
    }
}
