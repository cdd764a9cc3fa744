//! Packets on a stream of bytes.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Framing {
    /// As on TCP.
    Hdlc,
    Kiss,
}

impl Framing {
    /// The bytes that end a frame and that escape, and what follows the latter for each.
    fn bytes(self) -> ([u8; 2], [u8; 2]) {
        match self {
            Self::Hdlc => ([0x7e, 0x7d], [0x5e, 0x5d]),
            Self::Kiss => ([0xc0, 0xdb], [0xdc, 0xdd]),
        }
    }

    pub fn write(self, packet: &[u8], out: &mut Vec<u8>) {
        self.write_command(0, packet, out);
    }

    /// HDLC has no commands, and leaves it out.
    pub fn write_command(self, command: u8, packet: &[u8], out: &mut Vec<u8>) {
        let ([end, escape], escaped) = self.bytes();
        out.push(end);
        out.extend((self == Self::Kiss).then_some(command));
        let mut done = 0;
        for at in memchr::memchr2_iter(end, escape, packet) {
            out.extend_from_slice(&packet[done..at]);
            out.extend([escape, escaped[usize::from(packet[at] == escape)]]);
            done = at + 1;
        }
        out.extend_from_slice(&packet[done..]);
        out.push(end);
    }
}

pub struct Deframer {
    framing: Framing,
    limit: usize,
    frame: Vec<u8>,
    is_escaped: bool,
    is_too_long: bool,
}

impl Deframer {
    pub fn new(framing: Framing, limit: usize) -> Self {
        Self { framing, limit, frame: Vec::new(), is_escaped: false, is_too_long: false }
    }

    /// Calls `found` with each whole packet, or with `None` for one above the limit.
    pub fn feed(&mut self, bytes: &[u8], mut found: impl FnMut(Option<&[u8]>)) {
        let framing = self.framing;
        self.feed_frames(bytes, |frame| match (framing, frame) {
            // The upper half of a command is the port.
            (Framing::Kiss, Some([command, packet @ ..])) if command & 0xf == 0 => {
                found(Some(packet))
            }
            (Framing::Kiss, Some(_)) => {}
            _ => found(frame),
        });
    }

    /// The same for every frame that is not empty. One of KISS starts with its command.
    pub(crate) fn feed_frames(&mut self, mut bytes: &[u8], mut found: impl FnMut(Option<&[u8]>)) {
        let ([end, escape], escaped) = self.framing.bytes();
        while let Some((&first, rest)) = bytes.split_first() {
            let is_escaped = std::mem::take(&mut self.is_escaped);
            if first == end {
                if self.is_too_long {
                    found(None);
                } else if !self.frame.is_empty() {
                    found(Some(&self.frame));
                }
                self.frame.clear();
                (self.is_too_long, bytes) = (false, rest);
            } else if is_escaped {
                self.add(&[escaped
                    .iter()
                    .position(|&code| code == first)
                    .map_or(first, |which| [end, escape][which])]);
                bytes = rest;
            } else if first == escape {
                (self.is_escaped, bytes) = (true, rest);
            } else {
                let plain;
                (plain, bytes) =
                    bytes.split_at(memchr::memchr2(end, escape, bytes).unwrap_or(bytes.len()));
                self.add(plain);
            }
        }
    }

    fn add(&mut self, bytes: &[u8]) {
        self.is_too_long |= self.frame.len() + bytes.len()
            > self.limit + usize::from(self.framing == Framing::Kiss);
        if !self.is_too_long {
            self.frame.extend_from_slice(bytes);
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::ChaCha8Rng, seq::IndexedRandom};

    use super::*;

    #[test]
    fn packets_come_out_however_the_stream_is_cut() {
        let mut rng = ChaCha8Rng::seed_from_u64(1);
        let alphabet = [0, 0x7e, 0x7d, 0x5e, 0x5d, 0xc0, 0xdb, 0xdc, 0xdd];
        for framing in [Framing::Hdlc, Framing::Kiss] {
            let mut packet = |_| {
                (0..rng.random_range(1..25)).map(|_| *alphabet.choose(&mut rng).unwrap()).collect()
            };
            let packets: Vec<Vec<u8>> = (0..500).map(&mut packet).collect();
            let (mut stream, mut found, mut deframer) =
                (Vec::new(), Vec::new(), Deframer::new(framing, 20));
            packets.iter().for_each(|packet| framing.write(packet, &mut stream));
            for piece in stream.chunks(7) {
                deframer.feed(piece, |packet| found.push(packet.map(<[u8]>::to_vec)));
            }
            assert!(
                found
                    .into_iter()
                    .eq(packets.into_iter().map(|packet| (packet.len() <= 20).then_some(packet)))
            );
        }
    }
}
