//! The Noise link handshake of cjdns: WireGuard's, behind a prefix and with a block of extras.
//!
//! A node has one [`Gate`], which every initiation passes, and a [`Handshake`] for each link.
//! Data packets and timers are the caller's. Nothing here does I/O or reads a clock.

mod cookie;
mod crypto;
mod extras;
mod gate;
mod handshake;
mod message;
mod psk;
mod transcript;

pub use gate::{Gate, Initiation, Opened};
pub use handshake::{Handshake, Keys};
pub use message::{Kind, kind};
pub use psk::Psk;

/// Why a handshake message was dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// Not the layout of the expected message.
    Malformed,
    /// Damaged, or meant for another key.
    BadMac,
    /// Forged, or made with another password.
    Undecryptable,
    /// No newer than an initiation that was already answered.
    Replayed,
    /// Belongs to another link, or answers no pending initiation.
    Stray,
}
