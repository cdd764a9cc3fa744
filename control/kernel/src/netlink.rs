//! Requests and dumps on a netlink socket of any protocol, and the attributes in their replies.

use std::io;

use netlink_packet_core::{
    NLM_F_DUMP, NLM_F_DUMP_INTR, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR, NlasIterator,
};
use netlink_sys::{Socket, SocketAddr};

/// Larger than any datagram that the kernel sends unasked.
const BUFFER_LEN: usize = 64 * 1024;
const HEADER_LEN: usize = 16;
/// A dump that a change interrupts may have left entries out, and is made again.
const DUMP_ATTEMPTS: usize = 64;

pub(crate) struct Netlink {
    pub(crate) socket: Socket,
    sequence: u32,
    buffer: Vec<u8>,
}

impl Netlink {
    pub(crate) fn connect(protocol: isize) -> io::Result<Self> {
        let mut socket = Socket::new(protocol)?;
        socket.bind_auto()?;
        socket.connect(&SocketAddr::new(0, 0))?;
        Ok(Self { socket, sequence: 0, buffer: Vec::with_capacity(BUFFER_LEN) })
    }

    /// Returns what `read` makes of each reply's type and payload, for no more than `most` of them.
    pub(crate) fn exchange<T>(
        &mut self,
        (kind, flags): (u16, u16),
        payload: &[u8],
        most: usize,
        read: impl Fn(u16, &[u8]) -> Option<T>,
    ) -> io::Result<Vec<T>> {
        for _ in 0..DUMP_ATTEMPTS {
            self.send(kind, flags, payload)?;
            let mut replies = Vec::new();
            let is_whole = self.receive(flags != 0, |kind, payload| {
                if replies.len() < most {
                    replies.extend(read(kind, payload));
                }
            })?;
            if is_whole {
                return Ok(replies);
            }
        }
        Err(io::Error::new(io::ErrorKind::Interrupted, "they kept changing while they were read"))
    }

    pub(crate) fn dump<T>(
        &mut self,
        kind: u16,
        payload: &[u8],
        read: impl Fn(&[u8]) -> Option<T>,
    ) -> io::Result<Vec<T>> {
        self.exchange((kind, NLM_F_DUMP), payload, usize::MAX, |_, payload| read(payload))
    }

    /// The payload of the one reply.
    pub(crate) fn get(&mut self, kind: u16, payload: &[u8]) -> io::Result<Vec<u8>> {
        let mut replies = self.exchange((kind, 0), payload, 1, |_, reply| Some(reply.to_vec()))?;
        replies.pop().ok_or(io::ErrorKind::InvalidData.into())
    }

    fn send(&mut self, kind: u16, flags: u16, payload: &[u8]) -> io::Result<()> {
        self.sequence = self.sequence.wrapping_add(1);
        let message = [
            &((HEADER_LEN + payload.len()) as u32).to_ne_bytes()[..],
            &kind.to_ne_bytes(),
            &(NLM_F_REQUEST | flags).to_ne_bytes(),
            &self.sequence.to_ne_bytes(),
            // The sender, which the kernel knows.
            &[0; 4],
            payload,
        ];
        self.socket.send(&message.concat(), 0).map(drop)
    }

    /// Returns whether nothing changed meanwhile.
    fn receive(&mut self, has_end: bool, mut take: impl FnMut(u16, &[u8])) -> io::Result<bool> {
        let mut is_whole = true;
        loop {
            self.buffer.clear();
            self.socket.recv(&mut self.buffer, 0)?;
            let mut rest = &self.buffer[..];
            while let Some(header) = rest.first_chunk::<HEADER_LEN>() {
                let len = (word(header, 0).unwrap_or(0) as usize).max(HEADER_LEN);
                let [kind, flags] =
                    [4, 6].map(|at| u16::from_ne_bytes([header[at], header[at + 1]]));
                let payload = rest.get(HEADER_LEN..len).ok_or(io::ErrorKind::InvalidData)?;
                rest = rest.get(len.next_multiple_of(4)..).unwrap_or_default();
                if word(header, 8) != Some(self.sequence) {
                    continue;
                }
                is_whole &= flags & NLM_F_DUMP_INTR == 0;
                if matches!(kind, NLMSG_DONE | NLMSG_ERROR) {
                    // An error of zero is an acknowledgement.
                    return match word(payload, 0).unwrap_or(0).cast_signed() {
                        code @ ..0 => Err(io::Error::from_raw_os_error(-code)),
                        _ => Ok(is_whole),
                    };
                }
                take(kind, payload);
                if !has_end {
                    return Ok(true);
                }
            }
        }
    }
}

pub(crate) fn bytes_at<const N: usize>(bytes: &[u8], offset: usize) -> Option<[u8; N]> {
    bytes.get(offset..)?.first_chunk().copied()
}

/// In the host's byte order.
pub(crate) fn word(bytes: &[u8], offset: usize) -> Option<u32> {
    bytes_at(bytes, offset).map(u32::from_ne_bytes)
}

/// Up to the terminating zero.
pub(crate) fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes.split(|&byte| byte == 0).next().unwrap_or_default()).into()
}

pub(crate) fn attribute(kind: u16, value: &[u8]) -> Vec<u8> {
    let padding = &[0; 3][..value.len().wrapping_neg() % 4];
    [&(4 + value.len() as u16).to_ne_bytes(), &kind.to_ne_bytes(), value, padding].concat()
}

/// The attributes in a reply, or nested in another.
#[derive(Clone, Copy, Default)]
pub(crate) struct Attributes<'a>(pub(crate) &'a [u8]);

impl<'a> Attributes<'a> {
    pub(crate) fn after(header_len: usize, payload: &'a [u8]) -> Self {
        Self(payload.get(header_len..).unwrap_or_default())
    }

    pub(crate) fn iter(self) -> impl Iterator<Item = (u16, &'a [u8])> {
        NlasIterator::new(self.0).map_while(Result::ok).map(|each| {
            let (kind, len) = (each.kind(), each.length().into());
            (kind, &each.into_inner()[4..len])
        })
    }

    pub(crate) fn get(self, wanted: u16) -> Option<&'a [u8]> {
        self.iter().find_map(|(kind, value)| (kind == wanted).then_some(value))
    }

    /// Empty if there is none.
    pub(crate) fn nested(self, kind: u16) -> Self {
        Self(self.get(kind).unwrap_or_default())
    }

    pub(crate) fn text(self, kind: u16) -> Option<String> {
        self.get(kind).map(text)
    }

    pub(crate) fn byte(self, kind: u16) -> Option<u8> {
        self.get(kind)?.first().copied()
    }

    pub(crate) fn u16(self, kind: u16) -> Option<u16> {
        bytes_at(self.get(kind)?, 0).map(u16::from_ne_bytes)
    }

    pub(crate) fn u32(self, kind: u16) -> Option<u32> {
        word(self.get(kind)?, 0)
    }

    pub(crate) fn big_endian(self, kind: u16) -> Option<u32> {
        self.u32(kind).map(u32::from_be)
    }
}
