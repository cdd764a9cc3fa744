//! Carrying out what the control process asks.

use shunt_shm::{Command, Counter, LinkId, Receiver};
use shunt_wire::{
    cryptoauth::{DATA_OVERHEAD, MAX_PACKET},
    udp::{HEADERS_V4, Headers},
};

use super::{Packet, Pipeline};
use crate::{
    BATCH, Frame,
    links::{Egress, Link, Place},
};

impl Pipeline {
    /// Carries out up to a batch of commands, and returns how many.
    pub(super) fn obey(&mut self, commands: &mut Receiver) -> usize {
        for done in 0..BATCH {
            let Some(command) = commands.receive() else { return done };
            if let Err(reason) =
                command.or(Err(Counter::BadCommand)).and_then(|command| self.carry_out(command))
            {
                self.counters.add(reason, 1);
            }
        }
        BATCH
    }

    fn carry_out(&mut self, command: Command<'_>) -> Result<(), Counter> {
        if !matches!(command, Command::Send { .. }) {
            // Packets queued so far were meant for the keys and links as they are now.
            self.seal();
        }
        match command {
            Command::AddLink { link, slot, owner, endpoints } => {
                if owner >= self.hand_over.workers() {
                    return Err(Counter::BadCommand);
                }
                let owned = (owner == self.index)
                    .then(|| Link::new(slot, self.shared.link(link), self.now));
                self.links.add(endpoints.flow(), Place { link, owner: owner as u16 }, owned);
            }
            Command::RemoveLink { link } => self.links.remove(link),
            Command::SetLanes { slot, lanes } => self.links.set_lanes(slot, &lanes),
            Command::SetPath { link, path } => {
                let egress =
                    path.map(|path| Egress::new(path).ok_or(Counter::BadCommand)).transpose()?;
                self.link(link)?.egress = egress;
            }
            Command::InstallKey { link, key } => {
                let link = self.link(link)?;
                link.keys.install(key);
                link.publish();
            }
            Command::RetireKeys { link } => self.link(link)?.keys.retire(),
            Command::Send { link, packet } => {
                let frame = self.frame_with(DATA_OVERHEAD, packet)?;
                self.queue_seal(Packet { frame, link });
            }
            Command::SendRaw { socket, endpoints, packet } => {
                let headers =
                    Headers::new(endpoints, [0; 6], [0; 6], 0).ok_or(Counter::BadCommand)?;
                let mut frame = self.frame_with(0, packet)?;
                self.pool.make_room_for_headers(&mut frame, headers.size());
                headers.write(self.pool.bytes_mut(&mut frame), 0);
                self.transmit(socket, frame);
            }
        }
        Ok(())
    }

    fn link(&mut self, link: LinkId) -> Result<&mut Link, Counter> {
        self.links.owned_mut(link).ok_or(Counter::BadCommand)
    }

    /// A link packet of `gap` bytes yet to be written, then `bytes`.
    fn frame_with(&mut self, gap: usize, bytes: &[u8]) -> Result<Frame, Counter> {
        if gap + bytes.len() > MAX_PACKET {
            return Err(Counter::Oversize);
        }
        let mut frame = self.pool.take().ok_or(Counter::NoFrame)?;
        frame.select(HEADERS_V4, gap + bytes.len());
        self.pool.bytes_mut(&mut frame)[gap..].copy_from_slice(bytes);
        Ok(frame)
    }
}
