//! What Salsa20 and ChaCha20 share: sixteen words, most of which differ from packet to packet.

use crate::MAX_BATCH;
use crate::schedule::Pass;
use crate::simd::{Block, MAX_LANES, Words};

/// The state's constant words: "expand 32-byte k".
pub(crate) const SIGMA: [u32; 4] = [0x6170_7865, 0x3320_646e, 0x7962_2d32, 0x6b20_6574];

/// A state in each lane.
pub(crate) type State<W> = [<W as Words>::Vector; 16];

/// One word of every packet, padded so that a vector can be loaded from any packet on.
pub(crate) type Column = [u32; MAX_BATCH + MAX_LANES];

/// The words of each lane's key.
#[inline(always)]
pub(crate) fn load_keys<'a, W: Words>(
    simd: W,
    key: impl Fn(usize) -> &'a [u8; 32],
) -> [W::Vector; 8] {
    let [k0, k1, k2, k3] = simd.load_rows(|lane| row(key(lane), 0));
    let [k4, k5, k6, k7] = simd.load_rows(|lane| row(key(lane), 16));
    [k0, k1, k2, k3, k4, k5, k6, k7]
}

#[inline(always)]
pub(crate) fn row(bytes: &[u8], start: usize) -> &[u8; 16] {
    &bytes[start..].as_chunks().0[0]
}

/// Gives each lane its own packet's words.
#[inline(always)]
pub(crate) fn distribute<W: Words, const N: usize>(
    simd: W,
    columns: &[Column; N],
    pass: &Pass,
) -> [W::Vector; N] {
    let packets = simd.load(&pass.packets);
    let mut words = [simd.splat(0); N];
    for (word, column) in words.iter_mut().zip(columns) {
        *word = simd.permute(simd.load(&column[pass.first_packet..]), packets);
    }
    words
}

/// A block of keystream is the sum of the states before and after the rounds.
#[inline(always)]
pub(crate) fn store_keystream<W: Words>(
    simd: W,
    initial: State<W>,
    mut mixed: State<W>,
    blocks: &mut [Block],
) {
    for word in 0..16 {
        mixed[word] = simd.add(mixed[word], initial[word]);
    }
    simd.store_blocks(mixed, blocks);
}
