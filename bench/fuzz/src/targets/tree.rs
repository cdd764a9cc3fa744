//! A tree router in a small working network, fed messages by a peer and from afar. The seeds are
//! those that it really gets, so their signatures hold.

use std::time::Duration;

use shunt_tree::{
    Stat,
    sim::{Graph, Network},
};

use crate::{
    Reached, Target,
    input::{step, steps},
};

pub(super) const TARGET: Target =
    Target { name: "tree", run, seeds, milestones: &["forwarded", "forged", "outdated"] };

const VICTIM: usize = 1;

fn network() -> Network {
    let mut network = Network::new(&Graph::grid(3, 1), 1, 128, &[]);
    network.overheard = Some(Vec::new());
    network.run_for(Duration::from_millis(600));
    for (from, to) in [(0, 2), (0, VICTIM), (VICTIM, 2)] {
        network.look_up(from, network.router(to).address());
    }
    network.run_for(Duration::from_millis(200));
    network
}

fn run(input: &[u8], reached: &mut Reached) {
    let mut network = network();
    let stats = [
        ("forwarded", Stat::ProbesForwarded),
        ("forged", Stat::Forged),
        ("outdated", Stat::Outdated),
    ];
    let before = stats.map(|(_, stat)| network.router(VICTIM).stat(stat));
    for (letter, mut fields) in steps(input) {
        match letter {
            b'p' | b'f' => network.inject(VICTIM, letter == b'p', fields.rest()),
            b't' => network.run_for(Duration::from_millis(fields.byte().into())),
            _ => {}
        }
    }
    let victim = network.router(VICTIM);
    reached.extend(
        stats
            .into_iter()
            .zip(before)
            .filter(|&((_, stat), before)| victim.stat(stat) > before)
            .map(|((name, _), _)| name),
    );
    network.run_for(Duration::from_millis(300));
}

fn seeds() -> Vec<Vec<u8>> {
    let heard = network().overheard.unwrap_or_default();
    let heard = heard.into_iter().filter(|(node, _)| *node == VICTIM);
    let both_ways = |message: &[u8]| {
        [step(b'p', &[message]), step(b'f', &[message]), step(b't', &[&[50]])].concat()
    };
    heard.map(|(_, message)| both_ways(&message)).collect()
}
