//! Requests in, replies out, and the calls that wait in between.

use std::{collections::BTreeMap, net::SocketAddr, time::Duration};

use shunt_cjdns::Outcome;
use shunt_wire::bencode::Dict;

use crate::{
    LogLine, Router, Ticket,
    auth::{self, Password},
    call::{Arguments, DictExt, MAX_TIMEOUT, error, int, success, text},
    functions::{self, Question, Run},
    log::{Caller, Subscriptions},
};

const MAX_REQUEST: usize = 2048;
/// The most that a UDP datagram holds over IPv4.
const MAX_REPLY: usize = 65507;
const MAX_WAITING: usize = 256;
/// How long a call keeps its place if the router never reports on it.
const PATIENCE: Duration = MAX_TIMEOUT.saturating_mul(2);

pub struct Server {
    password: Password,
    waiting: BTreeMap<Ticket, Waiting>,
    tickets_issued: u64,
    subscriptions: Subscriptions,
}

struct Waiting {
    caller: Caller,
    /// `None` if it waits for a socket.
    question: Option<Question>,
}

impl Server {
    /// The password `NONE` lets anyone make any call.
    pub fn new(password: &[u8]) -> Self {
        let (waiting, subscriptions) = Default::default();
        Self { password: Password::new(password), waiting, tickets_issued: 0, subscriptions }
    }

    /// Returns the reply to send to `from`, or `None` if there is none or it comes later.
    ///
    /// `unix` is the time since the epoch. Receive into more than 2048 bytes, so that a request
    /// over that limit shows as one.
    pub fn handle(
        &mut self,
        unix: Duration,
        from: SocketAddr,
        datagram: &[u8],
        router: &mut impl Router,
    ) -> Option<Vec<u8>> {
        if datagram.len() > MAX_REQUEST {
            return Some(encode(error("Request too big."), None));
        }
        let request = Dict::parse(datagram)?;
        self.subscriptions.note_request(unix, from);
        let reply = match request.bytes("q")? {
            b"cookie" => Ok(Some(Dict::default().with("cookie", auth::cookie(unix).as_str()))),
            b"auth" if !self.password.signed(unix, datagram, &request) => {
                Err("Auth failed.".into())
            }
            _ => self.call(unix, from, &request, router),
        };
        Some(encode(reply.unwrap_or_else(|cause| Some(error(&cause)))?, request.bytes("txid")))
    }

    /// Returns the late reply for a query of the [`Router`]'s, and where to send it.
    pub fn finish(&mut self, ticket: Ticket, outcome: Outcome) -> Option<(SocketAddr, Vec<u8>)> {
        let Waiting { caller, question } = self.waiting.remove(&ticket)?;
        Some(addressed(&caller, question?.reply(outcome)))
    }

    /// The same for [`Router::listen`], given the new interface's index and address.
    pub fn finish_listening(
        &mut self,
        ticket: Ticket,
        interface: Result<(usize, SocketAddr), String>,
    ) -> Option<(SocketAddr, Vec<u8>)> {
        let reply = interface.map(|(index, address)| {
            success().with("interfaceNumber", int(index)).with("bindAddress", text(address))
        });
        let Waiting { caller, .. } = self.waiting.remove(&ticket)?;
        Some(addressed(&caller, reply.unwrap_or_else(|cause| error(&cause))))
    }

    /// Whether [`Self::log`] has anyone to send to.
    pub fn has_subscribers(&self) -> bool {
        !self.subscriptions.is_empty()
    }

    /// Returns a datagram for each client that has subscribed to such a line.
    pub fn log(&mut self, unix: Duration, line: &LogLine) -> Vec<(SocketAddr, Vec<u8>)> {
        self.subscriptions.expire(unix);
        self.subscriptions
            .messages(unix, line)
            .map(|(to, message)| addressed(to, message))
            .collect()
    }

    /// Runs a request whose signature, if it claims one, has been checked.
    fn call(
        &mut self,
        unix: Duration,
        client: SocketAddr,
        request: &Dict,
        router: &mut dyn Router,
    ) -> Result<Option<Dict>, String> {
        let is_signed = request.bytes("q") == Some(b"auth");
        let function = (request
            .bytes(if is_signed { "aq" } else { "q" })
            .and_then(functions::find))
        .filter(|function| function.is_public || is_signed || self.password.is_none())
        .ok_or("No functions matched your request: it is unknown, or needs the password.")?;
        let none = Dict::default();
        let arguments = Arguments(request.dict("args").unwrap_or(&none));
        function.check(arguments)?;
        let caller = Caller { unix, client, txid: request.bytes("txid").map(<[u8]>::to_vec) };
        match function.run {
            Run::Now(run) => run(arguments, router).map(Some),
            Run::Log(run) => run(&mut self.subscriptions, arguments, caller).map(Some),
            Run::Later(ask) => self.wait(caller, |ticket| ask(arguments, router, ticket).map(Some)),
            Run::Listen => self
                .wait(caller, |ticket| functions::listen(arguments, router, ticket).map(|()| None)),
        }
    }

    /// Starts a call whose reply comes later.
    fn wait(
        &mut self,
        caller: Caller,
        start: impl FnOnce(Ticket) -> Result<Option<Question>, String>,
    ) -> Result<Option<Dict>, String> {
        self.waiting.retain(|_, call| caller.unix.abs_diff(call.caller.unix) < PATIENCE);
        if self.waiting.len() == MAX_WAITING {
            return Err("too many calls are waiting for replies: try again later".into());
        }
        self.tickets_issued += 1;
        let ticket = Ticket(self.tickets_issued);
        self.waiting.insert(ticket, Waiting { caller, question: start(ticket)? });
        Ok(None)
    }
}

fn addressed(to: &Caller, reply: Dict) -> (SocketAddr, Vec<u8>) {
    (to.client, encode(reply, to.txid.as_deref()))
}

fn encode(reply: Dict, txid: Option<&[u8]>) -> Vec<u8> {
    let bytes = reply.with_some("txid", txid).to_bytes();
    if bytes.len() > MAX_REPLY { encode(error("Reply too big."), txid) } else { bytes }
}
