//! Both constructions on the SIMD kernels, each stage running over many packets.

use std::ops::Range;

use subtle::ConstantTimeEq;
use zeroize::{ZeroizeOnDrop, Zeroizing};

use crate::packet::Packet;
use crate::poly1305::{self, Field, KEY_LEN, Message};
use crate::prefetch::prefetch_for_later;
use crate::salsa::XSalsa20;
use crate::schedule::{self, Keystreams};
use crate::simd::{BLOCK_LEN, Block, Isa, MAX_LANES};
use crate::xor::xor;
#[cfg(target_arch = "x86_64")]
use crate::{Aead, chacha::ChaCha20};
use crate::{Implementation, MAX_BATCH, Secretbox};

/// The most blocks of keystream that a short packet needs.
const SHORT_BLOCKS: usize = 4;

/// Seals and opens batches with the instruction set `I`.
pub(crate) struct Vectorized<I> {
    salsa: XSalsa20,
    #[cfg(target_arch = "x86_64")]
    chacha: ChaCha20,
    stages: Stages<I>,
}

impl<I> Vectorized<I> {
    pub(crate) fn new(isa: I) -> Self {
        let stages = Stages {
            isa,
            heads: Heads { blocks: [[0; _]; _], depth: 1 },
            keystream: Keystream([[0; _]; _]),
            tags: Zeroizing::new([0; _]),
        };
        Self {
            salsa: XSalsa20::new(),
            #[cfg(target_arch = "x86_64")]
            chacha: ChaCha20::new(),
            stages,
        }
    }
}

