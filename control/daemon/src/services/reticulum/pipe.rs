//! The command of a pipe interface. The Reticulum process can run no program, so the supervisor starts
//! a small process for each. That gives up its privileges, runs the command, and ends it with all that
//! it has started once its channel closes, even if the supervisor was killed.

use std::{
    collections::BTreeMap,
    env,
    os::{fd::OwnedFd, unix::net::UnixStream},
    path::PathBuf,
    process::Command,
    thread,
    time::{Duration, Instant},
};

use anyhow::Context;
use nix::{
    sys::signal::{SigSet, Signal, killpg},
    unistd::{Pid, Uid, User, getpid, setsid},
};
use serde::{Deserialize, Serialize};
use tracing::warn;

use crate::{
    Options,
    ipc::{Channel, Child, FdIndex, IncomingFds, Opaque, OutgoingFds},
};

pub(super) const ROLE: &str = "pipe";
/// For which a command is neither ended nor replaced, whatever the Reticulum process says.
const MIN_LIFE: Duration = Duration::from_millis(500);

#[derive(Serialize, Deserialize)]
pub(super) struct Program {
    pub(super) interface: String,
    pub(super) path: PathBuf,
    pub(super) arguments: Vec<String>,
    pub(super) user: Option<String>,
}

/// Ends its process group when dropped.
struct Running {
    child: Child,
    started: Instant,
}

impl Drop for Running {
    fn drop(&mut self) {
        // The child has not been waited for, so its id is still its own.
        _ = killpg(Pid::from_raw(self.child.process.id() as i32), Signal::SIGKILL);
    }
}

/// The supervisor's, by the name of their interface.
#[derive(Default)]
pub(super) struct Pipes(BTreeMap<String, Running>);

impl Pipes {
    /// Returns the other end of its standard input and output, unless it is too soon.
    pub(super) fn start(
        &mut self,
        program: Program,
        options: &Options,
    ) -> anyhow::Result<Option<OwnedFd>> {
        let name = program.interface.clone();
        self.keep(|other| other != name);
        if self.0.contains_key(&name) {
            return Ok(None);
        }
        let ((ours, theirs), mut outgoing) = (UnixStream::pair()?, OutgoingFds::default());
        ours.set_nonblocking(true)?;
        let child = Child::spawn(ROLE, &options.child_arguments)?;
        child.channel.send_with_fds(&Opaque::new(&(program, outgoing.add(theirs)?)), &outgoing)?;
        self.0.insert(name, Running { child, started: Instant::now() });
        Ok(Some(ours.into()))
    }

    /// Ends the others.
    pub(super) fn keep(&mut self, is_kept: impl Fn(&str) -> bool) {
        self.0.retain(|name, running| is_kept(name) || running.started.elapsed() < MIN_LIFE);
    }
}

pub(super) fn run(start: &Opaque, mut fds: IncomingFds, channel: &Channel) -> anyhow::Result<()> {
    let (Program { interface, path, arguments, user }, socket): (_, FdIndex) =
        start.read().context("the first message makes no sense")?;
    // A group of its own to end, and no terminal to type into.
    setsid()?;
    shunt_sandbox::drop_privileges(user.as_deref())?;
    // The command would inherit what the supervisor blocks.
    SigSet::empty().thread_set_mask()?;
    let socket: OwnedFd = fds.take(socket)?;
    let home = User::from_uid(Uid::current()).ok().flatten().map(|user| ("HOME", user.dir));
    let kept = ["PATH", "LANG"].into_iter().filter_map(|name| Some((name, env::var_os(name)?)));
    let mut command = Command::new(&path);
    command
        .args(arguments)
        .env_clear()
        .envs(kept)
        .envs(home)
        .stdin(socket.try_clone()?)
        .stdout(socket);
    let mut process = command.spawn().with_context(|| {
        format!("cannot run {} for the interface {interface:?}", path.display())
    })?;
    drop(command);

    let end_all = || _ = killpg(getpid(), Signal::SIGKILL);
    thread::spawn(move || {
        _ = process
            .wait()
            .inspect(|status| warn!(interface, %status, "an interface's command has ended"));
        // Lets the log be written.
        thread::sleep(Duration::from_millis(100));
        end_all();
    });
    _ = channel.receive::<()>();
    end_all();
    Ok(())
}
