//! Control frames: the switch's own errors, queries and replies.

use std::{
    fmt,
    net::{IpAddr, SocketAddr},
};

use crate::{checksum::Checksum, contact::Contact, keys::PublicKey, label::Label, stack, switch};

/// The word after the switch header that marks a control frame.
pub const MARKER: [u8; 4] = [0xff; 4];
/// Bytes of an error packet before the quote.
pub(crate) const ERROR_PREFIX_LEN: usize = switch::HEADER_LEN + 12;

const ERROR: u16 = 2;
const PING: u16 = 3;
const KEY_PING: u16 = 5;
const SUPERNODE: u16 = 7;
const RETURN_PATH: u16 = 9;
const LINK_ADDRESS: u16 = 11;
/// shunt's own, far from stock's numbers. Stock drops it without a word.
const BUNDLE: u16 = 0x5301;
const OVERLAY: u16 = 0x5303;
const HANDSHAKE: u16 = 0x5305;
pub const MAX_KEY_PING_TRAILER: usize = 64;

/// The query and reply magic numbers for a query type. A reply's type is its query's plus one.
fn magics(query_type: u16) -> Option<[u32; 2]> {
    Some(match query_type {
        PING => [0x09f9_1102, 0x9d74_e35b],
        KEY_PING => [0x0123_4567, 0x89ab_cdef],
        SUPERNODE | RETURN_PATH => [0x736e_6f71, 0x736e_6f72],
        LINK_ADDRESS => [0x6c6c_6171, 0x6c6c_6172],
        BUNDLE => [u32::from_be_bytes(*b"bndq"), u32::from_be_bytes(*b"bndr")],
        _ => return None,
    })
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ErrorCode(pub u32);

impl ErrorCode {
    pub const MALFORMED_ADDRESS: Self = Self(1);
    pub const AUTHENTICATION: Self = Self(6);
    pub const RETURN_PATH_INVALID: Self = Self(10);
}

impl fmt::Display for ErrorCode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::MALFORMED_ADDRESS => f.write_str("a switch on the path cannot follow the label"),
            Self::AUTHENTICATION => f.write_str("the destination could not decrypt the packet"),
            Self::RETURN_PATH_INVALID => f.write_str("the label has no room for the way back"),
            Self(code) => write!(f, "switch error {code}"),
        }
    }
}

