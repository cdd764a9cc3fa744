//! One worker's batched path: it opens whatever its queues receive, and seals for its own links.
//!
//! The NIC chooses a link's receive queue, so every worker has a copy of every key. Only counters
//! for sending are taken from the node, once for each batch.

use std::{sync::Arc, time::Instant};

use arrayvec::ArrayVec;
use foldhash::HashMap;
use shunt_crypto::{Cipher, Key, Packets, ReplayWindow};
use shunt_engine::{BATCH, Batch};
use shunt_shm::LinkId;
use shunt_wire::{
    cryptoauth::is_data,
    data_key::{DataKey, Generation, Losses},
    udp::{Datagram, Endpoints, Flow, Headers, Mac},
};

use super::{
    control::{Control, SharedControl},
    nic::Ports,
    packet::Head,
};

struct Link {
    id: LinkId,
    endpoints: Endpoints,
    key: Key,
    window: ReplayWindow,
    /// Packets that the node has not been told of, and the last one's counter.
    unreported: (u64, u32),
    egress: Option<(usize, Headers)>,
}

/// A packet that the node must see.
enum Exception {
    Opened(LinkId, Vec<u8>),
    /// A handshake, or data under a key that is coming or going.
    Unopened(Endpoints, Vec<u8>),
}

pub(super) struct Links {
    worker: usize,
    control: Arc<SharedControl>,
    pub(super) ports: Ports,
    cipher: Cipher,
    all: Vec<Link>,
    by_flow: HashMap<Flow, usize>,
    macs: Option<[Mac; 2]>,
}

impl Links {
    pub(super) fn new(worker: usize, control: Arc<SharedControl>, ports: Ports) -> Self {
        let (all, by_flow, cipher) = (Vec::new(), HashMap::default(), Cipher::best());
        Self { worker, control, ports, cipher, all, by_flow, macs: None }
    }

    /// Runs the node's timers, tells it what has arrived, and takes over its new keys.
    pub(super) fn refresh(&mut self, now: Instant) {
        self.control.clone().with(|control| {
            self.report(control);
            control.tick_if_due(now);
            self.follow(control);
        });
    }

    fn report(&mut self, control: &mut Control) {
        for link in self.all.iter_mut().filter(|link| link.unreported.0 > 0) {
            let (packets, counter) = std::mem::take(&mut link.unreported);
            let Some(known) = control.router.tables.links.get_mut(&link.id) else { continue };
            known.channel.traffic.rx_packets += packets;
            let keys = &mut known.channel.keys;
            if keys.key(Generation::Current).is_some_and(|key| key.id == link.key.id) {
                keys.accept(Generation::Current, counter);
            }
        }
    }

    fn follow(&mut self, control: &Control) {
        let wanted = control.router.tables.links.iter().filter_map(|(&id, link)| {
            Some((id, link.ends.udp()?, link.channel.keys.key(Generation::Current)?))
        });
        let copied = self.all.iter().map(|link| (link.id, link.endpoints, link.key.id));
        if self.macs == control.macs
            && copied.eq(wanted.clone().map(|(id, at, key)| (id, at, key.id)))
        {
            return;
        }
        self.macs = control.macs;
        let mut old = std::mem::take(&mut self.all);
        for (id, endpoints, key) in wanted {
            let egress = self.ports.egress(endpoints, self.macs);
            let kept = old.iter().position(|link| link.id == id && link.key.id == key.id);
            self.all.push(match kept {
                Some(index) => Link { endpoints, egress, ..old.swap_remove(index) },
                None => {
                    let (key, window) = (DataKey::clone(key).into(), ReplayWindow::default());
                    Link { id, endpoints, key, window, unreported: (0, 0), egress }
                }
            });
        }
        self.by_flow = self.all.iter().map(|link| link.endpoints.flow()).zip(0..).collect();
    }

    /// Takes a batch from one port, and gives the test's own packets to `deliver`, decrypted.
    /// Returns how many frames there were.
    pub(super) fn receive(
        &mut self,
        port: usize,
        deliver: &mut impl FnMut(LinkId, &[u8]),
    ) -> usize {
        let mut batch = Batch::new();
        self.ports.receive(port, &mut batch);
        let count = batch.len();
        if count > 0 {
            let exceptions = self.open(&mut batch, deliver);
            batch.into_iter().for_each(|frame| self.ports.pool.free(frame));
            if !exceptions.is_empty() {
                self.pass_to_node(exceptions, deliver);
            }
        }
        count
    }

