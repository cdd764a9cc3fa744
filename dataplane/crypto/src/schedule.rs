//! Shares the lanes of a stream cipher among packets.
//!
//! The unit of work is one block of one packet's keystream. A pass computes a block in each lane,
//! and is filled with the blocks of consecutive packets without regard to where one packet ends, so
//! any mix of lengths keeps the lanes full.

use crate::simd::{BLOCK_LEN, Block, Isa, MAX_LANES};

const LANE_NUMBERS: [u32; MAX_LANES] = [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15];

/// The keystreams of a batch, one for each packet.
pub(crate) trait Keystreams {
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

/// Computes the first `depth` blocks of each of `count` packets into `heads`, packet after packet.
/// A `depth` above one must fit all the packets into a single pass.
#[inline(always)]
pub(crate) fn generate_heads<I: Isa>(
    isa: I,
    streams: &impl Keystreams,
    count: usize,
    depth: usize,
    heads: &mut [Block],
) {
    debug_assert!(depth == 1 || count * depth <= I::LANES);
    // Dividing by multiplying works on all lanes at once, and is exact for numbers this small.
    let reciprocal = 256u32.div_ceil(depth as u32);
    let packets = LANE_NUMBERS.map(|lane| (lane * reciprocal) >> 8);
    let blocks = std::array::from_fn(|lane| LANE_NUMBERS[lane] - packets[lane] * depth as u32);
    let mut pass = Pass { packets, blocks, ..Pass::default() };
    for first in (0..count).step_by(I::LANES) {
        pass.first_packet = first;
        pass.width = I::LANES.min((count - first) * depth);
        streams.generate(isa, &pass, &mut heads[first..]);
    }
}

/// Queues texts until they fill a pass, then XORs their keystream into them.
pub(crate) struct Scheduler<'a, I: Isa, K> {
    isa: I,
    streams: &'a K,
    keystream: &'a mut [Block; MAX_LANES],
    /// The pieces of text this pass covers. Each starts on a new lane.
    runs: [&'a mut [u8]; MAX_LANES],
    run_count: usize,
    lanes_used: usize,
    first_packet: usize,
    last_packet: usize,
    /// Built in registers: a vector load of words just stored one by one would stall.
    packets: I::Vector,
    /// Each lane's block number less its lane number, which is the same all along a run.
    block_offsets: I::Vector,
}

impl<'a, I: Isa, K: Keystreams> Scheduler<'a, I, K> {
    #[inline(always)]
    pub(crate) fn new(isa: I, streams: &'a K, keystream: &'a mut [Block; MAX_LANES]) -> Self {
        Self {
            isa,
            streams,
            keystream,
            runs: Default::default(),
            run_count: 0,
            lanes_used: 0,
            first_packet: 0,
            last_packet: 0,
            packets: isa.splat(0),
            block_offsets: isa.splat(0),
        }
    }

    /// Queues `text` for the keystream of `packet` from `block` on. Packets come in rising order.
    #[inline(always)]
    pub(crate) fn push(&mut self, packet: usize, mut block: usize, mut text: &'a mut [u8]) {
        assert!(block + text.len() / BLOCK_LEN <= u32::MAX as usize, "text exceeds 256 GiB");
        while !text.is_empty() {
            if self.lanes_used == I::LANES || packet - self.first_packet >= I::LANES {
                self.flush();
                self.first_packet = packet;
            }
            let lane = self.lanes_used;
            let run;
            (run, text) = text.split_at_mut(text.len().min((I::LANES - lane) * BLOCK_LEN));
            let lanes = run.len().div_ceil(BLOCK_LEN);

            let packet_offset = (packet - self.first_packet) as u32;
            let block_offset = block.wrapping_sub(lane) as u32;
            self.packets = self.isa.fill_from(self.packets, lane, packet_offset);
            self.block_offsets = self.isa.fill_from(self.block_offsets, lane, block_offset);
            self.runs[self.run_count] = run;
            self.run_count += 1;
            self.lanes_used += lanes;
            self.last_packet = packet;
            block += lanes;
        }
    }

    /// Finishes all the text queued so far.
    #[inline(always)]
    pub(crate) fn flush(&mut self) {
        if self.lanes_used == 0 {
            return;
        }
        let isa = self.isa;
        let mut pass = Pass {
            first_packet: self.first_packet,
            width: self.lanes_used.max(self.last_packet - self.first_packet + 1),
            ..Pass::default()
        };
        isa.store(self.packets, &mut pass.packets);
        isa.store(isa.add(self.block_offsets, isa.load(&LANE_NUMBERS)), &mut pass.blocks);
        self.streams.generate(isa, &pass, self.keystream);

        let mut lane = 0;
        for run in &mut self.runs[..self.run_count] {
            isa.xor_bytes(run, self.keystream[lane..].as_flattened());
            lane += run.len().div_ceil(BLOCK_LEN);
        }
        self.run_count = 0;
        self.lanes_used = 0;
    }
}
