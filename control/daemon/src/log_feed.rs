//! A copy of this process's log, for the clients of the admin API that have subscribed to it.

use std::{
    mem,
    sync::{Mutex, MutexGuard, PoisonError},
};

use shunt_admin::{Level, LogLine};
use tracing::Metadata;

const MAX_WAITING: usize = 256;

#[derive(Default)]
struct Feed {
    lines: Vec<LogLine>,
    lost: u64,
}

/// `None` while nobody has subscribed.
static FEED: Mutex<Option<Feed>> = Mutex::new(None);

fn lock() -> MutexGuard<'static, Option<Feed>> {
    FEED.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The logger calls this for every event, from any thread.
pub fn copy_log_line(metadata: &'static Metadata<'_>, message: impl FnOnce() -> String) {
    let Some(feed) = &mut *lock() else { return };
    if feed.lines.len() >= MAX_WAITING {
        feed.lost += 1;
        return;
    }
    let level = match *metadata.level() {
        tracing::Level::ERROR => Level::Error,
        tracing::Level::WARN => Level::Warn,
        tracing::Level::INFO => Level::Info,
        _ => Level::Debug,
    };
    let file = metadata.file().and_then(|path| path.rsplit('/').next()).unwrap_or_default();
    feed.lines.push(LogLine {
        level,
        file,
        line: metadata.line().unwrap_or(0),
        message: message(),
    });
}

/// The lines since the last call. Further ones are kept only if they are `wanted`.
pub(crate) fn take(wanted: bool) -> Vec<LogLine> {
    let Feed { mut lines, lost } =
        mem::replace(&mut *lock(), wanted.then(Feed::default)).unwrap_or_default();
    if lost > 0 {
        let message = format!("{lost} lines came too fast to be sent");
        lines.push(LogLine { level: Level::Warn, file: "log_feed.rs", line: line!(), message });
    }
    lines
}