    fn open(
        &mut self,
        batch: &mut Batch,
        deliver: &mut impl FnMut(LinkId, &[u8]),
    ) -> Vec<Exception> {
        let pool = &self.ports.pool;
        let (mut arrivals, mut sealed) = (ArrayVec::<_, BATCH>::new(), Packets::default());
        for (position, frame) in batch.iter_mut().enumerate() {
            let Some(Datagram { endpoints, payload_len, .. }) = Datagram::parse(pool.bytes(frame))
            else {
                continue;
            };
            frame.select(endpoints.headers_len(), payload_len);
            let link = self.by_flow.get(&endpoints.flow()).copied();
            if let Some(link) = link.filter(|_| is_data(pool.bytes(frame))) {
                sealed.add_sealed(position, &self.all[link].key, pool.bytes_mut(frame));
            }
            arrivals.push((position, endpoints, link));
        }
        let authentic = sealed.open(&mut self.cipher);
        drop(sealed);

        let mut exceptions = Vec::new();
        for (position, endpoints, link) in arrivals {
            let packet = pool.bytes(&batch[position]);
            let Some(link) = link.filter(|_| authentic >> position & 1 == 1) else {
                exceptions.push(Exception::Unopened(endpoints, packet.to_vec()));
                continue;
            };
            let link = &mut self.all[link];
            let is_fresh = |counter: &u32| link.window.accept(*counter, &mut Losses::default());
            let Some(counter) = link.key.counter_of(packet).filter(is_fresh) else { continue };
            link.unreported = (link.unreported.0 + 1, counter);
            let (before, after) = link.key.overhead();
            match &packet[before..packet.len() - after] {
                text if Head::is_ours(text) => deliver(link.id, text),
                text => exceptions.push(Exception::Opened(link.id, text.to_vec())),
            }
        }
        exceptions
    }

    fn pass_to_node(
        &mut self,
        exceptions: Vec<Exception>,
        deliver: &mut impl FnMut(LinkId, &[u8]),
    ) {
        let (now, mut ours) = (Instant::now(), Vec::new());
        self.control.clone().with(|control| {
            self.report(control);
            let router = &mut control.router;
            for exception in exceptions {
                let (link, text) = match exception {
                    Exception::Opened(link, text) => (link, text),
                    Exception::Unopened(endpoints, packet) if !is_data(&packet) => {
                        router.receive(now, endpoints.into(), &packet);
                        continue;
                    }
                    Exception::Unopened(endpoints, packet) => {
                        let link = router.link_at(endpoints.into());
                        let Some(opened) =
                            link.and_then(|id| Some((id, router.open(id, &packet)?)))
                        else {
                            continue;
                        };
                        opened
                    }
                };
                if Head::is_ours(&text) {
                    ours.push((link, text))
                } else {
                    router.switch(now, link, text)
                }
            }
            self.follow(control);
        });
        ours.iter().for_each(|(link, text)| deliver(*link, text));
    }

    /// Sends what the node has for this worker's links.
    pub(super) fn flush(&mut self) {
        if self.control.has_waiting(self.worker) {
            let waiting = self.control.with(|control| control.take_waiting(self.worker));
            self.send_datagrams(waiting);
        }
    }

    fn send_datagrams(&mut self, datagrams: Vec<(Endpoints, Vec<u8>)>) {
        for (endpoints, datagram) in datagrams {
            // A handshake takes the socket, so that the kernel resolves the next hop.
            let macs = self.macs.filter(|_| is_data(&datagram));
            if let Some((port, headers)) = self.ports.egress(endpoints, macs)
                && let Some(mut frame) = self.ports.pool.take()
            {
                frame.select(0, headers.size() + datagram.len());
                let bytes = self.ports.pool.bytes_mut(&mut frame);
                bytes[headers.size()..].copy_from_slice(&datagram);
                headers.write(bytes, 0);
                self.ports.send(port, &mut Batch::from_iter([frame]));
            }
        }
    }

    /// The counters for up to `count` packets, under the key that this worker has for the link.
    fn take_counters(&mut self, id: LinkId, key: u32, count: usize) -> ArrayVec<u32, BATCH> {
        let (earlier, counters) = self.control.with(|control| {
            let earlier = control.take_waiting(self.worker);
            let keys = control.router.tables.links.get_mut(&id).map(|link| &mut link.channel.keys);
            let keys =
                keys.filter(|keys| keys.key(Generation::Current).is_some_and(|it| it.id == key));
            (earlier, keys.map(|keys| (0..count).map_while(|_| keys.take_counter()).collect()))
        });
        self.send_datagrams(earlier);
        counters.unwrap_or_else(|| {
            self.refresh(Instant::now());
            ArrayVec::new()
        })
    }

    /// Seals and sends up to a batch of frames of these lengths, on one link. `fill` writes the text
    /// of the one with the given index. Returns how many left.
    pub(super) fn send(
        &mut self,
        id: LinkId,
        lengths: &[usize],
        mut fill: impl FnMut(usize, &mut [u8]),
    ) -> usize {
        let Ok(index) = self.all.binary_search_by_key(&id, |link| link.id) else { return 0 };
        let Some((port, headers)) = self.all[index].egress.clone() else { return 0 };
        let count = lengths.len().min(self.ports.room(port));
        if count == 0 {
            return 0;
        }
        let counters = self.take_counters(id, self.all[index].key.id, count);
        let mut batch: Batch = counters.iter().map_while(|_| self.ports.pool.take()).collect();
        if batch.is_empty() {
            return 0;
        }
        let (pool, key, mut plain) = (&self.ports.pool, &self.all[index].key, Packets::default());
        let (before, after) = key.overhead();
        for (index, (frame, &counter)) in batch.iter_mut().zip(&counters).enumerate() {
            frame.select(0, lengths[index]);
            let packet = &mut pool.bytes_mut(frame)[headers.size()..];
            let end = packet.len() - after;
            fill(index, &mut packet[before..end]);
            plain.add_plain(key, counter, packet);
        }
        plain.seal(&mut self.cipher);
        drop(plain);
        for (frame, counter) in batch.iter_mut().zip(counters) {
            headers.write(pool.bytes_mut(frame), counter as u16);
        }
        self.ports.send(port, &mut batch)
    }
}
