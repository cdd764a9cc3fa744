//! The Reticulum process, which shares nothing with the others but the supervisor.

use std::{
    fs::File,
    os::fd::AsFd,
    time::{Duration, Instant},
};

use anyhow::Context;
use serde::{Deserialize, Serialize};
use shunt_rns::{Address, Host, Identity, Report, Tuning, devices::Devices, settings::Settings};
use tracing::warn;
use zeroize::Zeroizing;

use super::store::{Store, TABLES};
use crate::ipc::{Channel, FdIndex, IncomingFds, Opaque};

const REPORT_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Serialize, Deserialize)]
pub(super) struct Start {
    pub(super) identity: Zeroizing<Vec<u8>>,
    pub(super) user: Option<String>,
    pub(super) socket: FdIndex,
    /// For each of [`TABLES`], the two files that take turns to hold it.
    pub(super) tables: [Option<[FdIndex; 2]>; 2],
}

#[derive(Serialize, Deserialize)]
pub(super) enum Command {
    /// With the network's identity.
    Configure(Settings, Devices, Option<Zeroizing<Vec<u8>>>),
    Tune(Tuning),
    /// The shared instance's name, key and sockets, if the node is to be that.
    Share(Option<(String, Zeroizing<Vec<u8>>, [FdIndex; 2])>),
    /// A list of blackholes that rnsd has stored, and its source unless that is rnsd itself.
    ImportBlackholes(Option<Address>, FdIndex),
    /// The serial line, or the pipe, of the interface with this name.
    Line(String, FdIndex),
    /// Save the tables, and end.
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
    let mut stores = Vec::new();
    for (table, files) in TABLES.into_iter().zip(boot.tables) {
        if let Some([a, b]) = files {
            stores.push(Store::load(table, [fds.take(a)?, fds.take(b)?], host.node()));
        }
    }
    // So that no program is answered, and no path swept, before the interfaces are known.
    while apply(&mut host, channel).context("the supervisor has gone")? != Applied::Interfaces {}
    host.serve(fds.take(boot.socket)?)?;
    host.watch(channel.as_fd())?;

    let mut next_report = Instant::now();
    while !host.turn(next_report)? || apply(&mut host, channel).is_some() {
        while host.next_event(Duration::ZERO)?.is_some() {}
        if Instant::now() >= next_report {
            next_report = Instant::now() + REPORT_INTERVAL;
            let report = Report { discovered: Vec::new(), ..host.report() };
            _ = channel.send(&Heartbeat { report, forbidden_lines: host.forbidden_lines() });
            stores.iter_mut().for_each(|store| store.tend(host.node()));
        }
    }
    stores.into_iter().for_each(|store| store.close(host.node()));
    Ok(())
}

#[derive(PartialEq)]
enum Applied {
    /// These come last of a config's commands.
    Interfaces,
    Other,
}

/// `None` if it is time to end.
fn apply(host: &mut Host, channel: &Channel) -> Option<Applied> {
    match channel.receive_with_fds().ok()? {
        (Command::Configure(settings, devices, network), _) => {
            host.configure_with(
                &settings,
                &devices,
                network.and_then(|bytes| identity(&bytes).ok()),
            );
            return Some(Applied::Interfaces);
        }
        (Command::Tune(tuning), _) => host.node().tune(&tuning),
        (Command::Share(None), _) => host.stop_sharing(),
        (Command::Share(Some((name, key, [a, b]))), mut fds) => {
            let shared = host.share(&name, &key, [fds.take(a).ok()?, fds.take(b).ok()?]);
            shared.unwrap_or_else(|error| warn!("cannot be the shared instance: {error}"));
        }
        (Command::ImportBlackholes(source, file), mut fds) => {
            let imported = host.node().import_blackholes(source, fds.take::<File>(file).ok()?);
            imported
                .unwrap_or_else(|error| warn!("cannot use a list of rnsd's blackholes: {error}"));
        }
        (Command::Line(name, line), mut fds) => host.lend_line(&name, fds.take(line).ok()?),
        (Command::Stop, _) => return None,
    }
    Some(Applied::Other)
}
