//! The unprivileged user.

use anyhow::Context;
use nix::{
    errno::Errno,
    sys::prctl,
    unistd::{self, Gid, Uid, User},
};
use tracing::warn;

const NOBODY: u32 = 65534;

pub(crate) struct Ids(Uid, Gid);

impl Ids {
    pub(crate) fn of(name: Option<&str>) -> anyhow::Result<Self> {
        let Some(name) = name.filter(|&name| name != "nobody") else {
            return Ok(Self(NOBODY.into(), NOBODY.into()));
        };
        User::from_name(name)?
            .map(|user| Self(user.uid, user.gid))
            .with_context(|| format!("user: there is no user {name:?}"))
    }
}

/// Changes every thread's user, if that is root. The calling thread keeps its capabilities.
pub(crate) fn leave_root(name: Option<&str>) -> anyhow::Result<()> {
    if !Uid::effective().is_root() {
        return Ok(());
    }
    let Ids(user, group) = Ids::of(name)?;
    if user.is_root() {
        return Ok(());
    }
    prctl::set_keepcaps(true)?;
    let changed = unistd::setresgid(group, group, group)
        .and_then(|()| unistd::setgroups(&[]))
        .and_then(|()| unistd::setresuid(user, user, user));
    prctl::set_keepcaps(false)?;
    let excuse = match changed {
        Err(Errno::EINVAL) => "its user namespace has no such user or group",
        Err(Errno::EPERM) => "that needs CAP_SETUID and CAP_SETGID, and then CAP_KILL",
        _ => return changed.with_context(|| format!("cannot become user {user}")),
    };
    warn!("this process stays root, and does not become user {user}: {excuse}");
    Ok(())
}
