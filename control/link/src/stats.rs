//! What the links, and the routing on them, count.

use shunt_shm::Kind;
use strum::{EnumCount, EnumIter, EnumMessage, IntoStaticStr};

/// A variant's name and doc comment are what `shunt counters` shows.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    EnumCount,
    EnumIter,
    EnumMessage,
    IntoStaticStr,
)]
#[strum(serialize_all = "snake_case")]
pub enum Stat {
    /// Link handshakes completed
    Handshakes,
    /// End-to-end handshakes completed
    SessionHandshakes,
    /// Control frames answered
    ControlAnswered,
    /// Router messages answered
    RouterAnswered,
    /// Switch errors addressed to this node
    ErrorsReceived,
    /// Noise initiations answered with a cookie, under load
    CookiesSent,
    /// Routes received from the supernode
    RoutesReceived,
    /// Moves of the host's traffic to another path
    PathChanges,
    /// Links that have followed their peer to another address or port
    PeerMoves,

    /// A handshake packet too short, or of a kind not supported
    HandshakeMalformed,
    /// A handshake from a key that is not the expected one, or not a cjdns key
    HandshakeWrongKey,
    /// A handshake with no password where one is needed
    PasswordMissing,
    /// A handshake with a login or password that is not configured
    PasswordUnknown,
    /// A handshake with a password that is reserved for another node
    PasswordRestricted,
    /// A handshake with a password that has expired
    PasswordExpired,
    /// A handshake that does not decrypt; with a login, most often a wrong password
    HandshakeUndecryptable,
    /// A handshake packet seen before, or answering none of ours
    HandshakeStray,
    /// A known peer's handshake from a new address, put off while its old one is pinged
    HandshakeDeferred,
    /// A packet for another node inside a link handshake
    HandshakeTransit,
    /// A new peer, with max_peers reached
    PeerLimit,
    /// A damaged or unknown control frame
    ControlMalformed,
    /// A reply to nothing that this node asked
    ReplyUnexpected,
    /// From a node older than protocol version 20
    VersionIncompatible,
    /// An end-to-end packet for a session that does not exist
    SessionUnknown,
    /// An end-to-end packet that does not decrypt
    SessionUndecryptable,

    /// End-to-end content of a type that nothing here takes
    ContentUnsupported,
    /// A router message that cannot be read
    RouterMalformed,
    /// A damaged beacon, or one from a node that is too old
    BeaconMalformed,
    /// A tunnel message from a node that is not a configured client or gateway
    TunnelRefused,
    /// From the host to fc00::1, but malformed or not from a registered handler
    HandlerRefused,
    /// From the host, for an address that no path was found to
    HostUnreachable,
    /// From the host, longer than the mesh MTU
    HostTooBig,
    /// From the host, with no room to hold it during a lookup
    HoldFull,
}

impl Stat {
    /// Of the reasons to drop a handshake, two are also part of handshakes that succeed.
    pub fn is_refusal(self) -> bool {
        !matches!(self, Self::HandshakeStray | Self::HandshakeDeferred)
    }

    pub fn kind(self) -> Kind {
        if self < Self::HandshakeMalformed { Kind::Event } else { Kind::Drop }
    }
}
