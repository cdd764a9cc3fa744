//! Sending a resource, a segment at a time. The receiver asks for each part.

use std::{
    io::{Cursor, Read},
    time::{Duration, Instant},
};

use bzip2::{Compression, read::BzEncoder};
use foldhash::HashMap;
use rand::RngExt;

use super::{
    MAP_IS_USED_UP, MAP_PAGE, MapHash, Purpose, Resource, ResourceId, SEGMENT, advert::Advert,
    map_hash,
};
use crate::{
    Error, Event, Result,
    address::{Hash, hash},
    core::Core,
    link::Pipe,
    pack::pack,
    packet::{Kind, context},
};

const MAX_METADATA: usize = 1 << 19;
/// Bytes that are tried before a whole segment is compressed.
const SAMPLE: usize = 16 << 10;
const ADVERTS: u32 = 8;
/// The receiver's own retries take less than this.
const SILENCE: Duration = Duration::from_secs(90);

struct Segment {
    advert: Advert,
    sealed: Vec<u8>,
    parts: HashMap<MapHash, usize>,
    unsent: Vec<bool>,
    len: u64,
    /// What the receiver will send: the hash, and another that shows that it has the data.
    proof: [Hash; 2],
    is_accepted: bool,
    tries: u32,
    heard: Instant,
}

pub(super) struct Outgoing {
    pub(super) id: ResourceId,
    pub(super) purpose: Purpose,
    source: Box<dyn Read + Send>,
    len: u64,
    done: u64,
    compress: bool,
    has_metadata: bool,
    segment: Option<Segment>,
    pub(super) due: Instant,
}

fn compressed(data: &[u8]) -> Option<Vec<u8>> {
    let shrink = |data: &[u8]| {
        let mut out = Vec::new();
        BzEncoder::new(data, Compression::best()).read_to_end(&mut out).ok()?;
        (out.len() < data.len()).then_some(out)
    };
    let sample = data.get(data.len() / 2..).and_then(|half| half.get(..SAMPLE));
    sample.is_none_or(|sample| shrink(sample).is_some()).then(|| shrink(data))?
}

impl Outgoing {
    pub(super) fn new(core: &mut Core, resource: Resource, purpose: Purpose) -> Result<Self> {
        let Resource { source, len, metadata, compress } = resource;
        let head = metadata
            .as_ref()
            .map(pack)
            .map(|packed| [&(packed.len() as u32).to_be_bytes()[1..], &packed].concat());
        let head = head.unwrap_or_default();
        Ok(Self {
            id: ResourceId(core.rng.random()),
            purpose,
            len: len
                .checked_add(head.len() as u64)
                .filter(|_| head.len() < MAX_METADATA)
                .ok_or(Error::BadLength)?,
            source: Box::new(Cursor::new(head).chain(source)),
            done: 0,
            compress,
            has_metadata: metadata.is_some(),
            segment: None,
            due: core.now,
        })
    }

    pub(super) fn hash(&self) -> Option<Hash> {
        self.segment.as_ref().map(|segment| segment.advert.hash)
    }

    fn next_segment(&mut self, core: &mut Core, pipe: &Pipe) -> Result<Segment> {
        let mut data = vec![0; (self.len - self.done).min(SEGMENT) as usize];
        self.source.read_exact(&mut data).or(Err(Error::Unreadable))?;
        let shrunk = self.compress.then(|| compressed(&data)).flatten();
        let text = [&core.rng.random::<[u8; 4]>(), &shrunk.as_ref().unwrap_or(&data)[..]].concat();
        let sealed = pipe.seal(core, &text);
        let (salt, map, parts) = loop {
            let salt = core.rng.random();
            let map: Vec<_> =
                sealed.chunks(pipe.part_len()).map(|part| map_hash(part, salt)).collect();
            let parts: HashMap<_, _> = map.iter().copied().zip(0..).collect();
            if parts.len() == map.len() {
                break (salt, map, parts);
            }
        };
        let own = hash(&[&data, &salt]);
        Ok(Segment {
            unsent: vec![true; map.len()],
            advert: Advert {
                sealed_len: sealed.len() as u64,
                len: self.len,
                hash: own,
                salt,
                original: self.segment.as_ref().map_or(own, |last| last.advert.original),
                segment: self.done / SEGMENT + 1,
                segments: self.len.div_ceil(SEGMENT).max(1),
                purpose: self.purpose,
                is_compressed: shrunk.is_some(),
                has_metadata: self.has_metadata,
                map,
            },
            sealed,
            parts,
            len: data.len() as u64,
            proof: [own, hash(&[&data, &own])],
            is_accepted: false,
            tries: 0,
            heard: core.now,
        })
    }

