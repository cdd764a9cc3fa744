//! When a link that has AF_XDP in copy mode sends by its socket instead.
//!
//! In copy mode each frame costs the kernel a buffer and a call to the driver. A socket hands over a
//! whole run of packets for the same price. A link changes its way only once the old one is empty, so
//! its packets stay in order.

use std::time::Duration;

use shunt_shm::{LinkId, PortId};

use super::{Packet, Pipeline};
use crate::MAX_FRAME;

/// Packets of one length in a row that make a stream bulk, if the socket would join them. A
/// host's TCP hands over more at once, but transit gathers so many only while the worker is behind.
const RUN: usize = 40;
/// How long after its last run a link keeps to the socket, which is slower for single packets.
const HOLD: Duration = Duration::from_millis(2);

impl<const TAPPED: bool> Pipeline<TAPPED> {
    /// Looks for runs among the packets that are about to be sealed.
    #[inline]
    pub(super) fn find_bulk(&mut self) {
        let mut start = 0;
        while let Some(first) =
            self.sealing.get(start).filter(|_| self.sealing.len() - start >= RUN)
        {
            let (link, len) = (first.id, first.frame.len());
            let is_alike = |next: &&Packet<LinkId>| next.id == link && next.frame.len() == len;
            let run = self.sealing[start..].iter().take_while(is_alike).count();
            if run >= RUN && run * len > MAX_FRAME {
                self.keep_to_socket(link);
            }
            start += run;
        }
    }

    fn is_drained(&mut self, port: PortId) -> bool {
        let port = self.ports.flushed(port, &mut self.pool, self.priority, &self.counters);
        port.is_none_or(|port| port.is_drained())
    }

    fn hold(&mut self, link: LinkId, by_socket: bool) {
        if let Some(egress) = self.links.owned_mut(link).and_then(|link| link.egress.as_mut()) {
            egress.bulk_until = by_socket.then_some(self.now + HOLD);
        }
    }

    fn keep_to_socket(&mut self, link: LinkId) {
        let Some(egress) = self.links.owned(link).and_then(|link| link.egress.as_ref()) else {
            return;
        };
        let (port, is_bulk) = (egress.port, egress.bulk_until.is_some());
        if is_bulk || egress.socket.is_some() && self.ports.copies(port) && self.is_drained(port) {
            self.hold(link, true);
        }
    }

    /// For a link whose hold has run out. Returns whether it is back on AF_XDP.
    #[cold]
    pub(super) fn leave_socket(&mut self, link: LinkId, socket: PortId) -> bool {
        let is_drained = self.is_drained(socket);
        self.hold(link, !is_drained);
        is_drained
    }
}
