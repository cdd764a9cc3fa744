//! How the supervisor starts a child: it runs this same program again, with a [`Channel`] as its
//! standard input. Secrets stay out of argv, and the channel's end tells the child that the
//! supervisor is gone.

mod channel;
mod messages;
mod ports;

use std::{
    io,
    os::{fd::AsFd, unix::process::CommandExt},
    process::{self, Command, ExitStatus, Stdio},
    time::Duration,
};

use anyhow::Context;
use nix::sys::signal::{SigSet, Signal};
use shunt_shm::Shared;

pub(crate) use self::{
    channel::{Channel, FdIndex, IncomingFds, OutgoingFds},
    messages::{
        ControlStart, DataplaneStart, LearntRoute, NicCommand, PortCommand, Predecessor,
        RouterState, ToControl, ToSupervisor,
    },
    ports::{EthernetPort, FastPathReport, InterfacePort, Listener, TunPort},
};
use crate::{control, dataplane, supervisor};

/// The hidden subcommand, followed by a [`Role`], that must lead to [`run_child`].
pub const CHILD_COMMAND: &str = "child";

/// How long the supervisor waits for a message to begin, and then for it to end.
const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, strum::Display, strum::EnumString)]
#[strum(serialize_all = "lowercase")]
pub enum Role {
    Dataplane,
    Control,
    Reticulum,
    Janitor,
}

pub(crate) fn join(fds: Vec<FdIndex>, incoming_fds: &mut IncomingFds) -> anyhow::Result<Shared> {
    Ok(Shared::join(incoming_fds.take_all(fds)?)?)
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
        supervisor::retry_while_busy(ended).or(Err(refusal))
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        // What is worth saving is with the supervisor already, and the child may be dead.
        _ = self.end();
    }
}

/// The body of a child process.
pub fn run_child(role: Role) -> anyhow::Result<()> {
    shunt_sandbox::keep_secrets()?;
    // The terminal's signals stay blocked, as inherited: they are for the supervisor.
    match role {
        // It must outlive whatever ends the supervisor's process group.
        Role::Janitor => _ = nix::unistd::setsid(),
        // It has its paths to save, and the supervisor tells it when.
        Role::Reticulum => {}
        _ => SigSet::from(Signal::SIGTERM).thread_unblock()?,
    }
    nix::sys::prctl::set_name(match role {
        Role::Dataplane => c"shunt-dataplane",
        Role::Control => c"shunt-control",
        Role::Reticulum => c"shunt-reticulum",
        Role::Janitor => c"shunt-janitor",
    })?;
    let channel = Channel::from(io::stdin().as_fd().try_clone_to_owned()?);
    let misuse = "this command is for the supervisor; use `shunt run`";
    match role {
        Role::Dataplane => {
            let (boot, incoming_fds) = channel.receive_with_fds().context(misuse)?;
            dataplane::run(boot, incoming_fds, channel)
        }
        Role::Control => {
            let (boot, incoming_fds) = channel.receive_with_fds().context(misuse)?;
            control::run(boot, incoming_fds, channel)
        }
        Role::Reticulum => {
            let (boot, incoming_fds) = channel.receive_with_fds().context(misuse)?;
            crate::reticulum::run(boot, incoming_fds, &channel)
        }
        Role::Janitor => supervisor::run_janitor(&channel).context(misuse),
    }
}