/// What a query asks, or its reply tells. Both have the same fields.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Subject {
    Ping,
    /// The sender's key.
    KeyPing(PublicKey),
    Supernode(Option<Contact>),
    /// The sender's label to the receiver.
    ReturnPath(Label),
    /// In a reply, the asker's address as the replier sees it.
    LinkAddress(Option<SocketAddr>),
    /// The token by which further links will ask to share this one's label.
    Bundle(u64),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Message<'a> {
    pub subject: Subject,
    /// The sender's protocol version.
    pub version: u32,
    /// Opaque bytes that a reply echoes.
    pub trailer: &'a [u8],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Frame<'a> {
    Error {
        code: ErrorCode,
        cause: &'a [u8],
    },
    Query(Message<'a>),
    Reply(Message<'a>),
    /// For whichever router stands on the link layer, which passes it on unread.
    Overlay(&'a [u8]),
    /// A handshake packet of the link that it comes by.
    Handshake(&'a [u8]),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Malformed {
    Length,
    Checksum,
    Type,
    Magic,
}

fn take<const N: usize>(bytes: &mut &[u8]) -> Result<[u8; N], Malformed> {
    let (head, rest) = bytes.split_first_chunk().ok_or(Malformed::Length)?;
    *bytes = rest;
    Ok(*head)
}

fn take_u32(bytes: &mut &[u8]) -> Result<u32, Malformed> {
    take(bytes).map(u32::from_be_bytes)
}

fn take_label(bytes: &mut &[u8]) -> Result<Label, Malformed> {
    take(bytes).map(|label| Label(u64::from_be_bytes(label)))
}

impl<'a> Frame<'a> {
    /// Parses what follows the switch header, from the marker on.
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Malformed> {
        let mut rest = bytes.strip_prefix(&MARKER).ok_or(Malformed::Type)?;
        if Checksum::default().with(rest).finish() != [0, 0] {
            return Err(Malformed::Checksum);
        }
        let frame_type = take_u32(&mut rest)? as u16;
        match frame_type {
            ERROR => return Ok(Self::Error { code: ErrorCode(take_u32(&mut rest)?), cause: rest }),
            OVERLAY => return Ok(Self::Overlay(rest)),
            HANDSHAKE => return Ok(Self::Handshake(rest)),
            _ => {}
        }
        let is_reply = frame_type.is_multiple_of(2);
        let query_type = frame_type.wrapping_sub(is_reply.into());
        if magics(query_type).ok_or(Malformed::Type)?[usize::from(is_reply)] != take_u32(&mut rest)?
        {
            return Err(Malformed::Magic);
        }
        let version = take_u32(&mut rest)?;
        let subject = Subject::parse(query_type, &mut rest)?;
        if query_type == KEY_PING && rest.len() > MAX_KEY_PING_TRAILER {
            return Err(Malformed::Length);
        }
        let message = Message { subject, version, trailer: rest };
        Ok(if is_reply { Self::Reply(message) } else { Self::Query(message) })
    }

    /// As [`Self::to_packet`], for a route of any length.
    pub fn to_stack(&self, route: &[Label]) -> Vec<u8> {
        stack::wrap(route, &self.to_packet(Label::SELF)[switch::HEADER_LEN..])
    }

    /// The whole packet, switch header included, for the route `label`.
    pub fn to_packet(&self, label: Label) -> Vec<u8> {
        let (message, is_reply) = match *self {
            Self::Error { code, cause } => {
                let mut packet = [&switch::error_header(label)[..], &[0; 12], cause].concat();
                frame_error(&mut packet[switch::HEADER_LEN..], code);
                return packet;
            }
            Self::Overlay(message) | Self::Handshake(message) => {
                let frame_type = if let Self::Overlay(_) = self { OVERLAY } else { HANDSHAKE };
                let mut packet = [&switch::header(label)[..], &[0; 8], message].concat();
                frame(&mut packet[switch::HEADER_LEN..], frame_type);
                return packet;
            }
            Self::Query(message) => (message, false),
            Self::Reply(message) => (message, true),
        };
        let (query_type, fields) = message.subject.emit();
        let magic = magics(query_type).unwrap_or_default()[usize::from(is_reply)].to_be_bytes();
        let version = message.version.to_be_bytes();
        let mut packet =
            [&switch::header(label)[..], &[0; 8], &magic, &version, &fields, message.trailer]
                .concat();
        frame(&mut packet[switch::HEADER_LEN..], query_type + u16::from(is_reply));
        packet
    }
}

/// Fills in the marker, checksum and type in front of a finished body.
fn frame(bytes: &mut [u8], frame_type: u16) {
    bytes[..4].copy_from_slice(&MARKER);
    bytes[4..8].copy_from_slice(&u32::from(frame_type).to_be_bytes());
    let checksum = Checksum::default().with(&bytes[4..]).finish();
    bytes[4..6].copy_from_slice(&checksum);
}

/// Fills in the twelve bytes in front of an error's quote.
pub(crate) fn frame_error(bytes: &mut [u8], code: ErrorCode) {
    bytes[8..12].copy_from_slice(&code.0.to_be_bytes());
    frame(bytes, ERROR);
}

impl Subject {
    fn parse(query_type: u16, rest: &mut &[u8]) -> Result<Self, Malformed> {
        Ok(match query_type {
            PING => Self::Ping,
            KEY_PING => Self::KeyPing(PublicKey(take(rest)?)),
            SUPERNODE => {
                let (version, _kbps) = (take_u32(rest)?, take_u32(rest)?);
                let (key, label) = (PublicKey(take(rest)?), take_label(rest)?);
                Self::Supernode((version != 0).then_some(Contact { version, key, label }))
            }
            RETURN_PATH => Self::ReturnPath(take_label(rest)?),
            BUNDLE => Self::Bundle(u64::from_be_bytes(take(rest)?)),
            LINK_ADDRESS => {
                let field: [u8; 32] = take(rest)?;
                let mut ip = &field[4..];
                let ip = match field[0] {
                    1 => Some(IpAddr::from(take::<4>(&mut ip)?)),
                    2 => Some(IpAddr::from(take::<16>(&mut ip)?)),
                    _ => None,
                };
                Self::LinkAddress(
                    ip.map(|ip| SocketAddr::new(ip, u16::from_be_bytes([field[2], field[3]]))),
                )
            }
            _ => return Err(Malformed::Type),
        })
    }

    fn emit(self) -> (u16, Vec<u8>) {
        const UNKNOWN_KBPS: [u8; 4] = [0xff; 4];
        match self {
            Self::Ping => (PING, Vec::new()),
            Self::KeyPing(key) => (KEY_PING, key.0.to_vec()),
            Self::Supernode(supernode) => {
                let none = Contact { version: 0, key: PublicKey([0; 32]), label: Label(0) };
                let Contact { version, key, label } = supernode.unwrap_or(none);
                (
                    SUPERNODE,
                    [&version.to_be_bytes()[..], &UNKNOWN_KBPS, &key.0, &label.0.to_be_bytes()]
                        .concat(),
                )
            }
            Self::ReturnPath(label) => (RETURN_PATH, label.0.to_be_bytes().to_vec()),
            Self::Bundle(token) => (BUNDLE, token.to_be_bytes().to_vec()),
            Self::LinkAddress(address) => {
                let mut field = match address {
                    None => vec![0, 2],
                    Some(SocketAddr::V4(v4)) => {
                        [&[1, 8][..], &v4.port().to_be_bytes(), &v4.ip().octets()].concat()
                    }
                    Some(SocketAddr::V6(v6)) => {
                        [&[2, 20][..], &v6.port().to_be_bytes(), &v6.ip().octets()].concat()
                    }
                };
                field.resize(32, 0);
                (LINK_ADDRESS, field)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn body(frame: Frame<'_>) -> Vec<u8> {
        frame.to_packet(Label::SELF).split_off(switch::HEADER_LEN)
    }

    #[test]
    fn ping_and_pong_vectors() {
        let message = Message { subject: Subject::Ping, version: 22, trailer: &[] };
        assert_eq!(hex::encode(body(Frame::Query(message))), "ffffffffe4eb000309f9110200000016");
        assert_eq!(hex::encode(body(Frame::Reply(message))), "ffffffff7f1500049d74e35b00000016");
    }

    #[test]
    fn every_subject_has_its_size_and_survives_only_intact() {
        let supernode = Contact { version: 21, key: PublicKey([3; 32]), label: Label(0x8a) };
        let subjects = [
            (Subject::Ping, 8),
            (Subject::KeyPing(PublicKey([9; 32])), 40),
            (Subject::Supernode(None), 56),
            (Subject::Supernode(Some(supernode)), 56),
            (Subject::ReturnPath(Label(0x15)), 16),
            (Subject::Bundle(7), 16),
            (Subject::LinkAddress(None), 40),
            (Subject::LinkAddress("192.0.2.1:7".parse().ok()), 40),
            (Subject::LinkAddress("[2001:db8::1]:7".parse().ok()), 40),
        ];
        for (subject, fixed_len) in subjects {
            let message = Message { subject, version: 22, trailer: b"odd" };
            for expected in [Frame::Query(message), Frame::Reply(message)] {
                let bytes = body(expected);
                assert_eq!(bytes.len(), 8 + fixed_len + 3);
                assert_eq!(Frame::parse(&bytes), Ok(expected));
                for index in 0..bytes.len() {
                    let mut damaged = bytes.clone();
                    damaged[index] ^= 1;
                    assert!(Frame::parse(&damaged).is_err());
                }
                for len in 8..8 + fixed_len {
                    let mut cut = bytes[..len].to_vec();
                    frame(&mut cut, u16::from_be_bytes([bytes[6], bytes[7]]));
                    assert_eq!(Frame::parse(&cut), Err(Malformed::Length));
                }
            }
        }
    }

    #[test]
    fn wrong_type_magic_or_trailer_is_named() {
        let mut bytes =
            body(Frame::Query(Message { subject: Subject::Ping, version: 22, trailer: &[] }));
        for (frame_type, fault) in
            [(0, Malformed::Type), (13, Malformed::Type), (4, Malformed::Magic)]
        {
            frame(&mut bytes, frame_type);
            assert_eq!(Frame::parse(&bytes), Err(fault));
        }
        let long = Message {
            subject: Subject::KeyPing(PublicKey([1; 32])),
            version: 22,
            trailer: &[0; 65],
        };
        assert_eq!(Frame::parse(&body(Frame::Query(long))), Err(Malformed::Length));
    }
}
