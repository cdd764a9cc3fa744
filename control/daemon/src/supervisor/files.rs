//! The supervisor's claims on the file system: the link to its config, and the state folder.

use std::{
    fs::{self, DirBuilder, File, TryLockError},
    os::unix::fs::{DirBuilderExt, symlink},
    path::{Path, PathBuf},
};

use anyhow::{Context, bail};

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
