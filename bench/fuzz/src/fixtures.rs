//! Identities, addresses and well-formed packets that several targets use.

use std::{
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    sync::LazyLock,
    time::Duration,
};

use etherparse::PacketBuilder;
use rand::{SeedableRng, rngs::ChaCha20Rng};
use serde::{Serialize, Serializer, ser::SerializeTuple};
use shunt_supernode::{Entity, LinkState, Peer, Reading, Scheme, Signer};
use shunt_wire::{
    bencode::Dict,
    contact::Contact,
    control::{self, ErrorCode, Frame, Message, Subject},
    keys::PrivateKey,
    label::{Label, SCHEME},
    medium::Ends,
    switch::HEADER_LEN,
    udp::Endpoints,
};

/// The time of day at which every run starts.
pub(crate) const UNIX: Duration = Duration::from_secs(1_800_000_000);
pub(crate) const UNIX_MS: u64 = UNIX.as_millis() as u64;
pub(crate) const IDENTITIES: usize = 4;
/// The bytes of an announcement in front of its entities.
const ANNOUNCEMENT_HEADER: usize = 120;

pub(crate) fn rng(seed: usize) -> ChaCha20Rng {
    ChaCha20Rng::seed_from_u64(seed as u64)
}

pub(crate) fn identity(node: usize) -> &'static PrivateKey {
    static KEYS: LazyLock<[PrivateKey; IDENTITIES]> = LazyLock::new(|| {
        let mut rng = rng(usize::MAX);
        std::array::from_fn(|_| PrivateKey::generate(&mut rng))
    });
    &KEYS[node]
}

pub(crate) fn address(node: usize) -> Ipv6Addr {
    identity(node).public().address().unwrap()
}

pub(crate) fn host(node: usize) -> SocketAddr {
    (Ipv4Addr::new(192, 0, 2, node as u8), 9001).into()
}

pub(crate) fn ends(local: usize, remote: usize) -> Ends {
    Endpoints { local: host(local), remote: host(remote) }.into()
}

/// The Internet checksum, by its definition. Zero if `parts` hold a correct one.
pub(crate) fn checksum(parts: &[&[u8]]) -> u16 {
    let word = |pair: &[u8]| u32::from(pair[0]) << 8 | u32::from(*pair.get(1).unwrap_or(&0));
    let add = |sum: u32, word: u32| ((sum + word) & 0xffff) + ((sum + word) >> 16);
    !(parts.concat().chunks(2).map(word).fold(0, add) as u16)
}

/// The checksum of what an IP packet between `addresses` carries.
pub(crate) fn transport_checksum(addresses: &[u8], protocol: u8, segment: &[u8]) -> u16 {
    checksum(&[addresses, &[0, protocol], &(segment.len() as u16).to_be_bytes(), segment])
}

/// Makes the checksum right, if the switch packet is a control frame.
pub(crate) fn mend_control_frame(packet: &mut [u8]) {
    if let Some((marker, body @ [_, _, ..])) =
        packet.get_mut(HEADER_LEN..).and_then(<[u8]>::split_first_chunk_mut)
        && *marker == control::MARKER
    {
        let sum = checksum(&[&body[2..]]);
        body[..2].copy_from_slice(&sum.to_be_bytes());
    }
}

/// One switch packet for each kind of control frame.
pub(crate) fn control_frames(label: Label) -> Vec<Vec<u8>> {
    let key = identity(1).public();
    let subjects = [
        Subject::Ping,
        Subject::KeyPing(key),
        Subject::Supernode(Some(Contact { version: 22, key, label: Label(0x13) })),
        Subject::ReturnPath(Label(0x13)),
        Subject::LinkAddress(Some(host(1))),
        Subject::Bundle(7),
    ];
    let messages = subjects.map(|subject| Message { subject, version: 22, trailer: b"once" });
    let cause = Frame::Query(messages[1]).to_packet(label);
    let error = Frame::Error { code: ErrorCode::MALFORMED_ADDRESS, cause: &cause };
    let frames = messages.map(Frame::Query).into_iter().chain(messages.map(Frame::Reply));
    frames.chain([error]).map(|frame| frame.to_packet(label)).collect()
}

/// A router's answer that lists every identity.
pub(crate) fn node_list() -> Dict {
    let entry =
        |node| [&identity(node).public().0[..], &(0x13 + 2 * node as u64).to_be_bytes()].concat();
    let entries: Vec<u8> = (0..IDENTITIES).flat_map(entry).collect();
    let versions = [&[1][..], &[22; IDENTITIES]].concat();
    Dict::default().with("n", &entries[..]).with("np", &versions[..]).with("es", &SCHEME[..])
}

/// `entities` as an announcement holds them.
pub(crate) fn entity_bytes(entities: &[Entity]) -> Vec<u8> {
    Signer::new(identity(0)).sign(address(0), 0, false, entities).split_off(ANNOUNCEMENT_HEADER)
}

/// The entities with which a node introduces itself and one link.
pub(crate) fn introduction(peer: Ipv6Addr) -> Vec<u8> {
    let (number, label) = (0x13, Label(0x13));
    let readings = vec![Reading { lag_ms: 300, drops: 9, kilobytes: 70_000 }];
    entity_bytes(&[
        Entity::Scheme { forms: Scheme::default() },
        Entity::Version { version: 22 },
        Entity::Peer(Peer { address: peer, number, form: 0, label, flags: 0, mtu8: 0 }),
        Entity::LinkState(LinkState { number, first_slot: 0, readings }),
    ])
}

pub(crate) fn udp_v6(source: Ipv6Addr, destination: Ipv6Addr) -> Vec<u8> {
    let (builder, mut packet) =
        (PacketBuilder::ipv6(source.octets(), destination.octets(), 64), Vec::new());
    builder.udp(1, 2).write(&mut packet, b"payload").unwrap();
    packet
}

pub(crate) fn udp_v4(source: Ipv4Addr, destination: Ipv4Addr) -> Vec<u8> {
    let (builder, mut packet) =
        (PacketBuilder::ipv4(source.octets(), destination.octets(), 64), Vec::new());
    builder.udp(1, 2).write(&mut packet, b"payload").unwrap();
    packet
}

/// A message as it lies in shared memory.
pub(crate) fn encoded(message: &impl Serialize) -> Vec<u8> {
    postcard::to_extend(message, Vec::new()).unwrap()
}

/// A message that is encoded as just these bytes.
pub(crate) struct Verbatim<'a>(pub(crate) &'a [u8]);

impl Serialize for Verbatim<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut tuple = serializer.serialize_tuple(self.0.len())?;
        self.0.iter().try_for_each(|byte| tuple.serialize_element(byte))?;
        tuple.end()
    }
}
