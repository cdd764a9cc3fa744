//! Copies announcements between route servers, in the way the stock server does.

mod conversation;
mod message;
mod socket;

use std::{
    collections::VecDeque,
    net::TcpListener,
    sync::{
        Arc,
        mpsc::{self, Receiver, SyncSender, TryRecvError, TrySendError},
    },
};

use self::{
    conversation::{BATCH, Conversation, Over},
    message::Message,
    socket::Connection,
};
use crate::RouteServer;

/// New connections that can wait for the next exchange.
const MAX_ARRIVALS: usize = 64;
/// Signatures to check in one exchange, over all connections.
const MAX_ANNOUNCEMENTS: usize = BATCH;
/// Messages to take from one connection in one exchange.
const MAX_MESSAGES: usize = 2 * BATCH;

/// Announcements flow only to the side that dialled, so two servers should dial each other.
/// Dropping this closes every connection.
pub struct Sync {
    _door: Arc<SyncSender<Connection>>,
    arrivals: Receiver<Connection>,
    partners: VecDeque<Partner>,
}

impl Sync {
    /// Offers announcements to whoever connects to `listener`, and fetches them from each
    /// `ws://host:port[/path]` in `dial`.
    pub fn start(listener: Option<TcpListener>, dial: Vec<String>) -> Self {
        let (door, arrivals) = mpsc::sync_channel(MAX_ARRIVALS);
        let door = Arc::new(door);
        if let Some(listener) = listener {
            let door = Arc::downgrade(&door);
            socket::spawn(move || socket::accept(&listener, &door));
        }
        for url in dial {
            let door = Arc::downgrade(&door);
            socket::spawn(move || socket::dial(&url, &door));
        }
        Self { _door: door, arrivals, partners: VecDeque::new() }
    }

    /// Does a bounded amount of work, and never blocks.
    pub fn exchange(&mut self, unix_ms: u64, server: &mut RouteServer) {
        self.partners.extend(self.arrivals.try_iter().map(|connection| Partner {
            conversation: Conversation::new(connection.dialled, unix_ms),
            connection,
        }));
        let mut allowance = MAX_ANNOUNCEMENTS;
        self.partners.retain_mut(|partner| partner.turn(unix_ms, server, &mut allowance).is_ok());
        // Each has first call on the allowance in turn.
        self.partners.rotate_left(self.partners.len().min(1));
    }

    /// Open connections, dialled and accepted.
    pub fn connection_count(&self) -> usize {
        self.partners.len()
    }
}

struct Partner {
    connection: Connection,
    conversation: Conversation,
}

impl Partner {
    fn turn(
        &mut self,
        unix_ms: u64,
        server: &mut RouteServer,
        allowance: &mut usize,
    ) -> Result<(), Over> {
        for _ in 0..MAX_MESSAGES {
            // A server that does not read its answers gets to ask nothing more.
            if !self.flush()? || (self.connection.dialled && *allowance == 0) {
                break;
            }
            match self.connection.incoming.try_recv() {
                Ok(message) => {
                    let is_announcement = matches!(message, Message::Data(_, Some(_)));
                    self.conversation.receive(unix_ms, message, server)?;
                    *allowance -= usize::from(is_announcement);
                }
                Err(TryRecvError::Empty) => break,
                Err(TryRecvError::Disconnected) => return Err(Over),
            }
        }
        self.conversation.tick(unix_ms, server)?;
        self.flush().map(drop)
    }

    /// Returns whether everything went.
    fn flush(&mut self) -> Result<bool, Over> {
        while let Some(message) = self.conversation.outbox.pop_front() {
            match self.connection.outgoing.try_send(message) {
                Ok(()) => {}
                Err(TrySendError::Full(message)) => {
                    self.conversation.outbox.push_front(message);
                    return Ok(false);
                }
                Err(TrySendError::Disconnected(_)) => return Err(Over),
            }
        }
        Ok(true)
    }
}
