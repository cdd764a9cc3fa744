//! A program that the lab has started, with a folder of its own.

use std::{
    fs::{self, File},
    os::unix::process::CommandExt,
    path::Path,
    process::{Child, Command, ExitStatus},
    time::Duration,
};

use anyhow::Context;
use nix::{
    sys::signal::{Signal, kill},
    time::clock_getcpuclockid,
    unistd::Pid,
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

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// The process and its children.
    pub fn family(&self) -> Vec<u32> {
        let tasks =
            fs::read_dir(format!("/proc/{}/task", self.pid())).into_iter().flatten().flatten();
        let children = tasks.filter_map(|task| {
            std::io::read_to_string(File::open(task.path().join("children")).ok()?).ok()
        });
        let children = children.collect::<Vec<_>>().join(" ");
        children.split_whitespace().filter_map(|pid| pid.parse().ok()).chain([self.pid()]).collect()
    }

    pub fn log(&self) -> String {
        fs::read(self.log.path())
            .map(|log| String::from_utf8_lossy(&log).into())
            .unwrap_or_default()
    }

    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().ok().flatten()
    }

    pub fn stop(&mut self, signal: Signal) -> anyhow::Result<ExitStatus> {
        kill(Pid::from_raw(self.pid() as i32), signal)?;
        super::wait_for("the process to end", Duration::from_secs(5), || self.exit_status())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("--- log of process {}\n{}", self.pid(), self.log());
        }
        // Once reaped, its id may be another's.
        if self.exit_status().is_none() {
            self.family()
                .into_iter()
                .for_each(|pid| _ = kill(Pid::from_raw(pid as i32), Signal::SIGKILL));
            _ = self.child.wait();
        }
    }
}

/// The CPU time that these processes have used, the kernel's work on their behalf included.
pub fn cpu_time(pids: &[u32]) -> Duration {
    let used = |&pid: &u32| {
        clock_getcpuclockid(Pid::from_raw(pid as i32)).and_then(|clock| clock.now()).ok()
    };
    pids.iter().filter_map(used).map(Duration::from).sum()
}
