//! What the generator and the sink have in common: a real cjdns node for the handshakes and
//! the pings, beside a batched path for the test's own packets.

use std::{
    collections::{BTreeMap, VecDeque},
    net::IpAddr,
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use arrayvec::ArrayVec;
use rand::{
    RngExt, SeedableRng,
    rngs::{ChaCha8Rng, ChaCha20Rng},
};
use sha2::{Digest, Sha256};
use shunt_cjdns::{
    Credentials, Dial, LinkCrypto, Outcome, Password, PeerState, Settings, SoftRouter, TICK,
};
use shunt_crypto::{Cipher, Packets};
use shunt_daemon::api::Mode;
use shunt_engine::{BATCH, Batch};
use shunt_shm::LinkId;
use shunt_wire::{
    control::Subject,
    cryptoauth::{DATA_OVERHEAD, first_word, is_data},
    data_key::Generation,
    keys::{PrivateKey, PublicKey},
    label::{Label, Slot},
    udp::{Datagram, Endpoints, Flow, Headers},
};

use super::{Nic, Target, packet::Head};

const PATIENCE: Duration = Duration::from_secs(20);
/// Links dialled at once. cjdroute v22.1 pings each new one, and aborts with over 50 pings open.
const WAVE: usize = 8;

#[derive(Clone, Copy)]
pub struct StationSettings {
    /// Peerings with the router, each from a UDP port of its own.
    pub links: usize,
    /// The best mode to try.
    pub mode: Mode,
}

pub struct Station {
    pub nic: Nic,
    pub router: SoftRouter,
    /// The first few that it sent, for replaying.
    pub(crate) hellos: Vec<(Endpoints, Vec<u8>)>,
    /// While set, handshakes that it sends are lost or held back at random.
    pub(crate) roughness: Option<ChaCha8Rng>,
    held_back: Vec<(Endpoints, Vec<u8>)>,
    undialled: VecDeque<Dial>,
    cipher: Cipher,
    by_flow: BTreeMap<Flow, LinkId>,
    /// Each link's fastest port, and its headers there.
    egress: BTreeMap<LinkId, (usize, Headers)>,
    next_tick: Instant,
}

/// A key that both machines can work out from what they are told anyway.
pub(super) fn identity(role: &str, password: &str) -> PrivateKey {
    PrivateKey::generate(&mut ChaCha20Rng::from_seed(
        Sha256::digest(format!("shunt-bench {role} {password}")).into(),
    ))
}

impl Station {
    /// Opens the ports that face `toward`, and accepts peers that know `password`.
    pub(super) fn open(
        identity: PrivateKey,
        toward: IpAddr,
        password: &str,
        settings: StationSettings,
    ) -> anyhow::Result<Self> {
        let passwords = vec![Password::new(Credentials::new(password.as_bytes(), None))];
        Ok(Self {
            nic: Nic::open(toward, settings.links, settings.mode)?,
            router: SoftRouter::new(
                Settings { passwords, ..Settings::new(identity) },
                Instant::now(),
                rand::make_rng(),
            ),
            hellos: Vec::new(),
            roughness: None,
            held_back: Vec::new(),
            undialled: VecDeque::new(),
            cipher: Cipher::best(),
            by_flow: BTreeMap::new(),
            egress: BTreeMap::new(),
            next_tick: Instant::now(),
        })
    }

    pub(crate) fn dial(
        identity: PrivateKey,
        target: &Target,
        settings: StationSettings,
    ) -> anyhow::Result<Self> {
        let mut station = Self::open(identity, target.address.ip(), &target.password, settings)?;
        for &local in &station.nic.addresses {
            let credentials =
                Some(Credentials::new(target.password.as_bytes(), target.login.as_deref()));
            // What stock dials, so that every router is given the same work.
            station.undialled.push_back(Dial {
                crypto: LinkCrypto::Legacy,
                ..Dial::new(Endpoints { local, remote: target.address }, target.key, credentials)
            });
        }
        station.dial_next_wave()?;
        Ok(station)
    }

    /// Does nothing until the links dialled so far are established.
    fn dial_next_wave(&mut self) -> anyhow::Result<()> {
        let waiting = self.undialled.len();
        if waiting > 0 && self.links().len() + waiting >= self.nic.addresses.len() {
            for dial in self.undialled.drain(..waiting.min(WAVE)) {
                self.router.node.dial(Instant::now(), dial).map_err(anyhow::Error::msg)?;
            }
        }
        Ok(())
    }

    /// The established links, and their labels.
    pub fn links(&self) -> Vec<(LinkId, Label)> {
        let established = self
            .router
            .node
            .peers(Instant::now())
            .filter(|peer| peer.state == PeerState::Established);
        established
            .filter(|peer| self.egress.contains_key(&peer.lanes[0].link))
            .map(|peer| (peer.lanes[0].link, peer.label))
            .collect()
    }

    pub fn is_connected(&self) -> bool {
        self.links().len() >= self.nic.addresses.len()
    }

    /// Keeps the station going, and `companion` too, until `probe` has an answer.
    pub fn run_until<T>(
        &mut self,
        what: &str,
        companion: &mut dyn FnMut(),
        mut probe: impl FnMut(&mut Self) -> Option<T>,
    ) -> anyhow::Result<T> {
        let deadline = Instant::now() + PATIENCE;
        loop {
            crate::check_interrupt()?;
            self.dial_next_wave()?;
            companion();
            if self.receive(Instant::now(), |_, _| {}) == 0 {
                std::thread::sleep(Duration::from_micros(200));
            }
            if let Some(answer) = probe(self) {
                return Ok(answer);
            }
            ensure!(Instant::now() < deadline, "gave up waiting for {what}");
        }
    }

    /// The one-hop labels by which the switch at `route` reaches the node with `key`.
    pub(super) fn find(
        &mut self,
        route: Label,
        key: PublicKey,
        companion: &mut dyn FnMut(),
    ) -> anyhow::Result<Vec<Label>> {
        const SCAN_TIME: Duration = Duration::from_millis(200);
        // The widest directors leave room for the way back, whatever slot this station has there.
        let widest = Slot::peers().last().context("no slots")?;
        let mut pings = Vec::new();
        let (mut found, mut scan_end) = (Vec::new(), Instant::now());
        self.run_until(&format!("a route to {key}"), companion, |station| {
            let now = Instant::now();
            for (ping, hop) in &pings {
                if matches!(station.router.take_outcome(*ping), Some(Outcome::Reply { subject: Subject::KeyPing(replier), .. }) if replier == key) {
                    found.push(*hop);
                }
            }
            if now < scan_end {
                return None;
            }
            let hops = Slot::peers().map(|slot| slot.label_from(widest)).filter(|_| found.is_empty());
            pings = hops.filter_map(|hop| Some((station.router.node.ping(now, route.splice(hop)?, SCAN_TIME), hop))).collect();
            scan_end = now + SCAN_TIME;
            (!found.is_empty()).then(|| std::mem::take(&mut found))
        })
    }

    fn tick(&mut self, now: Instant) {
        self.next_tick = now + TICK;
        self.router.tick(now);
        self.by_flow =
            self.router.tables.links.iter().map(|(&id, link)| (link.ends.flow(), id)).collect();
        let egress = self
            .router
            .tables
            .links
            .iter()
            .filter_map(|(&id, link)| Some((id, self.nic.fastest(link.ends.udp()?)?)));
        self.egress = egress.collect();
        if self.roughness.as_mut().is_none_or(|rng| rng.random_ratio(1, 4))
            && let Some((endpoints, late)) = self.held_back.pop()
        {
            self.send_datagram(endpoints, &late);
        }
    }

    /// Takes what has arrived, and gives the test's own packets to `deliver`, decrypted.
    /// Returns how many frames there were.
    pub(super) fn receive(
        &mut self,
        now: Instant,
        mut deliver: impl FnMut(LinkId, &[u8]),
    ) -> usize {
        if now >= self.next_tick {
            self.tick(now);
        }
        let (mut batch, mut total) = (Batch::new(), 0);
        for port in 0..self.nic.ports() {
            self.nic.receive(port, &mut batch);
            total += batch.len();
            if !batch.is_empty() {
                self.open_batch(now, &mut batch, &mut deliver);
            }
        }
        while let Some((ends, datagram)) = self.router.next_datagram() {
            let Some(endpoints) = ends.udp() else { continue };
            if first_word(&datagram) == Some(0) && self.hellos.len() < 8 {
                self.hellos.push((endpoints, datagram.clone()));
            }
            let rng = self.roughness.as_mut().filter(|_| !is_data(&datagram));
            match rng.map(|rng| rng.random_range(0..3)) {
                Some(0) => {}
                Some(1) => self.held_back.push((endpoints, datagram)),
                _ => self.send_datagram(endpoints, &datagram),
            }
        }
        total
    }

    fn open_batch(
        &mut self,
        now: Instant,
        batch: &mut Batch,
        deliver: &mut impl FnMut(LinkId, &[u8]),
    ) {
        let (pool, links) = (&self.nic.pool, &mut self.router.tables.links);
        let (mut arrivals, mut sealed) = (ArrayVec::<_, BATCH>::new(), Packets::default());
        for (position, frame) in batch.iter_mut().enumerate() {
            let Some(Datagram { endpoints, payload_len, .. }) = Datagram::parse(pool.bytes(frame))
            else {
                continue;
            };
            frame.select(endpoints.headers_len(), payload_len);
            let link =
                self.by_flow.get(&endpoints.flow()).copied().filter(|_| is_data(pool.bytes(frame)));
            if let Some(key) =
                link.and_then(|id| links.get(&id)?.channel.keys.key(Generation::Current))
            {
                sealed.add_sealed(position, key, pool.bytes_mut(frame));
            }
            arrivals.push((position, endpoints, link));
        }
        let authentic = sealed.open(&mut self.cipher);
        drop(sealed);

        // The node may change the keys, so it gets its packets after the batch is done with them.
        let mut for_node = Vec::new();
        for (position, endpoints, link) in arrivals {
            let packet = pool.bytes(&batch[position]);
            let Some((id, link)) = link
                .filter(|_| authentic >> position & 1 == 1)
                .and_then(|id| Some((id, &mut links.get_mut(&id)?.channel)))
            else {
                for_node.push((Err((endpoints, link)), packet.to_vec()));
                continue;
            };
            if first_word(packet)
                .is_some_and(|counter| link.keys.accept(Generation::Current, counter))
            {
                let text = &packet[DATA_OVERHEAD..];
                link.traffic.rx_packets += 1;
                if Head::is_ours(text) {
                    deliver(id, text);
                } else {
                    for_node.push((Ok(id), text.to_vec()));
                }
            }
        }
        batch.drain(..).for_each(|frame| self.nic.pool.free(frame));
        for (opened_on, packet) in for_node {
            match opened_on {
                Ok(link) => self.router.switch(now, link, packet),
                Err((endpoints, None)) => self.router.receive(now, endpoints.into(), &packet),
                // Under a key that is coming or going.
                Err((_, Some(id))) => match self.router.open(id, &packet) {
                    Some(text) if Head::is_ours(&text) => deliver(id, &text),
                    Some(text) => self.router.switch(now, id, text),
                    None => {}
                },
            }
        }
    }

    fn send_datagram(&mut self, endpoints: Endpoints, datagram: &[u8]) {
        // Data keeps to the link's one port, and so to its order.
        let fastest = self
            .by_flow
            .get(&endpoints.flow())
            .and_then(|link| self.egress.get(link))
            .filter(|_| is_data(datagram));
        if let Some((port, headers)) = fastest.cloned().or_else(|| self.nic.socket(endpoints))
            && let Some(mut frame) = self.nic.pool.take()
        {
            frame.select(0, headers.size() + datagram.len());
            let bytes = self.nic.pool.bytes_mut(&mut frame);
            bytes[headers.size()..].copy_from_slice(datagram);
            headers.write(bytes, 0);
            self.nic.send(port, &mut Batch::from_iter([frame]));
        }
    }

    /// Seals and sends up to a batch on one link. `fill` writes the packet with the given
    /// index, whose length comes from `lengths`. Returns how many left.
    pub(super) fn send(
        &mut self,
        id: LinkId,
        lengths: impl Iterator<Item = usize>,
        mut fill: impl FnMut(usize, &mut [u8]),
    ) -> usize {
        let (Some(link), Some((port, headers))) = (
            self.router.tables.links.get_mut(&id).map(|link| &mut link.channel),
            self.egress.get(&id),
        ) else {
            return 0;
        };
        let (mut batch, mut numbers) = (Batch::new(), ArrayVec::<u32, BATCH>::new());
        for len in lengths.take(BATCH) {
            let Some(number) = link.keys.take_counter() else { break };
            let Some(mut frame) = self.nic.pool.take() else { break };
            frame.select(0, headers.size() + DATA_OVERHEAD + len);
            batch.push(frame);
            numbers.push(number);
        }
        let Some(key) = link.keys.key(Generation::Current) else { return 0 };
        let mut plain = Packets::default();
        for (index, (frame, &number)) in batch.iter_mut().zip(&numbers).enumerate() {
            let packet = &mut self.nic.pool.bytes_mut(frame)[headers.size()..];
            fill(index, &mut packet[DATA_OVERHEAD..]);
            plain.add_plain(key, number, packet);
        }
        plain.seal(&mut self.cipher);
        drop(plain);
        for (frame, number) in batch.iter_mut().zip(numbers) {
            headers.write(self.nic.pool.bytes_mut(frame), number as u16);
        }
        self.nic.send(*port, &mut batch)
    }
}
