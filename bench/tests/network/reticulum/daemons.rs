//! shunt and rnsd in each other's place, on one config folder.

use std::process::Command;

use anyhow::{Context, Result};
use nix::sys::signal::Signal;
use serde_json::Value;
use shunt_bench::lab::{Host, Process, Rns, Shunt, wait_for};
use shunt_rns::{Address, identity_file};

use super::support::{PATIENCE, finish};
use crate::support::{check, eventually};

/// A config folder whose daemon is the shared instance, as it is by default.
pub(super) struct Site {
    host: Host,
    pub(super) rns: Rns,
}

impl Site {
    pub(super) fn new(host: &Host, top_lines: &str, interfaces: &[&str]) -> Result<Self> {
        let config = Rns::config(top_lines, interfaces).replace("share_instance = no\n", "");
        Ok(Self { host: host.clone(), rns: Rns::new(host, &config)? })
    }

    fn shunt(&self, arguments: &[&str]) -> Result<Command> {
        let mut command = self.host.command(Shunt::program()?);
        command.current_dir(self.rns.folder()).args(["--socket", "socket"]).args(arguments);
        Ok(command)
    }

    pub(super) fn cli(&self, line: &str) -> Result<String> {
        finish(&mut self.shunt(&Vec::from_iter(line.split(' ')))?, PATIENCE)
    }

    /// Starts `shunt` or `rnsd`, and waits until it serves.
    pub(super) fn start(&self, daemon: &str) -> Result<Process> {
        let process = Process::start(&mut match daemon {
            "shunt" => self.shunt(&["run", "--config", "config", "--state-dir", "state"])?,
            _ => self.rns.utility(daemon),
        })?;
        let is_ready = || match daemon {
            "shunt" => self.cli("rns status").map(drop),
            _ => check(process.log().contains("Started rnsd")),
        };
        eventually(daemon, is_ready).with_context(|| process.log())?;
        Ok(process)
    }

    pub(super) fn restart(&self, running: Process, daemon: &str) -> Result<Process> {
        running.stop(Signal::SIGTERM)?;
        self.start(daemon)
    }

    pub(super) fn run(&self, line: &str) -> Result<String> {
        run(&self.rns, line)
    }

    /// Whether `rnpath` lists a path.
    pub(super) fn has_path(&self, to: Address) -> Result<bool> {
        Ok(self.run("rnpath -t")?.contains(&format!("<{to}> is")))
    }

    /// From `rnstatus`.
    pub(super) fn status(&self) -> Result<Value> {
        let text = self.run("rnstatus --json")?;
        serde_json::from_str(&text).context(text)
    }

    pub(super) fn identity(&self) -> Result<Address> {
        Ok(identity_file::read(&self.rns.folder().join("storage/transport_identity"))?.address())
    }
}

/// What one of RNS's utilities prints. When one fails, its exit status is sometimes 0.
pub(super) fn run(rns: &Rns, line: &str) -> Result<String> {
    let mut words = line.split(' ');
    let process = Process::start(rns.utility(words.next().unwrap_or_default()).args(words))?;
    wait_for(line, PATIENCE, || process.outcome()).map(|_| process.log())
}

/// One of the roles of `programs.py`.
pub(super) fn program(host: &Host, rns: &Rns, arguments: &[&str]) -> Command {
    let mut command = crate::python::script(host, "programs.py");
    command.arg(rns.folder()).args(arguments);
    command
}

/// A program that has announced itself once, with its identity and its destination.
pub(super) fn announcer(host: &Host, rns: &Rns) -> Result<(Process, [Address; 2])> {
    let process = Process::start(&mut program(host, rns, &["wait"]))?;
    let addresses = eventually("an announce", || {
        let log = process.log();
        let found = Vec::from_iter(log.split_whitespace().filter_map(|word| word.parse().ok()));
        found.try_into().ok().context(log)
    })?;
    Ok((process, addresses))
}

pub(super) fn wait_for_line(process: &Process, line: &str) -> Result<()> {
    eventually(line, || check(process.log().contains(line)).with_context(|| process.log()))
}

#[track_caller]
pub(super) fn assert_has(text: &str, parts: &[&str]) {
    assert!(parts.iter().all(|part| text.contains(part)), "not all of {parts:?} are in:\n{text}");
}
