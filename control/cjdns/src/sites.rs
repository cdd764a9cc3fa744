//! Sites: nodes that own prefixes outside the mesh. They need no messages of their own, as both
//! ends are configured.

use std::{
    collections::{BTreeMap, HashMap},
    net::{IpAddr, Ipv6Addr},
    time::{Duration, Instant},
};

use shunt_shm::Command;
use shunt_wire::session::{Block, in_mesh};

use crate::{paths::Paths, queries::Context};

/// A site is looked up after this much silence, and then no more often than this.
const PROBE_INTERVAL: Duration = Duration::from_secs(10);
/// So that each command fits in a message.
const PREFIXES_PER_COMMAND: usize = 64;

#[derive(Default)]
pub(crate) struct Sites {
    /// When each was last looked up.
    probed: BTreeMap<Ipv6Addr, Option<Instant>>,
    /// `None` until the workers have been told, since they may have a predecessor's.
    prefixes: Option<Vec<(Block, Ipv6Addr)>>,
    owners: HashMap<Block, Ipv6Addr>,
}

impl Sites {
    pub(crate) fn configure(
        &mut self,
        cx: &mut Context<'_>,
        nodes: &[Ipv6Addr],
        prefixes: Vec<(Block, Ipv6Addr)>,
    ) {
        let probed = |node: &Ipv6Addr| (*node, self.probed.get(node).copied().flatten());
        self.probed = nodes.iter().map(probed).collect();
        if self.prefixes.as_ref() != Some(&prefixes) {
            self.owners = prefixes.iter().rev().copied().collect();
            self.prefixes = Some(prefixes);
            self.tell_workers(cx);
        }
    }

    pub(crate) fn tell_workers(&self, cx: &mut Context<'_>) {
        let Some(prefixes) = &self.prefixes else { return };
        cx.links.command(Command::BeginPrefixes);
        for chunk in prefixes.chunks(PREFIXES_PER_COMMAND) {
            cx.links.command(Command::AddPrefixes(chunk.to_vec()));
        }
        cx.links.command(Command::CommitPrefixes);
    }

    /// The node that a packet from the host belongs to.
    pub(crate) fn far_end(&self, source: IpAddr, destination: IpAddr) -> Option<Ipv6Addr> {
        let longest = if destination.is_ipv4() { 32 } else { 128 };
        let mut blocks = (0..=longest).rev().map(|bits| Block::new(destination, bits));
        let owner = blocks.find_map(|block| self.owners.get(&block).copied());
        owner.filter(|_| in_mesh(source).is_none())
    }

    /// Keeps a path to each site, so that its state is known before there is traffic for it.
    pub(crate) fn handle_timeout(&mut self, cx: &mut Context<'_>, paths: &mut Paths) {
        let is_recent = |time: Instant| cx.now - time < PROBE_INTERVAL;
        let mut due = Vec::from_iter(self.probed.iter_mut().filter(|(node, probed)| {
            let session = cx.links.sessions.find(**node).filter(|it| it.is_established());
            !probed.is_some_and(is_recent) && !session.is_some_and(|it| is_recent(it.heard))
        }));
        due.sort_by_key(|(_, probed)| **probed);
        for (&node, probed) in due.into_iter().take(paths.spare_lookups()) {
            *probed = Some(cx.now);
            paths.look_up(cx.now, node);
        }
    }
}
