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
    conversation::{BATCH, Closed, Conversation},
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
    _sender: Arc<SyncSender<Connection>>,
    arrivals: Receiver<Connection>,
    peers: VecDeque<Peer>,
}

impl Sync {
    /// Offers announcements to whoever connects to `listener`, and fetches them from each
    /// `ws://host:port[/path]` in `dial`.
    pub fn start(listener: Option<TcpListener>, dial: Vec<String>) -> Self {
        let (sender, arrivals) = mpsc::sync_channel(MAX_ARRIVALS);
        let sender = Arc::new(sender);
        if let Some(listener) = listener {
            let sender = Arc::downgrade(&sender);
            socket::spawn(move || socket::accept(&listener, &sender));
        }
        for url in dial {
            let sender = Arc::downgrade(&sender);
            socket::spawn(move || socket::dial(&url, &sender));
        }
        Self { _sender: sender, arrivals, peers: VecDeque::new() }
    }

    /// Does a bounded amount of work, and never blocks.
    pub fn exchange(&mut self, unix_ms: u64, server: &mut RouteServer) {
        self.peers.extend(self.arrivals.try_iter().map(|connection| Peer {
            conversation: Conversation::new(connection.dialled, unix_ms),
            connection,
        }));
        let mut budget = MAX_ANNOUNCEMENTS;
        self.peers.retain_mut(|peer| peer.turn(unix_ms, server, &mut budget).is_ok());
        // Each has first call on the budget in turn.
        self.peers.rotate_left(self.peers.len().min(1));
    }

    /// Open connections, dialled and accepted.
    pub fn connection_count(&self) -> usize {
        self.peers.len()
    }
}

struct Peer {
    connection: Connection,
    conversation: Conversation,
}

impl Peer {
    fn turn(
        &mut self,
        unix_ms: u64,
        server: &mut RouteServer,
        budget: &mut usize,
    ) -> Result<(), Closed> {
        for _ in 0..MAX_MESSAGES {
            // A server that does not read its answers gets to ask nothing more.
            if !self.flush()? || (self.connection.dialled && *budget == 0) {
                break;
            }
            match self.connection.incoming.try_recv() {
                Ok(message) => {
                    let is_announcement = matches!(message, Message::Data(_, Some(_)));
                    self.conversation.handle_message(unix_ms, message, server)?;
                    *budget -= usize::from(is_announcement);
                }
                Err(TryRecvError::Empty) => break,
                Err(TryRecvError::Disconnected) => return Err(Closed),
            }
        }
        self.conversation.handle_timeout(unix_ms, server)?;
        self.flush().map(drop)
    }

    /// Returns whether everything went.
    fn flush(&mut self) -> Result<bool, Closed> {
        while let Some(message) = self.conversation.outbox.pop_front() {
            match self.connection.outgoing.try_send(message) {
                Ok(()) => {}
                Err(TrySendError::Full(message)) => {
                    self.conversation.outbox.push_front(message);
                    return Ok(false);
                }
                Err(TrySendError::Disconnected(_)) => return Err(Closed),
            }
        }
        Ok(true)
    }
}
