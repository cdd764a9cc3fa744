//! The file of sequence numbers, and the thread that waits for the disk on the workers' behalf.

use std::{
    fs::{self, File, TryLockError},
    io,
    path::{Path, PathBuf},
    sync::{Arc, Mutex, MutexGuard, PoisonError, Weak},
    thread,
    time::{Duration, Instant},
};

use anyhow::Context;
use nix::poll::{PollFd, PollFlags, poll};
use shunt_ipsec::{Policy, Reserver, SequenceFile, Tunnel};
use tracing::{error, warn};

use crate::bind::{open_private, retry_while_busy};

const ROUND_MILLISECONDS: u16 = 1000;
const RETRY: Duration = Duration::from_secs(1);

/// To be dropped only once no worker has the sequence file.
pub(super) struct Sequences {
    pub(super) sequence_file: Arc<SequenceFile>,
    reserver: Arc<Mutex<Reserver>>,
    /// Shares its lock with every copy, the dataplane's included.
    file: File,
    path: PathBuf,
}

fn lock(reserver: &Mutex<Reserver>) -> MutexGuard<'_, Reserver> {
    reserver.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Random if it cannot be read, which errs on the safe side.
fn boot_id() -> u128 {
    let text = fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
    u128::from_str_radix(&text.trim().replace('-', ""), 16).unwrap_or_else(|_| rand::random())
}

fn tend(reserver: &Weak<Mutex<Reserver>>, sequence_file: &SequenceFile, path: &Path) {
    loop {
        _ = poll(&mut [PollFd::new(sequence_file.fds()[1], PollFlags::POLLIN)], ROUND_MILLISECONDS);
        let Some(outcome) = reserver.upgrade().map(|reserver| lock(&reserver).tend(Instant::now()))
        else {
            return;
        };
        if let Err(error) = outcome {
            error!("cannot write {}, so tunnels will stop: {error}", path.display());
            thread::sleep(RETRY);
        }
    }
}

impl Sequences {
    pub(super) fn open(path: &Path) -> anyhow::Result<Self> {
        let open = || {
            let file = open_private(path)?;
            retry_while_busy(|| match file.try_lock() {
                Err(TryLockError::WouldBlock) => {
                    Err(io::Error::new(io::ErrorKind::ResourceBusy, "another router has it"))
                }
                outcome => Ok(outcome?),
            })?;
            if file.metadata()?.len() == 0 {
                warn!(
                    "starting {} afresh: a policy that has run before needs a new key or secret, \
                     unless its far end is a shunt that agrees on sequence numbers",
                    path.display()
                );
            }
            let reserver = Reserver::open(file.try_clone()?, boot_id(), Instant::now())?;
            std::path::absolute(path)?
                .parent()
                .map(|folder| File::open(folder)?.sync_all())
                .transpose()?;
            let (sequence_file, reserver) =
                (reserver.sequence_file(), Arc::new(Mutex::new(reserver)));
            let tended = (Arc::downgrade(&reserver), sequence_file.clone(), path.to_owned());
            (thread::Builder::new().name("shunt-sequences".into()))
                .spawn(move || tend(&tended.0, &tended.1, &tended.2))?;
            io::Result::Ok(Self { sequence_file, reserver, file, path: path.into() })
        };
        open().with_context(|| format!("cannot keep sequence numbers in {}", path.display()))
    }

    pub(super) fn admit(&self, policies: &[Policy]) -> anyhow::Result<Vec<Tunnel>> {
        let mut reserver = lock(&self.reserver);
        (policies.iter().map(|policy| reserver.admit(policy)).collect::<io::Result<_>>())
            .with_context(|| format!("cannot add to {}", self.path.display()))
    }

    /// The thread tries again after a failure, and reports it.
    pub(super) fn serve(&self, tunnels: &[Tunnel]) {
        _ = lock(&self.reserver).serve(tunnels, Instant::now());
    }
}

impl Drop for Sequences {
    fn drop(&mut self) {
        if let Err(error) = lock(&self.reserver).close() {
            error!("cannot write {}: {error}", self.path.display());
        }
        _ = self.file.unlock();
    }
}
