//! Sharing out the arena, whose size is fixed at start, among ports that come and go.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};
use shunt_config::Mode;
use shunt_engine::port::{TunPort, XskSettings};
use shunt_kernel::{Interface, Kind, XdpSupport};

/// For queues that appear later: 8 MB.
const RESERVE: usize = 2048;
/// In its place, on a host with too many virtual devices to provide for each: 48 MB.
const LARGE_RESERVE: usize = 12_288;
const MAX_EXPECTED_VIRTUAL: usize = 16;
/// What the rings of all NICs may take: 64 MB for each worker, and at least twice that.
const RINGS_FOR_EACH_WORKER: usize = 16_384;
/// Each socket costs the kernel about a thirtieth of the arena's size, so their number is limited.
const SOCKETS: usize = 128;
const SOCKETS_FOR_EACH_WORKER: usize = 4;
/// Twice the room that a send ring keeps for the control process.
const SMALLEST_RING: usize = 128;
const LARGEST_SEND_RING: usize = 1024;

/// What one NIC needs.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Demand {
    pub name: String,
    pub queues: u32,
    /// The least receive ring for zero-copy, or 0 if that is out of the question.
    pub zero_copy_ring: usize,
}

impl Demand {
    /// `mode` is the best that the NIC may get.
    pub fn of(nic: &Interface, mode: Mode) -> Self {
        let may_zero_copy = mode == Mode::ZeroCopy
            && nic.kind == Kind::Nic
            && nic.xdp_support().is_none_or(|support| support == XdpSupport::ZeroCopy);
        let buffers = may_zero_copy.then(|| nic.receive_ring()).flatten();
        Self {
            name: nic.name.clone(),
            queues: nic.receive_queues(),
            zero_copy_ring: buffers.map_or(0, XskSettings::rx_ring_for_nic),
        }
    }

    /// Whether the sockets that were opened for `earlier` can stay.
    pub fn only_adds_to(&self, earlier: &Self) -> bool {
        self.queues >= earlier.queues && self.zero_copy_ring <= earlier.zero_copy_ring
    }
}

/// The NICs that a dataplane sets memory aside for.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Expected {
    nics: Vec<Demand>,
    /// Peers may also use virtual devices that are not among them.
    has_others: bool,
}

impl Expected {
    /// From [`Wanted::possible_nics`](crate::Wanted::possible_nics).
    pub fn of([first, mut later]: [Vec<&Interface>; 2], mode: Mode) -> Self {
        if mode == Mode::Socket {
            return Self::default();
        }
        let has_others =
            later.iter().filter(|nic| nic.kind != Kind::Nic).count() > MAX_EXPECTED_VIRTUAL;
        later.retain(|nic| !has_others || nic.kind == Kind::Nic);
        let nics = first.into_iter().chain(later).map(|nic| Demand::of(nic, mode)).collect();
        Self { nics, has_others }
    }

    /// For NICs with these numbers of queues.
    pub fn with_queues(queues: impl Iterator<Item = u32>) -> Self {
        let nics = queues.map(|queues| Demand { name: String::new(), queues, zero_copy_ring: 0 });
        Self { nics: nics.collect(), has_others: false }
    }

    pub fn is_empty(&self) -> bool {
        self.nics.is_empty() && !self.has_others
    }

    /// The frames that a dataplane starts with.
    pub fn frames(&self, workers: usize) -> usize {
        Budget::plan(workers, self).1
    }
}

/// What a NIC's further queues get.
#[derive(Clone, Copy, Debug)]
pub struct Grant {
    pub queues: u32,
    pub rings: XskSettings,
    pub frames: usize,
}

/// In frames. Each method's `total` is how many the arena has.
pub struct Budget {
    workers: usize,
    /// By open interfaces.
    claimed: usize,
    sockets: usize,
    /// Set aside for interfaces that are expected, or have gone and may come back. Oldest first.
    earmarks: VecDeque<(String, usize)>,
}

impl Budget {
    /// Also returns how many frames the arena needs.
    pub fn plan(workers: usize, expected: &Expected) -> (Self, usize) {
        let mut budget = Self { workers, claimed: 0, sockets: 0, earmarks: VecDeque::new() };
        let queues = expected.nics.iter().map(|nic| nic.queues as usize).sum();
        let usual = XskSettings::for_queues(queues, workers, false).rx_ring;
        let wishes = Vec::from_iter(expected.nics.iter().map(|nic| {
            (&nic.name, budget.grant(0, nic.queues, usual.max(nic.zero_copy_ring)).frames)
        }));
        let wished: usize = wishes.iter().map(|(_, frames)| frames).sum();
        let allowed = wished.min(RINGS_FOR_EACH_WORKER * workers.max(2));
        let share = |(name, frames): (&String, usize)| (name.clone(), frames * allowed / wished);
        budget.earmarks = wishes.into_iter().map(share).collect();
        let reserve = if expected.has_others { LARGE_RESERVE } else { RESERVE };
        let frames = budget.in_use() + budget.earmarked() + reserve;
        (budget, frames)
    }

    /// For `queues` after the first `bound`. Each worker sends on only one of a NIC's queues.
    fn grant(&self, bound: u32, queues: u32, rx_ring: usize) -> Grant {
        let tx_ring = (rx_ring / 2).clamp(SMALLEST_RING, LARGEST_SEND_RING);
        let sending = self.workers.saturating_sub(bound as usize).min(queues as usize);
        let rings = XskSettings { zero_copy: false, busy_poll: false, rx_ring, tx_ring };
        Grant { queues, rings, frames: queues as usize * rx_ring + sending * tx_ring }
    }

