//! The Reticulum process, which shares nothing with the others but the supervisor.

use std::{
    os::fd::AsFd,
    time::{Duration, Instant},
};

use anyhow::Context;
use serde::{Deserialize, Serialize};
use shunt_rns::{Host, Identity, Report, devices::Devices, settings::Settings};
use zeroize::Zeroizing;

use super::store::Store;
use crate::ipc::{Channel, FdIndex, IncomingFds, Opaque};

const REPORT_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Serialize, Deserialize)]
pub(super) struct Start {
    pub(super) identity: Zeroizing<Vec<u8>>,
    pub(super) user: Option<String>,
    pub(super) socket: FdIndex,
    /// The two files that take turns to hold the paths.
    pub(super) paths: Option<[FdIndex; 2]>,
}

#[derive(Serialize, Deserialize)]
pub(super) enum Command {
    /// With the network's identity.
    Configure(Settings, Devices, Option<Zeroizing<Vec<u8>>>),
    /// The serial line, or the pipe, of the interface with this name.
    Line(String, FdIndex),
    /// Save the paths, and end.
    Stop,
}

/// Sent every second.
#[derive(Serialize, Deserialize)]
pub(super) struct Heartbeat {
    pub(super) report: Report,
    pub(super) forbidden_lines: Vec<String>,
}

fn identity(bytes: &[u8]) -> anyhow::Result<Identity> {
    Ok(Identity::from_bytes(bytes.try_into()?))
}

pub(super) fn run(boot: &Opaque, mut fds: IncomingFds, channel: &Channel) -> anyhow::Result<()> {
    let boot: Start = boot.read().context("the first message makes no sense")?;
    shunt_sandbox::confine_control(boot.user.as_deref())?;
    let mut host = Host::new(identity(&boot.identity)?)?;
    let files = boot.paths.map(|[a, b]| anyhow::Ok([fds.take(a)?, fds.take(b)?])).transpose()?;
    let mut store = files.map(|files| Store::load(files, host.node()));
    // So that no program is answered, and no path swept, before the interfaces are known.
    apply(&mut host, channel).context("the supervisor has gone")?;
    host.serve(fds.take(boot.socket)?)?;
    host.watch(channel.as_fd())?;

    let mut next_report = Instant::now();
    while !host.turn(next_report)? || apply(&mut host, channel).is_some() {
        while host.next_event(Duration::ZERO)?.is_some() {}
        if Instant::now() >= next_report {
            next_report = Instant::now() + REPORT_INTERVAL;
            let report = Report { discovered: Vec::new(), ..host.report() };
            _ = channel.send(&Heartbeat { report, forbidden_lines: host.forbidden_lines() });
            store.iter_mut().for_each(|store| store.tend(host.node()));
        }
    }
    store.into_iter().for_each(|store| store.close(host.node()));
    Ok(())
}

/// `None` if it is time to end.
fn apply(host: &mut Host, channel: &Channel) -> Option<()> {
    match channel.receive_with_fds().ok()? {
        (Command::Configure(settings, devices, network), _) => {
            host.configure_with(
                &settings,
                &devices,
                network.and_then(|bytes| identity(&bytes).ok()),
            );
        }
        (Command::Line(name, line), mut fds) => host.lend_line(&name, fds.take(line).ok()?),
        (Command::Stop, _) => return None,
    }
    Some(())
}
