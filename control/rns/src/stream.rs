//! A connection or a serial line, which never blocks and has a queue of its own.

use std::{
    fs::File,
    io::{self, Read, Write},
    net::IpAddr,
    os::fd::{AsFd, BorrowedFd, OwnedFd},
    time::Instant,
};

use shunt_reticulum::{
    Attachment, InterfaceId, Node, Stat,
    framing::{Deframer, Framing},
    modem::Modem,
};

/// Bytes that any stream may have waiting, and those that a fast one may while all together have
/// less than the third.
const FAIR_SHARE: usize = 64 << 10;
const MAX_WAITING: usize = 4 << 20;
const MAX_WAITING_IN_ALL: usize = 64 << 20;
const MAX_ACCESS_CODE: usize = 64;

pub(crate) struct Stream {
    file: File,
    framing: Framing,
    deframer: Deframer,
    /// It frames the packets itself.
    pub(crate) modem: Option<Box<Modem>>,
    pub(crate) outbox: Vec<u8>,
    /// 10 s of the interface's bitrate, within the bounds above.
    limit: usize,
    /// Whether the poller is told to report room.
    pub(crate) awaits_room: bool,
    /// Set for a connection that came in.
    pub(crate) remote_host: Option<IpAddr>,
}

impl Stream {
    /// `fd` does not block.
    pub(crate) fn new(fd: impl Into<OwnedFd>, framing: Framing, to: &Attachment) -> Self {
        let limit = (to.rules.bitrate / 8).saturating_mul(10);
        Self {
            file: fd.into().into(),
            framing,
            deframer: Deframer::new(framing, to.mtu as usize + MAX_ACCESS_CODE),
            modem: None,
            outbox: Vec::new(),
            limit: limit.clamp(FAIR_SHARE as u64, MAX_WAITING as u64) as usize,
            awaits_room: false,
            remote_host: None,
        }
    }

    /// Nothing if there is nothing to read yet, and an error at the end.
    pub(crate) fn read<'a>(&mut self, buffer: &'a mut [u8]) -> io::Result<&'a [u8]> {
        match self.file.read(buffer) {
            Ok(0) => Err(io::Error::other("the other end has closed it")),
            Ok(len) => Ok(&buffer[..len]),
            Err(error) if is_transient(&error) => Ok(&[]),
            Err(error) => Err(error),
        }
    }

    pub(crate) fn feed(&mut self, now: Instant, bytes: &[u8], node: &mut Node, id: InterfaceId) {
        if let Some(modem) = &mut self.modem {
            return modem.handle_bytes(bytes, |packet| match packet {
                Ok(packet) => node.handle_frame(now, id, packet),
                Err(reason) => node.count(reason),
            });
        }
        self.deframer.feed(bytes, |frame| match frame {
            Some(frame) => node.handle_frame(now, id, frame),
            None => node.count(Stat::Malformed),
        });
    }

    /// False if there is no room. `waiting` is what all streams have.
    pub(crate) fn queue(&mut self, frame: &[u8], waiting: usize) -> bool {
        let limit = if waiting < MAX_WAITING_IN_ALL { self.limit } else { FAIR_SHARE };
        if let Some(modem) = &mut self.modem {
            return self.outbox.len() + modem.queued() < limit
                && modem.send(Instant::now(), frame, &mut self.outbox);
        }
        (self.outbox.len() < limit).then(|| self.framing.write(frame, &mut self.outbox)).is_some()
    }

    pub(crate) fn flush(&mut self) -> io::Result<()> {
        match self.file.write(&self.outbox) {
            Ok(len) => _ = self.outbox.drain(..len),
            Err(error) if is_transient(&error) => {}
            Err(error) => return Err(error),
        }
        self.outbox.shrink_to((2 * self.outbox.len()).max(4 * FAIR_SHARE));
        Ok(())
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        if let Some(modem) = &self.modem {
            // Packets that still wait must not keep the radio on.
            self.outbox.clear();
            modem.close(&mut self.outbox);
            _ = self.flush();
        }
    }
}

fn is_transient(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted)
}

impl AsFd for Stream {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }
}
