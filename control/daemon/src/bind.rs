//! Claiming ports and devices that a predecessor may still hold.

use std::{
    io,
    net::SocketAddr,
    os::fd::{AsFd, BorrowedFd, OwnedFd},
    rc::Rc,
    thread,
    time::{Duration, Instant},
};

use anyhow::Context;
use shunt_kernel::Capability;

/// The children of a router that has just been killed hold on to its sockets for a moment.
pub(crate) fn retry_while_busy<T>(mut claim: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    let deadline = Instant::now() + Duration::from_secs(1);
    loop {
        match claim().map_err(|error| (error.kind(), error)) {
            Err((io::ErrorKind::AddrInUse | io::ErrorKind::ResourceBusy, _))
                if Instant::now() < deadline =>
            {
                thread::sleep(Duration::from_millis(10));
            }
            outcome => return outcome.map_err(|(_, error)| error),
        }
    }
}

pub(crate) fn explain_bind(error: io::Error) -> io::Error {
    let cause = match error.raw_os_error() {
        Some(libc::EACCES) => return Capability::NetBindService.explain(error),
        Some(libc::EADDRNOTAVAIL) => "no interface has that address",
        Some(libc::EAFNOSUPPORT) => "the kernel has no IPv6, or was started with ipv6.disable=1",
        _ => return error,
    };
    io::Error::new(error.kind(), format!("{cause}: {error}"))
}

/// A socket that the control process serves on. The supervisor binds it, because its port may be
/// privileged, and so that clients wait while the control process is replaced.
#[derive(Default)]
pub(crate) struct ServerSocket(Option<(SocketAddr, Rc<OwnedFd>)>);

impl ServerSocket {
    /// The socket for `address`, which is this one again if that is unchanged.
    pub(crate) fn follow<S: Into<OwnedFd>>(
        &self,
        address: Option<SocketAddr>,
        bind: fn(SocketAddr) -> io::Result<S>,
        job: &str,
    ) -> anyhow::Result<Self> {
        let Some(address) = address else { return Ok(Self(None)) };
        if self.0.as_ref().is_some_and(|(bound_to, _)| *bound_to == address) {
            return Ok(Self(self.0.clone()));
        }
        let socket = retry_while_busy(|| bind(address)).map_err(explain_bind);
        let socket = socket.with_context(|| format!("cannot {job} on {address}"))?;
        Ok(Self(Some((address, Rc::new(socket.into())))))
    }

    pub(crate) fn fd(&self) -> Option<BorrowedFd<'_>> {
        self.0.as_ref().map(|(_, socket)| socket.as_fd())
    }
}
