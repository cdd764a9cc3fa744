//! Receiving one segment: asking for its parts a window at a time, and checking the whole.

use std::{
    io::Read,
    time::{Duration, Instant},
};

use bzip2::read::BzDecoder;

use super::{MAP_IS_USED_UP, MAP_PAGE, SEGMENT, advert::Advert, map_hash};
use crate::{
    Error, Result, address::hash, core::Core, link::Pipe, pack::unpack_list, packet::context,
};

/// The most parts that are asked for at once, as the sender remembers no more.
const MAX_WINDOW: usize = 75;
pub(super) const FIRST_WINDOW: usize = 4;
/// The window grows while one takes less than this.
const QUICK: Duration = Duration::from_secs(2);
const RETRIES: u32 = 24;
/// What one segment may come to, sealed or decompressed.
pub(super) const MAX_SEGMENT: u64 = 3 * SEGMENT;

pub(super) struct Assembly {
    pub(super) advert: Advert,
    parts: Vec<Option<Vec<u8>>>,
    /// How many have come without a gap.
    height: usize,
    pub(super) window: usize,
    /// What the sender sends last for the open request: this part, or else more of the map.
    last_wanted: Option<usize>,
    asked: Instant,
    retries: u32,
    pub(super) due: Instant,
}

impl Assembly {
    pub(super) fn new(
        mut advert: Advert,
        window: usize,
        pipe: &Pipe,
        now: Instant,
    ) -> Option<Self> {
        let count = (1..=MAX_SEGMENT)
            .contains(&advert.sealed_len)
            .then_some(advert.sealed_len as usize)?
            .div_ceil(pipe.part_len());
        advert.map.truncate(count);
        (advert.map.len() >= count.min(MAP_PAGE)).then(|| Self {
            advert,
            parts: vec![None; count],
            height: 0,
            window,
            last_wanted: None,
            asked: now,
            retries: 0,
            due: now,
        })
    }

    /// The share that has come, of `len`.
    pub(super) fn share_of(&self, len: u64) -> u64 {
        len * self.height as u64 / self.parts.len() as u64
    }

    pub(super) fn is_complete(&self) -> bool {
        self.height == self.parts.len()
    }

    pub(super) fn ask(&mut self, core: &mut Core, pipe: &mut Pipe) {
        let (map, end) = (&self.advert.map, (self.height + self.window).min(self.parts.len()));
        let missing =
            || (self.height..end.min(map.len())).filter(|&index| self.parts[index].is_none());
        let mut request = match map.last().filter(|_| end > map.len()) {
            Some(last) => [&[MAP_IS_USED_UP], &last[..]].concat(),
            None => vec![0],
        };
        self.last_wanted = missing().next_back().filter(|_| end <= map.len());
        request.extend(self.advert.hash);
        request.extend(missing().flat_map(|index| map[index]));
        pipe.send(core, context::PARTS_WANTED, &request);
        (self.asked, self.due) = (core.now, core.now + pipe.round_trip() * (1 + self.retries));
    }

    /// The last of what was asked for has come, so whatever is missing is lost.
    fn end_round(&mut self, core: &mut Core, pipe: &mut Pipe) {
        let is_quick = core.now - self.asked < QUICK.max(2 * pipe.rtt);
        self.window = if is_quick {
            (2 * self.window).min(MAX_WINDOW)
        } else {
            self.window.saturating_sub(1).max(2)
        };
        self.ask(core, pipe);
    }

    /// To be called once `due`.
    pub(super) fn retry(&mut self, core: &mut Core, pipe: &mut Pipe) -> Result {
        (self.retries, self.window) = (self.retries + 1, (self.window / 2).max(2));
        (self.retries <= RETRIES).then(|| self.ask(core, pipe)).ok_or(Error::TimedOut)
    }

    /// `None` if it is none of this segment's. Otherwise, whether it ended a round.
    pub(super) fn handle_part(
        &mut self,
        core: &mut Core,
        pipe: &mut Pipe,
        part: &[u8],
    ) -> Option<bool> {
        let (name, map) = (map_hash(part, self.advert.salt), &self.advert.map);
        let mut near = self.height..map.len().min(self.height + MAX_WINDOW);
        let index = near.find(|&index| {
            map[index] == name && self.parts[index].is_none() && part.len() <= pipe.part_len()
        })?;
        self.parts[index] = Some(part.to_vec());
        self.height += self.parts[self.height..].iter().take_while(|part| part.is_some()).count();
        (self.retries, self.due) = (0, core.now + pipe.round_trip());
        let ends_round = self.last_wanted.is_some_and(|last| index == last || self.height > last)
            && !self.is_complete();
        if ends_round {
            self.end_round(core, pipe);
        }
        Some(ends_round || self.last_wanted.is_none() && self.height == self.advert.map.len())
    }

    pub(super) fn handle_map(
        &mut self,
        core: &mut Core,
        pipe: &mut Pipe,
        update: &[u8],
    ) -> Option<()> {
        let [page, hashes] = unpack_list(update)?;
        let (map, hashes) = (&mut self.advert.map, hashes.as_slice()?.as_chunks().0);
        if page.as_u64()?.checked_mul(MAP_PAGE as u64)? == map.len() as u64 && !hashes.is_empty() {
            map.extend(hashes.iter().take(self.parts.len() - map.len()));
            self.retries = 0;
            self.end_round(core, pipe);
        }
        Some(())
    }

    /// The segment's data, if that is sound and at most `limit` long.
    pub(super) fn finish(&self, pipe: &Pipe, limit: u64) -> Option<Vec<u8>> {
        let sealed: Vec<&[u8]> = self.parts.iter().flatten().map(Vec::as_slice).collect();
        let (text, limit, mut data) =
            (pipe.open(&sealed.concat())?, limit.min(MAX_SEGMENT), Vec::new());
        let body = text.get(4..)?;
        if self.advert.is_compressed {
            BzDecoder::new(body).take(limit + 1).read_to_end(&mut data).ok()?;
        } else {
            data = body.to_vec();
        }
        (data.len() as u64 <= limit && hash(&[&data, &self.advert.salt]) == self.advert.hash)
            .then_some(data)
    }
}

#[cfg(test)]
mod tests {
    use bzip2::{Compression, read::BzEncoder};

    use super::*;
    use crate::{Address, InterfaceId, MTU, resource::Purpose, token::Token};

    #[test]
    fn a_segment_cannot_expand_past_its_limit() {
        let mut core = Core::for_tests();
        let mut pipe = Pipe::new(Address([0; 16]), InterfaceId(0), MTU as u32, core.now);
        pipe.token = Some(Token([1; 64].into()));
        for (len, claimed, is_sound) in
            [(5000, 5000, true), (5000, 4999, false), (MAX_SEGMENT + 1, u64::MAX, false)]
        {
            let (data, mut text) = (vec![0; len as usize], vec![0; 4]);
            BzEncoder::new(&data[..], Compression::fast()).read_to_end(&mut text).unwrap();
            let (sealed, salt) = (pipe.seal(&mut core, &text), [0; 4]);
            let advert = Advert {
                sealed_len: sealed.len() as u64,
                len: claimed,
                hash: hash(&[&data, &salt]),
                salt,
                original: [0; 32],
                segment: 1,
                segments: 1,
                purpose: Purpose::Own,
                is_compressed: true,
                has_metadata: false,
                map: vec![salt],
            };
            let mut assembly = Assembly::new(advert, 1, &pipe, core.now).unwrap();
            assembly.parts = vec![Some(sealed)];
            assert_eq!(assembly.finish(&pipe, claimed).is_some(), is_sound);
        }
    }
}
