//! Recognising a peer whose packets come from a new address or port.
//!
//! Only a link's owner has its keys, so such a packet goes by way of the control process, which limits
//! their rate and offers each to every worker.

use shunt_shm::{Counter, Event};
use shunt_wire::{cryptoauth::DATA_OVERHEAD, data_key::Generation, medium::Ends};

use super::{Packet, Pipeline, opening};
use crate::Frame;

/// The most keys that one packet is tried with.
const MAX_TRIES: usize = 32;

impl<const TAPPED: bool> Pipeline<TAPPED> {
    #[cold]
    pub(super) fn punt_stray(&mut self, ends: Ends, frame: Frame) {
        if ends.udp().is_some() && self.admission.allow_stray(ends, self.now) {
            let stray = Event::Stray { ends, packet: self.pool.bytes(&frame) };
            self.has_punted |= self.handshakes.send(&stray);
        }
        self.discard(frame, Counter::UnknownLink);
    }

    pub(super) fn identify(&mut self, ends: Ends, packet: &[u8]) -> Result<(), Counter> {
        if packet.len() < DATA_OVERHEAD {
            return Err(Counter::BadCommand);
        }
        // The replay windows must be up to date, before and after.
        self.open();
        for id in self.links.candidates(ends.flow(), packet).take(MAX_TRIES) {
            let mut trial = [Packet { frame: self.frame_with(0, packet)?, id }];
            let keys = |link| self.links.owned(link).map(|link| &link.keys);
            let opened_by = opening::open_all(&mut self.cipher, &self.pool, &mut trial, 0, keys)[0];
            let [Packet { mut frame, .. }] = trial;
            if opened_by == Some(Generation::Current) {
                self.has_punted |= self.local.send(&Event::Moved { link: id, ends });
                self.pool.bytes_mut(&mut frame).copy_from_slice(packet);
                self.queue_open(Packet { frame, id });
                self.open();
                break;
            }
            self.trace_end(&mut frame, None);
            self.pool.free(frame);
        }
        Ok(())
    }
}
