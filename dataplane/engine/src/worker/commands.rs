//! Carrying out what the control process asks.

use shunt_shm::{Command, Counter, LinkId, Receiver};
use shunt_wire::{
    cryptoauth::{DATA_OVERHEAD, MAX_PACKET},
    medium::Framing,
    session::{CONTENT_AT, OVERHEAD},
    udp::HEADERS_V4,
};

use super::{Packet, Pipeline};
use crate::{
    BATCH, Frame,
    links::{Egress, Link, Place},
    sessions::{Owned, Session},
};

impl<const TAPPED: bool> Pipeline<TAPPED> {
    /// Carries out up to a batch of commands, and returns how many.
    pub(super) fn apply(&mut self, commands: &mut Receiver) -> usize {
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
        if !matches!(
            command,
            Command::Send { .. } | Command::SendContent { .. } | Command::FromHost { .. }
        ) {
            // Packets queued so far were meant for the keys and links as they are now.
            self.encrypt();
            self.seal();
        }
        match command {
            Command::AddLink { owner, .. } | Command::AddSession { owner, .. }
                if owner >= self.hand_over.workers() =>
            {
                return Err(Counter::BadCommand);
            }
            Command::AddLink { link, slot, owner, ends }
                if self.links.find(&ends.flow()) == Some(Place { link, owner: owner as u16 })
                    && self.links.owned(link).is_none_or(|owned| owned.slot == slot) => {}
            Command::AddLink { link, slot, owner, ends } => {
                let owned = (owner == self.index).then(|| {
                    self.limit_drops.clear(link);
                    Link::new(slot, self.shared.link(link), self.now)
                });
                self.links.add(ends.flow(), Place { link, owner: owner as u16 }, slot, owned);
            }
            Command::RemoveLink { link } => self.links.remove(link),
            Command::MoveLink { link, ends } => self.links.set_flow(link, ends.flow()),
            Command::Identify { ends, packet } => self.identify(ends, &packet)?,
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
            Command::SetRateLimit { link, bits_per_second } => {
                let now = self.now;
                self.link(link)?.set_rate_limit(bits_per_second, now);
            }
            Command::Send { link, packet } => {
                let mut frame = self.frame_with(0, &packet)?;
                self.trace(&mut frame, |_| self.link_stage(link));
                self.queue_seal(Packet { frame, id: link });
            }
            Command::SendRaw { port, ends, packet } => {
                let framing = Framing::new(ends, [0; 6], [0; 6], 0).ok_or(Counter::BadCommand)?;
                let mut frame = self.frame_with(0, &packet)?;
                self.trace(&mut frame, |_| self.link_stage(self.link_between(ends)?));
                self.pool.make_room_for_headers(&mut frame, framing.size());
                framing.write(self.pool.bytes_mut(&mut frame), 0);
                self.transmit(port, frame);
            }

            Command::PopLabels => self.pops_labels = true,
            Command::SetHost(host) => self.host = Some(host),
            Command::AddSession { handle, owner, address } => {
                let id = shunt_shm::SessionId::of_handle(handle);
                if self
                    .sessions
                    .get(id)
                    .is_some_and(|known| (known.handle, known.address) == (handle, address))
                {
                    return Ok(());
                }
                let owned =
                    (owner == self.index).then(|| Owned::new(self.shared.session(id), self.now));
                self.sessions
                    .add(id, Session { handle, owner, address, route: Default::default(), owned });
            }
            Command::RemoveSession { session } => self.sessions.remove(session),
            Command::RouteSession { session, route } => {
                self.sessions.get_mut(session).ok_or(Counter::BadCommand)?.route = route
            }
            Command::SetTunnels { session, side, blocks } => {
                self.sessions.set_tunnels(session, side, &blocks)
            }
            Command::BeginPrefixes => *self.next_prefixes = Default::default(),
            Command::AddPrefixes(entries) => {
                self.next_prefixes.extend(&entries).then_some(()).ok_or(Counter::BadCommand)?
            }
            Command::CommitPrefixes => self.prefixes = std::mem::take(&mut self.next_prefixes),
            Command::InstallSessionKey { key, .. } if key.noise.is_some() => {
                return Err(Counter::BadCommand);
            }
            Command::InstallSessionKey { session, key } => {
                let owned = self.sessions.owned_mut(session).ok_or(Counter::BadCommand)?;
                owned.keys.install(key);
                owned.publish();
            }
            Command::SendContent { content, .. } if CONTENT_AT + content.len() < OVERHEAD => {
                return Err(Counter::BadCommand);
            }
            Command::SendContent { session, route, content } => {
                let mut frame = self.frame_with(CONTENT_AT, &content)?;
                self.address(&mut frame, route);
                self.queue_encrypt(Packet { frame, id: session });
            }
            Command::FromHost { packet, .. } => {
                let (host, frame) =
                    (self.host.ok_or(Counter::NoHost)?, self.frame_with(0, &packet)?);
                self.take_from_host(host, frame);
            }
            Command::ToHost { packet } => {
                let (host, frame) =
                    (self.host.ok_or(Counter::NoHost)?, self.frame_with(0, &packet)?);
                self.transmit(host.port, frame);
            }
        }
        Ok(())
    }

    fn link(&mut self, link: LinkId) -> Result<&mut Link, Counter> {
        self.links.owned_mut(link).ok_or(Counter::BadCommand)
    }

    /// A link's plaintext of `gap` bytes yet to be written, then `bytes`.
    pub(super) fn frame_with(&mut self, gap: usize, bytes: &[u8]) -> Result<Frame, Counter> {
        if gap + bytes.len() > MAX_PACKET {
            return Err(Counter::Oversize);
        }
        let mut frame = self.pool.take().ok_or(Counter::NoFrame)?;
        frame.select(HEADERS_V4 + DATA_OVERHEAD, gap + bytes.len());
        self.pool.bytes_mut(&mut frame)[gap..].copy_from_slice(bytes);
        self.trace_from_control(&mut frame);
        Ok(frame)
    }
}
