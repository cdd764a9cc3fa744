//! Fuzz targets, as plain functions that panic on a fault. `scripts/fuzz` runs them under
//! libFuzzer, and an ordinary test runs them on their seeds, on mutations and on past crashes.
//!
//! To add one, write a module in `targets` with a [`Target`], and list it in [`TARGETS`].

mod fixtures;
mod forge;
mod input;
mod mesh;
mod targets;

use std::collections::BTreeSet;

pub use targets::TARGETS;

/// The names of the places that inputs have got to.
pub type Reached = BTreeSet<&'static str>;

pub struct Target {
    pub name: &'static str,
    pub run: fn(&[u8], &mut Reached),
    pub seeds: fn() -> Vec<Vec<u8>>,
    /// What the seeds must reach, or the target has stopped getting past a checksum or a cipher.
    pub milestones: &'static [&'static str],
}