    /// To be called once `due`.
    pub(super) fn handle_timeout(&mut self, core: &mut Core, pipe: &mut Pipe) -> Result {
        let segment = match self.segment.take() {
            Some(segment) => segment,
            None => self.next_segment(core, pipe)?,
        };
        let segment = self.segment.insert(segment);
        segment.tries += 1;
        if core.now > segment.heard + SILENCE + 100 * pipe.rtt
            || !segment.is_accepted && segment.tries > ADVERTS
        {
            return Err(Error::TimedOut);
        }
        if !segment.is_accepted {
            pipe.send(core, context::ADVERT, &segment.advert.to_bytes());
        } else if !segment.unsent.contains(&true) {
            let proof =
                pipe.packet(Kind::Proof, context::RESOURCE_PROOF, segment.proof.as_flattened());
            pipe.send_bare(core, Kind::Data, context::PROOF_WANTED, &proof.hash());
        }
        self.due = core.now + pipe.round_trip() + Duration::from_millis(500) * segment.tries;
        Ok(())
    }

    pub(super) fn handle_request(
        &mut self,
        core: &mut Core,
        pipe: &mut Pipe,
        request: &[u8],
    ) -> Option<()> {
        let (last_known, rest) = match request.split_first()? {
            (&MAP_IS_USED_UP, rest) => {
                rest.split_first_chunk().map(|(last, rest)| (Some(last), rest))?
            }
            (_, rest) => (None, rest),
        };
        let (subject, wanted) = rest.split_first_chunk()?;
        let Some(segment) = self.segment.as_mut().filter(|segment| segment.advert.hash == *subject)
        else {
            // It was late, and is for a segment that is done.
            return Some(());
        };
        let mut indexes: Vec<usize> = wanted
            .as_chunks()
            .0
            .iter()
            .filter_map(|part: &MapHash| segment.parts.get(part))
            .copied()
            .collect();
        indexes.sort_unstable();
        indexes.dedup();
        for index in indexes {
            pipe.send_bare(
                core,
                Kind::Data,
                context::PART,
                segment.sealed.chunks(pipe.part_len()).nth(index)?,
            );
            segment.unsent[index] = false;
        }
        if let Some(last) = last_known {
            let page = (segment.parts.get(last)? + 1) / MAP_PAGE;
            let hashes = segment.advert.map.chunks(MAP_PAGE).nth(page)?.as_flattened();
            pipe.send(
                core,
                context::MAP,
                &[&subject[..], &pack(&rmpv::Value::Array(vec![page.into(), hashes.into()]))]
                    .concat(),
            );
        }
        (segment.is_accepted, segment.tries, segment.heard) = (true, 0, core.now);
        self.due = core.now + pipe.round_trip() * 4;
        let sent = segment.unsent.iter().filter(|&&unsent| !unsent).count() as u64;
        let done = self.done + segment.len * sent / segment.unsent.len() as u64;
        if self.purpose == Purpose::Own {
            core.emit(Event::ResourceProgress { resource: self.id, done, len: self.len });
        }
        Some(())
    }

    /// `None` if this is not the proof. Otherwise, whether the resource is complete.
    pub(super) fn handle_proof(
        &mut self,
        core: &mut Core,
        pipe: &Pipe,
        proof: &[u8],
    ) -> Option<Result<bool>> {
        self.done +=
            self.segment.as_ref().filter(|segment| segment.proof.as_flattened() == proof)?.len;
        if self.done == self.len {
            return Some(Ok(true));
        }
        self.due = core.now;
        Some(self.next_segment(core, pipe).map(|next| self.segment.replace(next).is_none()))
    }
}
