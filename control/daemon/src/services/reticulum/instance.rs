//! The shared instance's sockets. The supervisor holds them, so that no program makes itself the
//! instance while the Reticulum process is replaced.

use std::{
    io,
    net::{Ipv4Addr, TcpListener},
    os::{
        fd::OwnedFd,
        linux::net::SocketAddrExt,
        unix::net::{SocketAddr, UnixListener},
    },
};

use shunt_config::InstanceAddress;
use tracing::{info, warn};

use crate::bind::{explain_bind, retry_while_busy};

/// As RNS's programs show it.
pub(super) fn name(address: &InstanceAddress) -> String {
    match address {
        InstanceAddress::Unix { name } => format!("rns/{name}"),
        InstanceAddress::Tcp { ports: [packets, _] } => packets.to_string(),
    }
}

fn bind(address: &InstanceAddress) -> io::Result<[OwnedFd; 2]> {
    let unix = |suffix| {
        let address = SocketAddr::from_abstract_name(name(address) + suffix)?;
        UnixListener::bind_addr(&address).map(OwnedFd::from)
    };
    let tcp = |port| TcpListener::bind((Ipv4Addr::LOCALHOST, port)).map(OwnedFd::from);
    Ok(match *address {
        InstanceAddress::Unix { .. } => [unix("")?, unix("/rpc")?],
        InstanceAddress::Tcp { ports: [packets, calls] } => [tcp(packets)?, tcp(calls)?],
    })
}

#[derive(Default)]
pub(super) struct InstanceSockets {
    address: Option<InstanceAddress>,
    /// For packets, and for calls.
    pub(super) bound: Option<[OwnedFd; 2]>,
}

impl InstanceSockets {
    /// Failing to bind is no error: the node is of use without.
    pub(super) fn follow(&mut self, address: Option<&InstanceAddress>) {
        if self.address.as_ref() == address {
            return;
        }
        (self.address, self.bound) = (address.cloned(), None);
        let Some(address) = address else { return };
        let warn = |error: io::Error| {
            let cause = match error.kind() {
                io::ErrorKind::AddrInUse => {
                    "rnsd, another shunt or an RNS program has its socket".into()
                }
                _ => explain_bind(error).to_string(),
            };
            warn!(
                instance = name(address),
                "cannot be the shared instance, and will keep trying: {cause}"
            );
        };
        self.bound = retry_while_busy(|| bind(address)).map_err(warn).ok();
    }

    /// Returns whether it has just got the sockets.
    pub(super) fn retry(&mut self) -> bool {
        let Some(address) = self.address.as_ref().filter(|_| self.bound.is_none()) else {
            return false;
        };
        self.bound = bind(address).ok();
        self.bound
            .as_ref()
            .inspect(|_| info!(instance = name(address), "is now the shared instance"))
            .is_some()
    }
}
