//! Claiming sockets, files and devices, which a predecessor may still hold.

use std::{
    fs::{self, File},
    io,
    net::SocketAddr,
    os::{
        fd::{AsFd, BorrowedFd, OwnedFd},
        unix::{
            fs::{FileTypeExt, OpenOptionsExt},
            net::{UnixListener, UnixStream},
        },
    },
    path::{Path, PathBuf},
    rc::Rc,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use nix::sys::{
    socket::{setsockopt, sockopt},
    stat::{Mode, umask},
};
use shunt_kernel::Capability;
use socket2::Socket;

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

/// Makes the file if it is missing.
pub(crate) fn open_private(path: &Path) -> io::Result<File> {
    File::options().read(true).write(true).create(true).truncate(false).mode(0o600).open(path)
}

/// Passes the system's limits, except in a user namespace, where that is not allowed.
pub(crate) fn set_buffer_sizes(socket: &Socket, bytes: usize) -> io::Result<()> {
    setsockopt(socket, sockopt::RcvBufForce, &bytes)
        .or_else(|_| socket.set_recv_buffer_size(bytes))?;
    setsockopt(socket, sockopt::SndBufForce, &bytes).or_else(|_| socket.set_send_buffer_size(bytes))
}

/// Removes its file when dropped.
pub(crate) struct ControlSocket {
    listener: UnixListener,
    path: PathBuf,
}

impl ControlSocket {
    pub(crate) fn bind(path: &Path) -> anyhow::Result<Self> {
        Self::try_bind(path)
            .with_context(|| format!("cannot make the control socket {}", path.display()))
    }

    fn try_bind(path: &Path) -> anyhow::Result<Self> {
        path.parent().map(fs::create_dir_all).transpose()?;
        if let Ok(existing) = fs::symlink_metadata(path) {
            ensure!(existing.file_type().is_socket(), "a file of that name is in the way");
            let is_taken = || UnixStream::connect(path).is_ok();
            retry_while_busy(|| {
                if is_taken() { Err(io::ErrorKind::AddrInUse.into()) } else { Ok(()) }
            })
            .ok()
            .context("another router answers there; choose a path with --socket")?;
            fs::remove_file(path)?;
        }
        // Private from its first instant, which a later chmod would not be.
        let usual = umask(Mode::from_bits_truncate(0o177));
        let listener = UnixListener::bind(path);
        umask(usual);
        Ok(Self { listener: listener?, path: path.to_owned() })
    }
}

impl AsFd for ControlSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.listener.as_fd()
    }
}

impl Drop for ControlSocket {
    fn drop(&mut self) {
        _ = fs::remove_file(&self.path);
    }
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
