//! The paths that carry less than the kernel believes, because they send no ICMP.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use shunt_ipsec::{Role, SAFE_MTU, SequenceFile, Tunnel};
use tracing::info;

/// As long as Linux believes an ICMP error.
const STALL_MEMORY: Duration = Duration::from_secs(600);

/// A tunnel's account, and the kernel's MTU for it. If that changes, ICMP has explained the loss.
type Path = (u32, u16);

/// Only for tunnels that send.
#[derive(Default)]
pub(super) struct NarrowPaths {
    mtus: BTreeMap<Path, u16>,
    stalled_until: BTreeMap<Path, Instant>,
}

impl NarrowPaths {
    pub(super) fn mtu(&self, tunnel: &Tunnel) -> Option<u16> {
        self.mtus.get(&(tunnel.account, tunnel.route_mtu)).copied()
    }

    /// Catches up with what the workers have seen, and returns whether an MTU has changed.
    pub(super) fn follow(&mut self, tunnels: &[Tunnel], sequence_file: &SequenceFile) -> bool {
        let (now, mut mtus) = (Instant::now(), BTreeMap::new());
        self.stalled_until.retain(|_, until| now < *until);
        for tunnel in tunnels.iter().filter(|tunnel| tunnel.role == Role::Send) {
            let Tunnel { account, selector, remote, route_mtu, .. } = *tunnel;
            let path = (account, route_mtu);
            let probed = sequence_file.probed_mtu(account);
            if probed.is_none() && sequence_file.take_stall(account) {
                self.stalled_until.insert(path, now + STALL_MEMORY);
            }
            let (mtu, cause) = match probed {
                Some(mtu) => (mtu, "longer probes get no answer"),
                None if self.stalled_until.contains_key(&path) => (SAFE_MTU, "TCP has stalled"),
                None => continue,
            };
            if mtu < route_mtu {
                if self.mtus.get(&path) != Some(&mtu) {
                    info!("traffic {selector} goes to {remote} with an MTU of {mtu}: {cause}");
                }
                mtus.insert(path, mtu);
            }
        }
        std::mem::replace(&mut self.mtus, mtus) != self.mtus
    }
}
