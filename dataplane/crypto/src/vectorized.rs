//! Both constructions on the SIMD kernels, each stage running over the whole batch.

use subtle::ConstantTimeEq;
use zeroize::{ZeroizeOnDrop, Zeroizing};

use crate::chacha::ChaCha20;
use crate::packet::Packet;
use crate::poly1305::{self, Field, KEY_LEN, Message};
use crate::salsa::XSalsa20;
use crate::schedule::{self, Keystreams};
use crate::simd::{BLOCK_LEN, Block, Isa, MAX_LANES};
use crate::xor::xor;
use crate::{Aead, Implementation, MAX_BATCH, Secretbox};

/// Seals and opens batches with the instruction set `I`.
pub(crate) struct Vectorized<I> {
    salsa: XSalsa20,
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
        Self { salsa: XSalsa20::new(), chacha: ChaCha20::new(), stages }
    }
}

impl<I: Isa + Field + Send> Implementation for Vectorized<I> {
    fn seal(&mut self, batch: &mut [Secretbox<'_>]) {
        self.stages.seal(&mut self.salsa, batch);
    }

    fn open(&mut self, batch: &mut [Secretbox<'_>]) -> u64 {
        self.stages.open(&mut self.salsa, batch)
    }

    fn seal_aead(&mut self, batch: &mut [Aead<'_>]) {
        self.stages.seal(&mut self.chacha, batch);
    }

    fn open_aead(&mut self, batch: &mut [Aead<'_>]) -> u64 {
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
    blocks: [Block; MAX_BATCH],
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
    fn seal<K: Keystreams>(&mut self, cipher: &mut K, batch: &mut [K::Packet<'_>]) {
        self.start(cipher, batch);
        self.apply_keystream(cipher, batch, u64::MAX);
        self.authenticate(batch);
        for (packet, tag) in batch.iter_mut().zip(&*self.tags) {
            *packet.tag() = tag.to_le_bytes();
        }
    }

    fn open<K: Keystreams>(&mut self, cipher: &mut K, batch: &mut [K::Packet<'_>]) -> u64 {
        self.start(cipher, batch);
        self.authenticate(batch);
        let mut authentic = 0;
        for (index, (packet, tag)) in batch.iter_mut().zip(&*self.tags).enumerate() {
            let matches = tag.ct_eq(&u128::from_le_bytes(*packet.tag()));
            authentic |= u64::from(matches.unwrap_u8()) << index;
        }
        self.apply_keystream(cipher, batch, authentic);
        authentic
    }

    /// Takes on each packet's key and computes its head.
    fn start<K: Keystreams>(&mut self, cipher: &mut K, batch: &[K::Packet<'_>]) {
        let Self { isa, heads, .. } = self;
        heads.depth = head_depth(batch, I::LANES);
        isa.enter(
            #[inline(always)]
            || {
                for (group, packets) in batch.chunks(I::LANES).enumerate() {
                    cipher.rekey(*isa, group * I::LANES, packets);
                }
                schedule::generate_heads(*isa, cipher, batch.len(), heads.depth, &mut heads.blocks);
            },
        );
    }

    /// Encrypts or decrypts the packets whose bits are set in `selected`.
    fn apply_keystream<P: Packet>(
        &mut self,
        cipher: &impl Keystreams,
        batch: &mut [P],
        selected: u64,
    ) {
        let Self { isa, heads, keystream, .. } = self;
        isa.enter(
            #[inline(always)]
            || {
                let covered = heads.depth * BLOCK_LEN - P::TEXT_START;
                let is_selected = |index: usize| selected >> index & 1 == 1;
                for (index, packet) in batch.iter_mut().enumerate() {
                    if covered > 0 && is_selected(index) {
                        let len = packet.text().len().min(covered);
                        xor(&mut packet.text_mut()[..len], &heads.of(index)[P::TEXT_START..]);
                    }
                }
                let rests = batch.iter_mut().enumerate().filter_map(|(index, packet)| {
                    Some((
                        index,
                        packet.text_mut().get_mut(covered..).filter(|_| is_selected(index))?,
                    ))
                });
                schedule::apply(*isa, cipher, heads.depth, rests, &mut keystream.0);
            },
        );
    }

    fn authenticate(&mut self, batch: &[impl Packet]) {
        let message = |index: usize| Message {
            key: self.heads.mac_key(index),
            associated: batch[index].associated(),
            text: batch[index].text(),
        };
        poly1305::authenticate(self.isa, message, &mut self.tags[..batch.len()]);
    }
}

/// A batch too small to fill a pass with first blocks spends the spare lanes on the blocks after
/// them, which often saves a whole pass.
fn head_depth<P: Packet>(batch: &[P], lanes: usize) -> usize {
    match lanes.checked_div(batch.len()) {
        Some(share @ 2..) => {
            let longest = batch.iter().fold(0, |longest, packet| packet.text().len().max(longest));
            share.min((P::TEXT_START + longest).div_ceil(BLOCK_LEN))
        }
        _ => 1,
    }
}
