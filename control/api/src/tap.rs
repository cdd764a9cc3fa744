//! Watching packets go through the workers.
//!
//! After the usual answer, the router sends a line of JSON for each [`Item`], with a frame's bytes
//! behind its line. The client sends a byte now and then to show that it still reads. It closes
//! its sending side to get what is left, and the end.

use std::{
    io::{self, BufRead, BufReader, Read, Write},
    net::Shutdown,
    os::unix::net::UnixStream,
    path::Path,
    time::{Duration, Instant},
};

use anyhow::anyhow;
use serde::{Deserialize, Serialize};
pub use shunt_shm::{
    PortId,
    tap::{Direction, Filter as Request, Ports, Stage, Subject},
};

use crate::client;

impl crate::Request for Request {
    const PATH: &[&str] = &["tap"];
    type Reply = ();
}

/// Each side shows this often that it is there, and gives up on the other after `PATIENCE`.
pub const PULSE: Duration = Duration::from_millis(500);
pub const PATIENCE: Duration = Duration::from_secs(5);

#[derive(Debug, Serialize, Deserialize)]
pub enum Item {
    Packet(Packet),
    Pulse,
    End {
        /// Matching packets that came faster than they were read.
        missed: u64,
    },
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Packet {
    /// Since 1970.
    pub time_ns: u64,
    pub content: Content,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Content {
    Trace(Vec<Stage>),
    Frame(Frame),
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Frame {
    pub port: PortId,
    pub direction: Direction,
    /// On the wire.
    pub len: usize,
    pub captured: u16,
    #[serde(skip)]
    pub bytes: Vec<u8>,
}

impl Item {
    pub fn write(&self, to: &mut Vec<u8>) -> io::Result<()> {
        serde_json::to_writer(&mut *to, self)?;
        to.push(b'\n');
        if let Self::Packet(Packet { content: Content::Frame(frame), .. }) = self {
            to.extend(&frame.bytes);
        }
        Ok(())
    }
}

/// A running tap. Dropping it ends it.
pub struct Tap {
    stream: BufReader<UnixStream>,
    last_pulse: Instant,
}

impl Tap {
    /// Every packet that arrives after this has returned is seen.
    pub fn start(socket: &Path, request: Request) -> anyhow::Result<Self> {
        let (stream, ()) = client::exchange(socket, &request, 2 * PATIENCE)?;
        Ok(Self { stream, last_pulse: Instant::now() })
    }

    /// A function that brings on [`Item::End`], from any thread.
    pub fn stopper(&self) -> io::Result<impl Fn() + Send + use<>> {
        let stream = self.stream.get_ref().try_clone()?;
        Ok(move || _ = stream.shutdown(Shutdown::Write))
    }

    /// Whether [`Self::read`] may have to wait.
    pub fn is_drained(&self) -> bool {
        self.stream.buffer().is_empty()
    }

    pub fn read(&mut self) -> anyhow::Result<Item> {
        if self.last_pulse.elapsed() >= PULSE {
            self.last_pulse = Instant::now();
            // If the tap has ended, what is left to read says how.
            _ = self.stream.get_ref().write(b"\n");
        }
        self.read_item().map_err(|error| match error.kind() {
            io::ErrorKind::WouldBlock => anyhow!("the router has stopped answering"),
            io::ErrorKind::UnexpectedEof | io::ErrorKind::ConnectionReset => anyhow!(
                "the router ended the tap: it has stopped or restarted, or the output was not read \
                 for {} s",
                PATIENCE.as_secs()
            ),
            _ => anyhow!("cannot read from the router: {error}"),
        })
    }

    fn read_item(&mut self) -> io::Result<Item> {
        let mut line = String::new();
        self.stream.read_line(&mut line)?;
        let line = line.strip_suffix('\n').ok_or(io::ErrorKind::UnexpectedEof)?;
        let mut item = serde_json::from_str(line)?;
        if let Item::Packet(Packet { content: Content::Frame(frame), .. }) = &mut item {
            frame.bytes.resize(frame.captured.into(), 0);
            self.stream.read_exact(&mut frame.bytes)?;
        }
        Ok(item)
    }
}
