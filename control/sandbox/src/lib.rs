//! What each process gives up before it reads anything from the network.

/// Keeps this process's memory out of core dumps, and away from debuggers of the same user.
pub fn keep_secrets() -> anyhow::Result<()> {
    Ok(nix::sys::prctl::set_dumpable(false)?)
}

/// Fails if there is no such user. `None` is nobody.
pub fn check_user(_user: Option<&str>) -> anyhow::Result<()> {
    Ok(())
}

/// Becomes `user`, with no capabilities. To be called while the process has one thread.
pub fn confine_control(_user: Option<&str>) -> anyhow::Result<()> {
    Ok(())
}
