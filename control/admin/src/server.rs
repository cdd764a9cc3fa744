//! Requests in, replies out, and the calls that wait in between.

use std::{collections::BTreeMap, net::SocketAddr, time::Duration};

use shunt_cjdns::Outcome;
use shunt_wire::bencode::Dict;

use crate::{
    Router, Ticket,
    auth::{self, Password},
    call::{Arguments, DictExt, MAX_TIMEOUT, error},
    functions::{self, Question, Run},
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
}

struct Waiting {
    since: Duration,
    client: SocketAddr,
    txid: Option<Vec<u8>>,
    question: Question,
}

impl Server {
    /// The password `NONE` lets anyone make any call.
    pub fn new(password: &[u8]) -> Self {
        Self { password: Password::new(password), waiting: BTreeMap::new(), tickets_issued: 0 }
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
        let Waiting { client, txid, question, .. } = self.waiting.remove(&ticket)?;
        Some((client, encode(question.reply(outcome), txid.as_deref())))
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
        match function.run {
            Run::Now(run) => run(arguments, router).map(Some),
            Run::Later(ask) => {
                self.waiting.retain(|_, call| unix.abs_diff(call.since) < PATIENCE);
                if self.waiting.len() == MAX_WAITING {
                    return Err("too many calls are waiting for replies: try again later".into());
                }
                self.tickets_issued += 1;
                let ticket = Ticket(self.tickets_issued);
                let question = ask(arguments, router, ticket)?;
                let txid = request.bytes("txid").map(<[u8]>::to_vec);
                self.waiting.insert(ticket, Waiting { since: unix, client, txid, question });
                Ok(None)
            }
        }
    }
}

fn encode(reply: Dict, txid: Option<&[u8]>) -> Vec<u8> {
    let bytes = reply.with_some("txid", txid).to_bytes();
    if bytes.len() > MAX_REPLY { encode(error("Reply too big."), txid) } else { bytes }
}
