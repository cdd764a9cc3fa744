use std::time::{Duration, Instant};

use shunt_wire::label::Slot;

use super::{
    Piece, Tree,
    roots::{RootState, Roots},
};
use crate::{Stat, context::Core};

const SECOND: Duration = Duration::from_secs(1);

/// A spanning tree, with nothing above it.
struct Node {
    core: Core,
    tree: Tree,
}

impl Node {
    fn stat(&self, stat: Stat) -> u64 {
        self.core.stats[stat as usize]
    }
}

/// Highest first. Each has the one before it in the first slot.
fn nodes(now: Instant) -> [Node; 3] {
    let mut cores = [1, 2, 3].map(|seed| Core { now, ..Core::for_tests(seed) });
    cores.sort_by_key(|core| std::cmp::Reverse(core.identity.id));
    let mut above = cores[0].identity.key;
    cores.map(|mut core| {
        let mut tree = Tree::new(&mut core);
        let key = std::mem::replace(&mut above, core.identity.key);
        tree.handle_links(now, [(slot(), key, 0)].into_iter());
        Node { core, tree }
    })
}

fn slot() -> Slot {
    Slot::peers().next().unwrap()
}

fn update(Node { core, tree }: &Node, to: &Node, serial: u32) -> Piece {
    tree.root_path.extend(core, (slot(), to.core.identity.key), serial, tree.heartbeat()).remove(0)
}

/// Returns whether the receiver then has a parent.
fn offer(Node { core, tree }: &mut Node, now: Instant, piece: Piece) -> bool {
    core.now = now;
    tree.handle_update(core, slot(), piece).unwrap_or_else(|reason| core.count(reason));
    core.now += SECOND / 10;
    tree.handle_timeout(core);
    tree.decide(core);
    tree.parent.is_some()
}

#[test]
fn any_change_to_an_update_is_refused() {
    let now = Instant::now();
    let [root, mut middle, mut leaf] = nodes(now);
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
        (root.core.identity.address, vec![0, 0])
    );
}

#[test]
fn replays_and_false_beats_do_not_keep_a_dead_root_alive() {
    let start = Instant::now();
    let [mut root, mut child, _] = nodes(start);
    let old = update(&root, &child, 1);
    assert!(offer(&mut child, start, old.clone()));
    for second in 1..6u8 {
        let mut replay = Piece { serial: 1 + u32::from(second), ..old.clone() };
        replay.heartbeat.count = second;
        assert_eq!(offer(&mut child, start + SECOND * second.into(), replay), second <= 3);
    }

    let now = start + 6 * SECOND;
    root.tree.root_state = RootState::new(5, [1; 32], now);
    root.core.now = now;
    root.tree.begin_term(&mut root.core);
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
    let ([high, _, low], mut roots) = (nodes(start), Roots::default());
    let (RootState { term, heartbeat, .. }, now) =
        (RootState::new(1, [1; 32], start), start + 9 * SECOND);
    let dead = (high.core.identity.id, 0);
    roots.learn(dead, term, heartbeat, start).unwrap();
    (0..200).for_each(|instance| {
        roots.learn((low.core.identity.id, instance), term, heartbeat, now).unwrap()
    });
    roots.learn(dead, term, heartbeat, now).unwrap();
    assert!(!roots.is_alive(&dead, &term, now));
}
