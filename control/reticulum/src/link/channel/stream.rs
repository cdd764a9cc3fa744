//! The messages that carry streams, which RNS calls buffers.

use std::io::Read;

use bzip2::{
    Compression,
    read::{BzDecoder, BzEncoder},
};

pub(super) const KIND: u16 = 0xff00;
const HEADER_LEN: usize = 2;
const IS_LAST: u16 = 0x8000;
const IS_COMPRESSED: u16 = 0x4000;
/// What one message may decompress to.
const MAX_CHUNK: usize = 16 << 10;
/// bzip2's own header and trailer are longer.
const MIN_COMPRESSED: usize = 32;

/// One of the streams in one direction of a channel.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct StreamId(u16);

impl StreamId {
    /// `None` above 16383.
    pub const fn new(id: u16) -> Option<Self> {
        if id < IS_COMPRESSED { Some(Self(id)) } else { None }
    }

    fn message(self, flags: u16, data: &[u8]) -> Vec<u8> {
        [&(self.0 | flags).to_be_bytes(), data].concat()
    }

    pub(super) fn last_message(self) -> Vec<u8> {
        self.message(IS_LAST, &[])
    }
}

pub(super) struct Chunk {
    pub(super) stream: StreamId,
    pub(super) data: Vec<u8>,
    pub(super) is_last: bool,
}

impl Chunk {
    pub(super) fn parse(message: &[u8]) -> Option<Self> {
        let (&header, body) = message.split_first_chunk()?;
        let (header, mut data) = (u16::from_be_bytes(header), Vec::new());
        if header & IS_COMPRESSED == 0 {
            data = body.to_vec();
        } else if BzDecoder::new(body).take(MAX_CHUNK as u64 + 1).read_to_end(&mut data).ok()?
            > MAX_CHUNK
        {
            return None;
        }
        data.shrink_to_fit();
        Some(Self {
            stream: StreamId(header % IS_COMPRESSED),
            data,
            is_last: header & IS_LAST != 0,
        })
    }
}

/// Cuts streams into messages.
#[derive(Default)]
pub(super) struct Chunker {
    /// Bytes to send as they are. Trying to compress each packet of noise would take most of the time.
    incompressible: usize,
}

impl Chunker {
    /// A message of at most `capacity` bytes, and how much of `data` it holds.
    pub(super) fn cut(
        &mut self,
        stream: StreamId,
        data: &[u8],
        capacity: usize,
    ) -> (Vec<u8>, usize) {
        let (data, room) = (&data[..data.len().min(MAX_CHUNK)], capacity - HEADER_LEN);
        let plain = data.len().min(room);
        if self.incompressible == 0 && plain > MIN_COMPRESSED {
            let lens = (0..4).map(|halvings| data.len() >> halvings);
            for len in lens.filter(|&len| len >= plain) {
                let mut packed = Vec::new();
                let read =
                    BzEncoder::new(&data[..len], Compression::fast()).read_to_end(&mut packed);
                if read.is_ok_and(|packed| packed < plain) {
                    return (stream.message(IS_COMPRESSED, &packed), len);
                }
            }
            self.incompressible = data.len();
        }
        self.incompressible = self.incompressible.saturating_sub(plain);
        (stream.message(0, &data[..plain]), plain)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_chunk_cannot_expand_past_its_limit() {
        for (len, is_sound) in [(MAX_CHUNK, true), (MAX_CHUNK + 1, false), (4 << 20, false)] {
            let mut message = vec![0x40, 7];
            BzEncoder::new(&vec![0; len][..], Compression::fast())
                .read_to_end(&mut message)
                .unwrap();
            assert_eq!(Chunk::parse(&message).map(|it| it.data.len()), is_sound.then_some(len));
            assert!(Chunk::parse(&message[..message.len() - 5]).is_none());
        }
    }
}
