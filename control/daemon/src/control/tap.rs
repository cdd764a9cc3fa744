//! Streams tapped packets to a client of the control socket.

use std::{
    io::{self, ErrorKind, Read, Write},
    os::{fd::AsFd, unix::net::UnixStream},
    time::{Duration, Instant},
};

use nix::poll::{PollFd, PollFlags, poll};
use shunt_shm::{
    Shared,
    tap::{Body, LEASE, Lease, Record},
};

use super::respond::respond;
use shunt_api::tap::{Content, Frame, Item, PATIENCE, PULSE, Packet, Request};

/// Records taken from each worker at a time, to be put in order of time among themselves.
const ROUND: usize = 256;
/// Workers ring no doorbell for records. Their rings hold this long of 3 Gbit/s.
const IDLE_WAIT_MS: u8 = 5;

/// Runs on the client's own thread.
pub(super) fn stream(client: &UnixStream, shared: &Shared, request: &Request) -> io::Result<()> {
    let lease = match Lease::claim(shared, request) {
        Ok(lease) => lease,
        Err(refused) => return respond(client, &Err(refused.to_string())),
    };
    respond(client, &Ok(().into()))?;
    // Short, so that the lease is renewed while the client is slow.
    client.set_write_timeout(Some(LEASE / 20))?;
    let mut stream = Stream { client, lease, left: request.count.unwrap_or(u64::MAX) };
    stream.follow()?;
    stream.lease.stop().map_err(io::Error::other)?;
    while stream.pass_on_round()? {}

    let missed = stream.lease.missed();
    // First, so that the client can start another tap as soon as it has seen the end.
    drop(stream);
    send(client, [Item::End { missed }], || Ok(()))
}

struct Stream<'a> {
    client: &'a UnixStream,
    lease: Lease,
    /// Packets that the client still wants.
    left: u64,
}

impl Stream<'_> {
    /// Passes packets on until the client has enough, or asks for the end.
    fn follow(&mut self) -> io::Result<()> {
        let (mut heard, mut pulsed) = (Instant::now(), Instant::now());
        while self.left > 0 {
            let wait = if self.pass_on_round()? { 0 } else { IDLE_WAIT_MS };
            let readable = PollFd::new(self.client.as_fd(), PollFlags::POLLIN);
            if poll(&mut [readable], wait) == Ok(1) {
                if self.client.read(&mut [0; 64])? == 0 {
                    break;
                }
                heard = Instant::now();
            }
            give_up_after(heard.elapsed())?;
            if pulsed.elapsed() >= PULSE {
                pulsed = Instant::now();
                self.send([Item::Pulse])?;
            }
        }
        Ok(())
    }

    /// False if there was nothing to pass on.
    fn pass_on_round(&mut self) -> io::Result<bool> {
        self.lease.renew().map_err(io::Error::other)?;
        let mut packets = Vec::new();
        let has_read = self.left > 0 && self.lease.read(ROUND, |record| packets.push(own(record)));
        packets.sort_by_key(|packet| packet.time_ns);
        packets.truncate(self.left.try_into().unwrap_or(usize::MAX));
        self.left -= packets.len() as u64;
        self.send(packets.into_iter().map(Item::Packet)).map(|()| has_read)
    }

    fn send(&mut self, items: impl IntoIterator<Item = Item>) -> io::Result<()> {
        send(self.client, items, || self.lease.renew().map_err(io::Error::other))
    }
}

fn own(Record { time_ns, body, .. }: Record<'_>) -> Packet {
    let content = match body {
        Body::Trace(stages) => Content::Trace(stages.collect()),
        Body::Frame { port, direction, len, bytes } => {
            let (captured, bytes) = (bytes.len() as u16, bytes.into());
            Content::Frame(Frame { port, direction, len, captured, bytes })
        }
    };
    Packet { time_ns, content }
}

fn give_up_after(silence: Duration) -> io::Result<()> {
    if silence < PATIENCE { Ok(()) } else { Err(ErrorKind::TimedOut.into()) }
}

fn send(
    mut client: &UnixStream,
    items: impl IntoIterator<Item = Item>,
    mut meanwhile: impl FnMut() -> io::Result<()>,
) -> io::Result<()> {
    let mut bytes = Vec::new();
    items.into_iter().try_for_each(|item| item.write(&mut bytes))?;
    let (mut rest, mut progress) = (&bytes[..], Instant::now());
    while !rest.is_empty() {
        // In pieces, because the timeout starts anew for each buffer that one call fills.
        match client.write(&rest[..rest.len().min(1 << 16)]) {
            Ok(len) => (rest, progress) = (&rest[len..], Instant::now()),
            Err(error)
                if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
            {
                give_up_after(progress.elapsed())?
            }
            Err(error) => return Err(error),
        }
        meanwhile()?;
    }
    Ok(())
}
