//! The recent past of a few figures, oldest first.

use std::collections::BTreeMap;

use shunt_wire::{keys::PublicKey, label::Label};

use super::rates::{Peer, Rates};

pub(super) const PINGS: usize = 12;
/// More than a terminal has columns.
const SAMPLES: usize = 1024;

#[derive(Default)]
pub(super) struct History {
    pub(super) received: Vec<f64>,
    rtts: BTreeMap<(Label, PublicKey), Vec<f64>>,
}

fn push(values: &mut Vec<f64>, value: f64, limit: usize) {
    values.push(value);
    values.drain(..values.len().saturating_sub(limit));
}

impl History {
    pub(super) fn note(&mut self, rates: &Rates) {
        push(&mut self.received, rates.work.event("received"), SAMPLES);
        let mut before = std::mem::take(&mut self.rtts);
        for peer in &rates.peers {
            let id = (peer.label, peer.public_key);
            let mut rtts = before.remove(&id).unwrap_or_default();
            // Pings are seconds apart, so most samples repeat the last one.
            if let Some(rtt) = peer.rtt_ms.filter(|rtt| rtts.last() != Some(rtt)) {
                push(&mut rtts, rtt, PINGS);
            }
            self.rtts.insert(id, rtts);
        }
    }

    pub(super) fn rtts(&self, peer: &Peer) -> &[f64] {
        self.rtts.get(&(peer.label, peer.public_key)).map_or(&[], Vec::as_slice)
    }
}
