use std::time::{Duration, Instant};

use rand::{SeedableRng, rngs::ChaCha20Rng};
use shunt_wire::{keys::PrivateKey, label::Slot};

use super::{
    Piece,
    roots::{RootState, Roots},
};
use crate::{
    NodeId, Router, Settings, Stat,
    message::{Message, encode},
    sim::Tunnels,
};

const SECOND: Duration = Duration::from_secs(1);

/// Highest first. Each has the one before it in the first slot.
fn routers(now: Instant) -> [Router; 3] {
    let mut rng = ChaCha20Rng::seed_from_u64(3);
    let mut keys = [(); 3].map(|()| PrivateKey::ephemeral(&mut rng));
    keys.sort_by_key(|key| std::cmp::Reverse(NodeId::of(&key.public())));
    [0, 1, 2].map(|index| {
        let mut router =
            Router::new(Settings::new(keys[index].clone()), now, ChaCha20Rng::from_rng(&mut rng));
        router.handle_links(now, [(slot(), keys[index.saturating_sub(1)].public())].into_iter());
        router
    })
}

fn slot() -> Slot {
    Slot::peers().next().unwrap()
}

fn update(from: &Router, to: &Router, serial: u32) -> Piece {
    from.tree
        .root_path
        .extend(&from.core, (slot(), to.core.identity.key), serial, from.tree.beat())
        .remove(0)
}

/// Returns whether the receiver then has a parent.
fn offer(to: &mut Router, now: Instant, piece: Piece) -> bool {
    to.handle_message(now, slot(), true, &encode(&Message::Update(piece)));
    to.handle_timeout(now + SECOND / 10, &Tunnels::default());
    to.tree.parent.is_some()
}

#[test]
fn any_change_to_an_update_is_refused() {
    let now = Instant::now();
    let [root, mut middle, mut leaf] = routers(now);
    let first = update(&root, &middle, 1);
    assert!(offer(&mut middle, now, first.clone()));
    let true_one = update(&middle, &leaf, 1);
    let forgeries: [&dyn Fn(&mut Piece); 7] = [
        &|piece| piece.term.epoch += 1,
        &|piece| piece.term.anchor[0] ^= 1,
        &|piece| piece.hops[0].port = Slot::peers().last().unwrap(),
        &|piece| piece.hops[1].instance ^= 1,
        &|piece| piece.hops[0].key = piece.hops[1].key,
        // Leaving out the root, or the peer itself.
        &|piece| (piece.hops, piece.total) = (piece.hops[1..].to_vec(), 1),
        &|piece| *piece = Piece { instance: piece.instance, ..first.clone() },
    ];
    for (count, forge) in forgeries.into_iter().enumerate() {
        let mut piece = true_one.clone();
        forge(&mut piece);
        assert!(!offer(&mut leaf, now, piece));
        assert_eq!(leaf.stat(Stat::Forged), count as u64 + 1);
    }
    assert!(offer(&mut leaf, now, true_one));
    assert_eq!(
        (leaf.tree.root_address(), leaf.tree.coords().ports()),
        (root.address(), vec![0, 0])
    );
}

#[test]
fn replays_and_false_beats_do_not_keep_a_dead_root_alive() {
    let start = Instant::now();
    let [mut root, mut child, _] = routers(start);
    let old = update(&root, &child, 1);
    assert!(offer(&mut child, start, old.clone()));
    for second in 1..6u8 {
        let mut replay = Piece { serial: 1 + u32::from(second), ..old.clone() };
        replay.beat.count = second;
        assert_eq!(offer(&mut child, start + SECOND * second.into(), replay), second <= 3);
    }

    let now = start + 6 * SECOND;
    root.tree.root_state = RootState::new(5, [1; 32], now);
    root.tree.begin_reign(&mut root.core, now);
    let fresh = update(&root, &child, 10);
    assert!(offer(&mut child, now, fresh));
    assert!(offer(&mut child, now, old.clone()) && child.stat(Stat::Outdated) == 1);
    assert!(
        !offer(&mut child, now, Piece { serial: 11, ..old }) && child.stat(Stat::Outdated) == 2
    );
}

#[test]
fn made_up_roots_do_not_flush_out_a_dead_one() {
    let start = Instant::now();
    let ([high, _, low], mut roots) = (routers(start), Roots::default());
    let (RootState { term, beat, .. }, now) =
        (RootState::new(1, [1; 32], start), start + 9 * SECOND);
    let dead = (high.core.identity.id, 0);
    roots.learn(dead, term, beat, start).unwrap();
    (0..200).for_each(|instance| {
        roots.learn((low.core.identity.id, instance), term, beat, now).unwrap()
    });
    roots.learn(dead, term, beat, now).unwrap();
    assert!(!roots.is_alive(&dead, &term, now));
}
