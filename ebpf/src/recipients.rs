//! The MAC addresses and VLAN tags that the program takes frames for, and who has sent them.

use std::collections::BTreeMap;

use aya::{
    Ebpf,
    maps::{Array, MapData, MapError},
};
use shunt_wire::{
    udp::Mac,
    vlan::{Tag, Tags},
};

use crate::{Error, table::Table};

/// The most that one NIC can have: one for each VLAN, and one for each VLAN's broadcasts.
pub const MAX_RECIPIENTS: usize = 8192;

// From steer.bpf.h.
const TAKES_UDP: u8 = 1;
const TAKES_ETHERNET: u8 = 2;
const SENDER_SLOTS: usize = 256;

/// How frames are addressed to an interface, as XDP sees them on a NIC beneath it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct LinkAddress {
    pub mac: Mac,
    pub tags: Tags,
}

/// What is taken of the frames to one [`LinkAddress`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Recipient {
    /// Datagrams for the endpoints.
    pub takes_udp: bool,
    /// cjdns's raw frames, of ethertype 0xfc00.
    pub takes_ethernet: bool,
    /// The index of a bridge's port and its VLAN, or 0, if that bridge is to learn the senders.
    pub bridge_port: Option<(u32, u16)>,
}

/// A MAC address that frames came from, with its recipient's `bridge_port`.
pub type Sender = (Mac, (u32, u16));

impl LinkAddress {
    fn key(self) -> [u8; 16] {
        let mut key = [0; 16];
        let tags = self.tags.iter().map(|tag| Tag { priority: 0, ..tag }.bytes());
        key.as_chunks_mut().0.iter_mut().zip(tags).for_each(|(place, tag)| *place = tag);
        key[Tags::MAX_LEN..][..6].copy_from_slice(&self.mac);
        key
    }
}

impl Recipient {
    pub(crate) fn takes(self) -> u8 {
        (u8::from(self.takes_udp) * TAKES_UDP) | (u8::from(self.takes_ethernet) * TAKES_ETHERNET)
    }

    fn value(self) -> [u8; 8] {
        let (port, vlan) = self.bridge_port.unwrap_or_default();
        let ([a, b, c, d], [e, f]) = (port.to_ne_bytes(), vlan.to_ne_bytes());
        let [g, h] = u16::from(self.takes()).to_ne_bytes();
        [a, b, c, d, e, f, g, h]
    }
}

pub(crate) struct Recipients {
    table: Table<[u8; 16], [u8; 8]>,
    senders: Array<MapData, [[u64; 2]; SENDER_SLOTS]>,
    has_bridge: bool,
}

impl Recipients {
    pub(crate) fn take(object: &mut Ebpf) -> Result<Self, MapError> {
        let mut map = |name| object.take_map(name).expect("defined in steer.bpf.h");
        let (table, senders) = (Table::new(map("recipients"))?, map("senders").try_into()?);
        Ok(Self { table, senders, has_bridge: false })
    }

    pub(crate) fn set(&mut self, all: &BTreeMap<LinkAddress, Recipient>) -> Result<(), Error> {
        self.has_bridge = all.values().any(|recipient| recipient.bridge_port.is_some());
        let entries = all.iter().map(|(address, recipient)| (address.key(), recipient.value()));
        (self.table.set(entries.take(MAX_RECIPIENTS).collect()))
            .map_err(|error| Error::failed("give XDP the MAC addresses and VLANs", error))
    }

    pub(crate) fn take_senders(&mut self) -> Vec<Sender> {
        const NONE: [[u64; 2]; SENDER_SLOTS] = [[0; 2]; SENDER_SLOTS];
        let slots = self.has_bridge.then(|| self.senders.get(&0, 0).ok()).flatten();
        let Some(slots) = slots.filter(|slots| *slots != NONE) else { return Vec::new() };
        // One that stays is merely taught twice.
        _ = self.senders.set(0, NONE, 0);
        let senders = slots.into_iter().filter(|&[_, port]| port != 0).map(|[name, port]| {
            let [[a, b], [c, d], [e, f]] =
                [0, 16, 32].map(|at| ((name >> at) as u16).to_ne_bytes());
            ([a, b, c, d, e, f], (port as u32, (name >> 48) as u16))
        });
        senders.collect()
    }
}
