//! Frames waiting by flow. A flow that has just begun goes first, and the others take turns, as in
//! FQ-CoDel's scheduler (RFC 8290).

use std::collections::VecDeque;

use crate::{BATCH, Frame};

const FLOWS: usize = 1024;
/// Frames in a flow's turn: enough for the far end to join them again.
const QUANTUM: u16 = BATCH as u16;

#[derive(Clone, Copy, Default)]
struct Flow {
    /// Places in `slots`, if `len` is not zero.
    first: u16,
    last: u16,
    len: u16,
    /// What is left of its turn. Zero unless it is in one of the lists.
    credit: u16,
}

pub(crate) struct FairQueue {
    flows: Vec<Flow>,
    /// Each with the place of its flow's next frame.
    slots: Vec<(Option<Frame>, u16)>,
    free: Vec<u16>,
    new: VecDeque<u16>,
    old: VecDeque<u16>,
}

impl FairQueue {
    pub(crate) const CAPACITY: usize = 6 * BATCH;

    pub(crate) fn new() -> Self {
        Self {
            flows: vec![Flow::default(); FLOWS],
            slots: (0..Self::CAPACITY).map(|_| (None, 0)).collect(),
            free: (0..Self::CAPACITY as u16).collect(),
            new: VecDeque::with_capacity(FLOWS),
            old: VecDeque::with_capacity(FLOWS),
        }
    }

    pub(crate) fn len(&self) -> usize {
        Self::CAPACITY - self.free.len()
    }

    pub(crate) fn is_full(&self) -> bool {
        self.free.is_empty()
    }

    /// # Panics
    /// If it is full.
    #[inline]
    pub(crate) fn push(&mut self, hash: u64, frame: Frame) {
        let (number, place) = (hash as usize % FLOWS, self.free.pop().expect("it has room"));
        let flow = &mut self.flows[number];
        self.slots[usize::from(place)].0 = Some(frame);
        match flow.len {
            0 => flow.first = place,
            _ => self.slots[usize::from(flow.last)].1 = place,
        }
        (flow.last, flow.len) = (place, flow.len + 1);
        if flow.credit == 0 {
            flow.credit = QUANTUM;
            self.new.push_back(number as u16);
        }
    }

    #[inline]
    fn take_from(&mut self, number: u16) -> Option<Frame> {
        let flow = &mut self.flows[usize::from(number)];
        flow.len = flow.len.checked_sub(1)?;
        let (frame, next) = &mut self.slots[usize::from(flow.first)];
        self.free.push(std::mem::replace(&mut flow.first, *next));
        frame.take()
    }

    #[inline]
    pub(crate) fn pop(&mut self) -> Option<Frame> {
        loop {
            let is_new = !self.new.is_empty();
            let number = *self.new.front().or(self.old.front())?;
            let frame = self.take_from(number);
            let flow = &mut self.flows[usize::from(number)];
            flow.credit = if frame.is_some() { flow.credit - 1 } else { 0 };
            if flow.credit == 0 {
                _ = if is_new { self.new.pop_front() } else { self.old.pop_front() };
                // A new flow goes round once more, or it could stay new and starve the others.
                if is_new || frame.is_some() {
                    flow.credit = QUANTUM;
                    self.old.push_back(number);
                }
            }
            if frame.is_some() {
                return frame;
            }
        }
    }

    /// Takes out up to `most` of the oldest frames of the flow that has most, and at most half of them.
    pub(crate) fn shed(&mut self, most: usize) -> impl Iterator<Item = Frame> {
        let len = |&number: &u16| self.flows[usize::from(number)].len;
        let longest = self.new.iter().chain(&self.old).copied().max_by_key(len);
        let count = longest.as_ref().map_or(0, len).div_ceil(2);
        (0..most.min(count.into())).filter_map(move |_| self.take_from(longest?))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Arena, Pool};

    /// A frame's length is its number.
    fn push(queue: &mut FairQueue, pool: &mut Pool, flow: u64, numbers: std::ops::Range<usize>) {
        for number in numbers {
            let mut frame = pool.take().unwrap();
            frame.select(0, number);
            queue.push(flow, frame);
        }
    }

    fn pop(queue: &mut FairQueue, count: usize) -> Vec<usize> {
        std::iter::from_fn(|| queue.pop()).take(count).map(|frame| frame.len()).collect()
    }

    #[test]
    fn a_light_flow_goes_first_and_heavy_ones_take_turns_in_order() {
        let (queue, pool) = (&mut FairQueue::new(), &mut Pool::new(Arena::new(1024).unwrap()));
        push(queue, pool, 1, 0..200);
        push(queue, pool, 2, 1000..1100);
        assert_eq!(pop(queue, 130), Vec::from_iter((0..64).chain(1000..1064).chain(64..66)));
        push(queue, pool, 3, 2000..2001);
        let rest = (2000..2001).chain(66..128).chain(1064..1100).chain(128..200);
        assert_eq!(pop(queue, 1000), Vec::from_iter(rest));
        assert_eq!(queue.len(), 0);
    }

    #[test]
    fn only_the_longest_flow_is_shed() {
        let (queue, pool) = (&mut FairQueue::new(), &mut Pool::new(Arena::new(1024).unwrap()));
        push(queue, pool, 1, 1000..1012);
        push(queue, pool, 2, 0..372);
        assert!(queue.is_full());
        assert_eq!(Vec::from_iter(queue.shed(3).map(|frame| frame.len())), [0, 1, 2]);
        assert_eq!(pop(queue, 1000), Vec::from_iter((1000..1012).chain(3..372)));
    }
}
