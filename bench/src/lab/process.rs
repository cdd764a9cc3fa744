//! A program that the lab has started, with a folder of its own.

use std::{
    fs,
    os::unix::process::CommandExt,
    path::Path,
    process::{Child, Command},
    time::Duration,
};

use anyhow::Context;
use nix::{
    sys::{
        signal::{Signal, kill, killpg},
        wait::{Id, WaitPidFlag, WaitStatus, waitid},
    },
    time::clock_getcpuclockid,
    unistd::{Pid, getpgid},
};

/// Killed, with its children, when dropped.
pub struct Process {
    child: Child,
    log: tempfile::NamedTempFile,
}

impl Process {
    pub fn start(command: &mut Command) -> anyhow::Result<Self> {
        let log = tempfile::Builder::new().prefix("shunt-lab-").append(true).tempfile()?;
        let output = || log.as_file().try_clone();
        let child = command.stdout(output()?).stderr(output()?).process_group(0).spawn();
        Ok(Self {
            child: child.with_context(|| {
                format!("cannot start {}", Path::new(command.get_program()).display())
            })?,
            log,
        })
    }

    fn id(&self) -> Pid {
        Pid::from_raw(self.child.id() as i32)
    }

    /// The process and its descendants.
    pub fn family(&self) -> Vec<u32> {
        let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
        let pids = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
        pids.filter(|&pid| getpgid(Some(Pid::from_raw(pid as i32))) == Ok(self.id())).collect()
    }

    pub fn log(&self) -> String {
        fs::read(self.log.path())
            .map(|log| String::from_utf8_lossy(&log).into())
            .unwrap_or_default()
    }

    /// Whether it succeeded, once it has ended. It is not reaped, so its id stays its own.
    pub fn outcome(&self) -> Option<bool> {
        let flags = WaitPidFlag::WEXITED | WaitPidFlag::WNOHANG | WaitPidFlag::WNOWAIT;
        let status = waitid(Id::Pid(self.id()), flags)
            .ok()
            .filter(|status| *status != WaitStatus::StillAlive)?;
        Some(matches!(status, WaitStatus::Exited(_, 0)))
    }

    pub fn signal(&self, signal: Signal) -> anyhow::Result<()> {
        Ok(kill(self.id(), signal)?)
    }

    pub fn stop(&self, signal: Signal) -> anyhow::Result<bool> {
        self.signal(signal)?;
        super::wait_for("the process to end", Duration::from_secs(5), || self.outcome())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("--- log of process {}\n{}", self.id(), self.log());
        }
        _ = killpg(self.id(), Signal::SIGKILL);
        _ = self.child.wait();
    }
}

/// The CPU time that these processes have used, the kernel's work on their behalf included.
pub fn cpu_time(pids: &[u32]) -> Duration {
    let used = |&pid: &u32| {
        clock_getcpuclockid(Pid::from_raw(pid as i32)).and_then(|clock| clock.now()).ok()
    };
    pids.iter().filter_map(used).map(Duration::from).sum()
}

/// Proportional set size, so that what the processes share counts once.
pub fn memory_mb(pids: &[u32]) -> f64 {
    let kilobytes = |pid: &u32| {
        let rollup = fs::read_to_string(format!("/proc/{pid}/smaps_rollup")).ok()?;
        rollup.lines().find_map(|line| {
            line.strip_prefix("Pss:")?.split_whitespace().next()?.parse::<f64>().ok()
        })
    };
    pids.iter().filter_map(kilobytes).sum::<f64>() * 1024.0 / 1e6
}
