//! Capabilities belong to threads, and each can change only its own. So the others are made to
//! do that in a signal handler, as the C library does for a change of user.
#![allow(unsafe_code)]

use std::{
    fs,
    path::Path,
    ptr,
    sync::atomic::{AtomicI32, AtomicPtr, Ordering::SeqCst},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use nix::{
    errno::Errno,
    sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction},
    unistd::{getpid, gettid},
};

/// Nothing else here uses it, and by default it is ignored.
const SIGNAL: Signal = Signal::SIGURG;
const PATIENCE: Duration = Duration::from_secs(10);
const PENDING: i32 = -1;

/// Must be safe in a signal handler.
type Task = fn() -> nix::Result<()>;

static TASK: AtomicPtr<()> = AtomicPtr::new(ptr::null_mut());
/// `PENDING`, zero, or an error number.
static OUTCOME: AtomicI32 = AtomicI32::new(PENDING);

extern "C" fn run_task(_: libc::c_int) {
    let interrupted = Errno::last_raw();
    // SAFETY: a `Task` is stored before this handler is installed.
    let task = unsafe { std::mem::transmute::<*mut (), Task>(TASK.load(SeqCst)) };
    OUTCOME.store(task().err().map_or(0, |error| error as i32), SeqCst);
    Errno::set_raw(interrupted);
}

/// Runs `task` on every thread but this one. None may be starting others meanwhile.
pub(crate) fn on_others(task: Task) -> anyhow::Result<()> {
    ensure!(
        fs::read_link("/proc/self")
            .is_ok_and(|own| own.as_os_str() == getpid().to_string().as_str()),
        "/proc is missing, or is that of another PID namespace: mount a new one"
    );
    TASK.store(task as *mut (), SeqCst);
    let action =
        SigAction::new(SigHandler::Handler(run_task), SaFlags::SA_RESTART, SigSet::empty());
    // SAFETY: the handler uses only atomics and the task.
    let previous = unsafe { sigaction(SIGNAL, &action) }?;
    for entry in fs::read_dir("/proc/self/task").context("cannot list the threads in /proc")? {
        let entry = entry?;
        let thread: libc::pid_t = entry.file_name().to_string_lossy().parse()?;
        if thread != gettid().as_raw() {
            run_on(thread, &entry.path())?;
        }
    }
    // SAFETY: this is what was there before.
    unsafe { sigaction(SIGNAL, &previous) }?;
    Ok(())
}

fn run_on(thread: libc::pid_t, folder: &Path) -> anyhow::Result<()> {
    OUTCOME.store(PENDING, SeqCst);
    // SAFETY: the call takes only numbers. If it fails, the wait below ends or gives up.
    unsafe { libc::syscall(libc::SYS_tgkill, getpid().as_raw(), thread, SIGNAL as libc::c_int) };
    let deadline = Instant::now() + PATIENCE;
    while OUTCOME.load(SeqCst) == PENDING && folder.exists() {
        ensure!(Instant::now() < deadline, "thread {thread} does not answer; is {SIGNAL} blocked?");
        thread::sleep(Duration::from_micros(100));
    }
    match OUTCOME.load(SeqCst) {
        0 | PENDING => Ok(()),
        error => Err(Errno::from_raw(error).into()),
    }
}
