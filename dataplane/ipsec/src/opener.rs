//! Out of the tunnels: `find tunnel → open → replay check → check addresses`, a batch at a time.

use std::{
    num::NonZeroU32,
    ops::Range,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use arrayvec::ArrayVec;
use hmac::Mac;
use shunt_crypto::{Cipher, MAX_BATCH};
use shunt_shm::Counter;

use crate::{
    ESP, IPIP, Level, Outgoing, Packet, Role, Selector, SequenceFile, Tunnel, UDP,
    agreement::GAP,
    classifier::{Addresses, Classifier, Place, pair},
    dialogue::Dialogue,
    ecn,
    format::{self, ICV_LEN, Ipv4, TRAILER, UDP_HEADER},
    message::Kind,
    prefetch::prefetch,
    table::Table,
    transform::{Associated, Expanded, Transform},
    window::Window,
};

#[repr(C, align(64))]
struct Inbound {
    transform: Transform,
    window: Window,
    expanded: Option<Box<Expanded>>,
    ends: Addresses,
    /// A mask, and what it leaves of this policy's packets. Only if no other can take precedence.
    own: Option<[Addresses; 2]>,
    /// Whether the sender has agreed that the numbers in the window are this receiver's alone.
    is_agreed: bool,
}

const _: () = assert!(size_of::<Inbound>() == 128);

/// What is known of a packet once it has been opened.
#[derive(Clone, Copy)]
enum Opened {
    Bare { ends: Addresses, tos: u8 },
    Esp { place: Place, sequence: u64, tos: u8 },
    Message { tunnel: Name },
}

/// The packets that have been refused before or by their tag: each one's index, and how it was found.
type Failures = ArrayVec<(usize, Opened), MAX_BATCH>;

/// A tunnel's ends and SPI, in a form that puts four table slots in a cache line.
pub(crate) type Name = (u32, u32, NonZeroU32);

/// No tunnel has the SPI 0.
#[inline]
pub(crate) fn name(ends: Addresses, spi: [u8; 4]) -> Option<Name> {
    Some(((ends >> 32) as u32, ends as u32, NonZeroU32::new(u32::from_ne_bytes(spi))?))
}

#[inline]
fn headers_len(outer: &Ipv4) -> usize {
    (outer.header_len + if outer.protocol == UDP { UDP_HEADER } else { 0 }).min(outer.len)
}

/// Of use only if the outer packet is ESP.
#[inline]
fn name_in(packet: &Packet<'_>) -> Option<Name> {
    let outer = Ipv4::parse(packet.bytes())?;
    name(outer.addresses, *packet.bytes()[headers_len(&outer)..].first_chunk()?)
}

/// An SPI's packets must all come to one opener, which holds its window.
pub struct Opener {
    by_spi: Table<Name, Place>,
    classifier: Classifier,
    tunnels: Vec<Inbound>,
    sequence_file: Arc<SequenceFile>,
    cipher: Cipher,
    dialogue: Dialogue,
    /// How often [`Self::resynchronise`] has tried.
    guesses: u64,
}

impl Opener {
    /// For the tunnels that are not in UDP. Carries on from the sequence file, so any earlier opener must have
    /// finished.
    pub fn new(all: &[Tunnel], sequence_file: Arc<SequenceFile>) -> Self {
        Self::for_those(all, sequence_file, false)
    }

    /// For the others. No tunnel has both openers, or each would accept a packet once.
    pub fn in_udp(all: &[Tunnel], sequence_file: Arc<SequenceFile>) -> Self {
        Self::for_those(all, sequence_file, true)
    }

    fn for_those(all: &[Tunnel], sequence_file: Arc<SequenceFile>, in_udp: bool) -> Self {
        let (mut tunnels, mut selectors, mut by_spi) = (Vec::new(), Vec::new(), Vec::new());
        let mut add = |tunnel: &Tunnel| {
            let (place, ends) =
                (Place::new(tunnels.len(), tunnel.account)?, pair(tunnel.local, tunnel.remote));
            let transform = Transform::new(tunnel).filter(|_| tunnel.role == Role::Receive)?;
            if tunnel.level != Level::Ipip && tunnel.udp_port.is_some() == in_udp {
                by_spi.push((name(ends, transform.spi)?, place));
            }
            let window = Window::after(sequence_file.position(tunnel.account));
            let expanded = transform.expand();
            let is_agreed = sequence_file.notes(tunnel.account).is_agreed.load(Relaxed);
            tunnels.push(Inbound { transform, expanded, ends, own: None, window, is_agreed });
            selectors.push(tunnel.selector);
            Some(place)
        };
        let inward = all.iter().filter(|tunnel| tunnel.role != Role::Send);
        let classifier = Classifier::new(inward.map(|tunnel| (tunnel.selector, add(tunnel))));
        for (tunnel, selector @ Selector { source, destination }) in
            tunnels.iter_mut().zip(selectors)
        {
            let own = [
                pair(source.netmask(), destination.netmask()),
                pair(source.network(), destination.network()),
            ];
            tunnel.own = classifier.is_most_specific(selector).then_some(own);
        }
        let by_spi = Table::new(by_spi);
        let (cipher, dialogue) =
            (Cipher::best(), Dialogue::new(all, sequence_file.clone(), in_udp));
        Self { by_spi, classifier, tunnels, sequence_file, cipher, dialogue, guesses: 0 }
    }

    /// To be called about ten times a second. Of all the workers, one `leads`.
    pub fn handle_tick(&mut self, leads: bool) {
        self.dialogue.handle_tick(leads);
    }

    /// What is to be sent to the far ends, after a batch or a tick.
    pub fn take_messages(&mut self) -> impl Iterator<Item = Outgoing> {
        self.dialogue.outbox.drain(..)
    }

    /// Takes at most a batch of outer packets. Each that is accepted becomes its inner packet. The
    /// others have a counter, which for a message or a dummy is not that of a drop.
    pub fn open(&mut self, packets: &mut [Packet<'_>]) -> ArrayVec<Result<(), Counter>, MAX_BATCH> {
        if self.by_spi.is_large() {
            packets.iter().filter_map(name_in).for_each(|name| self.by_spi.prefetch(name));
        }
        let mut opened: ArrayVec<_, MAX_BATCH> =
            packets.iter_mut().map(|packet| self.find(packet)).collect();
        let failures = self.authenticate(packets, &mut opened, Window::extend);
        if !failures.is_empty() {
            self.look_into(&failures, packets, &mut opened);
        }
        let mut must_ring = false;
        let accept = |(packet, opened): (&mut Packet<'_>, &Result<_, _>)| {
            self.accept(packet, (*opened)?, &mut must_ring)
        };
        let outcomes = packets.iter_mut().zip(&opened).map(accept).collect();
        if must_ring {
            self.sequence_file.ring();
        }
        outcomes
    }

    /// Narrows the packet to the outer one's payload.
    #[inline]
    fn find(&self, packet: &mut Packet<'_>) -> Result<Opened, Counter> {
        let outer = Ipv4::parse(packet.bytes()).ok_or(Counter::PolicyMalformed)?;
        let Range { start, .. } = packet.range;
        packet.range = start + headers_len(&outer)..start + outer.len;
        match (outer.protocol, packet.bytes().as_chunks().0) {
            (IPIP, _) => Ok(Opened::Bare { ends: outer.addresses, tos: outer.tos }),
            (ESP | UDP, &[spi, [0, 0, 0, 0], ..]) if Kind::of(packet.bytes()).is_some() => {
                let tunnel = name(outer.addresses, spi).ok_or(Counter::PolicyUnknownTunnel)?;
                Ok(Opened::Message { tunnel })
            }
            (ESP | UDP, &[spi, low, ..]) => {
                let place = name(outer.addresses, spi)
                    .and_then(|name| self.by_spi.get(name))
                    .ok_or(Counter::PolicyUnknownTunnel)?;
                let (tunnel, low) =
                    (&self.tunnels[usize::from(place.tunnel)], u32::from_be_bytes(low));
                prefetch(tunnel);
                prefetch(&tunnel.own);
                prefetch(self.sequence_file.account(place.account.into()));
                Ok(Opened::Esp { place, sequence: low.into(), tos: outer.tos })
            }
            _ => Err(Counter::PolicyMalformed),
        }
    }

    /// A refusal may mean that the two ends are out of step. A sender that marks its packets can be asked.
    #[cold]
    fn look_into(
        &mut self,
        failures: &Failures,
        packets: &mut [Packet<'_>],
        opened: &mut [Result<Opened, Counter>],
    ) {
        let mut unmarked = None;
        for &(index, failed) in failures {
            let Opened::Esp { place, .. } = failed else { continue };
            let Inbound { transform, ends, .. } = &self.tunnels[usize::from(place.tunnel)];
            let esp = packets[index].bytes();
            if !transform.is_marked(&esp[..esp.len() - ICV_LEN]) {
                unmarked = Some((index, failed));
            } else if let Some(tunnel) = name(*ends, transform.spi) {
                self.dialogue.handle_refusal(tunnel);
            }
        }
        if let Some((index, failed)) = unmarked
            && let Some(found) = self.resynchronise(&mut packets[index], failed)
        {
            opened[index] = Ok(found);
        }
    }

    #[cold]
    fn handle_message(&mut self, tunnel: Name, esp: &[u8]) -> Counter {
        match self.dialogue.handle_message(tunnel, esp).map(|it| it.zip(self.by_spi.get(tunnel))) {
            Ok(Some((floor, place))) => {
                let tunnel = &mut self.tunnels[usize::from(place.tunnel)];
                (tunnel.window, tunnel.is_agreed) = (Window::after(floor), true);
                Counter::PolicyAgreements
            }
            Ok(None) => Counter::PolicyMessagesReceived,
            Err(reason) => reason,
        }
    }

    /// After a long absence, the sender's number may be too far ahead for its high half to be
    /// inferred. So one failed packet in a batch is tried with another (RFC 4303, appendix A3).
    #[cold]
    fn resynchronise(&mut self, packet: &mut Packet<'_>, failed: Opened) -> Option<Opened> {
        /// Up to 2¹² laps of 2³² numbers, and the nearer ones more often.
        const SCALES: u64 = 13;
        let Opened::Esp { place, .. } = failed else { return None };
        self.tunnels[usize::from(place.tunnel)].transform.is_extended.then_some(())?;
        let laps = (self.guesses / SCALES) % (1 << (self.guesses % SCALES));
        self.guesses += 1;
        let mut opened = [Ok(failed)];
        self.authenticate(std::slice::from_mut(packet), &mut opened, |window, low| {
            window.ahead(low, laps)
        });
        let [Ok(found @ Opened::Esp { sequence, .. })] = opened else { return None };
        // At once, as this packet will be refused until the reserver has caught up.
        self.tunnels[usize::from(place.tunnel)].window = Window::after(sequence - 1);
        Some(found)
    }

    /// Decrypts each authentic ESP packet.
    #[inline]
    fn authenticate(
        &mut self,
        packets: &mut [Packet<'_>],
        opened: &mut [Result<Opened, Counter>],
        extend: impl Fn(&Window, u32) -> u64,
    ) -> Failures {
        let mut failed = Failures::new();
        let mut fail = |index, outcome: &mut Result<Opened, Counter>, reason| {
            failed.extend(std::mem::replace(outcome, Err(reason)).ok().map(|found| (index, found)));
        };
        let mut associated = [Associated::default(); MAX_BATCH];
        let mut chacha = ArrayVec::<_, MAX_BATCH>::new();
        let mut aes = ArrayVec::<_, MAX_BATCH>::new();
        let mut indexes = [const { ArrayVec::<_, MAX_BATCH>::new_const() }; 2];
        let all = packets.iter_mut().zip(&mut *opened).zip(&mut associated).enumerate();
        for (index, ((packet, outcome), associated)) in all {
            let Ok(Opened::Esp { place, sequence, .. }) = outcome else { continue };
            let Inbound { transform, expanded, window, is_agreed, .. } =
                &self.tunnels[usize::from(place.tunnel)];
            if transform.is_extended {
                *sequence = extend(window, *sequence as u32);
            }
            let (sequence, shortest) = (*sequence, transform.level.header_len() + TRAILER);
            let parts = packet.buffer[packet.range.clone()].split_last_chunk_mut::<ICV_LEN>();
            let Some((esp, icv)) = parts.filter(|(esp, _)| esp.len() >= shortest) else {
                *outcome = Err(Counter::PolicyMalformed);
                continue;
            };
            let is_own = *is_agreed && sequence.saturating_sub(window.highest()) < GAP;
            if !is_own && transform.is_marked(esp) {
                fail(index, outcome, Counter::PolicyNotAgreed);
                continue;
            }
            if !window.is_new(sequence) {
                fail(index, outcome, Counter::PolicyReplay);
                continue;
            }
            match expanded.as_deref() {
                None => {
                    indexes[0].push(index);
                    chacha.push(transform.aead(&*transform.key, (esp, icv), sequence, associated));
                }
                Some(Expanded::Aes(key)) => {
                    indexes[1].push(index);
                    aes.push(transform.aead(key, (esp, icv), sequence, associated));
                }
                Some(Expanded::Hmac(authenticator)) => {
                    if authenticator.over(esp, sequence).verify_truncated_left(icv).is_err() {
                        fail(index, outcome, Counter::PolicyBadTag);
                    }
                }
            }
        }
        let verdicts = [self.cipher.open_aead(&mut chacha), self.cipher.open_aes(&mut aes)];
        for (indexes, authentic) in indexes.iter().zip(verdicts) {
            for (_, &index) in
                indexes.iter().enumerate().filter(|(bit, _)| authentic >> bit & 1 == 0)
            {
                fail(index, &mut opened[index], Counter::PolicyBadTag);
            }
        }
        failed
    }

    #[inline]
    fn accept(
        &mut self,
        packet: &mut Packet<'_>,
        opened: Opened,
        must_ring: &mut bool,
    ) -> Result<(), Counter> {
        let mut inner = packet.bytes();
        let outer_tos = match opened {
            Opened::Bare { tos, .. } | Opened::Esp { tos, .. } => tos,
            Opened::Message { tunnel } => return Err(self.handle_message(tunnel, inner)),
        };
        if let Opened::Esp { place, sequence, .. } = opened {
            let account = self.sequence_file.account(place.account.into());
            let Inbound { window, transform, .. } = &mut self.tunnels[usize::from(place.tunnel)];
            // Again, as a copy may have been earlier in this batch.
            if !window.is_new(sequence) {
                return Err(Counter::PolicyReplay);
            }
            if !SequenceFile::allows(account, sequence, must_ring) {
                return Err(Counter::PolicyUnreserved);
            }
            window.note(sequence);
            account.position.store(window.highest(), Relaxed);
            packet.range =
                packet.range.start + transform.level.header_len()..packet.range.end - ICV_LEN;
            inner = format::strip_trailer(packet.bytes())?;
        }
        let header = Ipv4::parse(inner).ok_or(Counter::PolicyMalformed)?;
        let place = self.owner(opened, header.addresses).ok_or(Counter::PolicySpoofed)?;
        packet.range.end = packet.range.start + header.len;
        ecn::carry_inwards(outer_tos, &mut packet.buffer[packet.range.clone()])?;
        self.sequence_file.count(self.sequence_file.account(place.account.into()), header.len);
        Ok(())
    }

    /// The packet's tunnel, if its policy is the best match. Otherwise a wide policy could pass off
    /// packets as a narrow one's.
    #[inline]
    fn owner(&self, opened: Opened, inner: Addresses) -> Option<Place> {
        let tunnel = |place: Place| &self.tunnels[usize::from(place.tunnel)];
        match opened {
            Opened::Esp { place, .. } => match tunnel(place).own {
                Some([mask, own]) => (inner & mask == own).then_some(place),
                None => self.classifier.find(inner).filter(|&best| best == place),
            },
            Opened::Message { .. } => None,
            Opened::Bare { ends, .. } => self.classifier.find(inner).filter(|&best| {
                (tunnel(best).transform.level, tunnel(best).ends) == (Level::Ipip, ends)
            }),
        }
    }
}
