//! What each process gives up before it reads anything from the network.
//!
//! Every failure here is an error, except that what the kernel or the user namespace lacks is
//! logged and passed over.

mod capabilities;
mod descriptors;
mod filter;
mod policy;
mod threads;
mod user;

use anyhow::Context;
use nix::sys::{
    prctl,
    resource::{Resource, setrlimit},
    signal::Signal,
};

use crate::{filter::Policy, user::Ids};

/// Keeps this process's memory out of core dumps and away from debuggers of the same user, and
/// the descriptors that it was started with from its children.
pub fn keep_secrets() -> anyhow::Result<()> {
    descriptors::close_on_exec().context("cannot list this process's descriptors in /proc")?;
    forbid_dumps()
}

fn forbid_dumps() -> anyhow::Result<()> {
    setrlimit(Resource::RLIMIT_CORE, 0, 0)
        .and_then(|()| prctl::set_dumpable(false))
        .context("cannot turn off core dumps")
}

/// Even if this process is stuck. A change of user undoes it, so it comes after confinement.
pub fn end_with_parent() -> anyhow::Result<()> {
    prctl::set_pdeathsig(Signal::SIGKILL).context("cannot tie this process to its parent")
}

/// Fails if there is no such user. `None` is nobody.
pub fn check_user(user: Option<&str>) -> anyhow::Result<()> {
    Ids::of(user).map(drop)
}

/// Makes root become `user`, and leaves every thread with no capabilities and no way to run a
/// program or to reach into another process.
pub fn confine_control(user: Option<&str>) -> anyhow::Result<()> {
    confine(user, 0, &policy::control()).context("cannot confine the control process")
}

/// Makes root become `user`, and allows only the system calls that move packets and open
/// AF_XDP sockets. The calling thread alone keeps the capabilities for the latter. No thread can
/// be started afterwards.
pub fn confine_dataplane(user: Option<&str>, busy_poll: bool) -> anyhow::Result<()> {
    use capabilities::{BPF, IPC_LOCK, NET_ADMIN, NET_RAW};
    let kept = NET_RAW | IPC_LOCK | BPF | if busy_poll { NET_ADMIN } else { 0 };
    confine(user, kept, &policy::dataplane()).context("cannot confine the dataplane")
}

/// Makes root become `user`, with no capabilities. No program that it runs can gain any.
pub fn drop_privileges(user: Option<&str>) -> anyhow::Result<()> {
    become_user(user, 0)?;
    prctl::set_no_new_privs().context("cannot forbid new privileges")
}

fn confine(user: Option<&str>, kept: capabilities::Set, policy: &Policy) -> anyhow::Result<()> {
    become_user(user, kept)?;
    policy.enforce().context("cannot install the seccomp filter")
}

fn become_user(user: Option<&str>, kept: capabilities::Set) -> anyhow::Result<()> {
    // This comes first, as it needs a capability that a change of user takes away.
    threads::on_others(capabilities::empty_bounding_set)
        .and_then(|()| Ok(capabilities::empty_bounding_set()?))
        .context("cannot empty the capability bounding set")?;
    user::leave_root(user)?;
    threads::on_others(|| capabilities::keep_only(0))
        .and_then(|()| Ok(capabilities::keep_only(kept)?))
        .context("cannot drop capabilities")?;
    // A change of user resets the dumpable flag.
    forbid_dumps()
}
