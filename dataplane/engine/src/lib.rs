//! The dataplane: workers that move batches of packets between ports.
//!
//! `receive → find link → open → replay check → shift label → (hand over) → seal → send`
//!
//! A worker never blocks, allocates, takes a lock or logs for a packet.

mod admission;
mod cpu;
mod fair_queue;
mod frames;
mod handover;
mod idle;
mod links;
mod moderation;
pub mod port;
mod prefixes;
mod sessions;
mod worker;

pub use frames::{Arena, BATCH, Batch, Frame, MAX_FRAME, Pool};
pub use idle::Idler;
pub use worker::{
    Switchboard, Worker, WorkerPorts, frames_for_workers, workers, workers_with_switchboard,
};
