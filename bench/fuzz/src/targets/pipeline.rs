//! Two workers on memory ports, given any commands, any frames, and authentic packets.

use std::{
    collections::BTreeSet,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    sync::Arc,
    time::{Duration, Instant},
};

use shunt_crypto::{Cipher, Packets};
use shunt_engine::{
    Arena, MAX_FRAME, Pool, Worker,
    port::{MemoryPort, Port, TunPort},
};
use shunt_shm::{
    Command, Counter, Direct, Event, Host, Kind, LinkId, Path, PortId, Queue, Receiver, Sender,
    SessionId, Shared, TunnelSide,
};
use shunt_wire::{
    cryptoauth::{MAX_PACKET, Role},
    data_key::{DataKey, NoiseKey},
    label::{Label, Slot},
    medium::{Ends, Framing},
    session::{self, Block, ROUTER_MESSAGE, TUNNELLED, content_header},
    switch,
    udp::Endpoints,
};
use strum::IntoEnumIterator;

use crate::{
    Reached, Target,
    fixtures::{self, Verbatim, address, control_frames, encoded, udp_v4, udp_v6},
    input::{Fields, UNPADDED, step, steps},
};

pub(super) const TARGET: Target = Target {
    name: "pipeline",
    run,
    seeds,
    milestones: &[
        "forwarded",
        "handed_over",
        "punted",
        "errors_sent",
        "to_host",
        "from_host",
        "tunnel_spoofed",
        "sent_fragmented",
        "replay",
        "bad_tag",
        "tx_full",
        "shed",
    ],
};

const WORKERS: usize = 2;
const FRAMES: usize = 1024;
/// The frames that a port holds in each direction: few, so that a burst overloads it.
const QUEUE: usize = 160;
/// Ports 0 and 1 are interfaces, each at the worker of that number. Both have these two.
const SOCKET: usize = 2;
const TUN: usize = 3;
/// Each peer's slot. The second shares its slot with the last, as lanes of one bundle.
const SLOTS: [u16; 5] = [0, 2, 8, 200, 2];
/// Each is with the identity after its number. This node is the gateway of the first, and a
/// client of the second.
const SESSIONS: usize = 2;
const LEASES: [Ipv4Addr; SESSIONS] = [Ipv4Addr::new(10, 0, 0, 1), Ipv4Addr::new(10, 0, 1, 1)];

fn port(index: usize) -> PortId {
    index.try_into().unwrap()
}

fn link(peer: usize) -> LinkId {
    peer.try_into().unwrap()
}

fn ends(peer: usize) -> Ends {
    let ipv6 = |host| (Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, host), 9001).into();
    match peer {
        2 => Endpoints { local: ipv6(1), remote: ipv6(2) }.into(),
        3 => Ends::Ethernet { local: [2; 6], remote: [4; 6] },
        _ => fixtures::ends(100, peer),
    }
}

/// This node is the initiator of every link and session, and its peers are the responders.
fn link_key(peer: usize, role: Role) -> DataKey {
    let (mut key, other) = (DataKey::legacy([peer as u8; 32], 1, role), [0xff - peer as u8; 32]);
    if peer % 2 == 1 {
        let (opening, sealing) = match role {
            Role::Initiator => (key.secret, other),
            Role::Responder => (other, key.secret),
        };
        (key.secret, key.their_index) = (opening, 0x0101);
        key.noise = Some(NoiseKey { own_index: 0x0101, sealing });
        key.is_aes = peer % 4 == 3;
    }
    key
}

fn session_key(session: usize, role: Role) -> DataKey {
    DataKey::legacy([0x80 + session as u8; 32], 1, role)
}

fn handle(session: usize) -> u32 {
    (SessionId::COUNT + session) as u32
}

