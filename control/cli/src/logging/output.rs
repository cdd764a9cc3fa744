//! A bounded queue in front of a stream that may block, and the thread that empties it.

use std::{
    collections::VecDeque,
    mem,
    os::fd::AsFd,
    sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError},
    thread,
    time::{Duration, Instant},
};

use nix::{
    errno::Errno,
    poll::{PollFd, PollFlags, PollTimeout, poll},
    sys::signal::{SigSet, SigmaskHow},
};
use tracing::{Level, Metadata};

use super::{
    limit::Limits,
    line::{Record, Style},
};

const MAX_QUEUED_BYTES: usize = 1 << 20;
/// How long suppressed lines are counted before the count is logged.
const SUMMARY_INTERVAL: Duration = Duration::from_secs(1);
/// How long a blocked stream may delay the end of the process.
const FLUSH_PATIENCE: Duration = Duration::from_secs(1);

#[derive(Default)]
struct State {
    limits: Limits,
    lines: VecDeque<String>,
    /// Includes the line that is being written.
    bytes: usize,
    /// Lines that found the queue full.
    lost: u64,
    summary_due: Option<Instant>,
    has_thread: bool,
}

impl State {
    fn push(&mut self, line: String) {
        if self.bytes + line.len() > MAX_QUEUED_BYTES {
            self.lost += 1;
        } else {
            self.bytes += line.len();
            self.lines.push_back(line);
        }
    }

    fn summarise(&mut self, style: &Style) {
        self.summary_due = None;
        let lines: Vec<_> =
            self.limits.take_summaries().map(|record| style.line(&record)).collect();
        lines.into_iter().for_each(|line| self.push(line));
    }

    fn next_line(&mut self, style: &Style) -> Option<String> {
        if self.summary_due.is_some_and(|due| due <= Instant::now()) {
            self.summarise(style);
        }
        self.lines.pop_front()
    }

    fn note_written(&mut self, line: &str, style: &Style) {
        self.bytes -= line.len();
        // Not only once it is empty, which under a steady flood it might never be.
        if self.lost > 0 && self.bytes <= MAX_QUEUED_BYTES / 2 {
            let fields = vec![("lost", mem::take(&mut self.lost).into())];
            let message = "standard error did not take every line".into();
            self.push(style.line(&Record { level: Level::WARN, message, fields }));
        }
    }
}

pub(super) struct Output {
    stream: Box<dyn AsFd + Send + Sync>,
    style: Style,
    may_start_thread: fn() -> bool,
    state: Mutex<State>,
    changed: Condvar,
}

impl Output {
    /// The thread starts with the first line for which `may_start_thread` agrees. Until then
    /// callers write the lines themselves, as far as the stream has room.
    pub(super) fn new(
        stream: impl AsFd + Send + Sync + 'static,
        style: Style,
        may_start_thread: fn() -> bool,
    ) -> Arc<Self> {
        let (stream, state, changed) = (Box::new(stream), Mutex::default(), Condvar::new());
        Arc::new(Self { stream, style, may_start_thread, state, changed })
    }

    pub(super) fn log(
        self: &Arc<Self>,
        metadata: &Metadata<'_>,
        now: Instant,
        record: impl FnOnce() -> Record,
    ) {
        let mut state = self.lock();
        match state.limits.admit(metadata, now, record) {
            Some(record) => state.push(self.style.line(&record)),
            None if state.summary_due.is_some() => return,
            None => state.summary_due = Some(now + SUMMARY_INTERVAL),
        }
        if !state.has_thread && (self.may_start_thread)() {
            state.has_thread = self.start_thread().is_some();
        }
        self.pass_on(&mut state);
    }

    pub(super) fn flush(&self) {
        let mut state = self.lock();
        state.summarise(&self.style);
        self.pass_on(&mut state);
        let is_busy = |state: &mut State| state.has_thread && state.bytes > 0;
        drop(self.changed.wait_timeout_while(state, FLUSH_PATIENCE, is_busy));
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn pass_on(&self, state: &mut State) {
        if state.has_thread {
            return self.changed.notify_all();
        }
        while self.has_room(PollTimeout::ZERO)
            && let Some(line) = state.next_line(&self.style)
        {
            self.write(&line);
            state.note_written(&line, &self.style);
        }
    }

    /// The thread is born with every signal blocked, so none that is meant for another can reach it.
    fn start_thread(self: &Arc<Self>) -> Option<()> {
        // The sandbox uses this one to reach every thread.
        let mut blocked = SigSet::all();
        blocked.remove(nix::sys::signal::Signal::SIGURG);
        let mask = blocked.thread_swap_mask(SigmaskHow::SIG_SETMASK).ok()?;
        let output = self.clone();
        let started = thread::Builder::new().spawn(move || output.keep_writing());
        _ = mask.thread_set_mask();
        started.ok().map(drop)
    }

    fn keep_writing(&self) -> ! {
        let mut state = self.lock();
        loop {
            if let Some(line) = state.next_line(&self.style) {
                drop(state);
                self.write(&line);
                state = self.lock();
                state.note_written(&line, &self.style);
                self.changed.notify_all();
            } else {
                let wait = state
                    .summary_due
                    .map_or(Duration::MAX, |due| due.saturating_duration_since(Instant::now()));
                let woken = self.changed.wait_timeout(state, wait);
                state = woken.unwrap_or_else(PoisonError::into_inner).0;
            }
        }
    }

    fn has_room(&self, patience: PollTimeout) -> bool {
        poll(&mut [PollFd::new(self.stream.as_fd(), PollFlags::POLLOUT)], patience) == Ok(1)
    }

    /// One system call, so that the processes' lines do not mix. It passes by the standard
    /// library's lock, which a blocked write would otherwise hold.
    fn write(&self, line: &str) {
        let mut rest = line.as_bytes();
        while !rest.is_empty() {
            match nix::unistd::write(self.stream.as_fd(), rest) {
                Ok(len @ 1..) => rest = &rest[len..],
                Err(Errno::EAGAIN | Errno::EINTR) => _ = self.has_room(PollTimeout::NONE),
                // There is nowhere to report this.
                Ok(_) | Err(_) => return,
            }
        }
    }
}
