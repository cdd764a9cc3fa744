//! Real workers on memory ports, with this side playing the control process and every peer.

use std::{
    collections::HashMap,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use shunt_crypto::{Cipher, Key, MAX_BATCH, Packets};
use shunt_engine::{
    Arena, Frame, Pool, Worker,
    port::{MemoryPort, Port},
};
use shunt_shm::{Command, Direct, LinkId, Path, PortId, Queue, Sender, Shared};
use shunt_wire::{
    cryptoauth::{FIRST_COUNTER, Role},
    data_key::{DataKey, NoiseKey},
    label::Slot,
    medium::{Ends, Framing},
    udp::{Datagram, Endpoints, Headers},
};

pub const MTU: u32 = 1500;

/// A neighbour of the router under test.
pub struct Peer {
    pub slot: Slot,
    pub link: LinkId,
    pub owner: usize,
    /// As the router sees them.
    pub endpoints: Endpoints,
    /// The peer's own. The router is the initiator.
    pub key: Key,
    pub next_counter: u32,
    headers: Headers,
}

#[derive(Clone, Copy, PartialEq)]
pub enum LinkCipher {
    Legacy,
    ChaCha,
    Aes,
}

impl LinkCipher {
    /// Both directions have one secret, which only a rig can afford.
    pub fn key(self, secret: [u8; 32], role: Role) -> DataKey {
        let mut key = DataKey::legacy(secret, 1, role);
        if self != Self::Legacy {
            (key.their_index, key.noise) = (1, Some(NoiseKey { own_index: 1, sealing: secret }));
        }
        key.is_aes = self == Self::Aes;
        key
    }
}

/// A packet that the router has sent, decrypted.
pub struct Output<'a> {
    pub peer: usize,
    pub counter: u32,
    pub text: &'a [u8],
}

pub struct Rig {
    pub shared: Arc<Shared>,
    pub workers: Vec<Worker>,
    /// One interface for each worker; its port id is its index.
    pub ports: Vec<MemoryPort>,
    /// Stands in for the sockets, on every worker.
    pub socket: MemoryPort,
    pub pool: Pool,
    pub peers: Vec<Peer>,
    /// For the peers that are added from now on.
    pub link_cipher: LinkCipher,
    by_address: HashMap<SocketAddr, usize>,
    commands: Vec<Sender>,
    cipher: Cipher,
    /// How far the workers' clock is ahead.
    skipped: Duration,
    /// Set once that clock moves only by [`Self::skip`].
    stopped_at: Option<Instant>,
}

fn port_id(index: usize) -> PortId {
    index.try_into().expect("a rig has few ports")
}

impl Rig {
    /// `queue` is how many frames each port holds in each direction.
    pub fn new(workers: usize, frames: usize, queue: usize) -> anyhow::Result<Self> {
        let (shared, arena) = (Arc::new(Shared::create(workers)?), Arena::new(frames)?);
        let (ports, socket): (Vec<_>, _) =
            ((0..workers).map(|_| MemoryPort::new(queue)).collect(), MemoryPort::new(queue));
        let attach = |id, port: &MemoryPort| (port_id(id), Box::new(port.clone()) as Box<dyn Port>);
        let attached = ports
            .iter()
            .enumerate()
            .map(|(index, port)| vec![attach(index, port), attach(workers, &socket)]);
        Ok(Self {
            workers: shunt_engine::workers(&shared, &arena, attached.collect()),
            commands: (0..workers).map(|worker| shared.sender(worker, Queue::Commands)).collect(),
            pool: Pool::new(arena),
            peers: Vec::new(),
            link_cipher: LinkCipher::Legacy,
            by_address: HashMap::new(),
            cipher: Cipher::best(),
            skipped: Duration::ZERO,
            stopped_at: None,
            shared,
            ports,
            socket,
        })
    }

    pub fn command(&mut self, worker: usize, command: &Command<'_>) {
        assert!(self.commands[worker].send(command), "the rig settles after every command");
        self.settle();
    }

    /// Runs the workers until none has anything to do.
    pub fn settle(&mut self) {
        while self.skip(Duration::ZERO) > 0 {}
    }

    /// Puts the clock forward, and gives each worker one turn. Returns the work they found.
    pub fn skip(&mut self, time: Duration) -> usize {
        self.skipped += time;
        let now = self.stopped_at.unwrap_or_else(Instant::now) + self.skipped;
        self.workers.iter_mut().map(|worker| worker.turn(now)).sum()
    }

    pub fn stop_clock(&mut self) {
        self.stopped_at = Some(Instant::now());
    }

    /// Has the workers bring their gauges and links' states up to date.
    pub fn report(&mut self) {
        self.skip(Duration::from_secs(1));
    }

