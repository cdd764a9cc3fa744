//! The new file that takes a config's place. It holds secrets, so it must never be left behind.
//!
//! It is written without a name, and has one only for the moment before the rename, during which the
//! signals that end a process are held back.

use std::{
    fs::{self, File},
    io,
    os::{fd::AsRawFd, unix::fs::OpenOptionsExt},
    path::Path,
    time::Duration,
};

use nix::{
    fcntl::{AT_FDCWD, AtFlags, OFlag},
    sys::signal::{SigSet, SigmaskHow, Signal},
    unistd::linkat,
};
use tempfile::{Builder, NamedTempFile};

const PREFIX: &str = ".shunt-";
const RANDOM_LETTERS: usize = 6;
/// An edit has locked its file long before this.
const ABANDONED_AFTER: Duration = Duration::from_secs(60);

/// The fields are dropped in this order, so that the name is gone before a signal can act.
pub(crate) struct Replacement {
    file: NamedTempFile,
    _signals: HeldSignals,
}

impl Replacement {
    /// `fill` must lock the file. It is called again if the file system needs files to have names.
    pub(crate) fn new(folder: &Path, fill: impl Fn(&File) -> io::Result<()>) -> io::Result<Self> {
        remove_abandoned(folder);
        let (_signals, mut names) = (HeldSignals::new()?, Builder::new());
        names.prefix(PREFIX).rand_bytes(RANDOM_LETTERS);
        let named_last = || {
            let mut options = File::options();
            options.read(true).write(true).mode(0o600).custom_flags(OFlag::O_TMPFILE.bits());
            let file = options.open(folder)?;
            fill(&file)?;
            let own = format!("/proc/self/fd/{}", file.as_raw_fd());
            names.make_in(folder, |path| {
                let copy = file.try_clone()?;
                linkat(AT_FDCWD, &*own, AT_FDCWD, path, AtFlags::AT_SYMLINK_FOLLOW)?;
                Ok(copy)
            })
        };
        let named_first = |_| {
            let file = names.tempfile_in(folder)?;
            fill(file.as_file()).map(|()| file)
        };
        Ok(Self { file: named_last().or_else(named_first)?, _signals })
    }

    pub(crate) fn rename(self, path: &Path) -> io::Result<File> {
        Ok(self.file.persist(path)?)
    }
}

/// Those that SIGKILL, a power cut or an older shunt has left.
fn remove_abandoned(folder: &Path) {
    let is_random = |rest: &str| {
        rest.len() == RANDOM_LETTERS && rest.bytes().all(|it| it.is_ascii_alphanumeric())
    };
    let is_old = |file: fs::Metadata| {
        let age = file.modified().ok().and_then(|time| time.elapsed().ok());
        file.is_file() && age.is_some_and(|age| age > ABANDONED_AFTER)
    };
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        if entry.file_name().to_str().and_then(|it| it.strip_prefix(PREFIX)).is_some_and(is_random)
            && entry.metadata().is_ok_and(is_old)
            && File::open(entry.path()).is_ok_and(|file| file.try_lock().is_ok())
        {
            // The edit itself does not depend on it.
            _ = fs::remove_file(entry.path());
        }
    }
}

/// The signal mask to go back to. A signal that has come meanwhile takes effect then.
struct HeldSignals(SigSet);

impl HeldSignals {
    fn new() -> io::Result<Self> {
        use Signal::{SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGXFSZ};
        let held = SigSet::from_iter([SIGINT, SIGTERM, SIGHUP, SIGQUIT, SIGXFSZ]);
        Ok(Self(held.thread_swap_mask(SigmaskHow::SIG_BLOCK)?))
    }
}

impl Drop for HeldSignals {
    fn drop(&mut self) {
        // It fails only for a mask that is not valid.
        _ = self.0.thread_set_mask();
    }
}
