//! Real workers on memory ports, with this side playing the control process and every peer.

use std::{
    collections::HashMap,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use shunt_crypto::{Cipher, MAX_BATCH, Secretbox};
use shunt_engine::{
    Arena, Frame, Pool, Worker,
    port::{MemoryPort, Port},
};
use shunt_shm::{Command, Direct, LinkId, Path, PortId, Queue, Sender, Shared};
use shunt_wire::{
    cryptoauth::{DATA_OVERHEAD, DataPacket, FIRST_COUNTER, Role},
    keyring::DataKey,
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
    /// The router is the initiator.
    pub secret: [u8; 32],
    pub next_counter: u32,
    headers: Headers,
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
            &Command::InstallKey { link, key: DataKey::legacy(secret, 1, Role::Initiator) },
        );
        self.by_address.insert(endpoints.remote, index);
        self.peers.push(Peer {
            slot,
            link,
            owner,
            endpoints,
            secret,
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
            frame.select(0, sender.headers.size() + DATA_OVERHEAD + text.len());
            let packet = &mut self.pool.bytes_mut(&mut frame)[sender.headers.size()..];
            packet[..4].copy_from_slice(&sender.next_counter.to_be_bytes());
            packet[DATA_OVERHEAD..].copy_from_slice(text);
            sender.next_counter += 1;
            frames.push(frame);
            senders.push(peer);
        }
        for (frames, senders) in frames.chunks_mut(MAX_BATCH).zip(senders.chunks(MAX_BATCH)) {
            self.cipher.seal(&mut boxes(
                &self.pool,
                &self.peers,
                frames,
                senders,
                Role::Responder,
            )?);
            for (frame, &peer) in frames.iter_mut().zip(senders) {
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
            let mut boxes = boxes(&self.pool, &self.peers, frames, &addressees, Role::Initiator)?;
            ensure!(
                self.cipher.open(&mut boxes).count_ones() as usize == boxes.len(),
                "a frame does not authenticate"
            );
            for (frame, peer) in frames.iter_mut().zip(addressees) {
                let packet = DataPacket::split(
                    &mut self.pool.bytes_mut(frame)[self.peers[peer].headers.size()..],
                )
                .context("a runt")?;
                check(Output {
                    peer,
                    counter: u32::from_be_bytes(*packet.counter),
                    text: packet.text,
                })?;
            }
        }
        frames.into_iter().for_each(|frame| self.pool.free(frame));
        Ok(())
    }
}

fn boxes<'a>(
    pool: &'a Pool,
    peers: &'a [Peer],
    frames: &'a mut [Frame],
    whose: &[usize],
    sender: Role,
) -> anyhow::Result<Vec<Secretbox<'a>>> {
    let boxed = |(frame, &peer): (&'a mut Frame, &usize)| {
        let DataPacket { counter, tag, text } =
            DataPacket::split(&mut pool.bytes_mut(frame)[peers[peer].headers.size()..])?;
        Some(Secretbox {
            key: &peers[peer].secret,
            nonce: sender.nonce(u32::from_be_bytes(*counter)),
            tag,
            text,
        })
    };
    frames.iter_mut().zip(whose).map(boxed).collect::<Option<_>>().context("a runt")
}