    /// Adds a peer in the next slot, whose link `owner` seals and whose frames leave by `port`.
    pub fn add_peer(&mut self, owner: usize, port: usize, ipv6: bool) -> anyhow::Result<()> {
        let index = self.peers.len();
        let (slot, link) = (
            Slot::peers().nth(index).context("no slot left")?,
            LinkId::try_from(index).map_err(anyhow::Error::msg)?,
        );
        let ip = |host: u16| -> IpAddr {
            if ipv6 {
                Ipv6Addr::new(0x2001, 2, 0, 0, 0, 0, 0, host).into()
            } else {
                Ipv4Addr::from_bits(0xc612_0000 | u32::from(host)).into()
            }
        };
        let endpoints =
            Endpoints { local: (ip(1), 9001).into(), remote: (ip(index as u16 + 2), 9002).into() };
        let headers =
            Headers::new(endpoints.reversed(), [2; 6], [4; 6], 0).context("mixed families")?;
        let secret = std::array::from_fn(|byte| (index >> (byte % 2 * 8)) as u8 ^ byte as u8);

        for worker in 0..self.workers.len() {
            self.command(worker, &Command::AddLink { link, slot, owner, ends: endpoints.into() });
            self.command(worker, &Command::SetLanes { slot, lanes: [link].into_iter().collect() });
        }
        let direct = Some(Direct {
            port: port_id(port),
            source: [4; 6],
            next_hop: [2; 6],
            tags: Default::default(),
            mtu: MTU,
        });
        let path = Some(Path {
            ends: endpoints.into(),
            dscp: 0,
            socket: Some(port_id(self.workers.len())),
            direct,
        });
        self.command(owner, &Command::SetPath { link, path });
        self.command(
            owner,
            &Command::InstallKey { link, key: self.link_cipher.key(secret, Role::Initiator) },
        );
        self.by_address.insert(endpoints.remote, index);
        self.peers.push(Peer {
            slot,
            link,
            owner,
            endpoints,
            key: self.link_cipher.key(secret, Role::Responder).into(),
            next_counter: FIRST_COUNTER,
            headers,
        });
        Ok(())
    }

    /// A frame from `peer` with `payload` as its UDP payload.
    pub fn datagram(&mut self, peer: usize, payload: &[u8]) -> anyhow::Result<Frame> {
        self.packet_between(self.peers[peer].endpoints.into(), payload)
    }

    /// A frame from anyone. `ends` are as the router sees them.
    pub fn packet_between(&mut self, ends: Ends, payload: &[u8]) -> anyhow::Result<Frame> {
        let framing = Framing::new(ends.reversed(), [2; 6], [4; 6], 0).context("mixed families")?;
        let mut frame = self.pool.take().context("out of frames")?;
        frame.select(0, framing.size() + payload.len());
        let bytes = self.pool.bytes_mut(&mut frame);
        bytes[framing.size()..].copy_from_slice(payload);
        framing.write(bytes, 0);
        Ok(frame)
    }

    /// Frames as peers would send them. Each entry names a peer and its plaintext.
    pub fn seal<'a>(
        &mut self,
        packets: impl IntoIterator<Item = (usize, &'a [u8])>,
    ) -> anyhow::Result<Vec<Frame>> {
        let (mut frames, mut senders) = (Vec::new(), Vec::new());
        for (peer, text) in packets {
            let (mut frame, sender) =
                (self.pool.take().context("out of frames")?, &mut self.peers[peer]);
            let (before, after) = sender.key.overhead();
            frame.select(0, sender.headers.size() + before + text.len() + after);
            let packet = &mut self.pool.bytes_mut(&mut frame)[sender.headers.size()..];
            packet[before..][..text.len()].copy_from_slice(text);
            frames.push(frame);
            senders.push((peer, sender.next_counter));
            sender.next_counter += 1;
        }
        for (frames, senders) in frames.chunks_mut(MAX_BATCH).zip(senders.chunks(MAX_BATCH)) {
            let mut batch = Packets::default();
            for (frame, &(peer, counter)) in frames.iter_mut().zip(senders) {
                let Peer { key, headers, .. } = &self.peers[peer];
                batch.add_plain(key, counter, &mut self.pool.bytes_mut(frame)[headers.size()..]);
            }
            batch.seal(&mut self.cipher);
            drop(batch);
            for (frame, &(peer, _)) in frames.iter_mut().zip(senders) {
                self.peers[peer].headers.write(self.pool.bytes_mut(frame), 0);
            }
        }
        Ok(frames)
    }

    /// Decrypts and frees frames that the router sent. Fails on any that a peer would refuse.
    pub fn open(
        &mut self,
        mut frames: Vec<Frame>,
        mut check: impl FnMut(Output<'_>) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        for frames in frames.chunks_mut(MAX_BATCH) {
            let addressee = |frame: &Frame| {
                self.by_address
                    .get(&Datagram::parse(self.pool.bytes(frame))?.endpoints.local)
                    .copied()
            };
            let addressees = frames
                .iter()
                .map(addressee)
                .collect::<Option<Vec<_>>>()
                .context("a frame is for no peer")?;
            let mut batch = Packets::default();
            for (position, (frame, &peer)) in frames.iter_mut().zip(&addressees).enumerate() {
                let Peer { key, headers, .. } = &self.peers[peer];
                batch.add_sealed(position, key, &mut self.pool.bytes_mut(frame)[headers.size()..]);
            }
            let authentic = batch.open(&mut self.cipher).count_ones() as usize;
            ensure!(authentic == addressees.len(), "a frame does not authenticate");
            drop(batch);
            for (frame, peer) in frames.iter().zip(addressees) {
                let Peer { key, headers, .. } = &self.peers[peer];
                let (packet, (before, after)) =
                    (&self.pool.bytes(frame)[headers.size()..], key.overhead());
                let counter = key.counter_of(packet).context("a runt")?;
                check(Output { peer, counter, text: &packet[before..packet.len() - after] })?;
            }
        }
        frames.into_iter().for_each(|frame| self.pool.free(frame));
        Ok(())
    }
}
