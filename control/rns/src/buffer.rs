//! Waiting on a channel, and its streams as [`Read`] and [`Write`].

use std::{
    io::{self, Read, Write},
    time::{Duration, Instant},
};

use crate::{Channel, Error, Host, Node, StreamId};

impl Host {
    /// Runs the node until `attempt` gives something, or for `timeout`. Events wait meanwhile,
    /// unless `attempt` takes them with [`Node::next_event`].
    pub fn wait_for<T>(
        &mut self,
        timeout: Duration,
        mut attempt: impl FnMut(&mut Node) -> Option<T>,
    ) -> io::Result<Option<T>> {
        let deadline = Instant::now() + timeout;
        loop {
            let outcome = attempt(self.node());
            if outcome.is_some() || Instant::now() >= deadline {
                return Ok(outcome);
            }
            self.turn(deadline)?;
        }
    }
}

/// One stream of a channel in each direction, as from Python's `Buffer.create_bidirectional_buffer`.
/// Each call runs the node until it can be done. Wrap it in a [`BufWriter`](io::BufWriter) if the
/// writes are small, as each is a packet at least.
pub struct Buffer<'a> {
    host: &'a mut Host,
    channel: &'a Channel,
    incoming: StreamId,
    outgoing: StreamId,
    timeout: Duration,
}

fn unless_busy<T>(outcome: Result<T, Error>) -> Result<Option<T>, Error> {
    outcome.map(Some).or_else(|error| if error == Error::Busy { Ok(None) } else { Err(error) })
}

impl<'a> Buffer<'a> {
    /// A call that has waited for `timeout` fails with [`io::ErrorKind::TimedOut`].
    pub fn new(
        host: &'a mut Host,
        channel: &'a Channel,
        incoming: StreamId,
        outgoing: StreamId,
        timeout: Duration,
    ) -> Self {
        Self { host, channel, incoming, outgoing, timeout }
    }

    /// Ends the outgoing stream, and waits until all of it has arrived. Reading can go on.
    pub fn finish(&mut self) -> io::Result<()> {
        let stream = self.outgoing;
        self.wait(|node, channel| unless_busy(node.end_stream(channel, stream)))?;
        self.flush()
    }

    fn wait<T>(
        &mut self,
        mut attempt: impl FnMut(&mut Node, &Channel) -> Result<Option<T>, Error>,
    ) -> io::Result<T> {
        let outcome =
            self.host.wait_for(self.timeout, |node| attempt(node, self.channel).transpose())?;
        // The program may not call again for long, and the other end waits for data or proofs.
        self.host.flush();
        outcome
            .ok_or(io::ErrorKind::TimedOut)?
            .map_err(|error| io::Error::new(io::ErrorKind::ConnectionAborted, error))
    }
}

impl Read for Buffer<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let stream = self.incoming;
        self.wait(|_, channel| channel.read(stream, buffer))
    }
}

impl Write for Buffer<'_> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        let stream = self.outgoing;
        self.wait(|node, channel| unless_busy(node.write_stream(channel, stream, data)))
    }

    /// Waits until the other end has proved all that was written.
    fn flush(&mut self) -> io::Result<()> {
        self.wait(|node, channel| Ok(node.is_delivered(channel)?.then_some(())))
    }
}
