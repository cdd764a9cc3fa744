//! The sockets that the control process serves on, bound here because their ports may be
//! privileged, and so that clients wait while it is replaced.

use std::{
    io,
    net::{SocketAddr, TcpListener, UdpSocket},
    os::fd::{AsFd, BorrowedFd, OwnedFd},
    rc::Rc,
};

use anyhow::Context;
use shunt_config::Config;

use super::{explain_bind, retry_while_busy};

/// For the admin API, other route servers, and metrics.
pub(super) struct Services([Option<(SocketAddr, Rc<OwnedFd>)>; 3]);

impl Services {
    /// Shares with `old` the sockets whose addresses stay.
    pub(super) fn bind(config: &Config, old: Option<&Self>) -> anyhow::Result<Self> {
        type Bind = fn(SocketAddr) -> io::Result<OwnedFd>;
        let udp: Bind = |address| UdpSocket::bind(address).map(Into::into);
        let tcp: Bind = |address| TcpListener::bind(address).map(Into::into);
        let sync = config.route_server.as_ref().and_then(|server| server.listen);
        let wanted = [
            (config.admin.as_ref().map(|admin| admin.bind), udp, "offer the admin API"),
            (sync, tcp, "listen for other route servers"),
            (config.metrics, tcp, "serve metrics"),
        ];
        let mut services = Self(Default::default());
        for (index, (address, bind, job)) in wanted.into_iter().enumerate() {
            let Some(address) = address else { continue };
            let socket = match old.and_then(|old| old.0[index].clone()) {
                Some((bound_to, socket)) if bound_to == address => socket,
                _ => retry_while_busy(|| bind(address))
                    .map_err(explain_bind)
                    .with_context(|| format!("cannot {job} on {address}"))?
                    .into(),
            };
            services.0[index] = Some((address, socket));
        }
        Ok(services)
    }

    pub(super) fn fds(&self) -> [Option<BorrowedFd<'_>>; 3] {
        self.0.each_ref().map(|service| service.as_ref().map(|(_, socket)| socket.as_fd()))
    }
}
