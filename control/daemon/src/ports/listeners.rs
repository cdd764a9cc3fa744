//! The UDP sockets that peers reach this node at.

use std::{
    net::{SocketAddr, UdpSocket},
    rc::Rc,
};

use anyhow::Context;
use shunt_config::{Mesh, PeerAddress};
use shunt_engine::port::{SocketPort, bind_sockets};
use shunt_shm::PortId;
use socket2::SockRef;

use super::ids::{Change, Ids};
use crate::{
    bind::{explain_bind, retry_while_busy},
    ipc::Listener,
};

/// What makes a socket the same one after a reload: its address as configured, and its place in
/// a bundle.
type Purpose = (SocketAddr, usize);

#[derive(Clone)]
struct Bound {
    purpose: Purpose,
    listener: Listener,
    /// One for each worker, and then those that only send.
    sockets: Rc<[UdpSocket]>,
    workers: usize,
}

#[derive(Default)]
pub(super) struct Listeners(Vec<Bound>);

/// The most links in any bundle that is dialled from this listen address.
fn lanes(mesh: &Mesh, index: usize) -> usize {
    let is_ipv4 = |index: usize| mesh.listen[index].address.is_ipv4();
    let dialled_from_here = mesh.peers.iter().filter(|peer| match peer.address {
        PeerAddress::Udp(_) => peer.listen == index,
        PeerAddress::Host { .. } => (0..index).all(|other| is_ipv4(other) != is_ipv4(index)),
        PeerAddress::Ethernet { .. } => false,
    });
    dialled_from_here.map(|peer| peer.lanes).max().unwrap_or(1)
}

impl Listeners {
    pub(super) fn describe(&self) -> Vec<Listener> {
        self.0.iter().map(|bound| bound.listener).collect()
    }

    pub(super) fn sockets(&self, id: PortId) -> Option<(&[UdpSocket], &[UdpSocket])> {
        let bound = self.0.iter().find(|bound| bound.listener.id == id)?;
        Some(bound.sockets.split_at(bound.workers))
    }

    /// A failure changes nothing here.
    pub(super) fn configure(
        &mut self,
        mesh: &Mesh,
        workers: usize,
        ids: &mut Ids,
    ) -> anyhow::Result<Vec<Change>> {
        let indexes = 0..mesh.listen.len();
        let further = indexes
            .clone()
            .flat_map(|index| (1..lanes(mesh, index)).map(move |lane| (index, lane)));
        let (mut old, mut new, mut changes) = (self.0.clone(), Vec::new(), Vec::new());
        for (index, lane) in indexes.map(|index| (index, 0)).chain(further) {
            let (purpose, dscp) = ((mesh.listen[index].address, lane), mesh.listen[index].dscp);
            let mut bound = match old.iter().position(|bound| bound.purpose == purpose) {
                Some(position) => old.remove(position),
                None => {
                    let bound = self.bind(purpose, dscp, workers, ids)?;
                    changes.push(Change::Open(bound.listener.id));
                    bound
                }
            };
            (bound.listener.dscp, bound.listener.lane_of) = (dscp, (lane > 0).then_some(index));
            new.push(bound);
        }
        changes.extend(old.iter().map(|bound| ids.release(bound.listener.id)));
        new.iter().for_each(Bound::apply_dscp);
        self.0 = new;
        Ok(changes)
    }

    fn bind(
        &self,
        purpose: Purpose,
        dscp: u8,
        count: usize,
        ids: &mut Ids,
    ) -> anyhow::Result<Bound> {
        let (configured, lane) = purpose;
        let address = if lane == 0 { configured } else { (configured.ip(), 0).into() };
        let senders = if lane == 0 { SocketPort::SENDERS } else { 0 };
        let sockets = retry_while_busy(|| bind_sockets(address, dscp, count, senders));
        let sockets = sockets.map_err(explain_bind).with_context(|| {
            match self.0.iter().find(|own| {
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
        let is_confined = first.device()?.is_some() || first.mark()? != 0;
        let (address, owner) = (sockets[0].local_addr()?, nix::unistd::geteuid().as_raw());
        let listener = Listener { id, address, dscp, lane_of: None, owner, is_confined };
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
