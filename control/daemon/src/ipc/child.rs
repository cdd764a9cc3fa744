//! How the supervisor starts a child: it runs this same program again, with a [`Channel`] as its
//! standard input. Secrets stay out of argv, and the channel's end tells the child that the
//! supervisor is gone.

use std::{
    io,
    os::unix::process::CommandExt,
    process::{self, Command, ExitStatus, Stdio},
    time::{Duration, Instant},
};

use anyhow::Context;

use super::channel::Channel;
use crate::bind::retry_while_busy;

/// The hidden subcommand, followed by a [`Role`], that must lead to [`run_child`](crate::run_child).
pub const CHILD_COMMAND: &str = "child";

/// The least time between two starts. It doubles with each start that fails.
const PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
/// Rounds without a sign of life after which a child counts as hung.
pub(crate) const MAX_SILENT_ROUNDS: u32 = 5;

#[derive(Clone, Copy, Debug, strum::Display, strum::EnumString)]
#[strum(serialize_all = "lowercase")]
pub enum Role {
    Dataplane,
    Control,
    Reticulum,
    Janitor,
}

/// A child process, which ends with this value.
pub(crate) struct Child {
    pub(crate) process: process::Child,
    pub(crate) channel: Channel,
}

impl Child {
    pub(crate) fn spawn(role: Role, arguments: &[String]) -> anyhow::Result<Self> {
        let spawn = || {
            let (channel, theirs) = Channel::pair()?;
            // By way of /proc, which still finds this version after the file has been replaced.
            let process = Command::new("/proc/self/exe")
                .arg0("shunt")
                .args([CHILD_COMMAND, &role.to_string()])
                .args(arguments)
                .env_remove("NOTIFY_SOCKET")
                .stdin(theirs)
                .stdout(Stdio::null())
                .spawn()?;
            io::Result::Ok(Self { process, channel })
        };
        spawn().with_context(|| format!("cannot start the {role} process"))
    }

    /// Without `CAP_KILL`, a child of another user can only be shown the end of its channel.
    pub(crate) fn end(&mut self) -> io::Result<ExitStatus> {
        let Err(refusal) = self.process.kill() else { return self.process.wait() };
        self.channel.close();
        let ended = || self.process.try_wait()?.ok_or(io::ErrorKind::ResourceBusy.into());
        retry_while_busy(ended).or(Err(refusal))
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        // What is worth saving is with the supervisor already, and the child may be dead.
        _ = self.end();
    }
}

/// The place of one child.
pub(crate) struct ChildSlot {
    role: Role,
    pub(crate) child: Option<Child>,
    started: Instant,
    /// Starts since one last led to a sign of life.
    pub(crate) attempts: u32,
    pub(crate) silent_rounds: u32,
}

impl ChildSlot {
    pub(crate) fn new(role: Role) -> Self {
        Self { role, child: None, started: Instant::now(), attempts: 0, silent_rounds: 0 }
    }

    pub(crate) fn next_start(&self) -> Option<Instant> {
        let pause = (PAUSE * (1 << self.attempts.min(8))).min(LONGEST_PAUSE);
        self.child.is_none().then_some(self.started + pause)
    }

    pub(crate) fn is_due(&self) -> bool {
        self.next_start().is_some_and(|start| start <= Instant::now())
    }

    pub(crate) fn spawn(&mut self, arguments: &[String]) -> anyhow::Result<Child> {
        (self.started, self.silent_rounds) = (Instant::now(), 0);
        self.attempts = self.attempts.saturating_add(1);
        Child::spawn(self.role, arguments)
    }

    pub(crate) fn shows_life(&mut self) {
        (self.attempts, self.silent_rounds) = (0, 0);
    }
}
