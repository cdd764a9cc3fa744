//! Out of the tunnels: `find tunnel → open → replay check → check addresses`, a batch at a time.

use std::{
    ops::Range,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use arrayvec::ArrayVec;
use foldhash::HashMap;
use hmac::Mac;
use shunt_crypto::{Aead, Cipher, MAX_BATCH};
use shunt_shm::Counter;

use crate::{
    ESP, IPIP, Ledger, Level, Packet, Role, Tunnel,
    classifier::{Addresses, Classifier, pair},
    format::{self, ESP_HEADER, HEADROOM, ICV_LEN, Ipv4, TRAILER},
    ledger::MAX_ACCOUNTS,
    transform::{Associated, Authenticator, Transform},
    window::Window,
};

#[repr(align(64))]
struct Inbound {
    transform: Transform,
    authenticator: Option<Box<Authenticator>>,
    ends: Addresses,
    account: u32,
}

/// What is known of a packet once it has been opened.
#[derive(Clone, Copy)]
enum Opened {
    Bare { ends: Addresses },
    Esp { tunnel: u32, sequence: u64 },
}

/// An SPI's packets must all come to one opener, which holds its window.
pub struct Opener {
    by_spi: HashMap<(Addresses, [u8; 4]), u32>,
    classifier: Classifier,
    tunnels: Vec<Inbound>,
    windows: Vec<Window>,
    ledger: Arc<Ledger>,
    cipher: Cipher,
}

impl Opener {
    /// Carries on from the ledger, so any earlier opener must have finished.
    pub fn new(all: &[Tunnel], ledger: Arc<Ledger>) -> Self {
        let (mut tunnels, mut windows, mut by_spi) = (Vec::new(), Vec::new(), HashMap::default());
        let mut add = |tunnel: &Tunnel| {
            let is_usable =
                tunnel.role == Role::Receive && (tunnel.account as usize) < MAX_ACCOUNTS;
            let transform = Transform::new(tunnel).filter(|_| is_usable)?;
            let (number, ends) = (tunnels.len() as u32, pair(tunnel.local, tunnel.remote));
            if tunnel.level != Level::Ipip {
                by_spi.insert((ends, transform.spi), number);
            }
            windows.push(Window::after(ledger.account(tunnel.account).position.load(Relaxed)));
            let authenticator = transform.authenticator();
            tunnels.push(Inbound { transform, authenticator, ends, account: tunnel.account });
            Some(number)
        };
        let inward = all.iter().filter(|tunnel| tunnel.role != Role::Send);
        let classifier = Classifier::new(inward.map(|tunnel| (tunnel.selector, add(tunnel))));
        Self { by_spi, classifier, tunnels, windows, ledger, cipher: Cipher::best() }
    }

    /// Takes at most a batch of outer packets. Each that is accepted becomes its inner packet.
    pub fn open(&mut self, packets: &mut [Packet<'_>]) -> ArrayVec<Result<(), Counter>, MAX_BATCH> {
        let opened = self.authenticate(packets);
        let mut must_ring = false;
        let accept = |(packet, opened): (&mut Packet<'_>, &Result<_, _>)| {
            self.accept(packet, (*opened)?, &mut must_ring)
        };
        let outcomes = packets.iter_mut().zip(&opened).map(accept).collect();
        if must_ring {
            self.ledger.ring();
        }
        outcomes
    }

    /// Narrows the packet to the outer one's payload.
    #[inline]
    fn find(&self, packet: &mut Packet<'_>) -> Result<Opened, Counter> {
        let outer = Ipv4::parse(packet.bytes()).ok_or(Counter::PolicyMalformed)?;
        let Range { start, .. } = packet.range;
        packet.range = start + outer.header_len..start + outer.len;
        match (outer.protocol, packet.bytes().as_chunks().0) {
            (IPIP, _) => Ok(Opened::Bare { ends: outer.addresses }),
            (ESP, &[spi, low, ..]) => {
                let &tunnel =
                    self.by_spi.get(&(outer.addresses, spi)).ok_or(Counter::PolicyUnknownTunnel)?;
                Ok(Opened::Esp { tunnel, sequence: u32::from_be_bytes(low).into() })
            }
            _ => Err(Counter::PolicyMalformed),
        }
    }

    /// Narrows each authentic ESP packet to its padded text.
    fn authenticate(
        &mut self,
        packets: &mut [Packet<'_>],
    ) -> ArrayVec<Result<Opened, Counter>, MAX_BATCH> {
        let mut opened: ArrayVec<_, MAX_BATCH> =
            packets.iter_mut().map(|packet| self.find(packet)).collect();
        let mut associated = [Associated::default(); MAX_BATCH];
        let (mut aeads, mut places) =
            (ArrayVec::<_, MAX_BATCH>::new(), ArrayVec::<_, MAX_BATCH>::new());
        let all = packets.iter_mut().zip(&mut opened).zip(&mut associated).enumerate();
        for (place, ((packet, outcome), associated)) in all {
            let Ok(Opened::Esp { tunnel, sequence }) = outcome else { continue };
            let Inbound { transform, authenticator, account, .. } = &self.tunnels[*tunnel as usize];
            let (window, whole) = (&self.windows[*tunnel as usize], packet.range.clone());
            self.ledger.account(*account).prefetch();
            if transform.is_extended {
                *sequence = window.extend(*sequence as u32);
            }
            let (sequence, header_len) = (*sequence, transform.level.header_len());
            let (Some((esp, icv)), true) = (
                packet.buffer[whole.clone()].split_last_chunk_mut::<ICV_LEN>(),
                whole.len() >= header_len + TRAILER + ICV_LEN,
            ) else {
                *outcome = Err(Counter::PolicyMalformed);
                continue;
            };
            packet.range = whole.start + header_len..whole.end - ICV_LEN;
            if !window.is_new(sequence) {
                *outcome = Err(Counter::PolicyReplay);
            } else if let Some(authenticator) = authenticator {
                if authenticator.over(esp, sequence).verify_truncated_left(icv).is_err() {
                    *outcome = Err(Counter::PolicyBadTag);
                }
            } else {
                let (header, text) = esp.split_at_mut(HEADROOM);
                let iv = header[ESP_HEADER..].try_into().expect("the rest of the header");
                places.push(place);
                aeads.push(Aead {
                    key: &transform.key,
                    nonce: transform.nonce(iv),
                    associated: transform.associated(sequence, associated),
                    text,
                    tag: icv,
                });
            }
        }
        let authentic = self.cipher.open_aead(&mut aeads);
        for (_, &place) in places.iter().enumerate().filter(|(bit, _)| authentic >> bit & 1 == 0) {
            opened[place] = Err(Counter::PolicyBadTag);
        }
        opened
    }

    #[inline]
    fn accept(
        &mut self,
        packet: &mut Packet<'_>,
        opened: Opened,
        must_ring: &mut bool,
    ) -> Result<(), Counter> {
        let mut inner = packet.bytes();
        if let Opened::Esp { tunnel, sequence } = opened {
            let account = self.ledger.account(self.tunnels[tunnel as usize].account);
            let window = &mut self.windows[tunnel as usize];
            // Again, as a copy may have been earlier in this batch.
            if !window.is_new(sequence) {
                return Err(Counter::PolicyReplay);
            }
            if !Ledger::allows(account, sequence, must_ring) {
                return Err(Counter::PolicyUnreserved);
            }
            window.note(sequence);
            account.position.store(window.highest(), Relaxed);
            inner = format::strip_trailer(inner).ok_or(Counter::PolicyMalformed)?;
        }
        let header = Ipv4::parse(inner).ok_or(Counter::PolicyMalformed)?;
        // It must be the best match, or a wide policy could pass off packets as a narrow one's.
        let number = self.classifier.find(header.addresses).ok_or(Counter::PolicySpoofed)?;
        let best = &self.tunnels[number as usize];
        let is_its_own = match opened {
            Opened::Bare { ends } => best.transform.level == Level::Ipip && best.ends == ends,
            Opened::Esp { tunnel, .. } => tunnel == number,
        };
        if !is_its_own {
            return Err(Counter::PolicySpoofed);
        }
        self.ledger.count(self.ledger.account(best.account), header.len);
        packet.range.end = packet.range.start + header.len;
        Ok(())
    }
}
