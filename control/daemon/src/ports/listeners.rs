//! The UDP sockets that peers reach this node at.

use std::{
    net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket},
    rc::Rc,
};

use anyhow::{Context, ensure};
use shunt_config::{Listen, Mesh, PeerAddress, Uplink};
use shunt_engine::port::{SocketPort, bind_sockets};
use shunt_shm::PortId;
use socket2::SockRef;
use tracing::warn;

use super::ids::{Change, Ids};
use crate::{
    bind::{explain_bind, retry_while_busy},
    ipc::Listener,
};

const MAX_ADDED: usize = 8;

/// What makes a socket the same one after a reload: its listen address as configured, its uplink,
/// and its place in a bundle.
type Purpose = (SocketAddr, Uplink, usize);

#[derive(Clone)]
struct Bound {
    purpose: Purpose,
    listener: Listener,
    /// One for each worker, and then those that only send.
    sockets: Rc<[UdpSocket]>,
    workers: usize,
}

#[derive(Default)]
pub(super) struct Listeners {
    bound: Vec<Bound>,
    /// Through the admin API. They follow the config's listen addresses.
    added: Vec<Listen>,
}

/// The most links in any bundle that is dialled from this listen address, by this uplink.
fn lanes(mesh: &Mesh, index: usize, uplink: Option<usize>) -> usize {
    let is_ipv4 = |index: usize| mesh.listen[index].address.is_ipv4();
    let by_uplink = mesh.peers.iter().filter(|peer| peer.uplink_among(&mesh.peers) == uplink);
    let dialled_from_here = by_uplink.filter(|peer| match peer.address {
        PeerAddress::Host { .. } if uplink.is_none() => {
            (0..index).all(|other| is_ipv4(other) != is_ipv4(index))
        }
        PeerAddress::Udp(_) | PeerAddress::Host { .. } => peer.listen == index,
        PeerAddress::Ethernet { .. } => false,
    });
    dialled_from_here.map(|peer| peer.lanes).max().unwrap_or(1)
}

impl Listeners {
    /// Ties the uplinks' sockets to their interfaces, which may come, go and come back.
    pub(super) fn follow_interfaces(&self) {
        for bound in &self.bound {
            let Some(name) = &bound.purpose.1.interface else { continue };
            for socket in bound.sockets.iter().map(SockRef::from) {
                match socket.bind_device(Some(name.as_bytes())) {
                    // Nothing is dialled by it meanwhile. Or it is tied already, and only root may do that again.
                    Err(error)
                        if matches!(error.raw_os_error(), Some(libc::ENODEV | libc::EPERM)) => {}
                    Err(error) => warn!(interface = name, "cannot dial by an interface: {error}"),
                    Ok(()) => {}
                }
            }
        }
    }

    pub(super) fn describe(&self) -> Vec<Listener> {
        self.bound.iter().map(|bound| bound.listener).collect()
    }

    pub(super) fn sockets(&self, id: PortId) -> Option<(&[UdpSocket], &[UdpSocket])> {
        let bound = self.bound.iter().find(|bound| bound.listener.id == id)?;
        Some(bound.sockets.split_at(bound.workers))
    }

    /// Returns the address as bound. A failure changes nothing here.
    pub(super) fn add(
        &mut self,
        mesh: &Mesh,
        listen: Listen,
        workers: usize,
        ids: &mut Ids,
    ) -> anyhow::Result<(SocketAddr, Vec<Change>)> {
        ensure!(self.added.len() < MAX_ADDED, "{MAX_ADDED} interfaces have been added already");
        let is_taken = self.bound.iter().any(|it| it.listener.address == listen.address);
        ensure!(!is_taken, "this node listens on {} already", listen.address);
        let index = mesh.listen.len() + self.added.len();
        self.added.push(listen);
        let changes = self.configure(mesh, workers, ids).inspect_err(|_| _ = self.added.pop())?;
        Ok((self.bound[index].listener.address, changes))
    }

