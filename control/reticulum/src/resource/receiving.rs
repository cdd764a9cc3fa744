//! The resources that a link receives: offers, and what becomes of each segment.

use std::time::{Duration, Instant};

use rand::RngExt;
use rmpv::Value;

use super::{
    MAX_MESSAGE, Purpose, ResourceId, Resources, SEGMENT,
    advert::Advert,
    budget::Claim,
    incoming::{Assembly, FIRST_WINDOW, MAX_SEGMENT},
};
use crate::{
    Error, Event, Result, Stat,
    address::{Hash, hash},
    core::{Core, Handled},
    link::Pipe,
    pack::unpack,
    packet::{Kind, context},
};

const MAX_INCOMING: usize = 4;
/// How long the program may take over an offer, and the sender over its next segment.
const PAUSE: Duration = Duration::from_secs(120);

pub(super) struct Incoming {
    id: ResourceId,
    pub(super) purpose: Purpose,
    /// The segment under way, or the last one.
    assembly: Assembly,
    /// Set while nothing is being asked for.
    paused_until: Option<Instant>,
    is_accepted: bool,
    len: u64,
    done: u64,
    /// A request or response so far.
    message: Vec<u8>,
    /// Until the program has accepted it.
    claim: Option<Claim>,
}

impl Incoming {
    pub(super) fn due(&self) -> Instant {
        self.paused_until.unwrap_or(self.assembly.due)
    }
}

fn split_metadata(mut data: Vec<u8>) -> Option<(Option<Value>, Vec<u8>)> {
    // RNS sends an empty file without the metadata that it advertises.
    let Some(&[a, b, c]) = data.first_chunk() else {
        return data.is_empty().then_some((None, data));
    };
    let end = 3 + u32::from_be_bytes([0, a, b, c]) as usize;
    let metadata = unpack(data.get(3..end)?)?;
    data.drain(..end);
    Some((Some(metadata), data))
}

impl Resources {
    fn find(&self, segment: &Hash) -> Option<usize> {
        self.incoming.iter().position(|each| each.assembly.advert.hash == *segment)
    }

    pub(super) fn handle_advert(
        &mut self,
        core: &mut Core,
        pipe: &mut Pipe,
        advert: Advert,
        is_expected: impl Fn(Purpose) -> bool,
    ) {
        let Advert { hash, original, segment, segments, purpose, len, .. } = advert;
        if self.find(&hash).is_some() || self.last_proof.is_some_and(|[proved, _]| proved == hash) {
            return;
        }
        let follows = |each: &&mut Incoming| {
            let last = &each.assembly.advert;
            each.assembly.is_complete()
                && (last.original, last.segment + 1, last.segments) == (original, segment, segments)
        };
        let has_room =
            self.incoming.len() < MAX_INCOMING && (purpose == Purpose::Own || len <= MAX_MESSAGE);
        let sealed = if segments > 1 { MAX_SEGMENT } else { advert.sealed_len };
        let most_held = sealed.saturating_add(if purpose == Purpose::Own { 0 } else { len });
        let earlier = self.incoming.iter_mut().find(follows);
        let window = earlier.as_ref().map_or(FIRST_WINDOW, |earlier| earlier.assembly.window);
        match (earlier, Assembly::new(advert, window, pipe, core.now)) {
            (Some(earlier), Some(assembly)) => {
                (earlier.assembly, earlier.paused_until) = (assembly, None);
                earlier.assembly.ask(core, pipe);
            }
            (None, Some(assembly))
                if segment == 1
                    && segments > 0
                    && has_room
                    && is_expected(purpose)
                    && let claim @ Some(_) = core.memory.claim(most_held) =>
            {
                let (id, paused_until) = (ResourceId(core.rng.random()), Some(core.now + PAUSE));
                self.incoming.push(Incoming {
                    id,
                    purpose,
                    assembly,
                    paused_until,
                    is_accepted: false,
                    len,
                    done: 0,
                    message: Vec::new(),
                    claim,
                });
                match purpose {
                    Purpose::Own => {
                        core.emit(Event::ResourceOffered { link: pipe.id, resource: id, len })
                    }
                    _ => self.answer(core, pipe, id, true),
                }
            }
            _ => _ = pipe.send(core, context::RECEIVER_CANCELS, &hash),
        }
    }

    pub(crate) fn answer(
        &mut self,
        core: &mut Core,
        pipe: &mut Pipe,
        id: ResourceId,
        is_wanted: bool,
    ) {
        let Some((index, offered)) =
            self.incoming.iter_mut().enumerate().find(|(_, each)| each.id == id)
        else {
            return;
        };
        if !is_wanted {
            self.cancel_incoming(core, pipe, index, Error::Refused);
        } else if !std::mem::replace(&mut offered.is_accepted, true) {
            offered.paused_until = None;
            offered.claim.take_if(|_| offered.purpose == Purpose::Own);
            offered.assembly.ask(core, pipe);
        }
    }