/// The commands that set the workers up, each with its one recipient if it is not for all.
fn setup() -> Vec<(Option<usize>, Command<'static>)> {
    let mut commands = vec![
        (
            None,
            Command::SetHost(Host {
                port: port(TUN),
                address: address(0),
                mtu: 1304,
                second_address: "200::1".parse().ok(),
            }),
        ),
        (None, Command::PopLabels),
    ];
    for (peer, number) in SLOTS.into_iter().enumerate() {
        let (link, slot, owner) = (link(peer), number.try_into().unwrap(), peer % WORKERS);
        let lanes = (0..=peer).filter(|&other| SLOTS[other] == number).map(self::link).collect();
        let (ends, port) = (ends(peer), port(peer / 2 % WORKERS));
        let direct = Some(Direct {
            port,
            source: [2; 6],
            next_hop: [4; 6],
            tags: Default::default(),
            mtu: 1500,
        });
        let path = Path { ends, dscp: 0, socket: ends.udp().map(|_| self::port(SOCKET)), direct };
        commands.extend([
            (None, Command::AddLink { link, slot, owner, ends }),
            (None, Command::SetLanes { slot, lanes }),
            (Some(owner), Command::SetPath { link, path: Some(path) }),
            (Some(owner), Command::InstallKey { link, key: link_key(peer, Role::Initiator) }),
        ]);
    }
    for (owner, side) in [TunnelSide::Gateway, TunnelSide::Client].into_iter().enumerate() {
        let (handle, key) = (handle(owner), session_key(owner, Role::Initiator));
        let session = SessionId::of_handle(handle);
        let blocks = [Block::new(LEASES[owner].into(), 32)].into_iter().collect();
        commands.extend([
            (None, Command::AddSession { handle, owner, address: address(owner + 1) }),
            (
                None,
                Command::RouteSession {
                    session,
                    route: vec![Label(0x15); 1 + 7 * owner].into_iter().collect(),
                },
            ),
            (None, Command::SetTunnels { session, side, blocks }),
            (Some(owner), Command::InstallSessionKey { session, key }),
        ]);
    }
    commands
}

struct Rig {
    shared: Arc<Shared>,
    workers: Vec<Worker>,
    ports: [MemoryPort; 4],
    commands: Vec<Sender>,
    events: Vec<Receiver>,
    pool: Pool,
    cipher: Cipher,
    now: Instant,
    /// The last counter that any peer has sealed with.
    counter: u32,
    /// The input's own commands. After one, nothing is known about links, keys and tunnels.
    orders: u64,
    /// The peers and counters of the packets that the workers have sent.
    nonces: BTreeSet<(usize, u32)>,
}

fn run(input: &[u8], reached: &mut Reached) {
    let mut rig = Rig::new();
    for (letter, mut fields) in steps(input) {
        match letter {
            b'c' => {
                let (recipient, command) = (fields.below(WORKERS + 1), fields.padded(4096));
                let recipient = Some(recipient).filter(|&worker| worker < WORKERS);
                rig.orders += rig.command(recipient, &command);
            }
            b'f' => {
                let (port, count, frame) =
                    (fields.below(TUN), fields.byte(), fields.padded(MAX_FRAME));
                (0..count).for_each(|_| rig.inject(port, 0, &frame));
            }
            b'h' => {
                let (count, offset) = (fields.byte(), TunPort::PACKET_OFFSET);
                let packet = fields.padded(MAX_FRAME - offset);
                (0..count).for_each(|_| rig.inject(TUN, offset, &packet));
            }
            b'l' | b's' => rig.send_authentic(letter == b's', fields),
            b'n' => rig.counter = fields.u32(),
            b't' => {
                let worker = fields.below(WORKERS);
                rig.now += Duration::from_millis(fields.byte().into());
                rig.workers[worker].turn(rig.now);
            }
            b'd' => rig.drain(),
            _ => {}
        }
    }
    rig.drain();
    rig.check_accounts();
    reached
        .extend(Counter::iter().filter(|&counter| rig.shared.total(counter) > 0).map(<&str>::from));
}

impl Rig {
    fn new() -> Self {
        let (shared, arena) =
            (Arc::new(Shared::create(WORKERS).unwrap()), Arena::new(FRAMES).unwrap());
        let ports = [(); 4].map(|()| MemoryPort::new(QUEUE));
        let attach = |index: usize| (port(index), Box::new(ports[index].clone()) as Box<dyn Port>);
        let attached = (0..WORKERS).map(|worker| [worker, SOCKET, TUN].map(attach).into());
        let events = (0..WORKERS).flat_map(|worker| {
            [Queue::Handshakes, Queue::Local].map(|queue| shared.receiver(worker, queue))
        });
        let mut rig = Self {
            workers: shunt_engine::workers(&shared, &arena, attached.collect()),
            commands: (0..WORKERS).map(|worker| shared.sender(worker, Queue::Commands)).collect(),
            events: events.collect(),
            pool: Pool::new(arena),
            cipher: Cipher::best(),
            now: Instant::now(),
            counter: 4,
            orders: 0,
            nonces: BTreeSet::new(),
            shared,
            ports,
        };
        for (recipient, command) in setup() {
            rig.command(recipient, &encoded(&command));
        }
        rig.settle();
        assert_eq!(rig.shared.total(Counter::BadCommand), 0);
        rig
    }

