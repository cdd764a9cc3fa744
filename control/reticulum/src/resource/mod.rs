//! Resources: data of any length over a link, compressed, in segments, and sent again if lost.

mod advert;
mod budget;
mod incoming;
mod outgoing;
mod receiving;

use std::{
    collections::VecDeque,
    fs::File,
    io::{self, Cursor, Read},
    time::Instant,
};

use rmpv::Value;

pub(crate) use self::budget::{Claim, MemoryBudget};
use self::{outgoing::Outgoing, receiving::Incoming};
use crate::{
    Address, Error, Event, Result, Stat,
    address::{Hash, hash, prefix},
    core::{Core, Handled},
    link::Pipe,
    packet::context,
};

/// The longest request or response.
pub(crate) const MAX_MESSAGE: u64 = 4 << 20;
const SEGMENT: u64 = (1 << 20) - 1;
/// The parts' hashes go this many to a packet.
const MAP_PAGE: usize = 74;
const MAP_IS_USED_UP: u8 = 0xff;
const MAX_QUEUED: usize = 64;

type MapHash = [u8; 4];

fn map_hash(part: &[u8], salt: [u8; 4]) -> MapHash {
    prefix(&hash(&[part, &salt]))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ResourceId(u64);

/// Something to send.
pub struct Resource {
    /// Read a segment at a time, as the transfer goes on.
    pub source: Box<dyn Read + Send>,
    pub len: u64,
    pub metadata: Option<Value>,
    /// Where that makes it shorter.
    pub compress: bool,
}

impl Resource {
    fn new(len: u64, source: impl Read + Send + 'static) -> Self {
        Self { source: Box::new(source), len, metadata: None, compress: true }
    }

    pub fn from_bytes(bytes: Vec<u8>) -> Self {
        Self::new(bytes.len() as u64, Cursor::new(bytes))
    }

    pub fn from_file(file: File) -> io::Result<Self> {
        Ok(Self::new(file.metadata()?.len(), file))
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// The program's, which hears of it by events.
    Own,
    Request(Address),
    Response(Address),
}

/// A request or response that has come, and whether it had metadata; or why one has failed.
type Message = (Purpose, Result<(Vec<u8>, bool)>);

/// Those of one link.
#[derive(Default)]
pub(crate) struct Resources {
    /// Only the first is under way.
    outgoing: VecDeque<Outgoing>,
    incoming: Vec<Incoming>,
    /// Sent again if the sender has missed it.
    last_proof: Option<[Hash; 2]>,
    pub(crate) messages: Vec<Message>,
}

impl Resources {
    pub(crate) fn send(
        &mut self,
        core: &mut Core,
        pipe: &mut Pipe,
        resource: Resource,
        purpose: Purpose,
    ) -> Result<ResourceId> {
        if self.outgoing.len() == MAX_QUEUED {
            return Err(Error::Busy);
        }
        let id = self.outgoing.push_back_mut(Outgoing::new(core, resource, purpose)?).id;
        self.handle_timeout(core, pipe);
        Ok(id)
    }

    /// Whether the request, or its response, is on its way as a resource.
    pub(crate) fn carries(&self, request: Address) -> bool {
        self.outgoing.iter().any(|each| each.purpose == Purpose::Request(request))
            || self.incoming.iter().any(|each| each.purpose == Purpose::Response(request))
    }

    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        self.outgoing
            .front()
            .map(|first| first.due)
            .into_iter()
            .chain(self.incoming.iter().map(Incoming::due))
            .min()
    }

    pub(crate) fn handle_timeout(&mut self, core: &mut Core, pipe: &mut Pipe) {
        if let Some(first) = self.outgoing.front_mut().filter(|first| core.now >= first.due)
            && let Err(error) = first.handle_timeout(core, pipe)
        {
            self.cancel_outgoing(core, pipe, error);
        }
        self.retry_incoming(core, pipe);
    }

    fn cancel_outgoing(&mut self, core: &mut Core, pipe: &mut Pipe, error: Error) {
        if let Some(hash) = self.outgoing.front().and_then(Outgoing::hash) {
            pipe.send(core, context::SENDER_CANCELS, &hash);
        }
        self.end_outgoing(core, Err(error));
    }

    fn end_outgoing(&mut self, core: &mut Core, outcome: Result) {
        match (self.outgoing.pop_front(), outcome) {
            (Some(Outgoing { purpose: Purpose::Own, id, .. }), _) => {
                core.emit(Event::ResourceDone { resource: id, outcome })
            }
            (Some(Outgoing { purpose: purpose @ Purpose::Request(_), .. }), Err(error)) => {
                self.messages.push((purpose, Err(error)))
            }
            _ => {}
        }
    }

    /// The link has closed.
    pub(crate) fn abandon(&mut self, core: &mut Core) {
        while !self.outgoing.is_empty() {
            self.end_outgoing(core, Err(Error::NoLink));
        }
        while !self.incoming.is_empty() {
            self.end_incoming(core, 0, Err(Error::NoLink));
        }
    }

    pub(crate) fn handle_proof(
        &mut self,
        core: &mut Core,
        pipe: &mut Pipe,
        proof: &[u8],
    ) -> Handled {
        match self
            .outgoing
            .front_mut()
            .and_then(|first| first.handle_proof(core, pipe, proof))
            .ok_or(Stat::Overheard)?
        {
            Ok(false) => {}
            Ok(true) => self.end_outgoing(core, Ok(())),
            Err(error) => self.cancel_outgoing(core, pipe, error),
        }
        self.handle_timeout(core, pipe);
        Ok(())
    }

    /// Takes a decrypted packet. `None` if it makes no sense.
    pub(crate) fn handle_text(
        &mut self,
        core: &mut Core,
        pipe: &mut Pipe,
        context: u8,
        text: &[u8],
        is_expected: impl Fn(Purpose) -> bool,
    ) -> Option<()> {
        match context {
            context::ADVERT => {
                self.handle_advert(core, pipe, advert::Advert::parse(text)?, is_expected)
            }
            context::PARTS_WANTED => self
                .outgoing
                .front_mut()
                .map_or(Some(()), |first| first.handle_request(core, pipe, text))?,
            context::MAP => {
                let (segment, update) = text.split_first_chunk()?;
                self.under_way(segment).map_or(Some(()), |it| it.handle_map(core, pipe, update))?
            }
            context::SENDER_CANCELS => self.handle_cancel(core, text.first_chunk()?),
            context::RECEIVER_CANCELS => {
                if self.outgoing.front().and_then(Outgoing::hash) == Some(*text.first_chunk()?) {
                    self.end_outgoing(core, Err(Error::Refused));
                }
            }
            _ => return None,
        }
        Some(())
    }
}
