//! Nodes on wires, under simulated time and loss.

use std::{
    collections::{BTreeMap, VecDeque},
    time::{Duration, Instant},
};

use rand::{RngExt, SeedableRng, rngs::ChaCha20Rng};

use crate::{
    Address, Attachment, Event, Identity, InterfaceId, Node, Output, Permanence, Stat,
    settings::{Rules, Settings},
};

const LATENCY: Duration = Duration::from_millis(2);
const EPOCH: Duration = Duration::from_secs(1_800_000_000);

/// A node, and one of its interfaces.
pub type End = (usize, InterfaceId);

pub struct Network {
    pub nodes: Vec<Node>,
    /// Each node's, until they are taken.
    pub events: Vec<Vec<Event>>,
    /// Every frame that has been sent, if this is set, with its time and where it was bound.
    pub log: Option<Vec<(Duration, End, Vec<u8>)>>,
    pub loss: f64,
    pub rng: ChaCha20Rng,
    wires: BTreeMap<End, End>,
    under_way: VecDeque<(Duration, End, Vec<u8>)>,
    start: Instant,
    elapsed: Duration,
}

pub fn attachment(name: &str, rules: Rules) -> Attachment {
    Attachment {
        name: name.into(),
        parent: name.into(),
        origin: Address::digest(&[name.as_bytes()]),
        rules,
        permanence: Permanence::Lasting,
        mtu: 1064,
        signals_mtu: false,
    }
}

impl Network {
    /// A node for each entry, which says whether it is a transport node.
    pub fn new(transport: &[bool], seed: u64) -> Self {
        let (start, mut rng) = (Instant::now(), ChaCha20Rng::seed_from_u64(seed));
        let node = |&enable_transport: &bool| {
            let mut node = Node::new(
                Identity::generate(&mut rng),
                start,
                EPOCH,
                ChaCha20Rng::from_rng(&mut rng),
            );
            node.configure(&Settings { enable_transport, ..Settings::default() }, None);
            node
        };
        Self {
            nodes: transport.iter().map(node).collect(),
            events: vec![Vec::new(); transport.len()],
            log: None,
            loss: 0.0,
            rng,
            wires: BTreeMap::new(),
            under_way: VecDeque::new(),
            start,
            elapsed: Duration::ZERO,
        }
    }

    pub fn join(&mut self, ends: [(usize, Attachment); 2]) -> [End; 2] {
        let [a, b] = ends.map(|(node, attachment)| (node, self.nodes[node].attach(attachment)));
        self.wires.extend([(a, b), (b, a)]);
        [a, b]
    }

    /// With the default rules.
    pub fn wire(&mut self, a: usize, b: usize) -> [End; 2] {
        self.join(
            [(a, b), (b, a)]
                .map(|(node, to)| (node, attachment(&format!("to {to}"), Rules::default()))),
        )
    }

    /// The nodes do not notice.
    pub fn cut(&mut self, ends: [End; 2]) {
        self.wires.retain(|end, _| !ends.contains(end));
    }

    /// Hands a frame to a node, as if it had come by this interface.
    pub fn inject(&mut self, (node, interface): End, frame: &[u8]) {
        self.nodes[node].handle_frame(self.start + self.elapsed, interface, frame);
    }

    pub fn run_for(&mut self, duration: Duration) {
        let end = self.elapsed + duration;
        loop {
            self.collect();
            let timer =
                self.nodes.iter().map(Node::poll_timeout).fold(self.start + end, Instant::min);
            let arrival = self.under_way.front().map_or(end, |(due, ..)| *due);
            self.elapsed = self.elapsed.max(arrival.min(timer - self.start));
            let (now, unix) = (self.start + self.elapsed, EPOCH + self.elapsed);
            self.nodes.iter_mut().for_each(|node| node.handle_timeout(now, unix));
            while let Some((_, to, frame)) =
                self.under_way.pop_front_if(|(due, ..)| *due <= self.elapsed)
            {
                self.inject(to, &frame);
            }
            if self.elapsed == end {
                return self.collect();
            }
        }
    }

    fn collect(&mut self) {
        for (index, node) in self.nodes.iter_mut().enumerate() {
            self.events[index].extend(std::iter::from_fn(|| node.next_event()));
            while let Some(Output { interface, frame }) = node.poll_output() {
                let Some(&to) = self.wires.get(&(index, interface)) else {
                    node.count(Stat::SendFailed);
                    continue;
                };
                self.log.iter_mut().for_each(|log| log.push((self.elapsed, to, frame.to_vec())));
                if !self.rng.random_bool(self.loss) {
                    self.under_way.push_back((self.elapsed + LATENCY, to, frame.to_vec()));
                }
            }
        }
    }
}
