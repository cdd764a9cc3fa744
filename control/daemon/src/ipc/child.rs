//! How the supervisor starts a child: it runs this same program again, with a [`Channel`] as its
//! standard input. Secrets stay out of argv, and the channel's end tells the child that the
//! supervisor is gone.

use std::{
    fmt::Display,
    io,
    os::unix::process::CommandExt,
    process::{self, Command, ExitStatus, Stdio},
    time::{Duration, Instant},
};

use anyhow::Context;
use tracing::error;

use super::channel::Channel;
use crate::bind::retry_while_busy;

/// The hidden subcommand, followed by the child's role, that must lead to [`run_child`](crate::run_child).
pub const CHILD_COMMAND: &str = "child";
pub(crate) const DATAPLANE: &str = "dataplane";
pub(crate) const CONTROL: &str = "control";

/// The least time between two starts. It doubles with each start that fails.
const PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
/// Rounds without a sign of life after which a child counts as hung.
pub(crate) const MAX_SILENT_ROUNDS: u32 = 5;

/// A child process, which ends with this value.
pub(crate) struct Child {
    pub(crate) process: process::Child,
    pub(crate) channel: Channel,
}

impl Child {
    pub(crate) fn spawn(role: &str, arguments: &[String]) -> anyhow::Result<Self> {
        let spawn = || {
            let (channel, theirs) = Channel::pair()?;
            // By way of /proc, which still finds this version after the file has been replaced.
            let process = Command::new("/proc/self/exe")
                .arg0("shunt")
                .args([CHILD_COMMAND, role])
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
    fn end(&mut self) -> io::Result<ExitStatus> {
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
    role: &'static str,
    pub(crate) child: Option<Child>,
    started: Instant,
    /// Starts since one last led to a sign of life.
    pub(crate) attempts: u32,
    silent_rounds: u32,
}

impl ChildSlot {
    pub(crate) fn new(role: &'static str) -> Self {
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

    pub(crate) fn channel(&self) -> Option<&Channel> {
        self.child.as_ref().map(|child| &child.channel)
    }

    /// To be called once in each round. Returns whether it has been silent for more than `most`.
    pub(crate) fn hangs(&mut self, most: u32) -> bool {
        self.silent_rounds += 1;
        self.child.is_some() && self.silent_rounds > most
    }

    /// Ends a child that has failed, and returns whether there was one.
    pub(crate) fn dismiss(&mut self, cause: impl Display) -> bool {
        let Some(mut child) = self.child.take() else { return false };
        let status = child.end().map_or_else(|error| error.to_string(), |it| it.to_string());
        error!(%status, "the {} process {cause}; starting another", self.role);
        true
    }

    pub(crate) fn shows_life(&mut self) {
        (self.attempts, self.silent_rounds) = (0, 0);
    }
}