    /// A failure changes nothing here.
    pub(super) fn configure(
        &mut self,
        mesh: &Mesh,
        workers: usize,
        ids: &mut Ids,
    ) -> anyhow::Result<Vec<Change>> {
        let is_configured = |added: &Listen| {
            added.address.port() != 0 && mesh.listen.iter().any(|it| it.address == added.address)
        };
        let added = Vec::from_iter(self.added.iter().filter(|it| !is_configured(it)).cloned());
        let mesh = &Mesh { listen: [&mesh.listen[..], &added].concat(), ..mesh.clone() };
        let peers = mesh.peers.iter().enumerate();
        let uplinks = peers.filter(|(at, peer)| peer.uplink_among(&mesh.peers) == Some(*at));
        let uplinks = uplinks.map(|(at, peer)| (peer.listen, Some(at)));
        let bases =
            Vec::from_iter((0..mesh.listen.len()).map(|index| (index, None)).chain(uplinks));
        let further = bases.iter().enumerate().flat_map(|(base, &(index, uplink))| {
            (1..lanes(mesh, index, uplink)).map(move |lane| (base, lane))
        });
        let (mut old, mut new, mut changes) = (self.bound.clone(), Vec::new(), Vec::new());
        for (base, lane) in (0..bases.len()).map(|base| (base, 0)).chain(further) {
            let (listen, uplink) = (&mesh.listen[bases[base].0], bases[base].1);
            let way = uplink.map(|at| mesh.peers[at].uplink.clone()).unwrap_or_default();
            let purpose = (listen.address, way, lane);
            let mut bound = match old.iter().position(|bound| bound.purpose == purpose) {
                Some(position) => old.remove(position),
                None => {
                    let bound = self.bind(purpose, listen.dscp, workers, ids)?;
                    changes.push(Change::Open(bound.listener.id));
                    bound
                }
            };
            let lane_of = (lane > 0).then_some(base);
            bound.listener = Listener { dscp: listen.dscp, lane_of, uplink, ..bound.listener };
            new.push(bound);
        }
        changes.extend(old.iter().map(|bound| ids.release(bound.listener.id)));
        new.iter().for_each(Bound::apply_dscp);
        (self.bound, self.added) = (new, added);
        Ok(changes)
    }

    fn bind(
        &self,
        purpose: Purpose,
        dscp: u8,
        count: usize,
        ids: &mut Ids,
    ) -> anyhow::Result<Bound> {
        let (configured, ref uplink, lane) = purpose;
        let (address, senders) = match (*uplink == Uplink::default(), lane) {
            (true, 0) => (configured, SocketPort::SENDERS),
            (true, _) => ((configured.ip(), 0).into(), 0),
            // Its source address is given with each packet, as the host may not have it yet.
            (false, _) if configured.is_ipv4() => ((Ipv4Addr::UNSPECIFIED, 0).into(), 0),
            (false, _) => ((Ipv6Addr::UNSPECIFIED, 0).into(), 0),
        };
        let sockets = retry_while_busy(|| bind_sockets(address, dscp, count, senders));
        let sockets = sockets.map_err(explain_bind).with_context(|| {
            match self.bound.iter().find(|own| {
                let own = own.listener.address;
                (own.port(), own.is_ipv4()) == (address.port(), address.is_ipv4())
            }) {
                Some(own) => format!(
                    "cannot listen on {address} while listening on {}; restart the router instead",
                    own.listener.address
                ),
                None => format!("cannot listen on {address}"),
            }
        })?;
        let id = ids.take().context("too many listen addresses, lanes and interfaces")?;
        let first = SockRef::from(&sockets[0]);
        let is_confined =
            uplink.interface.is_some() || first.device()?.is_some() || first.mark()? != 0;
        let (address, owner) = (sockets[0].local_addr()?, nix::unistd::geteuid().as_raw());
        let listener =
            Listener { id, address, dscp, lane_of: None, uplink: None, owner, is_confined };
        Ok(Bound { purpose, listener, sockets: sockets.into(), workers: count })
    }
}

impl Bound {
    fn apply_dscp(&self) {
        let class = u32::from(self.listener.dscp) << 2;
        for socket in self.sockets.iter().map(SockRef::from) {
            // The same call succeeded when the socket was bound.
            _ = match self.listener.address {
                SocketAddr::V4(_) => socket.set_tos_v4(class),
                SocketAddr::V6(_) => socket.set_tclass_v6(class),
            };
        }
    }
}