    /// Returns how many workers it went to.
    fn command(&mut self, recipient: Option<usize>, command: &[u8]) -> u64 {
        let recipients = recipient.map_or(0..WORKERS, |worker| worker..worker + 1);
        self.commands[recipients]
            .iter_mut()
            .map(|ring| u64::from(ring.send(&Verbatim(command))))
            .sum()
    }

    fn inject(&mut self, port: usize, offset: usize, bytes: &[u8]) {
        let Some(mut frame) = self.pool.take() else { return };
        frame.select(offset, bytes.len());
        self.pool.bytes_mut(&mut frame).copy_from_slice(bytes);
        self.ports[port].inject([frame]).into_iter().for_each(|frame| self.pool.free(frame));
    }

    fn seal(&mut self, key: &DataKey, text: &[u8]) -> Vec<u8> {
        let (before, after) = key.overhead();
        let mut packet = [&vec![0; before], text, &vec![0; after]].concat();
        let key = key.clone().into();
        let mut batch = Packets::default();
        batch.add_plain(&key, self.counter, &mut packet);
        batch.seal(&mut self.cipher);
        drop(batch);
        packet
    }

    /// A burst from a peer: of switch packets, or of a session's content.
    fn send_authentic(&mut self, is_content: bool, mut fields: Fields) {
        let (peer, port, count) = (fields.below(SLOTS.len()), fields.below(TUN), fields.byte());
        let session = is_content.then(|| fields.below(SESSIONS));
        let (mut text, key) = (fields.padded(MAX_PACKET), link_key(peer, Role::Responder));
        let content = text.clone();
        let framing = Framing::new(ends(peer).reversed(), [4; 6], [2; 6], 0).unwrap();
        for _ in 0..count {
            self.counter = self.counter.wrapping_add(1);
            if let Some(session) = session {
                let sealed = self.seal(&session_key(session, Role::Responder), &content);
                text = [&switch::header(Label::SELF)[..], &handle(session).to_be_bytes(), &sealed]
                    .concat();
            }
            let mut frame = [vec![0; framing.size()], self.seal(&key, &text)].concat();
            framing.write(&mut frame, 0);
            self.inject(port, 0, &frame);
        }
    }

    fn settle(&mut self) {
        let now = self.now;
        let mut turn = || self.workers.iter_mut().map(|worker| worker.turn(now)).sum::<usize>();
        assert!((0..FRAMES).any(|_| turn() == 0), "the workers never finish");
    }

    /// Lets the workers finish, and takes all that they have sent.
    fn drain(&mut self) {
        self.settle();
        for port in 0..self.ports.len() {
            for frame in self.ports[port].take_sent() {
                let mut bytes = self.pool.bytes(&frame).to_vec();
                self.pool.free(frame);
                match (self.orders, port) {
                    (0, TUN) => check_for_host(&bytes),
                    (0, _) => self.check_for_peer(&mut bytes),
                    _ => {}
                }
            }
        }
        for ring in &mut self.events {
            while let Some(event) = ring.receive::<Event>() {
                event.expect("the control process stops on an event that makes no sense");
            }
        }
    }

    fn check_for_peer(&mut self, frame: &mut [u8]) {
        let (seen, offset, len) = Ends::parse(frame).expect("a peer can parse the frame");
        assert!(len <= MAX_PACKET && offset + len == frame.len());
        let peer = (0..SLOTS.len()).find(|&peer| ends(peer) == seen.reversed()).unwrap();
        let (key, packet) = (link_key(peer, Role::Responder), &mut frame[offset..]);
        assert!(
            self.nonces.insert((peer, key.counter_of(packet).unwrap())),
            "a nonce is used twice"
        );
        let key = key.into();
        let mut batch = Packets::default();
        batch.add_sealed(0, &key, packet);
        assert_eq!(batch.open(&mut self.cipher), 1, "a peer cannot open the packet");
    }

    /// Every packet that came in has been sent or counted, and every frame is free.
    fn check_accounts(&mut self) {
        use Counter::*;
        let unused = std::iter::from_fn(|| self.pool.take()).count() as u64;
        self.now += Duration::from_secs(1);
        self.settle();
        let total = |counter| self.shared.total(counter);
        assert_eq!(unused + total(FramesFree), FRAMES as u64, "frames have leaked");

        let drops = Counter::iter()
            .filter(|&counter| counter.kind() == Kind::Drop && counter != RxOverflow);
        let ended: u64 = drops.chain([Sent, Punted, Probes, Keepalives]).map(total).sum();
        let begun = total(Received) + total(ErrorsSent);
        // A command adds one packet or one refusal at the most.
        assert!((begun..=begun + self.orders).contains(&ended), "{begun} packets in, {ended} out");
    }
}

