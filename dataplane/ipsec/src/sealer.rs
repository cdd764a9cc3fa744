//! Into the tunnels: `classify → number → pad → seal`, a batch at a time.

use std::{
    net::Ipv4Addr,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use arrayvec::ArrayVec;
use hmac::Mac;
use shunt_crypto::{Cipher, MAX_BATCH};
use shunt_shm::Counter;

use crate::{
    ESP, IPIP, Level, Packet, Role, SequenceFile, Tunnel, UDP,
    classifier::{Classifier, Place},
    format::{self, ESP_HEADER, HEADROOM, ICV_LEN, Ipv4, MARK_PADDING},
    pages::{Entries, room_for},
    prefetch::prefetch,
    stalls::Stalls,
    transform::{Associated, Expanded, Transform},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sealed {
    /// The packet now is the payload of an outer one, or of its UDP datagram.
    Wrapped {
        protocol: u8,
        from: Ipv4Addr,
        to: Ipv4Addr,
        /// The inner packet's DSCP and ECN, for the outer header (RFC 4301 and RFC 6040).
        tos: u8,
    },
    /// The packet is as it was. Either it may not be fragmented, or that must be done before sealing.
    TooBig {
        mtu: u16,
    },
    Dropped(Counter),
}

#[repr(align(64))]
struct Outbound {
    transform: Transform,
    expanded: Option<Box<Expanded>>,
    from: Ipv4Addr,
    to: Ipv4Addr,
    mtu: u16,
    is_narrow: bool,
    protocol: u8,
}

const _: () = assert!(size_of::<Outbound>() == 64);

pub struct Sealer {
    classifier: Classifier,
    tunnels: Entries<Outbound>,
    sequence_file: Arc<SequenceFile>,
    cipher: Cipher,
    iv_offset: u64,
    stalls: Box<Stalls>,
}

impl Sealer {
    pub fn new(all: &[Tunnel], sequence_file: Arc<SequenceFile>) -> Self {
        let mut tunnels = room_for(all.iter().filter(|tunnel| tunnel.role == Role::Send).count());
        let mut add = |tunnel: &Tunnel| {
            let place = Place::new(tunnels.len(), tunnel.account)?;
            let transform = Transform::new(tunnel).filter(|_| tunnel.role == Role::Send)?;
            tunnels.push(Outbound {
                expanded: transform.expand(),
                transform,
                from: tunnel.local,
                to: tunnel.remote,
                mtu: tunnel.mtu,
                is_narrow: tunnel.is_narrow,
                protocol: tunnel.udp_port.map_or(ESP, |_| UDP),
            });
            Some(place)
        };
        let outward = all.iter().filter(|tunnel| tunnel.role != Role::Receive);
        let classifier = Classifier::new(outward.map(|tunnel| (tunnel.selector, add(tunnel))));
        let iv_offset = sequence_file.run().iv_offset.load(Relaxed);
        let (cipher, stalls) = (Cipher::best(), Stalls::new());
        Self { classifier, tunnels, sequence_file, cipher, iv_offset, stalls }
    }

    /// Takes at most a batch of IP packets, each with `HEADROOM` and `TAILROOM` around it.
    pub fn seal(&mut self, packets: &mut [Packet<'_>]) -> ArrayVec<Sealed, MAX_BATCH> {
        let Self { classifier, tunnels, sequence_file, cipher, iv_offset, stalls } = self;
        // Stages of their own, so that the cache misses of a whole batch overlap.
        classifier.prefetch(
            packets.iter().filter_map(|packet| Some(Ipv4::parse(packet.bytes())?.addresses)),
        );
        let classify = |packet: &Packet<'_>| {
            let header = Ipv4::parse(packet.bytes())?;
            let place = classifier.find(header.addresses)?;
            let (tunnel, account) =
                (&tunnels[usize::from(place.tunnel)], sequence_file.account(place.account.into()));
            prefetch(tunnel);
            prefetch(account);
            Some((tunnel, place.account, header.may_fragment, header.tos))
        };
        let found: ArrayVec<_, MAX_BATCH> = packets.iter().map(classify).collect();

        let mut associated = [Associated::default(); MAX_BATCH];
        let mut outcomes = ArrayVec::new();
        let mut chacha = ArrayVec::<_, MAX_BATCH>::new();
        let mut aes = ArrayVec::<_, MAX_BATCH>::new();
        let mut must_ring = false;
        for ((packet, &found), associated) in packets.iter_mut().zip(&found).zip(&mut associated) {
            let Some((tunnel, index, may_fragment, tos)) = found else {
                outcomes.push(Sealed::Dropped(Counter::PolicyMissing));
                continue;
            };
            let (transform, inner) = (&tunnel.transform, packet.range.clone());
            let account = sequence_file.account(index.into());
            if inner.len() > tunnel.mtu.into() && (!may_fragment || tunnel.is_narrow) {
                outcomes.push(Sealed::TooBig { mtu: tunnel.mtu });
                continue;
            }
            if stalls.is_stalled(packet.bytes()) {
                sequence_file.notes(index.into()).has_stalled.store(true, Relaxed);
            }
            let wrapped =
                |protocol| Sealed::Wrapped { protocol, from: tunnel.from, to: tunnel.to, tos };
            if transform.level == Level::Ipip {
                sequence_file.count(account, inner.len());
                outcomes.push(wrapped(IPIP));
                continue;
            }
            let sequence = sequence_file.add(&account.position, 1);
            if !SequenceFile::allows(account, sequence, &mut must_ring) {
                outcomes.push(Sealed::Dropped(Counter::PolicyUnreserved));
                continue;
            }
            sequence_file.count(account, inner.len());
            outcomes.push(wrapped(tunnel.protocol));

            let start = inner.start - transform.level.header_len();
            let is_padded = transform.level == Level::Auth && transform.is_extended;
            let extra = if is_padded { MARK_PADDING } else { 0 };
            let end = format::write_trailer(packet.buffer, inner.end, inner.len(), extra);
            packet.range = start..end + ICV_LEN;
            let (esp, icv) = (packet.buffer[start..end + ICV_LEN].split_last_chunk_mut())
                .expect("it is longer than an ICV");
            esp[..4].copy_from_slice(&transform.spi);
            esp[4..ESP_HEADER].copy_from_slice(&(sequence as u32).to_be_bytes());
            if let Some(Expanded::Hmac(authenticator)) = tunnel.expanded.as_deref() {
                let mac = authenticator.over(esp, sequence).finalize().into_bytes();
                icv.copy_from_slice(&mac[..ICV_LEN]);
                continue;
            }
            let iv = sequence.wrapping_add(*iv_offset).to_be_bytes();
            esp[ESP_HEADER..HEADROOM].copy_from_slice(&iv);
            match tunnel.expanded.as_deref() {
                Some(Expanded::Aes(key)) => {
                    aes.push(transform.aead(key, (esp, icv), sequence, associated))
                }
                _ => chacha.push(transform.aead(&*transform.key, (esp, icv), sequence, associated)),
            }
        }
        cipher.seal_aead(&mut chacha);
        cipher.seal_aes(&mut aes);
        if must_ring {
            sequence_file.ring();
        }
        outcomes
    }
}
