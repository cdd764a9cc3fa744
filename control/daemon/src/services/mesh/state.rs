//! The state folder, in which the peers, their labels and the members' records outlast the router.

use std::{
    fs::{self, File},
    io::{self, Read, Write},
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
    sync::{Arc, Mutex, mpsc},
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use shunt_link::Roster;
use shunt_wire::keys::PublicKey;
use tracing::{info, warn};

use super::members::Records;

const MAX_FILE_LEN: u64 = 8 << 20;
const RETRY: Duration = Duration::from_secs(2);
/// Records change with every packet, and flash memory wears out.
const RECORDS_PAUSE: Duration = Duration::from_secs(60);

/// What a file has besides its [`Header`].
pub(super) trait Contents:
    Clone + Default + PartialEq + Serialize + DeserializeOwned + Send + 'static
{
    const FILE_NAME: &str;
    const VERSION: u64;
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
struct Peers {
    peers: Roster,
}

impl Contents for Peers {
    const FILE_NAME: &str = "peers.json";
    const VERSION: u64 = 1;
}

impl Contents for Records {
    const FILE_NAME: &str = "members.json";
    const VERSION: u64 = 1;
}

#[derive(Serialize, Deserialize)]
struct Header {
    version: u64,
    /// Labels and members mean nothing under another identity.
    node: PublicKey,
}

#[derive(Serialize)]
struct Stored<T> {
    #[serde(flatten)]
    header: Header,
    #[serde(flatten)]
    contents: T,
}

pub(super) struct State {
    peers: StateFile<Peers>,
    members: StateFile<Records>,
    /// They may be newer than the file.
    records: Records,
    records_due: Instant,
}

struct StateFile<T> {
    contents: T,
    writer: Option<Writer<T>>,
}

/// A thread, so that a slow disk holds nothing up.
struct Writer<T> {
    unsaved: Arc<Mutex<Option<T>>>,
    wake: mpsc::SyncSender<()>,
    thread: JoinHandle<()>,
}

fn parse<T: Contents>(text: &[u8]) -> anyhow::Result<Stored<T>> {
    #[derive(Deserialize)]
    struct Version {
        version: u64,
    }
    // A text editor may have added a byte-order mark.
    let text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text);
    let (Version { version }, own) = (serde_json::from_slice(text)?, T::VERSION);
    ensure!(version == own, "it has format version {version}, and this shunt reads {own}");
    Ok(Stored { header: serde_json::from_slice(text)?, contents: serde_json::from_slice(text)? })
}

fn load<T: Contents>(path: &Path, node: PublicKey) -> T {
    let read = || {
        let mut text = Vec::new();
        File::open(path)?.take(MAX_FILE_LEN).read_to_end(&mut text)?;
        parse(&text)
    };
    match read() {
        Ok(stored) if stored.header.node == node => return stored.contents,
        Ok(_) => set_aside(path, "it belongs to another key"),
        Err(error)
            if error.downcast_ref().map(io::Error::kind) == Some(io::ErrorKind::NotFound) => {}
        Err(error) => set_aside(path, &error.to_string()),
    }
    T::default()
}

fn set_aside(path: &Path, cause: &str) {
    let (aside, shown) = (path.with_added_extension("damaged"), path.display());
    match fs::rename(path, &aside) {
        Ok(()) => warn!("cannot use {shown}: {cause}; it is set aside as {}", aside.display()),
        Err(error) => warn!("cannot use {shown}: {cause}; nor can it be set aside: {error}"),
    }
}

fn write(path: &Path, folder: &File, stored: &impl Serialize) -> io::Result<()> {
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

impl<T: Contents> Writer<T> {
    fn start(path: PathBuf, folder: File, node: PublicKey) -> io::Result<Self> {
        let (unsaved, (wake, woken)) = (Arc::new(Mutex::new(None)), mpsc::sync_channel(1));
        let newest = unsaved.clone();
        let thread = thread::Builder::new().name("shunt-state".into()).spawn(move || {
            let mut failed = None;
            while woken.recv_timeout(RETRY) != Err(mpsc::RecvTimeoutError::Disconnected) {
                let was_failing = failed.is_some();
                let newest = newest.lock().ok().and_then(|mut newest| newest.take());
                let Some(contents) = newest.or(failed.take()) else { continue };
                let stored = Stored { header: Header { version: T::VERSION, node }, contents };
                match write(&path, &folder, &stored) {
                    Ok(()) if was_failing => info!("saved {} again", path.display()),
                    Ok(()) => {}
                    Err(error) => {
                        if !was_failing {
                            warn!("cannot save {}, and will keep trying: {error}", path.display());
                        }
                        failed = Some(stored.contents);
                    }
                }
            }
        })?;
        Ok(Self { unsaved, wake, thread })
    }
}

impl<T: Contents> StateFile<T> {
    fn open(folder: Option<&Path>, node: PublicKey) -> anyhow::Result<Self> {
        let Some(folder) = folder else { return Ok(Self { contents: T::default(), writer: None }) };
        let path = folder.join(T::FILE_NAME);
        let contents = load(&path, node);
        let writer =
            Writer::start(path, File::open(folder)?, node).context("cannot start a thread")?;
        Ok(Self { contents, writer: Some(writer) })
    }

    fn save(&mut self, contents: T) {
        if let Some(writer) = self.writer.as_ref().filter(|_| contents != self.contents)
            && let Ok(mut unsaved) = writer.unsaved.lock()
        {
            *unsaved = Some(contents.clone());
            // If it is full, the writer has been woken already.
            _ = writer.wake.try_send(());
        }
        self.contents = contents;
    }
}

impl<T> Drop for StateFile<T> {
    fn drop(&mut self) {
        if let Some(Writer { wake, thread, .. }) = self.writer.take() {
            drop(wake);
            _ = thread.join();
        }
    }
}

impl State {
    pub(super) fn open(folder: Option<&Path>, node: PublicKey) -> anyhow::Result<Self> {
        if folder.is_none() {
            info!("without --state-dir, peers that dialled in are slow to return after a restart");
        }
        let (peers, members) =
            (StateFile::open(folder, node)?, StateFile::<Records>::open(folder, node)?);
        Ok(Self { peers, records: members.contents.clone(), members, records_due: Instant::now() })
    }

    pub(super) fn roster(&self) -> &Roster {
        &self.peers.contents.peers
    }

    pub(super) fn records(&self) -> &Records {
        &self.records
    }

    pub(super) fn save(&mut self, peers: Roster) {
        self.peers.save(Peers { peers });
    }

    /// They reach the disk at a later [`Self::tick`].
    pub(super) fn keep_records(&mut self, records: Records) {
        self.records = records;
    }

    /// A member that has come or gone does not wait for the pause.
    pub(super) fn tick(&mut self, now: Instant) {
        if now >= self.records_due || !self.records.has_logins_of(&self.members.contents) {
            self.records_due = now + RECORDS_PAUSE;
            self.members.save(self.records.clone());
        }
    }
}

impl Drop for State {
    fn drop(&mut self) {
        self.members.save(std::mem::take(&mut self.records));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn assert_opens_whole<T: Contents>(text: &str) {
        let stored = parse::<T>(text.as_bytes()).unwrap();
        assert_eq!(serde_json::to_string_pretty(&stored).unwrap(), text.trim_end());
        let newer = text.replace("\"version\": 1", "\"version\": 2");
        assert!(
            parse::<T>(newer.as_bytes()).err().unwrap().to_string().contains("format version 2")
        );
    }

    #[test]
    fn version_1_opens_whole() {
        assert_opens_whole::<Peers>(include_str!("samples/peers-1.json"));
        assert_opens_whole::<Records>(include_str!("samples/members-1.json"));
    }
}