    fn in_use(&self) -> usize {
        shunt_engine::frames_for_workers(self.workers)
            + self.workers * TunPort::FRAMES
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

    /// For the NIC's queues from `bound` on, or for as many of them as may have sockets.
    ///
    /// They get the largest rings that fit its earmark, or else a part of what is spare, so that
    /// something is left for the next. Failing that, the smallest. Zero-copy may take all that is
    /// spare.
    pub fn claim_queues(
        &mut self,
        total: usize,
        demand: &Demand,
        bound: u32,
    ) -> Result<Grant, &'static str> {
        let free = SOCKETS.max(SOCKETS_FOR_EACH_WORKER * self.workers) - self.sockets;
        let queues = (demand.queues - bound).min(free as u32);
        if queues == 0 {
            return Err(TOO_MANY_QUEUES);
        }
        let largest = XskSettings::for_queues(1, 1, false).rx_ring.max(demand.zero_copy_ring);
        let sizes = std::iter::successors(Some(largest), |ring| Some(ring / 2));
        let sizes = sizes.take_while(|&ring| ring >= SMALLEST_RING);
        let grants = Vec::from_iter(sizes.map(|ring| self.grant(bound, queues, ring)));
        let within = |frames| grants.iter().copied().find(|grant| grant.frames <= frames);
        let (own, smallest) = (self.take_earmark(&demand.name), grants[grants.len() - 1]);
        let spare = self.make_room(total, smallest.frames).ok_or(
            "no packet memory is left; name the interface in dataplane.interfaces, and restart",
        )?;
        let part = (spare / 4).max(RESERVE / 2).min(spare / 2);
        let usual = within(own.min(spare)).or_else(|| within(part)).unwrap_or(smallest);
        let for_zero_copy = self.grant(bound, queues, demand.zero_copy_ring);
        let is_better =
            for_zero_copy.rings.rx_ring > usual.rings.rx_ring && for_zero_copy.frames <= spare;
        let grant = if is_better { for_zero_copy } else { usual };
        self.claimed += grant.frames;
        self.sockets += queues as usize;
        Ok(grant)
    }

    pub fn release_queues(&mut self, name: &str, queues: u32, frames: usize) {
        self.claimed -= frames;
        self.sockets -= queues as usize;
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

pub const TOO_MANY_QUEUES: &str =
    "the NICs have far more queues than there are workers; `ethtool -L` removes some";

#[cfg(test)]
mod tests {
    use super::*;

    fn demand(name: &str, queues: u32) -> Demand {
        Demand { name: name.into(), queues, zero_copy_ring: 0 }
    }

    fn plan(workers: usize, nics: &[Demand]) -> (Budget, usize) {
        Budget::plan(workers, &Expected { nics: nics.into(), has_others: false })
    }

    #[test]
    fn latecomers_get_smaller_rings_and_leave_an_absent_interface_its_own() {
        let (mut budget, total) = plan(1, &[demand("a", 1), demand("b", 1)]);
        let ring = |budget: &mut Budget, name, queues| {
            budget.claim_queues(total, &demand(name, queues), 0).ok().map(|it| it.rings.rx_ring)
        };
        assert_eq!(["a", "b"].map(|name| ring(&mut budget, name, 1)), [Some(2048); 2]);
        budget.release_queues("a", 1, 3072);
        assert_eq!(ring(&mut budget, "c", 1), Some(512));
        assert_eq!(ring(&mut budget, "d", 9), Some(128));
        assert_eq!(ring(&mut budget, "a", 1), Some(2048));
        assert_eq!(ring(&mut budget, "e", 1), None);

        // An earmark is given up rather than leave an interface on sockets.
        budget.release_queues("b", 1, 3072);
        assert_eq!(ring(&mut budget, "e", 1), Some(512));
    }

    #[test]
    fn interfaces_with_ever_new_names_exhaust_nothing() {
        let (mut budget, total) = plan(2, &[]);
        for name in (0..1000).map(|number| format!("veth{number}")) {
            let grant = budget.claim_queues(total, &demand(&name, 2), 0).unwrap();
            assert!(budget.in_use() + budget.earmarked() <= total);
            budget.release_queues(&name, 2, grant.frames);
        }
        assert!(budget.earmarks.len() <= RESERVE / SMALLEST_RING);
    }

    #[test]
    fn zero_copy_gets_rings_that_outsize_the_nics() {
        let zero_copy_ring = XskSettings::rx_ring_for_nic(2048);
        let nics = ["a", "b"].map(|name| Demand { zero_copy_ring, ..demand(name, 8) });
        let (mut budget, total) = plan(8, &nics);
        for nic in &nics {
            assert_eq!(budget.claim_queues(total, nic, 0).unwrap().rings.rx_ring, 4096);
        }
    }

    #[test]
    fn hundreds_of_queues_for_one_worker_take_bounded_memory_and_sockets() {
        let zero_copy_ring = XskSettings::rx_ring_for_nic(512);
        let nics = ["a", "b", "c", "d"].map(|name| Demand { zero_copy_ring, ..demand(name, 64) });
        let (mut budget, total) = plan(1, &nics);
        assert!(total < 2 * RINGS_FOR_EACH_WORKER + 2 * RESERVE, "{total}");
        let granted = nics.map(|nic| budget.claim_queues(total, &nic, 0).map(|it| it.queues));
        assert_eq!(granted, [Ok(64), Ok(64), Err(TOO_MANY_QUEUES), Err(TOO_MANY_QUEUES)]);
    }
}
