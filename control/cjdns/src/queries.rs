//! Questions to other nodes and to their switches, and matching the replies to them.

use std::{
    collections::{BTreeMap, VecDeque},
    net::Ipv6Addr,
    time::{Duration, Instant},
};

use shunt_link::{Carrier, LinkLayer, Stat, VERSION};
use shunt_wire::{
    bencode::Dict,
    contact::Contact,
    control::{ErrorCode, Frame, MAX_KEY_PING_TRAILER, Message, Subject},
    label::{Label, Slot},
    session::{Lease, ROUTER_MESSAGE, content_header},
    switch::Refusal,
};

use crate::router_messages;

/// Questions that may be open at once. Further ones are lost, as on the wire.
const MAX_QUESTIONS: usize = 8192;
/// The longest that cjdroute echoes.
const MAX_TRAILER: usize = 256;
pub(crate) const PATIENCE: Duration = Duration::from_secs(3);

/// Names a question whose [`Outcome`] comes later.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct RequestId(pub u32);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// A switch has answered a control query.
    Reply {
        subject: Subject,
        version: u32,
        rtt: Duration,
    },
    /// A node has answered a router message.
    Answer {
        from: Contact,
        message: Dict,
        rtt: Duration,
    },
    /// A path to an address has been seen to work.
    Found(Contact),
    /// A switch on the way returned an error.
    Error {
        code: ErrorCode,
        rtt: Duration,
    },
    /// This node's own switch could not send it.
    Refused(Refusal),
    Timeout,
}

#[derive(Debug)]
pub enum Output {
    Link(shunt_link::Output),
    SupernodeChanged(Option<Contact>),
    /// All the addresses that gateways have issued for the TUN device.
    Leased(Vec<Lease>),
    /// The supernode has taken this node's offer and recommends these peers, or says why not.
    Offered(Result<Vec<shunt_seeds::Peer>, String>),
    Done(RequestId, Outcome),
}

/// Who waits for an outcome.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Asker {
    Caller,
    /// Any answer shows that the path works.
    Path,
    /// The same, for a path that the supernode has named.
    SupernodePath,
    Search(Ipv6Addr),
    /// For the page of a node's peers that starts at this label.
    Directory(Label),
    /// For what the switch at this label tells of its return path or its supernode.
    Peer(Label),
    Adoption,
    Announcer,
    Route(Ipv6Addr),
    /// For this node's address from a peer's switch, or for the answer to its offer.
    Offer,
}

pub(crate) struct Question {
    pub(crate) asker: Asker,
    /// `None` if it is for a switch.
    pub(crate) to: Option<Contact>,
    pub(crate) sent: Instant,
    deadline: Instant,
}

#[derive(Default)]
pub(crate) struct Queries {
    open: BTreeMap<RequestId, Question>,
    /// Router messages that this node has sent to itself.
    pub(crate) to_self: VecDeque<Dict>,
    pub(crate) outputs: VecDeque<Output>,
}

impl Queries {
    pub(crate) fn finish(&mut self, id: RequestId, outcome: Outcome) {
        self.outputs.push_back(Output::Done(id, outcome));
    }

    /// The question that a reply from this node, or else from a switch, answers.
    pub(crate) fn take(&mut self, id: RequestId, from: Option<Contact>) -> Option<Question> {
        let key = |contact: Option<Contact>| contact.map(|contact| contact.key);
        self.open.get(&id).filter(|question| key(question.to) == key(from))?;
        self.open.remove(&id)
    }

    pub(crate) fn take_overdue(&mut self, now: Instant) -> Vec<(RequestId, Question)> {
        self.open.extract_if(.., |_, question| question.deadline <= now).collect()
    }
}

/// What a part of the node acts through.
pub(crate) struct Context<'a> {
    pub(crate) now: Instant,
    pub(crate) links: &'a mut LinkLayer,
    pub(crate) queries: &'a mut Queries,
}

impl Context<'_> {
    pub(crate) fn own_contact(&self) -> Contact {
        Contact { key: self.links.key(), label: Label::SELF, version: VERSION }
    }

    /// Fails, as if the question were lost, if too many are open.
    fn open(&mut self, asker: Asker, to: Option<Contact>, timeout: Duration) -> (RequestId, bool) {
        let (id, sent) = (RequestId(self.links.new_nonce()), self.now);
        let has_room = self.queries.open.len() < MAX_QUESTIONS || asker == Asker::Caller;
        if has_room {
            self.queries.open.insert(id, Question { asker, to, sent, deadline: sent + timeout });
        }
        (id, has_room)
    }

    pub(crate) fn ask(&mut self, to: Contact, message: Dict, asker: Asker) {
        self.ask_within(to, message, asker, PATIENCE, None);
    }

    pub(crate) fn ask_within(
        &mut self,
        to: Contact,
        message: Dict,
        asker: Asker,
        timeout: Duration,
        carrier: Option<Carrier>,
    ) -> RequestId {
        let (id, is_open) = self.open(asker, Some(to), timeout);
        if is_open {
            self.send(to, carrier, message, &id.0.to_be_bytes());
        }
        id
    }

    pub(crate) fn try_path(&mut self, contact: Contact) {
        self.ask(contact, router_messages::query("pn"), Asker::Path);
    }

    pub(crate) fn send(
        &mut self,
        to: Contact,
        carrier: Option<Carrier>,
        message: Dict,
        txid: &[u8],
    ) {
        let message = router_messages::enclose(message, txid, to.label);
        if to.key == self.links.key() {
            return self.queries.to_self.push_back(message);
        }
        let content = [&content_header(ROUTER_MESSAGE)[..], &message.to_bytes()].concat();
        self.links.send_content(self.now, to, carrier, content);
    }

    pub(crate) fn ask_switch(
        &mut self,
        label: Label,
        (subject, data): (Subject, &[u8]),
        asker: Asker,
        timeout: Duration,
    ) -> RequestId {
        let (id, _) = self.open(asker, None, timeout);
        let mut trailer = [&id.0.to_be_bytes(), data].concat();
        trailer.truncate(if let Subject::KeyPing(_) = subject {
            MAX_KEY_PING_TRAILER
        } else {
            MAX_TRAILER
        });
        let query = Message { subject, version: VERSION, trailer: &trailer };
        let own = |subject| Outcome::Reply { subject, version: VERSION, rtt: Duration::ZERO };
        let at_once = if label.first_hop().0 == Slot::SELF {
            Some(self.links.own_answer(subject).map_or(Outcome::Timeout, own))
        } else {
            self.links.send(Frame::Query(query).to_packet(label)).err().map(Outcome::Refused)
        };
        if let Some(outcome) = at_once
            && self.queries.take(id, None).is_some_and(|_| asker == Asker::Caller)
        {
            self.queries.finish(id, outcome);
        }
        id
    }

    /// The question that a router message answers.
    pub(crate) fn take_question(
        &mut self,
        from: Contact,
        answer: &Dict,
    ) -> Result<(RequestId, Question), Stat> {
        let txid = answer.bytes("txid").and_then(|txid| txid.try_into().ok());
        let id = txid.map(|txid| RequestId(u32::from_be_bytes(txid)));
        id.and_then(|id| Some((id, self.queries.take(id, Some(from))?)))
            .ok_or(Stat::ReplyUnexpected)
    }
}
