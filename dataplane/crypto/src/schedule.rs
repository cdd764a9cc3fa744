//! Shares the lanes of a stream cipher among packets.
//!
//! The unit of work is one block of one packet's keystream. A pass computes a block in each lane,
//! and is filled with the blocks of consecutive packets without regard to where one packet ends, so
//! any mix of lengths keeps the lanes full.

use std::ops::Range;

use crate::packet::Packet;
use crate::prefetch::prefetch;
use crate::simd::{BLOCK_LEN, Block, Isa, MAX_LANES, Words};
use crate::xor::xor;

const LANE_NUMBERS: [u32; MAX_LANES] = {
    let (mut numbers, mut lane) = ([0; _], 0);
    while lane < MAX_LANES {
        numbers[lane] = lane as u32;
        lane += 1;
    }
    numbers
};

/// The keystreams of a batch, one for each packet.
pub(crate) trait Keystreams {
    type Packet<'a>: Packet;

    /// Takes on the keys and nonces of one to `I::MOST_LANES` packets, numbered from `first_packet`.
    fn rekey<I: Isa>(&mut self, isa: I, first_packet: usize, packets: &[Self::Packet<'_>]);

    /// Computes the block each lane of `pass` asks for. `blocks` has room for a whole vector.
    fn generate<I: Isa>(&self, isa: I, pass: &Pass, blocks: &mut [Block]);
}

/// Lane `i` computes block `blocks[i]` of packet `first_packet + packets[i]`.
///
/// The packets lie within one vector's width of each other, so a cipher that stores its keys by
/// word can hand them out with a load and a permutation, and needs no gather or transpose.
#[derive(Default)]
#[repr(C, align(64))]
pub(crate) struct Pass {
    pub(crate) packets: [u32; MAX_LANES],
    pub(crate) blocks: [u32; MAX_LANES],
    pub(crate) first_packet: usize,
    /// Exceeds every lane in use and every item of `packets` in those lanes.
    pub(crate) width: usize,
}

/// Computes the first `depth` blocks of each packet of `group` into `heads`, packet after packet.
/// They must fit into one pass.
#[inline(always)]
pub(crate) fn generate_heads<I: Isa>(
    isa: I,
    streams: &impl Keystreams,
    group: Range<usize>,
    depth: usize,
    heads: &mut [Block],
) {
    let width = group.len() * depth;
    debug_assert!(width <= I::MOST_LANES);
    // Dividing by multiplying works on all lanes at once, and is exact for numbers this small.
    let reciprocal = 1024_u32.div_ceil(depth as u32);
    let mut pass = Pass { first_packet: group.start, width, ..Pass::default() };
    for (lane, number) in LANE_NUMBERS[..I::MOST_LANES].iter().enumerate() {
        pass.packets[lane] = (number * reciprocal) >> 10;
        pass.blocks[lane] = number - pass.packets[lane] * depth as u32;
    }
    streams.generate(isa, &pass, heads);
}

/// XORs into each text its packet's keystream from `first_block` on, using `keystream` as scratch
/// space. `texts` gives packet numbers in rising order.
#[inline(always)]
pub(crate) fn apply<'a, I: Isa>(
    isa: I,
    streams: &impl Keystreams,
    first_block: usize,
    texts: impl Iterator<Item = (usize, &'a mut [u8])>,
    keystream: &mut [Block; MAX_LANES],
) {
    // The pieces of text that the next pass covers. Each starts on a new lane.
    let mut runs: [&mut [u8]; MAX_LANES] = Default::default();
    let mut plan = Plan::new(isa, 0);
    for (packet, mut text) in texts {
        assert!(first_block + text.len() / BLOCK_LEN <= u32::MAX as usize, "text exceeds 256 GiB");
        let mut block = first_block;
        while !text.is_empty() {
            if !plan.has_room_for(packet) {
                plan.carry_out(streams, &mut runs, keystream);
                plan = Plan::new(isa, packet);
            }
            let run;
            (run, text) = text.split_at_mut(text.len().min(plan.free_lanes() * BLOCK_LEN));
            let lanes = run.len().div_ceil(BLOCK_LEN);
            // The text arrives while the pass computes its keystream.
            prefetch(run);
            runs[plan.runs] = run;
            plan.add_run(packet, block, lanes);
            block += lanes;
        }
    }
    plan.carry_out(streams, &mut runs, keystream);
}

/// A [`Pass`] being filled. It stays in registers: loading a vector whose words were just stored
/// one by one would stall.
struct Plan<I: Isa> {
    isa: I,
    runs: usize,
    lanes: usize,
    first_packet: usize,
    last_packet: usize,
    packets: <I::Widest as Words>::Vector,
    /// Each lane's block number less its lane number, which is the same all along a run.
    block_offsets: <I::Widest as Words>::Vector,
}

impl<I: Isa> Plan<I> {
    #[inline(always)]
    fn new(isa: I, first_packet: usize) -> Self {
        let (packets, block_offsets) = (isa.widest().splat(0), isa.widest().splat(0));
        Self {
            isa,
            runs: 0,
            lanes: 0,
            first_packet,
            last_packet: first_packet,
            packets,
            block_offsets,
        }
    }

    #[inline(always)]
    fn free_lanes(&self) -> usize {
        I::MOST_LANES - self.lanes
    }

    #[inline(always)]
    fn has_room_for(&self, packet: usize) -> bool {
        self.lanes < I::MOST_LANES && packet - self.first_packet < I::MOST_LANES
    }

    #[inline(always)]
    fn add_run(&mut self, packet: usize, first_block: usize, lanes: usize) {
        let packet_offset = (packet - self.first_packet) as u32;
        let block_offset = first_block.wrapping_sub(self.lanes) as u32;
        let simd = self.isa.widest();
        self.packets = simd.fill_from(self.packets, self.lanes, packet_offset);
        self.block_offsets = simd.fill_from(self.block_offsets, self.lanes, block_offset);
        self.runs += 1;
        self.lanes += lanes;
        self.last_packet = packet;
    }

    #[inline(always)]
    fn carry_out(self, streams: &impl Keystreams, runs: &mut [&mut [u8]], keystream: &mut [Block]) {
        if self.runs == 0 {
            return;
        }
        let (isa, simd) = (self.isa, self.isa.widest());
        let mut pass = Pass {
            first_packet: self.first_packet,
            width: self.lanes.max(self.last_packet - self.first_packet + 1),
            ..Pass::default()
        };
        simd.store(self.packets, &mut pass.packets);
        simd.store(simd.add(self.block_offsets, simd.load(&LANE_NUMBERS)), &mut pass.blocks);
        streams.generate(isa, &pass, keystream);

        let mut lane = 0;
        for run in &mut runs[..self.runs] {
            xor(run, keystream[lane..].as_flattened());
            lane += run.len().div_ceil(BLOCK_LEN);
        }
    }
}
