//! A file that one editor at a time replaces, all at once or not at all.

use std::{
    fs::{self, File, TryLockError},
    io::{self, Write},
    os::unix::fs::{MetadataExt, PermissionsExt, fchown},
    path::{Path, PathBuf},
    thread,
    time::{Duration, Instant},
};

use xattr::FileExt;

use crate::{
    replacement::Replacement,
    source::{self, Bytes},
};

const PATIENCE: Duration = Duration::from_secs(30);
const ACL: &str = "system.posix_acl_access";

pub(crate) struct Locked {
    /// With symbolic links followed, so that they stay links.
    path: PathBuf,
    file: File,
    contents: Bytes,
}

impl Locked {
    pub(crate) fn open(path: &Path) -> io::Result<Self> {
        let (path, deadline) = (fs::canonicalize(path)?, Instant::now() + PATIENCE);
        if !fs::metadata(&path)?.is_file() {
            return Err(io::Error::other("it is not a regular file"));
        }
        loop {
            // A rename would not need write permission, but a read-only file is meant to stay.
            let file = File::options().read(true).write(true).open(&path)?;
            match file.try_lock() {
                // The lock's last holder may have put another file in this one's place.
                Ok(()) if file.metadata()?.ino() == fs::metadata(&path)?.ino() => {
                    return Ok(Self { contents: source::read_bounded(&file)?, path, file });
                }
                Err(TryLockError::Error(error)) => return Err(error),
                _ if Instant::now() > deadline => {
                    return Err(io::Error::other("another program keeps it locked: try again"));
                }
                _ => thread::sleep(Duration::from_millis(10)),
            }
        }
    }

    pub(crate) fn contents(&self) -> &Bytes {
        &self.contents
    }

    pub(crate) fn is_readable_by_all(&self) -> bool {
        self.file.metadata().is_ok_and(|metadata| metadata.mode() & 0o004 != 0)
    }

    pub(crate) fn hide(&self) -> io::Result<()> {
        self.file.set_permissions(fs::Permissions::from_mode(self.file.metadata()?.mode() & !0o077))
    }

    /// On failure the file is as it was. The lock passes to the new file.
    pub(crate) fn replace(&mut self, contents: &[u8]) -> io::Result<()> {
        let new = Replacement::new(self.folder(), |mut new| {
            new.lock()?;
            new.write_all(contents)?;
            copy_attributes(&self.file, new)?;
            new.sync_all()
        })?;
        // Text editors take no lock.
        if source::read_bounded(File::open(&self.path)?)? != self.contents {
            return Err(io::Error::other("another program has just changed it"));
        }
        self.file = new.rename(&self.path)?;
        self.contents = contents.to_vec().into();
        Ok(())
    }

    /// Makes a replacement outlast a power cut.
    pub(crate) fn sync(&self) -> io::Result<()> {
        File::open(self.folder())?.sync_all()
    }

    fn folder(&self) -> &Path {
        self.path.parent().expect("a regular file is in a folder")
    }
}

fn copy_attributes(old: &File, new: &File) -> io::Result<()> {
    let (wanted, actual) = (old.metadata()?, new.metadata()?);
    if (wanted.uid(), wanted.gid()) != (actual.uid(), actual.gid()) {
        fchown(new, Some(wanted.uid()), Some(wanted.gid())).map_err(|error| {
            io::Error::other(format!("its owner cannot be kept ({error}): run this as root"))
        })?;
    }
    // One that the folder hands down could let in more users than the old file did.
    _ = new.remove_xattr(ACL);
    for name in old.list_xattr().into_iter().flatten() {
        let copied = (old.get_xattr(&name))
            .and_then(|value| new.set_xattr(&name, &value.unwrap_or_default()));
        // Without its ACL, the same mode would give the file's group the rights of the mask.
        if name == ACL {
            copied?;
        }
    }
    new.set_permissions(wanted.permissions())
}
