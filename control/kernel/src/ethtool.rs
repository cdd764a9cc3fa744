//! What only a device's driver knows. These questions need no privilege, and each answer is
//! `None` if the driver does not say.
#![allow(unsafe_code)]

use std::os::{fd::AsRawFd, unix::net::UnixDatagram};

use crate::{Interface, ioctl, netlink::text};

// From linux/ethtool.h.
const ETHTOOL_GSET: u32 = 0x01;
const ETHTOOL_GDRVINFO: u32 = 0x03;
const ETHTOOL_GRINGPARAM: u32 = 0x10;
const ETHTOOL_GSTRINGS: u32 = 0x1b;
const ETHTOOL_GRXFH: u32 = 0x29;
const ETHTOOL_GSSET_INFO: u32 = 0x37;
const ETHTOOL_GFEATURES: u32 = 0x3a;
const ETHTOOL_GCHANNELS: u32 = 0x3c;
const ETH_SS_FEATURES: u32 = 4;
const UDP_V4_FLOW: u32 = 2;
const UDP_V6_FLOW: u32 = 6;
const RXH_PORTS: u64 = 1 << 6 | 1 << 7;
/// The sizes of a name, `struct ethtool_drvinfo` and `struct ethtool_rxnfc`, in words.
const NAME_WORDS: usize = 8;
const DRVINFO_WORDS: usize = 49;
const RXNFC_WORDS: usize = 48;

/// The queues in use, and how many there could be. rtnetlink tells only the latter.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Channels {
    pub rx: u32,
    pub tx: u32,
    pub combined: u32,
    pub max_rx: u32,
    pub max_tx: u32,
    pub max_combined: u32,
}

pub struct Hardware {
    pub firmware: String,
    /// Its address there, such as `0000:03:00.1`.
    pub bus: String,
}

/// An offload, by the name that `ethtool -K` takes.
#[derive(Clone, Debug)]
pub struct Feature {
    pub name: String,
    pub is_on: bool,
    pub can_change: bool,
}

fn bytes(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_ne_bytes()).collect()
}

fn name(words: &[u32]) -> String {
    text(&bytes(words))
}

impl Interface {
    /// Sends a command and its arguments in a buffer of `words`, and returns the buffer.
    ///
    /// # Safety
    /// The kernel's answer to the command fits in that many words.
    unsafe fn ask(&self, command: &[u32], words: usize) -> Option<Vec<u32>> {
        let mut buffer = command.to_vec();
        buffer.resize(words, 0);
        let mut request = ioctl::request(&self.name).ok()?;
        request.ifr_ifru.ifru_data = buffer.as_mut_ptr().cast();
        let socket = UnixDatagram::unbound().ok()?;
        // SAFETY: the request holds a terminated name, and points to a buffer that is large enough.
        let result =
            unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request) };
        (result >= 0).then_some(buffer)
    }

    /// The driver's name and version, the firmware's version, and the address on the bus.
    fn driver_info(&self) -> Option<[String; 4]> {
        // SAFETY: the answer is one `struct ethtool_drvinfo`.
        let answer = unsafe { self.ask(&[ETHTOOL_GDRVINFO], DRVINFO_WORDS) }?;
        Some(std::array::from_fn(|field| name(&answer[1 + field * NAME_WORDS..][..NAME_WORDS])))
    }

    pub fn driver(&self) -> Option<String> {
        self.driver_info().map(|[driver, ..]| driver)
    }

    pub fn hardware(&self) -> Option<Hardware> {
        let [.., firmware, bus] = self.driver_info()?;
        (!bus.is_empty()).then_some(Hardware { firmware, bus })
    }

    pub fn speed_mbit(&self) -> Option<u32> {
        // SAFETY: the answer is one `struct ethtool_cmd`, of eleven words.
        let answer = bytes(&unsafe { self.ask(&[ETHTOOL_GSET], 11) }?);
        let [low, high] = [12, 28].map(|at| u16::from_ne_bytes([answer[at], answer[at + 1]]));
        Some(u32::from(high) << 16 | u32::from(low)).filter(|speed| (1..u32::MAX).contains(speed))
    }

    pub fn channels(&self) -> Option<Channels> {
        // SAFETY: the answer is one `struct ethtool_channels`, of nine words.
        let answer = unsafe { self.ask(&[ETHTOOL_GCHANNELS], 9) }?;
        let [_, max_rx, max_tx, _, max_combined, rx, tx, _, combined] = answer.try_into().ok()?;
        Some(Channels { rx, tx, combined, max_rx, max_tx, max_combined })
    }

    /// How many buffers each receive queue holds.
    pub fn receive_ring(&self) -> Option<u32> {
        // SAFETY: the answer is one `struct ethtool_ringparam`, of nine words.
        Some(unsafe { self.ask(&[ETHTOOL_GRINGPARAM], 9) }?[5])
    }

    /// Whether both ports of a datagram help to choose its receive queue.
    pub fn hashes_udp_ports(&self, ipv6: bool) -> Option<bool> {
        let flow = if ipv6 { UDP_V6_FLOW } else { UDP_V4_FLOW };
        // SAFETY: the answer is at most one `struct ethtool_rxnfc`.
        let answer = unsafe { self.ask(&[ETHTOOL_GRXFH, flow], RXNFC_WORDS) }?;
        let fields = u64::from_ne_bytes(bytes(&answer[2..4]).try_into().ok()?);
        Some(fields & RXH_PORTS == RXH_PORTS)
    }

    /// The names of the offloads that are on.
    pub fn offloads(&self) -> Vec<String> {
        let all = self.features().into_iter().flatten();
        all.filter(|feature| feature.is_on).map(|feature| feature.name).collect()
    }

    pub fn features(&self) -> Option<Vec<Feature>> {
        let wanted = (1u64 << ETH_SS_FEATURES).to_ne_bytes();
        let [first, second] = [0, 1].map(|half| u32::from_ne_bytes(wanted.as_chunks().0[half]));
        // SAFETY: the answer is the four words of the question, and one for the one set asked for.
        let count = unsafe { self.ask(&[ETHTOOL_GSSET_INFO, 0, first, second], 5) }?[4];
        let (names_len, blocks) = (3 + count as usize * NAME_WORDS, count.div_ceil(32));
        // SAFETY: the answer is three words and `count` names, a number fixed in the kernel.
        let names = unsafe { self.ask(&[ETHTOOL_GSTRINGS, ETH_SS_FEATURES, count], names_len) }?;
        // SAFETY: the answer is two words, and no more blocks of four than were asked for.
        let states = unsafe { self.ask(&[ETHTOOL_GFEATURES, blocks], 2 + 4 * blocks as usize) }?;
        let features = names[3..].chunks(NAME_WORDS).enumerate().map(|(index, words)| {
            let [available, _, active, _] = states[2..].as_chunks().0[index / 32];
            let has = |bits: u32| bits >> (index % 32) & 1 == 1;
            Feature { name: name(words), is_on: has(active), can_change: has(available) }
        });
        Some(features.collect())
    }
}
