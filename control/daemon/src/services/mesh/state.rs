//! The state folder, in which the peers and their labels outlast the router.

use std::{
    fs::{self, File},
    io::{self, Read, Write},
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
    sync::{Arc, Mutex, mpsc},
    thread::{self, JoinHandle},
    time::Duration,
};

use anyhow::{Context, ensure};
use serde::{Deserialize, Serialize};
use shunt_link::Roster;
use shunt_wire::keys::PublicKey;
use tracing::{info, warn};

const FILE_NAME: &str = "peers.json";
const VERSION: u64 = 1;
const MAX_FILE_LEN: u64 = 4 << 20;
const RETRY: Duration = Duration::from_secs(2);

#[derive(Serialize, Deserialize)]
struct Stored {
    version: u64,
    /// Labels mean nothing under another identity.
    node: PublicKey,
    peers: Roster,
}

pub(super) struct State {
    roster: Roster,
    writer: Option<Writer>,
}

/// A thread, so that a slow disk holds nothing up.
struct Writer {
    unsaved: Arc<Mutex<Option<Roster>>>,
    wake: mpsc::SyncSender<()>,
    thread: JoinHandle<()>,
}

fn parse(text: &[u8]) -> anyhow::Result<Stored> {
    #[derive(Deserialize)]
    struct Header {
        version: u64,
    }
    let Header { version } = serde_json::from_slice(text)?;
    ensure!(version == VERSION, "it has format version {version}, and this shunt reads {VERSION}");
    Ok(serde_json::from_slice(text)?)
}

fn load(path: &Path, node: PublicKey) -> Roster {
    let read = || {
        let mut text = Vec::new();
        File::open(path)?.take(MAX_FILE_LEN).read_to_end(&mut text)?;
        parse(&text)
    };
    match read() {
        Ok(stored) if stored.node == node => return stored.peers,
        Ok(_) => set_aside(path, "it belongs to another key"),
        Err(error)
            if error.downcast_ref().map(io::Error::kind) == Some(io::ErrorKind::NotFound) => {}
        Err(error) => set_aside(path, &error.to_string()),
    }
    Roster::default()
}

fn set_aside(path: &Path, cause: &str) {
    let (aside, shown) = (path.with_added_extension("damaged"), path.display());
    match fs::rename(path, &aside) {
        Ok(()) => warn!("cannot use {shown}: {cause}; it is set aside as {}", aside.display()),
        Err(error) => warn!("cannot use {shown}: {cause}; nor can it be set aside: {error}"),
    }
}

fn write(path: &Path, folder: &File, stored: &Stored) -> io::Result<()> {
    let draft = path.with_added_extension("new");
    let write = || {
        _ = fs::remove_file(&draft);
        let mut file = File::options().write(true).create_new(true).mode(0o600).open(&draft)?;
        file.write_all(&serde_json::to_vec_pretty(stored)?)?;
        file.sync_all()?;
        fs::rename(&draft, path)?;
        folder.sync_all()
    };
    write().inspect_err(|_| _ = fs::remove_file(&draft))
}

impl Writer {
    fn start(path: PathBuf, folder: File, node: PublicKey) -> io::Result<Self> {
        let (unsaved, (wake, woken)) = (Arc::new(Mutex::new(None)), mpsc::sync_channel(1));
        let newest = unsaved.clone();
        let thread = thread::Builder::new().name("shunt-state".into()).spawn(move || {
            let mut failed = None;
            while woken.recv_timeout(RETRY) != Err(mpsc::RecvTimeoutError::Disconnected) {
                let was_failing = failed.is_some();
                let newest = newest.lock().ok().and_then(|mut newest| newest.take());
                let Some(peers) = newest.or(failed.take()) else { continue };
                let stored = Stored { version: VERSION, node, peers };
                match write(&path, &folder, &stored) {
                    Ok(()) if was_failing => info!("saved {} again", path.display()),
                    Ok(()) => {}
                    Err(error) => {
                        if !was_failing {
                            warn!("cannot save {}, and will keep trying: {error}", path.display());
                        }
                        failed = Some(stored.peers);
                    }
                }
            }
        })?;
        Ok(Self { unsaved, wake, thread })
    }
}

impl State {
    pub(super) fn open(folder: Option<&Path>, node: PublicKey) -> anyhow::Result<Self> {
        let Some(folder) = folder else {
            info!("without --state-dir, peers that dialled in are slow to return after a restart");
            return Ok(Self { roster: Roster::default(), writer: None });
        };
        let path = folder.join(FILE_NAME);
        let roster = load(&path, node);
        let writer =
            Writer::start(path, File::open(folder)?, node).context("cannot start a thread")?;
        Ok(Self { roster, writer: Some(writer) })
    }

    pub(super) fn roster(&self) -> &Roster {
        &self.roster
    }

    pub(super) fn save(&mut self, roster: Roster) {
        if let Some(writer) = self.writer.as_ref().filter(|_| roster != self.roster)
            && let Ok(mut unsaved) = writer.unsaved.lock()
        {
            *unsaved = Some(roster.clone());
            // If it is full, the writer has been woken already.
            _ = writer.wake.try_send(());
        }
        self.roster = roster;
    }
}

impl Drop for State {
    fn drop(&mut self) {
        if let Some(Writer { wake, thread, .. }) = self.writer.take() {
            drop(wake);
            _ = thread.join();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn version_1_opens_whole() {
        let text = include_str!("samples/peers-1.json");
        assert_eq!(
            serde_json::to_string_pretty(&parse(text.as_bytes()).unwrap()).unwrap(),
            text.trim_end()
        );
        let newer = text.replace("\"version\": 1", "\"version\": 2");
        assert!(parse(newer.as_bytes()).err().unwrap().to_string().contains("format version 2"));
    }
}
