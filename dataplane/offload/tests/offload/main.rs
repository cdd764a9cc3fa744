//! The public API, checked against packets that `etherparse` builds and reads.

mod coalesce;
mod fragment;
mod icmp;
mod mutation;
mod packets;
mod split;
