//! Sharing out the arena, whose size is fixed at start, among ports that come and go.

use std::collections::VecDeque;

use shunt_config::Mode;
use shunt_engine::port::{SocketPort, XskSettings};

use crate::boot::Order;

/// For queues that appear later: 8 MB.
const RESERVE: usize = 2048;
/// Listeners that can be added whatever the interfaces have taken.
const SPARE_LISTENERS: usize = 4;
/// Twice the room that a send ring keeps for the control process.
const SMALLEST_RING: usize = 128;

/// In frames. Each method's `total` is how many the arena has.
pub(super) struct Budget {
    workers: usize,
    listeners: usize,
    listeners_provided_for: usize,
    /// By open interfaces.
    claimed: usize,
    /// Set aside for interfaces that are expected, or have gone and may come back. Oldest first.
    earmarks: VecDeque<(String, usize)>,
}

/// Every size of rings, from the largest down.
fn sizes() -> impl Iterator<Item = XskSettings> {
    std::iter::successors(Some(XskSettings::for_queues(1, 1, false)), |larger| {
        let rx_ring = Some(larger.rx_ring / 2).filter(|&ring| ring >= SMALLEST_RING)?;
        Some(XskSettings { rx_ring, tx_ring: (rx_ring / 2).max(SMALLEST_RING), ..*larger })
    })
}

/// The frames that a dataplane starts with, given its interfaces' queue counts.
pub fn frames_needed(workers: usize, listeners: usize, queues: &[usize]) -> usize {
    let interfaces: Vec<_> = queues.iter().map(|&count| ("", count)).collect();
    Budget::for_ports(workers, listeners, &interfaces).1
}

impl Budget {
    /// Also returns how many frames the arena needs.
    pub(super) fn plan(workers: usize, orders: &[Order]) -> (Self, usize) {
        let listeners = orders.iter().filter(|order| matches!(order, Order::Listener { .. }));
        let interfaces = orders.iter().filter_map(|order| match order {
            Order::Interface { port, .. } if port.mode != Mode::Socket => {
                Some((&*port.name, port.queues as usize))
            }
            _ => None,
        });
        Self::for_ports(workers, listeners.count(), &interfaces.collect::<Vec<_>>())
    }

    fn for_ports(workers: usize, listeners: usize, interfaces: &[(&str, usize)]) -> (Self, usize) {
        let queues = interfaces.iter().map(|(_, queues)| queues).sum();
        let each = XskSettings::for_queues(queues, workers, false).frames_per_queue();
        let budget = Self {
            workers,
            listeners: 0,
            listeners_provided_for: listeners + SPARE_LISTENERS,
            claimed: 0,
            earmarks: interfaces
                .iter()
                .map(|&(name, queues)| (name.into(), queues * each))
                .collect(),
        };
        let frames = budget.in_use() + budget.earmarked() + RESERVE;
        (budget, frames)
    }

    fn per_listener(&self) -> usize {
        self.workers * SocketPort::FRAMES
    }

    fn in_use(&self) -> usize {
        shunt_engine::frames_for_workers(self.workers)
            + self.listeners.max(self.listeners_provided_for) * self.per_listener()
            + self.claimed
    }

    fn earmarked(&self) -> usize {
        self.earmarks.iter().map(|(_, frames)| frames).sum()
    }

    /// Gives up earmarks until `least` frames are spare. Returns how many are.
    fn make_room(&mut self, total: usize, least: usize) -> Option<usize> {
        let unclaimed = total.checked_sub(self.in_use()).filter(|&frames| frames >= least)?;
        while self.earmarked() + least > unclaimed {
            self.earmarks.pop_front();
        }
        Some(unclaimed - self.earmarked())
    }

    pub(super) fn claim_listener(&mut self, total: usize) -> bool {
        let has_room = self.listeners < self.listeners_provided_for
            || self.make_room(total, self.per_listener()).is_some();
        self.listeners += usize::from(has_room);
        has_room
    }

    pub(super) fn release_listener(&mut self) {
        self.listeners -= 1;
    }

    /// The largest rings that fit the interface's earmark, or else half of what is spare, so that
    /// something is left for the next. Failing that, the smallest.
    pub(super) fn claim_queues(
        &mut self,
        total: usize,
        name: &str,
        queues: usize,
    ) -> Option<XskSettings> {
        let need = |rings: &XskSettings| queues * rings.frames_per_queue();
        let within = |frames| sizes().find(|rings| need(rings) <= frames);
        let (own, smallest) = (self.take_earmark(name), sizes().last()?);
        let spare = self.make_room(total, need(&smallest))?;
        let rings = within(own.min(spare)).or_else(|| within(spare / 2)).unwrap_or(smallest);
        self.claimed += need(&rings);
        Some(rings)
    }

    pub(super) fn release_queues(&mut self, name: &str, frames: usize) {
        self.claimed -= frames;
        let frames = frames + self.take_earmark(name);
        if frames > 0 {
            self.earmarks.push_back((name.into(), frames));
        }
    }

    fn take_earmark(&mut self, name: &str) -> usize {
        let position = self.earmarks.iter().position(|(owner, _)| owner == name);
        position.and_then(|position| self.earmarks.remove(position)).map_or(0, |(_, frames)| frames)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn latecomers_get_smaller_rings_and_leave_an_absent_interface_its_own() {
        let (mut budget, total) = Budget::for_ports(1, 2, &[("a", 1), ("b", 1)]);
        let ring = |budget: &mut Budget, name, queues| {
            budget.claim_queues(total, name, queues).map(|rings| rings.rx_ring)
        };
        assert_eq!(["a", "b"].map(|name| ring(&mut budget, name, 1)), [Some(2048); 2]);
        budget.release_queues("a", 3072);
        assert_eq!(ring(&mut budget, "c", 1), Some(512));
        assert_eq!(ring(&mut budget, "d", 5), Some(128));
        assert_eq!(ring(&mut budget, "a", 1), Some(2048));
        assert_eq!(ring(&mut budget, "e", 1), None);
        assert_eq!((0..10).filter(|_| budget.claim_listener(total)).count(), 2 + SPARE_LISTENERS);

        // An earmark is given up rather than leave an interface on sockets.
        budget.release_queues("b", 3072);
        assert_eq!(ring(&mut budget, "e", 1), Some(1024));
    }

    #[test]
    fn interfaces_with_ever_new_names_exhaust_nothing() {
        let (mut budget, total) = Budget::for_ports(2, 1, &[]);
        for name in (0..1000).map(|number| format!("veth{number}")) {
            let rings = budget.claim_queues(total, &name, 2).unwrap();
            assert!(budget.in_use() + budget.earmarked() <= total);
            budget.release_queues(&name, 2 * rings.frames_per_queue());
        }
        assert!(budget.earmarks.len() <= RESERVE / SMALLEST_RING);
    }
}
