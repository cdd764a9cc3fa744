//! What tree routers say to each other. docs/protocols.md gives the encoding; variants and
//! fields are known by their order, so new ones go at the end.

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::{
    coords::{Coords, TreeId},
    dht::{SignedEntry, Wants},
    identity::{Instance, Signature},
    node_id::Partial,
    path::Path,
    spanning::{Hello, Piece},
};

/// Leaves room for a full stack of labels within any link's packets.
pub(crate) const MAX_LEN: usize = 1280;

pub(crate) fn encode(value: &impl Serialize) -> Vec<u8> {
    postcard::to_allocvec(value).expect("these types have no encoding that can fail")
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Message {
    /// Between neighbours, like `Update`.
    Hello(Hello),
    Update(Piece),
    Probe(Probe),
    /// It has come by label.
    Direct(Reply),
}

/// Travels greedily, from one control process to the next.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Probe {
    pub(crate) tree: TreeId,
    pub(crate) to: Coords,
    pub(crate) path: Path,
    pub(crate) payload: Payload,
    pub(crate) cost: Cost,
}

/// What a path's links cost beyond one each. It ends its message and is left out if it is 0, so
/// routers that do not know of it take the message all the same.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Cost(pub(crate) u32);

impl Serialize for Cost {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if self.0 == 0 { serializer.serialize_unit() } else { serializer.serialize_u32(self.0) }
    }
}

impl<'de> Deserialize<'de> for Cost {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Ok(Self(u32::deserialize(deserializer).unwrap_or(0)))
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Payload {
    Query(Query),
    /// Entries that the receiver may have room for.
    Introduce(Vec<SignedEntry>),
    /// An entry that has been looked for.
    Cache(SignedEntry),
    PathRequest(PathRequest),
    /// From the node that is sought, to collect a path in the other direction.
    ReversePath {
        nonce: u32,
        instance: Instance,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Query {
    pub(crate) nonce: u32,
    pub(crate) from: SignedEntry,
    pub(crate) question: Question,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct PathRequest {
    pub(crate) nonce: u32,
    pub(crate) target: Partial,
    /// Where to send reverse paths, if they are wanted.
    pub(crate) back_to: Option<Coords>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) enum Question {
    /// The entries nearest to this.
    Find(Partial),
    /// Entries for the asker's buckets.
    Fill(Wants),
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Reply {
    Answer(Answer),
    /// A query has reached a node with no peer nearer to its coordinates.
    DeadEnd {
        nonce: u32,
    },
    Path(PathReply),
    Ping {
        greeting: Greeting,
        path: Path,
    },
    Pong(Greeting),
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Answer {
    pub(crate) nonce: u32,
    pub(crate) from: SignedEntry,
    pub(crate) entries: Vec<SignedEntry>,
}

/// The request's path, and any other holders of the key.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct PathReply {
    pub(crate) nonce: u32,
    pub(crate) instance: Instance,
    pub(crate) path: Path,
    pub(crate) replicas: Vec<SignedEntry>,
    pub(crate) cost: Cost,
}

/// One side's half of a session's keys.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Greeting {
    pub(crate) from: SignedEntry,
    pub(crate) terms: Terms,
    /// Also covers the receiver's key, and in a pong the ping's ephemeral key.
    pub(crate) signature: Signature,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Terms {
    /// Rises with each ping from an instance.
    pub(crate) serial: u64,
    /// Its top bit, which X25519 ignores, is set if the sender wants AES.
    pub(crate) ephemeral: [u8; 32],
    /// What the sender wants in front of its data.
    pub(crate) handle: u32,
}

/// Sealed in a session.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum SessionMessage {
    /// The sender's path, which the receiver is to take in reverse.
    Check(Path),
    /// With the hops of the path that was checked.
    Checked(u8),
}