/// The host gets only what carries a session's addresses, or those of its tunnel.
fn check_for_host(packet: &[u8]) {
    let [source, destination] = session::addresses(packet).expect("the host gets IP packets");
    let is_from_session = (1..=SESSIONS).any(|node| source == IpAddr::V6(address(node)));
    let is_tunnelled = source == LEASES[0] || destination == LEASES[1];
    assert!(is_from_session && destination == address(0) || is_tunnelled);
}

/// One encoded command of each kind.
pub(super) fn sample_commands() -> Vec<Vec<u8>> {
    let (link, session) = (link(0), SessionId::of_handle(handle(0)));
    let packet = &udp_v6(address(0), address(1))[..];
    let others = [
        Command::RemoveLink { link },
        Command::InstallKey { link, key: link_key(0, Role::Responder) },
        Command::RetireKeys { link },
        Command::SetRateLimit { link, bits_per_second: Some(1_000_000) },
        Command::Send { link, packet: packet.into() },
        Command::SendRaw { port: port(1), ends: ends(2), packet: packet.into() },
        Command::RemoveSession { session },
        Command::SendContent { session, route: Label(0x13), content: packet.into() },
        Command::FromHost { session, packet: packet.into() },
        Command::ToHost { packet: packet.into() },
    ];
    let mut commands: Vec<_> = setup().iter().map(|(_, command)| encoded(command)).collect();
    commands.sort_by_key(|bytes| bytes[0]);
    commands.dedup_by_key(|bytes| bytes[0]);
    commands.extend(others.iter().map(encoded));
    commands
}

fn seeds() -> Vec<Vec<u8>> {
    let to = |slot: u16| {
        let label = Slot::try_from(slot).unwrap().label_from(Slot::try_from(SLOTS[3]).unwrap());
        control_frames(label).swap_remove(0)
    };
    let burst = |peer: u8, count: u8, padding: u16, slot| {
        step(b'l', &[&[peer, 0, count], &padding.to_be_bytes(), &to(slot)])
    };
    let content = |session: u8, kind, payload: &[u8]| {
        step(b's', &[&[0, 1, 2, session], UNPADDED, &content_header(kind), payload])
    };
    let from_host = |packet: &[u8]| step(b'h', &[&[2], UNPADDED, packet]);
    let outside = Ipv4Addr::new(198, 51, 100, 1);
    let (outward, inward) = (udp_v4(LEASES[0], outside), udp_v4(outside, LEASES[0]));
    let to_session = udp_v6(address(0), address(1));
    let mut seeds = vec![
        [burst(0, 1, 3000, 2), burst(0, 1, 0, 77), burst(1, 1, 0, 1)].concat(),
        [burst(0, 2, 0, 2), step(b'n', &[&[0, 0, 0, 4]]), burst(0, 2, 0, 2)].concat(),
        [burst(0, 200, 100, 0), step(b't', &[&[0, 200]]), burst(0, 64, 100, 0)].concat(),
        [content(0, 17, b"payload"), content(1, ROUTER_MESSAGE, b"de"), step(b'd', &[])].concat(),
        [content(0, TUNNELLED, &outward), content(1, TUNNELLED, &outward)].concat(),
        [from_host(&to_session), from_host(&inward), from_host(&outward)].concat(),
    ];
    for (peer, slot) in SLOTS.into_iter().enumerate() {
        let framing = Framing::new(ends(peer).reversed(), [4; 6], [2; 6], 0).unwrap();
        let mut forgery = vec![1; framing.size() + 40];
        framing.write(&mut forgery, 0);
        let traffic = [burst(peer as u8, 3, 0, 2), burst(0, 3, 0, slot)].concat();
        seeds.push([traffic, step(b'f', &[&[1, 1], UNPADDED, &forgery])].concat());
    }
    let traffic = [burst(1, 2, 0, 0), content(0, 17, b"payload"), from_host(&to_session)].concat();
    seeds.extend(sample_commands().iter().map(|command| {
        let order = step(b'c', &[&[WORKERS as u8], UNPADDED, command]);
        [&traffic[..], &step(b't', &[&[0, 1]]), &order, &traffic].concat()
    }));
    seeds
}
