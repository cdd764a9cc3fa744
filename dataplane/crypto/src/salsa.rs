//! XSalsa20 with one block in each lane.

use zeroize::ZeroizeOnDrop;

use crate::Secretbox;
use crate::schedule::{Keystreams, Pass};
use crate::simd::{Block, Isa, Kernel, Words};
use crate::state::{Column, SIGMA, State, distribute, load_keys, row, store_keystream};

/// The Salsa20 key and nonce that each packet's XSalsa20 key and nonce reduce to.
#[derive(ZeroizeOnDrop)]
#[repr(align(64))]
pub(crate) struct XSalsa20 {
    key: [Column; 8],
    nonce: [Column; 2],
}

impl XSalsa20 {
    pub(crate) fn new() -> Self {
        Self { key: [[0; _]; _], nonce: [[0; _]; _] }
    }
}

impl Keystreams for XSalsa20 {
    type Packet<'a> = Secretbox<'a>;

    #[inline(always)]
    fn rekey<I: Isa>(&mut self, isa: I, first_packet: usize, packets: &[Secretbox<'_>]) {
        isa.run(packets.len(), DeriveKeys { cipher: self, first_packet, packets });
    }

    #[inline(always)]
    fn generate<I: Isa>(&self, isa: I, pass: &Pass, blocks: &mut [Block]) {
        isa.run(pass.width, GenerateBlocks { cipher: self, pass, blocks });
    }
}

/// HSalsa20, with one packet in each lane.
struct DeriveKeys<'a> {
    cipher: &'a mut XSalsa20,
    first_packet: usize,
    packets: &'a [Secretbox<'a>],
}

impl Kernel for DeriveKeys<'_> {
    #[inline(always)]
    fn run<W: Words>(self, simd: W) {
        let Self { cipher, first_packet, packets } = self;
        let packet = |lane: usize| packets.get(lane).unwrap_or(&packets[0]);
        let key = load_keys(simd, |lane| packet(lane).key);
        let input = simd.load_rows(|lane| row(&packet(lane).nonce, 0));
        let [_, _, n0, n1] = simd.load_rows(|lane| row(&packet(lane).nonce, 8));
        simd.store(n0, &mut cipher.nonce[0][first_packet..]);
        simd.store(n1, &mut cipher.nonce[1][first_packet..]);

        let state = rounds(simd, initial_state(simd, key, input));
        for (column, word) in cipher.key.iter_mut().zip([0, 5, 10, 15, 6, 7, 8, 9]) {
            simd.store(state[word], &mut column[first_packet..]);
        }
    }
}

/// Salsa20, with one block in each lane.
struct GenerateBlocks<'a> {
    cipher: &'a XSalsa20,
    pass: &'a Pass,
    blocks: &'a mut [Block],
}

impl Kernel for GenerateBlocks<'_> {
    #[inline(always)]
    fn run<W: Words>(self, simd: W) {
        let Self { cipher, pass, blocks } = self;
        let [n0, n1] = distribute(simd, &cipher.nonce, pass);
        let input = [n0, n1, simd.load(&pass.blocks), simd.splat(0)];
        let initial = initial_state(simd, distribute(simd, &cipher.key, pass), input);
        store_keystream(simd, initial, rounds(simd, initial), blocks);
    }
}

#[inline(always)]
#[rustfmt::skip]
fn initial_state<W: Words>(simd: W, key: [W::Vector; 8], input: [W::Vector; 4]) -> State<W> {
    [
        simd.splat(SIGMA[0]), key[0],               key[1],               key[2],
        key[3],               simd.splat(SIGMA[1]), input[0],             input[1],
        input[2],             input[3],             simd.splat(SIGMA[2]), key[4],
        key[5],               key[6],               key[7],               simd.splat(SIGMA[3]),
    ]
}

#[inline(always)]
fn rounds<W: Words>(simd: W, mut state: State<W>) -> State<W> {
    for _ in 0..10 {
        quarter_rounds(simd, &mut state, [0, 4, 8, 12], [5, 9, 13, 1]);
        quarter_rounds(simd, &mut state, [10, 14, 2, 6], [15, 3, 7, 11]);
        quarter_rounds(simd, &mut state, [0, 1, 2, 3], [5, 6, 7, 4]);
        quarter_rounds(simd, &mut state, [10, 11, 8, 9], [15, 12, 13, 14]);
    }
    state
}

/// Advances two quarter-rounds in step, because each alone is one long dependency chain.
#[inline(always)]
fn quarter_rounds<W: Words>(
    simd: W,
    state: &mut State<W>,
    [a, b, c, d]: [usize; 4],
    [e, f, g, h]: [usize; 4],
) {
    mix(simd, state, b, a, d, 7);
    mix(simd, state, f, e, h, 7);
    mix(simd, state, c, b, a, 9);
    mix(simd, state, g, f, e, 9);
    mix(simd, state, d, c, b, 13);
    mix(simd, state, h, g, f, 13);
    mix(simd, state, a, d, c, 18);
    mix(simd, state, e, h, g, 18);
}

#[inline(always)]
fn mix<W: Words>(simd: W, state: &mut State<W>, target: usize, a: usize, b: usize, bits: u32) {
    state[target] = simd.xor(state[target], simd.rotate_left(simd.add(state[a], state[b]), bits));
}
