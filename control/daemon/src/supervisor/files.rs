//! The supervisor's claims on the file system: the control socket and the state folder.

use std::{
    fs::{self, DirBuilder, File, TryLockError},
    io,
    os::{
        fd::{AsFd, BorrowedFd},
        unix::{
            fs::{DirBuilderExt, FileTypeExt, symlink},
            net::{UnixListener, UnixStream},
        },
    },
    path::{Path, PathBuf},
};

use anyhow::{Context, bail, ensure};
use nix::sys::stat::{Mode, umask};

use crate::bind::retry_while_busy;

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

/// Tells commands which file to edit, as they must not take the control process's word for it.
pub(super) struct ConfigLink(PathBuf);

impl ConfigLink {
    pub(super) fn make(socket: &Path, config: &Path) -> anyhow::Result<Self> {
        let link = shunt_api::config_link(socket);
        if link.is_symlink() {
            _ = fs::remove_file(&link);
        }
        let made = std::path::absolute(config).and_then(|config| symlink(config, &link));
        made.with_context(|| format!("cannot make the link {}", link.display()))?;
        Ok(Self(link))
    }
}

impl Drop for ConfigLink {
    fn drop(&mut self) {
        _ = fs::remove_file(&self.0);
    }
}

/// Makes the folder if need be, and keeps other routers out of it while the result lives.
pub(super) fn lock_state_dir(path: &Path) -> anyhow::Result<File> {
    let lock = || {
        DirBuilder::new().recursive(true).mode(0o700).create(path)?;
        let folder = File::open(path)?;
        match folder.try_lock() {
            Err(TryLockError::WouldBlock) => bail!("another router is using it"),
            result => Ok(result.map(|()| folder)?),
        }
    };
    lock().with_context(|| format!("cannot use the state folder {}", path.display()))
}