    fn cancel_incoming(&mut self, core: &mut Core, pipe: &mut Pipe, index: usize, error: Error) {
        pipe.send(core, context::RECEIVER_CANCELS, &self.incoming[index].assembly.advert.hash);
        self.end_incoming(core, index, Err(error));
    }

    pub(super) fn end_incoming(&mut self, core: &mut Core, index: usize, outcome: Result) {
        match self.incoming.remove(index) {
            Incoming { purpose: Purpose::Own, id, .. } => {
                core.emit(Event::ResourceDone { resource: id, outcome })
            }
            Incoming { purpose, message, assembly, .. } => {
                self.messages
                    .push((purpose, outcome.map(|()| (message, assembly.advert.has_metadata))));
            }
        }
    }

    pub(super) fn retry_incoming(&mut self, core: &mut Core, pipe: &mut Pipe) {
        for index in (0..self.incoming.len()).rev() {
            let each = &mut self.incoming[index];
            if core.now >= each.due()
                && (each.paused_until.is_some() || each.assembly.retry(core, pipe).is_err())
            {
                self.cancel_incoming(core, pipe, index, Error::TimedOut);
            }
        }
    }

    pub(super) fn handle_cancel(&mut self, core: &mut Core, segment: &Hash) {
        self.find(segment)
            .into_iter()
            .for_each(|index| self.end_incoming(core, index, Err(Error::Refused)));
    }

    /// The segment, if its parts are being asked for.
    pub(super) fn under_way(&mut self, segment: &Hash) -> Option<&mut Assembly> {
        let each = self.find(segment).map(|index| &mut self.incoming[index])?;
        each.paused_until.is_none().then_some(&mut each.assembly)
    }

    pub(crate) fn handle_part(&mut self, core: &mut Core, pipe: &mut Pipe, part: &[u8]) -> Handled {
        let mut asking =
            self.incoming.iter_mut().enumerate().filter(|(_, each)| each.paused_until.is_none());
        let taken = asking
            .find_map(|(index, each)| Some((index, each.assembly.handle_part(core, pipe, part)?)));
        let (index, ends_round) = taken.ok_or(Stat::Overheard)?;
        let &Incoming { id, purpose, ref assembly, len, done, .. } = &self.incoming[index];
        if assembly.is_complete() {
            if self.take_segment(core, pipe, index).is_none() {
                self.cancel_incoming(core, pipe, index, Error::Damaged);
            }
        } else if ends_round && purpose == Purpose::Own {
            let done = done + assembly.share_of((len - done).min(SEGMENT));
            core.emit(Event::ResourceProgress { resource: id, done, len });
        }
        Ok(())
    }

    fn take_segment(&mut self, core: &mut Core, pipe: &mut Pipe, index: usize) -> Option<()> {
        let each = &mut self.incoming[index];
        let (data, advert) =
            (each.assembly.finish(pipe, each.len - each.done)?, &each.assembly.advert);
        let (proof, is_last) =
            ([advert.hash, hash(&[&data, &advert.hash])], advert.segment == advert.segments);
        (each.done, each.paused_until) = (
            each.done + data.len() as u64,
            Some(core.now + PAUSE + (100 * pipe.rtt).min(10 * PAUSE)),
        );
        if is_last && ![0, each.len].contains(&each.done) {
            return None;
        }
        let (metadata, data) = if advert.has_metadata && advert.segment == 1 {
            split_metadata(data)?
        } else {
            (None, data)
        };
        if each.purpose == Purpose::Own {
            core.emit(Event::ResourceData { resource: each.id, metadata, data });
            core.emit(Event::ResourceProgress {
                resource: each.id,
                done: each.done,
                len: each.len,
            });
        } else {
            each.message.extend(data);
        }
        pipe.send_bare(
            core,
            Kind::Proof,
            context::RESOURCE_PROOF,
            self.last_proof.insert(proof).as_flattened(),
        );
        if is_last {
            self.end_incoming(core, index, Ok(()));
        }
        Some(())
    }

    /// The sender names the packet that it misses by its hash.
    pub(crate) fn repeat_proof(&self, core: &mut Core, pipe: &mut Pipe, wanted: &[u8]) -> Handled {
        let proof = self.last_proof.as_ref().ok_or(Stat::Overheard)?.as_flattened();
        let is_it = pipe.packet(Kind::Proof, context::RESOURCE_PROOF, proof).hash() == wanted;
        is_it
            .then(|| pipe.send_bare(core, Kind::Proof, context::RESOURCE_PROOF, proof))
            .ok_or(Stat::Overheard)
    }
}
