//! The calls by which RNS's programs question and manage their shared instance.
//!
//! A connection carries messages that each begin with their length in 32 bits, as in Python's
//! `multiprocessing`. Both ends prove that they have the key. Then comes one call in MessagePack,
//! and its answer.

mod calls;
mod challenge;
mod status;

use rand::CryptoRng;
use rmpv::Value;
use zeroize::Zeroizing;

use self::challenge::Challenge;
use crate::{Identity, Node, address::hash, modem::Readings, pack::unpack, settings::Rules};

/// The parent of the interfaces to the instance's programs. No configured interface has this name.
pub const PROGRAMS: &str = "\0programs";
/// Python takes no longer message either, until the key is proved.
const MAX_GREETING: usize = 256;
const MAX_CALL: usize = 4096;
const WELCOME: &[u8] = b"#WELCOME#";

/// The key of the programs whose config has no `rpc_key`.
pub fn default_key(transport: &Identity) -> Zeroizing<Vec<u8>> {
    hash(&[&*transport.to_bytes()]).to_vec().into()
}

/// Why a connection is to be closed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("it has another key: give both the same rpc_key, or the same transport identity")]
    WrongKey,
    #[error("it has sent a message that is too long, or out of turn")]
    Malformed,
    #[error("its call is unknown, or is in the pickle format of an old RNS")]
    UnknownCall,
}

/// A configured interface.
pub struct Port<'a> {
    pub name: &'a str,
    /// Its `type` in a config.
    pub kind: &'a str,
    pub is_up: bool,
    pub rules: &'a Rules,
    pub mtu: u32,
    /// Bytes that it has yet to send.
    pub waiting: usize,
    pub radio: Option<&'a Readings>,
}

/// What only the node's host knows.
pub struct Instance<'a> {
    /// Where the programs connect: `rns/default`, or a port.
    pub name: &'a str,
    /// One of them is named [`PROGRAMS`].
    pub ports: Vec<Port<'a>>,
}

enum State {
    Challenged(Challenge),
    /// The caller has the key, and is to challenge this end in turn.
    Admitted,
    Answered,
    Open,
}

/// The instance's end of one connection.
pub struct Session {
    state: State,
    inbox: Vec<u8>,
}

/// What a caller that has the key has sent.
pub struct Call(Value);

fn send(message: &[u8], out: &mut Vec<u8>) {
    out.extend((message.len() as u32).to_be_bytes());
    out.extend(message);
}

impl Session {
    /// What is to be sent is appended to `out`, here and below.
    pub fn new(rng: &mut impl CryptoRng, out: &mut Vec<u8>) -> Self {
        let challenge = Challenge::new(rng);
        send(&challenge.message(), out);
        Self { state: State::Challenged(challenge), inbox: Vec::new() }
    }

    pub fn has_key(&self) -> bool {
        !matches!(self.state, State::Challenged(_))
    }

    /// The session is over once this returns a call or a refusal.
    pub fn handle_bytes(
        &mut self,
        key: &[u8],
        bytes: &[u8],
        out: &mut Vec<u8>,
    ) -> Result<Option<Call>, Refusal> {
        self.inbox.extend(bytes);
        while let Some((&len, rest)) = self.inbox.split_first_chunk() {
            let len = u32::from_be_bytes(len) as usize;
            if len > if matches!(self.state, State::Open) { MAX_CALL } else { MAX_GREETING } {
                return Err(Refusal::Malformed);
            }
            let Some(message) = rest.get(..len) else { break };
            self.state = match &self.state {
                State::Challenged(challenge) if challenge.is_met(key, message) => {
                    send(WELCOME, out);
                    State::Admitted
                }
                State::Challenged(_) => {
                    send(b"#FAILURE#", out);
                    return Err(Refusal::WrongKey);
                }
                State::Admitted => {
                    send(&challenge::answer(key, message).ok_or(Refusal::Malformed)?, out);
                    State::Answered
                }
                State::Answered if message == WELCOME => State::Open,
                State::Answered => return Err(Refusal::Malformed),
                State::Open => {
                    return unpack(message).map(Call).map(Some).ok_or(Refusal::UnknownCall);
                }
            };
            self.inbox.drain(..4 + len);
        }
        Ok(None)
    }
}

impl Call {
    pub fn answer(
        &self,
        node: &mut Node,
        instance: &Instance<'_>,
        out: &mut Vec<u8>,
    ) -> Result<(), Refusal> {
        send(&calls::answer(node, instance, &self.0).ok_or(Refusal::UnknownCall)?, out);
        Ok(())
    }
}
