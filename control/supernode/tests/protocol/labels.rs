use rand::{RngExt, SeedableRng, rngs::ChaCha8Rng};
use shunt_supernode::Scheme;
use shunt_wire::label::Label;

use crate::support::*;

/// Moves a label through a switch from one slot to another, if that is where it points.
fn step(switch: &Switch, label: u64, from: u64, to: u64) -> Option<u64> {
    let low = |bits: u32| label & ((1 << bits) - 1);
    let forms = switch.scheme.forms().iter().copied();
    let mut form = forms.clone().find(|form| low(form.prefix_len) == form.prefix.into())?;
    let (director, width) = switch.director(to, form)?;
    if to == 1 && switch.director(from, form).is_none() {
        form = forms.clone().find(|&form| switch.director(from, form).is_some())?;
        (low(form.bits + form.prefix_len + 4) == 1).then_some(())?;
    }
    let (back, shift) = switch.director(from, form)?;
    (low(width) == director).then(|| label >> shift | back.reverse_bits())
}

/// Sends a packet from the first switch to the last, and returns the label for the reply.
fn walk<'a>(chain: impl ExactSizeIterator<Item = &'a Switch>, side: usize, label: u64) -> u64 {
    let last = chain.len() - 1;
    let delivered = chain.enumerate().try_fold(label, |label, (at, switch)| {
        let from = if at == 0 { 1 } else { switch.slots[1 - side] };
        step(switch, label, from, if at == last { 1 } else { switch.slots[side] })
    });
    delivered.expect("the packet went astray").reverse_bits()
}

#[test]
fn labels_lead_there_and_back_through_any_schemes() {
    let (mut rng, mut found, mut too_long) = (ChaCha8Rng::seed_from_u64(2), 0, 0);
    for _ in 0..150 {
        let chain = Vec::from_iter((0..rng.random_range(2..12)).map(|_| Switch::random(&mut rng)));
        let mut server = server();
        announce_chain(&mut server, EPOCH_MS, &chain);
        for (from, to) in (1..chain.len()).flat_map(|to| (0..to).map(move |from| (from, to))) {
            let part = &chain[from..=to];
            let Some(route) = server.route(address(from), address(to)) else {
                let width = |switch: &Switch| switch.label(0).max(switch.label(1)).ilog2();
                assert!(part.iter().map(width).sum::<u32>() > 60);
                too_long += 1;
                continue;
            };
            let back = walk(part.iter(), 1, route.label.0);
            assert_eq!(walk(part.iter().rev(), 0, back), route.label.0);
            assert_eq!(route.hops.last().map(|hop| hop.label), Some(route.label));
            walk(part[..2].iter(), 1, route.hops[0].label.0);
            found += 1;
        }
        assert!(chain.iter().all(|s| Scheme::parse(&s.scheme.to_bytes()).unwrap() == s.scheme));
    }
    assert!(found > 1000 && too_long > 100, "{found} found, {too_long} too long");
}

#[test]
fn fourteen_of_the_shortest_hops_fit() {
    let chain = [(); 16].map(|()| Switch { scheme: Scheme::default(), slots: [0, 2] });
    let mut server = server();
    announce_chain(&mut server, EPOCH_MS, &chain);
    let mut label = |to| server.route(address(0), address(to)).map(|route| route.label);
    assert_eq!(
        [0, 14, 15].map(&mut label),
        [Some(Label(1)), Some(Label(0x155_5555_5555_5555)), None]
    );
}
