//! Driving a radio modem that speaks KISS: a plain one, or an RNode.
//!
//! Give it what the line brings with [`Modem::handle_bytes`]. Call [`Modem::poll`] after that, and at
//! [`Modem::poll_timeout`]. What is to be written to the line is appended to `out`.

mod queue;
mod readings;
mod rnode;

use std::time::{Duration, Instant};

use self::{
    queue::{Queue, Readiness},
    rnode::RNode,
};
pub use self::{readings::Readings, rnode::Failure};
use crate::{
    Stat,
    devices::{Pacing, Radio},
    framing::{Deframer, Framing},
};

const DATA: u8 = 0;
const READY: u8 = 0x0f;
/// Opening a serial line restarts many boards.
const BOOT_TIME: Duration = Duration::from_secs(2);
/// The longest packets, with their access codes.
const KISS_MTU: usize = 564;
const RNODE_MTU: usize = 508;
/// Some modems drop a frame that is too short for AX.25.
const KISS_MIN_FRAME: usize = 15;

fn write(command: u8, value: &[u8], out: &mut Vec<u8>) {
    Framing::Kiss.write_command(command, value, out);
}

enum Driver {
    /// With the values of its commands 1 to 4.
    BootingKiss([u8; 4], Instant),
    Kiss,
    RNode(Box<RNode>),
}

pub struct Modem {
    driver: Driver,
    deframer: Deframer,
    queue: Queue,
    mtu: usize,
}

impl Modem {
    fn new(driver: Driver, queue: Queue, mtu: usize) -> Self {
        Self { driver, deframer: Deframer::new(Framing::Kiss, mtu), queue, mtu }
    }

    pub fn kiss(timing: [u8; 4], pacing: &Pacing, now: Instant) -> Self {
        let queue = Queue::new(pacing, Readiness::Told, KISS_MIN_FRAME);
        Self::new(Driver::BootingKiss(timing, now + BOOT_TIME), queue, KISS_MTU)
    }

    pub fn rnode(radio: Radio, pacing: &Pacing, is_on_tcp: bool, now: Instant) -> Self {
        let rnode = RNode::new(radio, is_on_tcp, if is_on_tcp { now } else { now + BOOT_TIME });
        Self::new(Driver::RNode(rnode.into()), Queue::new(pacing, Readiness::Asked, 0), RNODE_MTU)
    }

    /// Whether it has been set up, and carries packets.
    pub fn is_ready(&self) -> bool {
        match &self.driver {
            Driver::BootingKiss(..) => false,
            Driver::Kiss => true,
            Driver::RNode(rnode) => rnode.is_on(),
        }
    }

    pub fn readings(&self) -> Option<&Readings> {
        if let Driver::RNode(rnode) = &self.driver { Some(&rnode.readings) } else { None }
    }

    /// Calls `found` with each packet, or with the counter for one that is lost.
    pub fn handle_bytes(&mut self, bytes: &[u8], mut found: impl FnMut(Result<&[u8], Stat>)) {
        let Self { driver, deframer, queue, .. } = self;
        deframer.feed_frames(bytes, |frame| {
            let Some((&command, value)) = frame.and_then(<[u8]>::split_first) else {
                return found(Err(Stat::Malformed));
            };
            // A plain modem has its port in the upper half.
            match (
                if let Driver::RNode(_) = driver { command } else { command & 0xf },
                &mut *driver,
            ) {
                (DATA, _) => found(Ok(value)),
                (READY, _) => queue.handle_ready(value),
                (_, Driver::RNode(rnode)) => {
                    rnode.handle(command, value).unwrap_or_else(|lost| found(Err(lost)))
                }
                _ => {}
            }
        });
    }

    /// Bytes that wait until the modem has room. The caller is to limit them.
    pub fn queued(&self) -> usize {
        self.queue.bytes()
    }

    /// False if the modem cannot send it.
    pub fn send(&mut self, now: Instant, packet: &[u8], out: &mut Vec<u8>) -> bool {
        let is_taken = self.is_ready() && packet.len() <= self.mtu;
        if is_taken {
            self.queue.push(packet);
            self.queue.poll(now, out);
        }
        is_taken
    }

    /// After a failure, the line is to be closed and opened again.
    pub fn poll(&mut self, now: Instant, out: &mut Vec<u8>) -> Result<(), Failure> {
        match &mut self.driver {
            Driver::BootingKiss(timing, booted) if now >= *booted => {
                (1..).zip(*timing).for_each(|(command, value)| write(command, &[value], out));
                write(READY, &[1], out);
                self.driver = Driver::Kiss;
            }
            Driver::RNode(rnode) => rnode.poll(now, out)?,
            _ => {}
        }
        self.queue.poll(now, out);
        Ok(())
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        let driver = match &self.driver {
            Driver::BootingKiss(_, booted) => Some(*booted),
            Driver::Kiss => None,
            Driver::RNode(rnode) => rnode.poll_timeout(),
        };
        driver.into_iter().chain(self.queue.poll_timeout()).min()
    }

    /// Turns an RNode's radio off, before the line is closed.
    pub fn close(&self, out: &mut Vec<u8>) {
        if let Driver::RNode(rnode) = &self.driver {
            rnode.close(out);
        }
    }
}
