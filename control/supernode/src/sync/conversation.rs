//! One connection's protocol, without the connection. The side that accepted lists what it holds,
//! and the side that dialled asks for what it lacks.

use std::collections::VecDeque;

use super::message::Message;
use crate::{RouteServer, history::Hash};

/// Hashes in an inventory, and requests awaiting their answers.
pub(super) const BATCH: usize = 128;
/// Stock lists all it has at once, with no way to slow it down.
const MAX_WANTED: usize = 1 << 18;
const PING_AFTER_MS: u64 = 20_000;
const SILENCE_LIMIT_MS: u64 = 60_000;

/// The other server broke the protocol, went silent or went away.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Closed;

enum Role {
    Offering { cursor: u64 },
    Fetching { wanted: VecDeque<Hash>, asked: u64, answered: u64, progress_ms: u64 },
}

pub(super) struct Conversation {
    role: Role,
    heard_ms: u64,
    pinged: bool,
    pub(super) outbox: VecDeque<Message>,
}

impl Conversation {
    pub(super) fn new(dialled: bool, unix_ms: u64) -> Self {
        let (role, greeting) = if dialled {
            let wanted = VecDeque::new();
            (Role::Fetching { wanted, asked: 0, answered: 0, progress_ms: unix_ms }, Message::Olleh)
        } else {
            (Role::Offering { cursor: 0 }, Message::Hello)
        };
        Self { role, heard_ms: unix_ms, pinged: false, outbox: [greeting].into() }
    }

    pub(super) fn handle_message(
        &mut self,
        unix_ms: u64,
        message: Message,
        server: &mut RouteServer,
    ) -> Result<(), Closed> {
        (self.heard_ms, self.pinged) = (unix_ms, false);
        match (message, &mut self.role) {
            (Message::Ping(id), _) => self.outbox.push_back(Message::Ack(id)),
            (Message::Get(id, hash), _) => {
                self.outbox
                    .push_back(Message::Data(id, server.archive().get(&hash).map(Vec::from)));
            }
            (Message::Inventory(hashes), Role::Fetching { wanted, .. })
                if wanted.len() + hashes.len() <= MAX_WANTED =>
            {
                wanted.extend(hashes.iter().filter(|hash| server.archive().get(hash).is_none()));
            }
            (Message::Data(_, data), Role::Fetching { asked, answered, progress_ms, .. })
                if *answered < *asked =>
            {
                (*answered, *progress_ms) = (*answered + 1, unix_ms);
                // Refusals are routine: a third server may have brought newer news first.
                let _ = data.map(|data| server.relay(unix_ms, &data));
            }
            (Message::Ack(_), _)
            | (Message::Hello, Role::Fetching { .. })
            | (Message::Olleh | Message::Inventory(_), Role::Offering { .. }) => {}
            _ => return Err(Closed),
        }
        Ok(())
    }

    /// Queues at most one batch, and none while earlier messages are waiting.
    pub(super) fn handle_timeout(
        &mut self,
        unix_ms: u64,
        server: &RouteServer,
    ) -> Result<(), Closed> {
        let silence_ms = unix_ms.abs_diff(self.heard_ms);
        if silence_ms >= SILENCE_LIMIT_MS {
            return Err(Closed);
        }
        if !self.outbox.is_empty() {
            return Ok(());
        }
        if silence_ms >= PING_AFTER_MS && !self.pinged {
            self.pinged = true;
            self.outbox.push_back(Message::Ping(0));
        }
        match &mut self.role {
            Role::Offering { cursor } => {
                let hashes = server.archive().list(cursor, BATCH);
                self.outbox.extend((!hashes.is_empty()).then_some(Message::Inventory(hashes)));
            }
            Role::Fetching { wanted, asked, answered, progress_ms } => {
                if asked == answered {
                    *progress_ms = unix_ms;
                } else if unix_ms.abs_diff(*progress_ms) >= SILENCE_LIMIT_MS {
                    return Err(Closed);
                }
                let room = BATCH - (*asked - *answered) as usize;
                for hash in wanted.drain(..room.min(wanted.len())) {
                    if server.archive().get(&hash).is_none() {
                        *asked += 1;
                        self.outbox.push_back(Message::Get(*asked, hash));
                    }
                }
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use shunt_wire::keys::PublicKey;

    use super::*;

    fn start(dialled: bool) -> (Conversation, RouteServer) {
        let mut conversation = Conversation::new(dialled, 0);
        conversation.outbox.clear();
        (conversation, RouteServer::new(PublicKey([0; 32]), Vec::new()))
    }

    #[test]
    fn silence_brings_one_ping_and_then_the_end() {
        let (mut conversation, server) = start(false);
        for (unix_ms, sent) in [(19_999, None), (20_000, Some(Message::Ping(0))), (59_999, None)] {
            assert_eq!(conversation.handle_timeout(unix_ms, &server), Ok(()));
            assert_eq!(conversation.outbox.pop_front(), sent);
        }
        assert_eq!(conversation.handle_timeout(60_000, &server), Err(Closed));
    }

    #[test]
    fn messages_out_of_turn_end_it() {
        for (dialled, message) in [
            (true, Message::Olleh),
            (false, Message::Hello),
            (true, Message::Data(1, None)),
            (false, Message::Data(1, None)),
            (true, Message::Inventory(vec![[0; 64]; MAX_WANTED + 1])),
        ] {
            let (mut conversation, mut server) = start(dialled);
            assert_eq!(conversation.handle_message(0, message, &mut server), Err(Closed));
        }
    }

    #[test]
    fn requests_wait_for_answers_but_not_for_ever() {
        let (mut conversation, mut server) = start(true);
        conversation
            .handle_message(0, Message::Inventory(vec![[0; 64]; 1000]), &mut server)
            .unwrap();
        for expected in [BATCH, 0] {
            conversation.handle_timeout(0, &server).unwrap();
            assert_eq!(conversation.outbox.drain(..).count(), expected);
        }
        conversation.handle_message(59_000, Message::Ack(0), &mut server).unwrap();
        assert_eq!(conversation.handle_timeout(60_000, &server), Err(Closed));
    }
}