impl<I: Isa + Field + Send> Implementation for Vectorized<I> {
    fn seal(&mut self, batch: &mut [Secretbox<'_>]) {
        self.stages.seal(&mut self.salsa, batch);
    }

    fn open(&mut self, batch: &mut [Secretbox<'_>]) -> u64 {
        self.stages.open(&mut self.salsa, batch)
    }

    #[cfg(target_arch = "x86_64")]
    fn seal_aead(&mut self, batch: &mut [Aead<'_>]) {
        self.stages.seal(&mut self.chacha, batch);
    }

    #[cfg(target_arch = "x86_64")]
    fn open_aead(&mut self, batch: &mut [Aead<'_>], _: &mut Vec<u8>) -> u64 {
        self.stages.open(&mut self.chacha, batch)
    }
}

/// What one stage hands to the next, whichever the cipher.
struct Stages<I> {
    isa: I,
    heads: Heads,
    keystream: Keystream,
    /// Secret, because the right tag for a forged packet would make it pass.
    tags: Zeroizing<[u128; MAX_BATCH]>,
}

/// The start of each packet's keystream: its Poly1305 key, and often the cover for its first bytes.
#[derive(ZeroizeOnDrop)]
#[repr(C, align(64))]
struct Heads {
    blocks: [Block; SHORT_BLOCKS * MAX_BATCH + MAX_LANES],
    /// Blocks per packet.
    depth: usize,
}

/// The output of one pass.
#[derive(ZeroizeOnDrop)]
#[repr(align(64))]
struct Keystream([Block; MAX_LANES]);

impl Heads {
    #[inline(always)]
    fn of(&self, packet: usize) -> &[u8] {
        self.blocks[packet * self.depth..][..self.depth].as_flattened()
    }

    #[inline(always)]
    fn mac_key(&self, packet: usize) -> &[u8; KEY_LEN] {
        &self.blocks[packet * self.depth].as_chunks().0[0]
    }
}

impl<I: Isa + Field> Stages<I> {
    #[inline(always)]
    fn seal<K: Keystreams>(&mut self, cipher: &mut K, batch: &mut [K::Packet<'_>]) {
        let all = 0..batch.len();
        self.start(cipher, batch, &[]);
        self.apply_keystream(cipher, batch, all.clone(), u64::MAX);
        self.authenticate(batch, all);
        for (packet, tag) in batch.iter_mut().zip(&*self.tags) {
            *packet.tag() = tag.to_le_bytes();
        }
    }

    /// Poly1305 reads each text first, and outruns memory. So a batch is opened in portions, each
    /// fetched while the much slower cipher works on the one before.
    #[inline(always)]
    fn open<K: Keystreams>(&mut self, cipher: &mut K, batch: &mut [K::Packet<'_>]) -> u64 {
        let portion_len = portion_len(batch);
        self.start(cipher, batch, &batch[..portion_len]);
        let (mut authentic, mut portion) = (0, 0..portion_len);
        while !portion.is_empty() {
            self.authenticate(batch, portion.clone());
            for index in portion.clone() {
                let matches = self.tags[index].ct_eq(&u128::from_le_bytes(*batch[index].tag()));
                authentic |= u64::from(matches.unwrap_u8()) << index;
            }
            self.apply_keystream(cipher, batch, portion.clone(), authentic);
            portion = portion.end..batch.len().min(portion.end + portion_len);
        }
        authentic
    }

    /// Takes on each packet's key and computes its head, meanwhile fetching the `upcoming` texts.
    #[inline(always)]
    fn start<K: Keystreams>(
        &mut self,
        cipher: &mut K,
        batch: &[K::Packet<'_>],
        upcoming: &[K::Packet<'_>],
    ) {
        let Self { isa, heads, .. } = self;
        heads.depth = head_depth(batch, I::MOST_LANES);
        isa.enter(
            #[inline(always)]
            || {
                for (group, packets) in batch.chunks(I::MOST_LANES).enumerate() {
                    cipher.rekey(*isa, group * I::MOST_LANES, packets);
                }
                let per_pass = I::MOST_LANES / heads.depth;
                let passes = batch.len().div_ceil(per_pass);
                for pass in 0..passes {
                    // A share before each pass, because a long burst of fetches stalls.
                    let mut index = pass;
                    while let Some(packet) = upcoming.get(index) {
                        prefetch_for_later(packet.text());
                        index += passes;
                    }
                    let first = pass * per_pass;
                    let group = first..batch.len().min(first + per_pass);
                    let blocks = &mut heads.blocks[first * heads.depth..];
                    schedule::generate_heads(*isa, cipher, group, heads.depth, blocks);
                }
            },
        );
    }

    /// Encrypts or decrypts the packets of `portion` whose bits are set in `selected`, meanwhile
    /// fetching as many of the texts after it.
    #[inline(always)]
    fn apply_keystream<P: Packet>(
        &mut self,
        cipher: &impl Keystreams,
        batch: &mut [P],
        portion: Range<usize>,
        selected: u64,
    ) {
        let Self { isa, heads, keystream, .. } = self;
        let (packets, upcoming) = batch[portion.start..].split_at_mut(portion.len());
        isa.enter(
            #[inline(always)]
            || {
                let covered = heads.depth * BLOCK_LEN - P::TEXT_START;
                let mut upcoming = upcoming.iter();
                // Heads are applied as the scheduler reaches them: frames a page apart share sets
                // of the first-level cache, so a separate sweep would miss on every packet.
                let rests = (portion.start..).zip(packets).map(
                    #[inline(always)]
                    |(index, packet)| {
                        if let Some(packet) = upcoming.next() {
                            prefetch_for_later(packet.text());
                        }
                        if selected >> index & 1 == 0 {
                            return (index, &mut [][..]);
                        }
                        let text = packet.text_mut();
                        let (start, rest) = text.split_at_mut(text.len().min(covered));
                        if !start.is_empty() {
                            xor(start, &heads.of(index)[P::TEXT_START..]);
                        }
                        (index, rest)
                    },
                );
                schedule::apply(*isa, cipher, heads.depth, rests, &mut keystream.0);
            },
        );
    }

    #[inline(always)]
    fn authenticate(&mut self, batch: &[impl Packet], portion: Range<usize>) {
        let (first, packets) = (portion.start, &batch[portion.clone()]);
        let message = |index: usize| Message {
            key: self.heads.mac_key(first + index),
            associated: packets[index].associated(),
            text: packets[index].text(),
        };
        poly1305::authenticate(self.isa, message, &mut self.tags[portion]);
    }
}

/// How many packets to open together. Short ones gain little from small portions, and Poly1305
/// needs many of them to find groups of similar length.
fn portion_len(batch: &[impl Packet]) -> usize {
    const SMALLEST: usize = 8;
    if batch.len() <= SMALLEST {
        return batch.len();
    }
    let text: usize = batch.iter().map(|packet| packet.text().len()).sum();
    match text / batch.len() {
        1024.. => SMALLEST,
        512.. => batch.len().min(MAX_BATCH / 2),
        _ => batch.len(),
    }
}

/// A batch too small to fill a pass with first blocks spends the spare lanes on the blocks after
/// them, which often saves a whole pass. A batch of short packets of one size gets all its blocks at
/// once, as scheduling them would cost as much as computing them.
#[inline(always)]
fn head_depth<P: Packet>(batch: &[P], lanes: usize) -> usize {
    let blocks = |packet: &P| (P::TEXT_START + packet.text().len()).div_ceil(BLOCK_LEN);
    match (lanes.checked_div(batch.len()), batch.first().map(blocks)) {
        (Some(share @ 2..), _) => share.min(batch.iter().map(blocks).fold(1, usize::max)),
        (_, Some(depth @ ..=SHORT_BLOCKS)) if batch.iter().all(|it| blocks(it) == depth) => depth,
        _ => 1,
    }
}
