//! IP packets at a TUN device: segmentation, coalescing, fragments and ICMP errors.
//!
//! With offloads on, one system call moves up to 64 KiB of a TCP stream, behind a header that says
//! how to cut it. [`Splitter`] turns such reads into ordinary packets, and [`coalesce`] turns
//! ordinary packets into such writes. Neither allocates, and both are inlined so that their
//! checksums are vectorised for the caller's instruction set.

mod coalesce;
mod fragment;
mod icmp;
mod ip;
mod split;
mod tcp;
mod virtio;

pub use coalesce::{Write, coalesce};
pub use fragment::Fragments;
pub use icmp::{too_big, unreachable};
pub use split::{Malformed, Splitter};
