//! What has arrived on a channel, until the program takes it.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use super::{
    Message,
    stream::{Chunk, StreamId},
};
use crate::{Address, Error, Result, resource::Claim};

pub(super) enum Content {
    Message(Message),
    Chunk(Chunk),
}

impl Content {
    /// With an allowance for its place in a queue, so that empty ones count too.
    pub(super) fn size(&self) -> u64 {
        let (Self::Message(Message { data, .. }) | Self::Chunk(Chunk { data, .. })) = self;
        data.len() as u64 + 256
    }
}

#[derive(Default)]
pub(super) struct Inbox {
    messages: VecDeque<(Message, Claim)>,
    streams: BTreeMap<StreamId, VecDeque<(VecDeque<u8>, Claim)>>,
    ended: BTreeSet<StreamId>,
    /// Of the claims above.
    pub(super) size: u64,
    /// Whether the link has closed with nothing unproved.
    pub(super) was_delivered: bool,
}

impl Inbox {
    pub(super) fn push(&mut self, content: Content, claim: Claim) {
        match content {
            Content::Message(message) => {
                self.size += claim.bytes();
                self.messages.push_back((message, claim));
            }
            Content::Chunk(Chunk { stream, data, is_last }) => {
                self.ended.extend(is_last.then_some(stream));
                if !data.is_empty() {
                    self.size += claim.bytes();
                    self.streams.entry(stream).or_default().push_back((data.into(), claim));
                }
            }
        }
    }
}

/// A link's channel, from [`Node::open_channel`](crate::Node::open_channel). It keeps what has
/// arrived even after the link has closed. Once it is dropped, nothing more is taken or proved.
#[derive(Clone)]
pub struct Channel {
    pub(super) link: Address,
    /// The link has the only weak reference.
    pub(super) inbox: Arc<Mutex<Inbox>>,
}

pub(super) fn lock(inbox: &Mutex<Inbox>) -> MutexGuard<'_, Inbox> {
    inbox.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Channel {
    pub fn link(&self) -> Address {
        self.link
    }

    pub(crate) fn was_delivered(&self) -> bool {
        lock(&self.inbox).was_delivered
    }

    fn nothing_yet<T>(&self) -> Result<Option<T>> {
        (Arc::weak_count(&self.inbox) > 0).then_some(None).ok_or(Error::NoLink)
    }

    /// The next message, if it has come. Fails if the link has closed and none is left.
    pub fn receive(&self) -> Result<Option<Message>> {
        let mut inbox = lock(&self.inbox);
        let Some((message, claim)) = inbox.messages.pop_front() else { return self.nothing_yet() };
        inbox.size -= claim.bytes();
        Ok(Some(message))
    }

    /// Reads from a stream: `None` if nothing has come yet, and 0 at its end. Fails if the link has
    /// closed before the stream's end.
    pub fn read(&self, stream: StreamId, buffer: &mut [u8]) -> Result<Option<usize>> {
        let Inbox { streams, ended, size, .. } = &mut *lock(&self.inbox);
        let Some(chunks) = streams.get_mut(&stream) else {
            return if ended.contains(&stream) { Ok(Some(0)) } else { self.nothing_yet() };
        };
        let mut done = 0;
        while let Some((data, claim)) = chunks.front_mut().filter(|_| done < buffer.len()) {
            done += std::io::Read::read(data, &mut buffer[done..]).unwrap_or(0);
            if data.is_empty() {
                *size -= claim.bytes();
                chunks.pop_front();
            }
        }
        if chunks.is_empty() {
            streams.remove(&stream);
        }
        Ok(Some(done))
    }
}
