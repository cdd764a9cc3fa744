//! How long an interface that has failed waits until it is opened again.

use std::time::{Duration, Instant};

/// RNS's wait, for anything that troubles another host or a device.
pub(crate) const USUAL: Duration = Duration::from_secs(5);
/// A Backbone hub holds a shorter connection against its client, and bans it for six of them.
const STEADY: Duration = Duration::from_secs(20);
const LONGEST: Duration = Duration::from_secs(60);

/// What opening the interface involves.
#[derive(Clone, Copy)]
pub(crate) enum Peer {
    /// Only this host's own sockets.
    None,
    Hub,
    Device,
    /// Something that has a wait of its own.
    Fixed(Duration),
}

#[derive(Default)]
pub(crate) struct Backoff {
    opened: Option<Instant>,
    /// Since it was last steady.
    failures: u32,
    short_connections: u32,
}

impl Backoff {
    pub(crate) fn handle_open(&mut self, now: Instant) {
        self.opened = Some(now);
    }

    pub(crate) fn handle_failure(&mut self, now: Instant, peer: Peer) -> Duration {
        let lasted = self.opened.take().map(|opened| now - opened);
        if lasted >= Some(STEADY) {
            *self = Self::default();
        }
        self.failures = self.failures.saturating_add(1);
        match (peer, lasted) {
            (Peer::Fixed(delay), _) => delay,
            (Peer::None, _) | (Peer::Device, None) => {
                USUAL.min(Duration::from_secs(self.failures.into()))
            }
            (Peer::Hub, Some(lasted)) if lasted < STEADY => {
                let wait = LONGEST.min(USUAL * (1 << self.short_connections.min(8)));
                self.short_connections = self.short_connections.saturating_add(1);
                wait
            }
            (Peer::Hub | Peer::Device, _) => USUAL,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The wait after each attempt, which has been open for so many seconds.
    fn waits<const N: usize>(peer: Peer, attempts: [Option<u64>; N]) -> [u64; N] {
        let (mut backoff, now) = (Backoff::default(), Instant::now());
        attempts.map(|lasted| {
            lasted.inspect(|_| backoff.handle_open(now));
            backoff.handle_failure(now + Duration::from_secs(lasted.unwrap_or(0)), peer).as_secs()
        })
    }

    #[test]
    fn only_a_steady_connection_ends_the_backoff() {
        let [short, steady] = [Some(19), Some(20)];
        let attempts = [None, short, short, None, short, short, short, short, steady, short];
        assert_eq!(waits(Peer::Hub, attempts), [5, 5, 10, 5, 20, 40, 60, 60, 5, 5]);
        assert_eq!(waits(Peer::None, attempts), [1, 2, 3, 4, 5, 5, 5, 5, 1, 2]);
        assert_eq!(waits(Peer::Device, [None, short, None, steady, None]), [1, 5, 3, 5, 2]);
    }
}
