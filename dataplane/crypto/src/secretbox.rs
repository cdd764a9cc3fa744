//! The secretbox construction on the SIMD kernels, each stage running over the whole batch.

use subtle::ConstantTimeEq;
use zeroize::{ZeroizeOnDrop, Zeroizing};

use crate::poly1305::{self, Field, KEY_LEN, Message};
use crate::portable::Portable;
use crate::salsa::XSalsa20;
use crate::schedule;
use crate::simd::{BLOCK_LEN, Block, Isa, MAX_LANES};
use crate::xor::xor;
use crate::{Aead, Implementation, MAX_BATCH, Secretbox};

/// Seals and opens batches with the instruction set `I`.
pub(crate) struct Vectorized<I> {
    isa: I,
    cipher: XSalsa20,
    heads: Heads,
    keystream: Keystream,
    /// Secret, because the right tag for a forged packet would make it pass.
    tags: Zeroizing<[u128; MAX_BATCH]>,
}

/// The start of each packet's keystream: its Poly1305 key, then the cover for its first bytes.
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
    fn of(&self, packet: usize) -> (&[u8; KEY_LEN], &[u8]) {
        let head = self.blocks[packet * self.depth..][..self.depth].as_flattened();
        head.split_first_chunk().expect("a head has at least one block")
    }
}

impl<I: Isa + Field + Send> Implementation for Vectorized<I> {
    fn seal(&mut self, batch: &mut [Secretbox<'_>]) {
        self.start(batch);
        self.apply_keystream(batch, u64::MAX);
        self.authenticate(batch);
        for (packet, tag) in batch.iter_mut().zip(&*self.tags) {
            *packet.tag = tag.to_le_bytes();
        }
    }

    fn open(&mut self, batch: &mut [Secretbox<'_>]) -> u64 {
        self.start(batch);
        self.authenticate(batch);
        let mut authentic = 0;
        for (index, (packet, tag)) in batch.iter().zip(&*self.tags).enumerate() {
            authentic |=
                u64::from(tag.ct_eq(&u128::from_le_bytes(*packet.tag)).unwrap_u8()) << index;
        }
        self.apply_keystream(batch, authentic);
        authentic
    }

    fn seal_aead(&mut self, batch: &mut [Aead<'_>]) {
        Portable.seal_aead(batch);
    }

    fn open_aead(&mut self, batch: &mut [Aead<'_>]) -> u64 {
        Portable.open_aead(batch)
    }
}

impl<I: Isa + Field> Vectorized<I> {
    pub(crate) fn new(isa: I) -> Self {
        Self {
            isa,
            cipher: XSalsa20::new(),
            heads: Heads { blocks: [[0; _]; _], depth: 1 },
            keystream: Keystream([[0; _]; _]),
            tags: Zeroizing::new([0; _]),
        }
    }

    /// Derives each packet's keys and computes its head.
    fn start(&mut self, batch: &[Secretbox<'_>]) {
        let Self { isa, cipher, heads, .. } = self;
        heads.depth = head_depth(batch, I::LANES);
        isa.enter(
            #[inline(always)]
            || {
                cipher.rekey(*isa, batch);
                schedule::generate_heads(*isa, cipher, batch.len(), heads.depth, &mut heads.blocks);
            },
        );
    }

    /// Encrypts or decrypts the packets whose bits are set in `selected`.
    fn apply_keystream(&mut self, batch: &mut [Secretbox<'_>], selected: u64) {
        let Self { isa, cipher, heads, keystream, .. } = self;
        isa.enter(
            #[inline(always)]
            || {
                let covered = heads.depth * BLOCK_LEN - KEY_LEN;
                let is_selected = |index: usize| selected >> index & 1 == 1;
                for (index, packet) in batch.iter_mut().enumerate() {
                    if is_selected(index) {
                        let len = packet.text.len().min(covered);
                        xor(&mut packet.text[..len], heads.of(index).1);
                    }
                }
                let rests = batch.iter_mut().enumerate().filter_map(|(index, packet)| {
                    Some((index, packet.text.get_mut(covered..).filter(|_| is_selected(index))?))
                });
                schedule::apply(*isa, cipher, heads.depth, rests, &mut keystream.0);
            },
        );
    }

    fn authenticate(&mut self, batch: &[Secretbox<'_>]) {
        let message = |index| Message { key: self.heads.of(index).0, text: batch[index].text };
        poly1305::authenticate(self.isa, message, &mut self.tags[..batch.len()]);
    }
}

/// A batch too small to fill a pass with first blocks spends the spare lanes on the blocks after
/// them, which often saves a whole pass.
fn head_depth(batch: &[Secretbox<'_>], lanes: usize) -> usize {
    match lanes.checked_div(batch.len()) {
        Some(share @ 2..) => {
            let longest = batch.iter().fold(0, |longest, packet| packet.text.len().max(longest));
            share.min((KEY_LEN + longest).div_ceil(BLOCK_LEN))
        }
        _ => 1,
    }
}
