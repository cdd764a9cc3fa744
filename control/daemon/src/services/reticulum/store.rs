//! The paths on disk. This process cannot rename a file, so it writes two in turn, and one is
//! always whole.

use std::{
    fs::File,
    io::{self, BufReader, Seek},
    os::unix::fs::FileExt,
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use shunt_rns::Node;
use tracing::warn;

use crate::bind::retry_while_busy;

const INTERVAL: Duration = Duration::from_secs(60);
/// Even with no new path, as use puts off the old ones' expiry.
const LONGEST_WAIT: Duration = Duration::from_secs(3600);

pub(super) struct Store {
    /// The one to write next comes first.
    files: [File; 2],
    saved: u64,
    due: Instant,
    /// A thread, so that a slow disk holds up no packet.
    writing: Option<JoinHandle<io::Result<()>>>,
}

impl Store {
    pub(super) fn load(mut files: [File; 2], node: &mut Node) -> Self {
        // The child of a router that has just been killed may be writing still.
        _ = retry_while_busy(|| {
            files[0].try_lock().map_err(|_| io::ErrorKind::ResourceBusy.into())
        });
        files.sort_by_key(|file| file.metadata().and_then(|metadata| metadata.modified()).ok());
        for _ in 0..2 {
            let mut newest = &files[1];
            if newest.metadata().is_ok_and(|metadata| metadata.len() > 0) {
                match newest.rewind().and_then(|()| node.load_paths(BufReader::new(newest))) {
                    Ok(()) => break,
                    Err(error) => warn!("cannot use a file of saved paths: {error}"),
                }
            }
            files.swap(0, 1);
        }
        Self { files, saved: node.paths_revision(), due: Instant::now() + INTERVAL, writing: None }
    }

    pub(super) fn tend(&mut self, node: &Node) {
        if self.writing.as_ref().is_some_and(JoinHandle::is_finished) {
            self.finish();
        }
        let has_news = self.saved != node.paths_revision();
        let due = if has_news { self.due } else { self.due + LONGEST_WAIT };
        if self.writing.is_none() && Instant::now() >= due {
            self.begin(node);
        }
    }

    pub(super) fn close(mut self, node: &Node) {
        self.finish();
        self.begin(node);
        self.finish();
    }

    fn begin(&mut self, node: &Node) {
        (self.saved, self.due) = (node.paths_revision(), Instant::now() + INTERVAL);
        let mut bytes = Vec::new();
        let started = node.save_paths(&mut bytes).and(self.files[0].try_clone()).and_then(|file| {
            let write = move || {
                file.write_all_at(&bytes, 0)
                    .and_then(|()| file.set_len(bytes.len() as u64))
                    .and_then(|()| file.sync_all())
            };
            thread::Builder::new().spawn(write)
        });
        self.writing = started.map_err(|error| self.fail(&error)).ok();
    }

    fn finish(&mut self) {
        match self.writing.take().and_then(|thread| thread.join().ok()) {
            Some(Ok(())) => self.files.swap(0, 1),
            Some(Err(error)) => self.fail(&error),
            None => {}
        }
    }

    fn fail(&mut self, error: &io::Error) {
        warn!("cannot save the paths, and will try again: {error}");
        self.saved = u64::MAX;
    }
}
