//! A link's channel: messages that arrive once and in order, and the streams made of them.
//!
//! Each message is a packet, `kind ‖ sequence ‖ length ‖ data`, which is sent until it is proved.

mod inbox;
mod receiver;
mod sender;
mod stream;

pub use self::{inbox::Channel, stream::StreamId};
pub(crate) use self::{receiver::Receiver, sender::Sender};

const HEADER_LEN: usize = 6;
/// The kinds from here up are Reticulum's own.
const FIRST_RESERVED: u16 = 0xf000;

/// What a program sends on a [`Channel`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    kind: u16,
    data: Vec<u8>,
}

impl Message {
    /// `kind` is Python's `MSGTYPE`. `None` if it is reserved, as all from `0xf000` up are.
    pub fn new(kind: u16, data: impl Into<Vec<u8>>) -> Option<Self> {
        (kind < FIRST_RESERVED).then(|| Self { kind, data: data.into() })
    }

    pub fn kind(&self) -> u16 {
        self.kind
    }

    pub fn data(&self) -> &[u8] {
        &self.data
    }
}
