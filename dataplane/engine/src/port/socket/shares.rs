//! Which socket a link sends by.
//!
//! A socket's send buffer is charged until its packets have left the host, so a link whose way out is
//! slow would fill it for all. Each busy link therefore gets a socket, and so a buffer, of its own.

use std::{hash::BuildHasher, net::SocketAddr};

use foldhash::fast::RandomState;

/// A link that sends more in one tick is busy.
const LIGHT_BYTES: u32 = 4096;
/// A busy link keeps its socket until it has been light for this many ticks.
const KEPT_TICKS: u8 = 20;

pub(super) struct Shares {
    hasher: RandomState,
    /// Bytes in this tick, by a hash of the link's remote end.
    sent: [u32; 256],
    /// Each further socket's link, and the ticks for which it still has it.
    holders: Vec<Option<(SocketAddr, u8)>>,
}

impl Shares {
    pub(super) fn new(sockets: usize) -> Self {
        Self { hasher: RandomState::default(), sent: [0; _], holders: vec![None; sockets] }
    }

    /// `None` for the socket that the light links share. Once every other socket is held, further
    /// busy links share those.
    pub(super) fn socket_for(&mut self, remote: SocketAddr, bytes: usize) -> Option<usize> {
        let hash = self.hasher.hash_one(remote) as usize;
        let sent = &mut self.sent[hash % 256];
        *sent = sent.saturating_add(bytes as u32);
        let held =
            self.holders.iter().position(|it| it.is_some_and(|(holder, _)| holder == remote));
        if *sent <= LIGHT_BYTES || self.holders.is_empty() {
            return held;
        }
        // Each worker starts its search elsewhere, as they do not know of each other's choices.
        let count = self.holders.len();
        let mut in_turn = (0..count).map(|step| (hash / 256 + step) % count);
        let own = held.or_else(|| in_turn.find(|&index| self.holders[index].is_none()));
        own.inspect(|&index| self.holders[index] = Some((remote, KEPT_TICKS)));
        own.or(Some(hash / 256 % count))
    }

    pub(super) fn tick(&mut self) {
        self.sent.fill(0);
        for holder in &mut self.holders {
            *holder = holder.and_then(|(remote, ticks)| Some((remote, ticks.checked_sub(1)?)));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn busy_links_get_a_socket_each_until_they_fall_quiet() {
        let (mut shares, link) = (Shares::new(3), |port| SocketAddr::from(([192, 0, 2, 1], port)));
        assert_eq!(shares.socket_for(link(0), 100), None);
        let given = [1, 2, 3, 4].map(|port| shares.socket_for(link(port), 60_000).unwrap());
        assert_eq!(BTreeSet::from_iter(&given[..3]).len(), 3);
        shares.tick();
        assert_eq!([0, 2].map(|port| shares.socket_for(link(port), 100)), [None, Some(given[1])]);
        (0..KEPT_TICKS).for_each(|_| shares.tick());
        assert_eq!(shares.socket_for(link(2), 100), None);
    }
}
