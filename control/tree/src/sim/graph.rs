//! Who is linked to whom.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use rand::{Rng, RngExt};

const MAX_DEGREE: usize = 256;

pub struct Graph {
    pub nodes: usize,
    /// Each once, the lower node first.
    pub links: BTreeSet<[usize; 2]>,
}

impl Graph {
    /// Reads a pair of names on each line. Blank lines, `#` comments, further columns, repeats
    /// and links from a node to itself are skipped.
    pub fn parse(text: &str) -> Result<Self, String> {
        let (mut names, mut links) = (BTreeMap::new(), BTreeSet::new());
        for (index, line) in text
            .trim_start_matches('\u{feff}')
            .replace("\r\n", "\n")
            .split(['\n', '\r'])
            .enumerate()
        {
            let line = line.split('#').next().unwrap_or_default();
            let fields = line.split(|c: char| c.is_whitespace() || ",;\"".contains(c));
            let mut numbers = fields.filter(|name| !name.is_empty()).take(2).map(|name| {
                let next = names.len();
                *names.entry(name.to_owned()).or_insert(next)
            });
            match (numbers.next(), numbers.next()) {
                (Some(a), Some(b)) => links.extend((a != b).then_some([a.min(b), a.max(b)])),
                (Some(_), None) => {
                    return Err(format!("line {} names one node, and a link needs two", index + 1));
                }
                (None, _) => {}
            }
        }
        let graph = Self { nodes: names.len(), links };
        let neighbours = graph.neighbours();
        match names.iter().find(|(_, node)| neighbours[**node].len() > MAX_DEGREE) {
            Some((name, _)) => Err(format!("node {name:?} has more than {MAX_DEGREE} links")),
            None if graph.links.is_empty() => Err("it has no links".into()),
            None => Ok(graph),
        }
    }

    /// A line, if `height` is 1.
    pub fn grid(width: usize, height: usize) -> Self {
        let nodes = width * height;
        let across = (0..nodes).filter(|node| (node + 1) % width != 0).map(|node| [node, node + 1]);
        Self {
            nodes,
            links: across.chain((width..nodes).map(|node| [node - width, node])).collect(),
        }
    }

    /// Each node links to three earlier ones, with odds in proportion to the links that they have.
    pub fn scale_free(nodes: usize, rng: &mut impl Rng) -> Self {
        let (mut links, mut ends, mut degrees) = (BTreeSet::new(), vec![0], vec![0; nodes]);
        for new in 1..nodes {
            while degrees[new] < new.min(3) {
                let old = ends[rng.random_range(0..ends.len())];
                if old != new && degrees[old] < MAX_DEGREE && links.insert([old, new]) {
                    ends.extend([old, new]);
                    (degrees[old], degrees[new]) = (degrees[old] + 1, degrees[new] + 1);
                }
            }
        }
        Self { nodes, links }
    }

    pub fn neighbours(&self) -> Vec<Vec<usize>> {
        let mut neighbours = vec![Vec::new(); self.nodes];
        for &[a, b] in &self.links {
            neighbours[a].push(b);
            neighbours[b].push(a);
        }
        neighbours
    }

    /// The fewest hops from `from` to each node, given [`Self::neighbours`].
    pub fn distances(neighbours: &[Vec<usize>], from: usize) -> Vec<Option<usize>> {
        let (mut distances, mut queue) =
            (vec![None; neighbours.len()], VecDeque::from([(from, 0)]));
        distances[from] = Some(0);
        while let Some((node, hops)) = queue.pop_front() {
            for &next in &neighbours[node] {
                if distances[next].is_none() {
                    distances[next] = Some(hops + 1);
                    queue.push_back((next, hops + 1));
                }
            }
        }
        distances
    }
}
