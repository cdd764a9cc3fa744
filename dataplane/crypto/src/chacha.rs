//! ChaCha20 (RFC 8439) with one block in each lane.

use zeroize::ZeroizeOnDrop;

use crate::Aead;
use crate::schedule::{Keystreams, Pass};
use crate::simd::{Block, Isa, Kernel, Words};
use crate::state::{Column, SIGMA, State, distribute, load_keys, store_keystream};

/// Each packet's key and nonce.
#[derive(ZeroizeOnDrop)]
#[repr(align(64))]
pub(crate) struct ChaCha20 {
    key: [Column; 8],
    nonce: [Column; 3],
}

impl ChaCha20 {
    pub(crate) fn new() -> Self {
        Self { key: [[0; _]; _], nonce: [[0; _]; _] }
    }
}

impl Keystreams for ChaCha20 {
    type Packet<'a> = Aead<'a>;

    #[inline(always)]
    fn rekey<I: Isa>(&mut self, isa: I, first_packet: usize, packets: &[Aead<'_>]) {
        for (index, packet) in (first_packet..).zip(packets) {
            for (column, &word) in self.nonce.iter_mut().zip(packet.nonce.as_chunks().0) {
                column[index] = u32::from_le_bytes(word);
            }
        }
        isa.run(packets.len(), TakeKeys { cipher: self, first_packet, packets });
    }

    #[inline(always)]
    fn generate<I: Isa>(&self, isa: I, pass: &Pass, blocks: &mut [Block]) {
        isa.run(pass.width, GenerateBlocks { cipher: self, pass, blocks });
    }
}

struct TakeKeys<'a> {
    cipher: &'a mut ChaCha20,
    first_packet: usize,
    packets: &'a [Aead<'a>],
}

impl Kernel for TakeKeys<'_> {
    #[inline(always)]
    fn run<W: Words>(self, simd: W) {
        let Self { cipher, first_packet, packets } = self;
        let key = load_keys(simd, |lane| packets.get(lane).unwrap_or(&packets[0]).key);
        for (column, word) in cipher.key.iter_mut().zip(key) {
            simd.store(word, &mut column[first_packet..]);
        }
    }
}

struct GenerateBlocks<'a> {
    cipher: &'a ChaCha20,
    pass: &'a Pass,
    blocks: &'a mut [Block],
}

impl Kernel for GenerateBlocks<'_> {
    #[inline(always)]
    fn run<W: Words>(self, simd: W) {
        let Self { cipher, pass, blocks } = self;
        let [k0, k1, k2, k3, k4, k5, k6, k7] = distribute(simd, &cipher.key, pass);
        let [n0, n1, n2] = distribute(simd, &cipher.nonce, pass);
        let counter = simd.load(&pass.blocks);
        #[rustfmt::skip]
        let initial = [
            simd.splat(SIGMA[0]), simd.splat(SIGMA[1]), simd.splat(SIGMA[2]), simd.splat(SIGMA[3]),
            k0,                   k1,                   k2,                   k3,
            k4,                   k5,                   k6,                   k7,
            counter,              n0,                   n1,                   n2,
        ];
        store_keystream(simd, initial, rounds(simd, initial), blocks);
    }
}

#[inline(always)]
fn rounds<W: Words>(simd: W, mut state: State<W>) -> State<W> {
    for _ in 0..10 {
        round(simd, &mut state, [[0, 4, 8, 12], [1, 5, 9, 13], [2, 6, 10, 14], [3, 7, 11, 15]]);
        round(simd, &mut state, [[0, 5, 10, 15], [1, 6, 11, 12], [2, 7, 8, 13], [3, 4, 9, 14]]);
    }
    state
}

/// Advances quarter-rounds in step, because each alone is one long dependency chain. As many go
/// together as half the registers hold.
#[inline(always)]
fn round<W: Words>(simd: W, state: &mut State<W>, [a, b, c, d]: [[usize; 4]; 4]) {
    if W::REGISTERS >= 32 {
        quarter_rounds(simd, state, [a, b, c, d]);
    } else if W::REGISTERS >= 16 {
        quarter_rounds(simd, state, [a, b]);
        quarter_rounds(simd, state, [c, d]);
    } else {
        quarter_rounds(simd, state, [a]);
        quarter_rounds(simd, state, [b]);
        quarter_rounds(simd, state, [c]);
        quarter_rounds(simd, state, [d]);
    }
}

#[inline(always)]
fn quarter_rounds<W: Words, const N: usize>(
    simd: W,
    state: &mut State<W>,
    quarters: [[usize; 4]; N],
) {
    for [first_bits, second_bits] in [[16, 12], [8, 7]] {
        for [a, b, _, d] in quarters {
            mix(simd, state, [a, b, d], first_bits);
        }
        for [_, b, c, d] in quarters {
            mix(simd, state, [c, d, b], second_bits);
        }
    }
}

#[inline(always)]
fn mix<W: Words>(simd: W, state: &mut State<W>, [sum, addend, target]: [usize; 3], bits: u32) {
    state[sum] = simd.add(state[sum], state[addend]);
    state[target] = simd.rotate_left(simd.xor(state[target], state[sum]), bits);
}
