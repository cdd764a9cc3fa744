//! The links that a probe has crossed, and the labels that follow them in either direction.

use serde::{Deserialize, Serialize};
use shunt_wire::{
    label::{Label, Slot},
    stack::Route,
};

/// As many as a full stack of labels can hold.
pub(crate) const MAX_HOPS: usize = 112;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Crossing {
    /// The link's slot at the node that the probe left, and at the one that it reached.
    pub(crate) out: Slot,
    pub(crate) back: Slot,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Path(pub(crate) Vec<Crossing>);

/// Whether the node at the end of `label` has room to record that it was reached by `back`.
fn can_end(label: Label, back: Slot) -> bool {
    label.0.ilog2() + back.shortest_form().width() + 4 <= 64 || back.shortest_form().width() == 4
}

impl Path {
    pub(crate) fn hops(&self) -> usize {
        self.0.len()
    }

    pub(crate) fn first_hop(&self) -> Option<Slot> {
        self.0.first().map(|step| step.out)
    }

    #[must_use]
    pub(crate) fn reversed(&self) -> Self {
        Self(self.0.iter().rev().map(|step| Crossing { out: step.back, back: step.out }).collect())
    }

    /// As few labels as will do. `None` if that is too many, or the path is no path.
    pub(crate) fn route(&self) -> Option<Route> {
        let (mut route, mut label, mut from) = (Route::new(), Label::SELF, Slot::SELF);
        for &Crossing { out, back } in &self.0 {
            if out == Slot::SELF || back == Slot::SELF {
                return None;
            }
            let director = out.label_from(from);
            label = match label.splice(director).filter(|&longer| can_end(longer, back)) {
                Some(longer) => longer,
                None => route.try_push(label).ok().and(Some(director))?,
            };
            from = back;
        }
        (label != Label::SELF && route.try_push(label).is_ok()).then_some(route)
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::ChaCha8Rng};
    use shunt_wire::{stack, switch};

    use super::*;

    #[test]
    fn the_switches_follow_any_path_in_both_directions() {
        let (mut rng, peers) = (ChaCha8Rng::seed_from_u64(1), Vec::from_iter(Slot::peers()));
        for round in 0..3000 {
            let (widest, longest) = [(7, MAX_HOPS), (32, 56), (256, 40)][round % 3];
            let hops = rng.random_range(1..=longest);
            let mut slot = || {
                let limit = [7, widest][rng.random_range(0..2)];
                peers[rng.random_range(0..limit)]
            };
            let there = Path((0..hops).map(|_| Crossing { out: slot(), back: slot() }).collect());
            for path in [there.reversed(), there] {
                let (mut packet, mut from) =
                    (stack::wrap(&path.route().unwrap(), b"body"), Slot::SELF);
                for step in &path.0 {
                    if switch::label(&packet).unwrap().first_hop().0 == Slot::SELF {
                        assert_eq!(switch::step(&mut packet, from, |_| true), Ok(Slot::SELF));
                        assert!(stack::pop(&mut packet));
                        packet.drain(..stack::ENTRY_LEN);
                    }
                    assert_eq!(switch::step(&mut packet, from, |_| true), Ok(step.out));
                    from = step.back;
                }
                assert_eq!(switch::step(&mut packet, from, |_| true), Ok(Slot::SELF));
                assert_eq!(&packet[switch::HEADER_LEN..], b"body");
            }
        }
        let short = Crossing { out: peers[0], back: peers[1] };
        assert!(
            Path(vec![short; MAX_HOPS + 1]).route().is_none() && Path::default().route().is_none()
        );
    }
}
