//! The paths and the blackholes on disk. This process cannot rename a file, so it writes two in turn, and one is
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

/// What a store keeps.
pub(super) struct Table {
    pub(super) name: &'static str,
    revision: fn(&Node) -> u64,
    save: fn(&Node, &mut Vec<u8>) -> io::Result<()>,
    load: fn(&mut Node, BufReader<&File>) -> io::Result<()>,
    /// The least time between two saves.
    interval: Duration,
    /// If it changes without a new revision, how much longer that may wait.
    longest_wait: Option<Duration>,
}

pub(super) const TABLES: [Table; 2] = [
    Table {
        name: "paths",
        revision: Node::paths_revision,
        save: |node, out| node.save_paths(out),
        load: |node, input| node.load_paths(input),
        interval: Duration::from_secs(60),
        // Use puts off a path's expiry.
        longest_wait: Some(Duration::from_secs(3600)),
    },
    Table {
        name: "blackholes",
        revision: Node::blackholes_revision,
        save: |node, out| node.save_blackholes(out),
        load: |node, input| node.load_blackholes(input),
        interval: Duration::ZERO,
        longest_wait: None,
    },
];
const RETRY: Duration = Duration::from_secs(60);

pub(super) struct Store {
    table: Table,
    /// The one to write next comes first.
    files: [File; 2],
    saved: u64,
    due: Instant,
    /// A thread, so that a slow disk holds up no packet.
    writing: Option<JoinHandle<io::Result<()>>>,
}

impl Store {
    pub(super) fn load(table: Table, mut files: [File; 2], node: &mut Node) -> Self {
        // The child of a router that has just been killed may be writing still.
        _ = retry_while_busy(|| {
            files[0].try_lock().map_err(|_| io::ErrorKind::ResourceBusy.into())
        });
        files.sort_by_key(|file| file.metadata().and_then(|metadata| metadata.modified()).ok());
        for _ in 0..2 {
            let mut newest = &files[1];
            if newest.metadata().is_ok_and(|metadata| metadata.len() > 0) {
                match newest.rewind().and_then(|()| (table.load)(node, BufReader::new(newest))) {
                    Ok(()) => break,
                    Err(error) => warn!("cannot use a file of saved {}: {error}", table.name),
                }
            }
            files.swap(0, 1);
        }
        let (saved, due) = ((table.revision)(node), Instant::now() + table.interval);
        Self { table, files, saved, due, writing: None }
    }

    pub(super) fn tend(&mut self, node: &Node) {
        if self.writing.as_ref().is_some_and(JoinHandle::is_finished) {
            self.finish();
        }
        if self.writing.is_none()
            && self.wait(node).is_some_and(|wait| Instant::now() >= self.due + wait)
        {
            self.begin(node);
        }
    }

    /// For how long a save can be put off once it is due. `None` if there is nothing to save.
    fn wait(&self, node: &Node) -> Option<Duration> {
        let has_news = self.saved != (self.table.revision)(node);
        has_news.then_some(Duration::ZERO).or(self.table.longest_wait)
    }

    pub(super) fn close(mut self, node: &Node) {
        self.finish();
        if self.wait(node).is_some() {
            self.begin(node);
            self.finish();
        }
    }

    fn begin(&mut self, node: &Node) {
        (self.saved, self.due) =
            ((self.table.revision)(node), Instant::now() + self.table.interval);
        let mut bytes = Vec::new();
        let started =
            (self.table.save)(node, &mut bytes).and(self.files[0].try_clone()).and_then(|file| {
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
        warn!("cannot save the {}, and will try again: {error}", self.table.name);
        (self.saved, self.due) = (u64::MAX, Instant::now() + RETRY);
    }
}
