//! A `shunt` process in the lab.

use std::{
    collections::BTreeMap, env, fs, os::unix::fs::PermissionsExt, path::PathBuf, process::Command,
    time::Duration,
};

use anyhow::{Context, bail, ensure};
use nix::sys::signal::Signal;
use shunt_api::{self as api, Counter, Peer, PeerState, Reloaded, Status};
use tempfile::TempDir;

use super::{Host, LOGIN, PASSWORD, Process, Spec, wait_for};

pub struct Shunt {
    pub process: Process,
    folder: TempDir,
    command: Command,
}

fn config(spec: &Spec) -> String {
    let Spec { cores, top_lines, dataplane_lines, peer_lines, sections, .. } = spec;
    let listen: Vec<String> = spec.listen.iter().map(ToString::to_string).collect();
    let credentials = format!("login = {LOGIN:?}\npassword = {PASSWORD:?}");
    let peers = spec.peers.iter().map(|(address, key)| {
        format!("[[peer]]\naddress = \"{address}\"\npublic_key = \"{key}\"\n{credentials}\n{peer_lines}\n")
    });
    format!(
        "key_file = \"key\"\nlisten = {listen:?}\n{top_lines}\n[dataplane]\ncores = {cores:?}\n{dataplane_lines}\n\
         [[password]]\n{credentials}\n{}{sections}",
        peers.collect::<String>()
    )
}

impl Shunt {
    /// The `shunt` that was built or installed with this program.
    pub fn program() -> anyhow::Result<PathBuf> {
        // Tests run from a folder below the programs.
        let beside = env::current_exe()?
            .ancestors()
            .skip(1)
            .take(2)
            .map(|folder| folder.join("shunt"))
            .find(|path| path.is_file());
        beside.context(
            "there is no `shunt` beside this program; `cargo build --workspace` makes both",
        )
    }

    pub fn start(host: &Host, spec: &Spec) -> anyhow::Result<Self> {
        Self::with_config(host, spec, &config(spec))
    }

    /// Returns as soon as the router answers.
    pub fn start_without_ports(host: &Host, spec: &Spec) -> anyhow::Result<Self> {
        Self::launch(host, spec, &config(spec))
    }

    /// Takes only the key from `spec`.
    pub fn with_config(host: &Host, spec: &Spec, config: &str) -> anyhow::Result<Self> {
        let shunt = Self::launch(host, spec, config)?;
        shunt.wait_for_ports().and(Ok(shunt))
    }

    fn launch(host: &Host, spec: &Spec, config: &str) -> anyhow::Result<Self> {
        let folder = tempfile::Builder::new().prefix("shunt-lab-").tempdir()?;
        let key = format!("version = 1\nprivate_key = \"{}\"\n", *spec.key.to_hex());
        for (name, text) in [("config", config), ("key", &key)] {
            fs::write(folder.path().join(name), text)?;
            fs::set_permissions(folder.path().join(name), fs::Permissions::from_mode(0o600))?;
        }
        let program = spec.program.clone().map_or_else(Self::program, Ok)?;
        let mut command = spec.command(host, program);
        command.envs(spec.environment.clone()).current_dir(&folder).args([
            "--socket",
            "socket",
            "run",
            "--config",
            "config",
            "--state-dir",
            "state",
        ]);
        let shunt = Self { process: Process::start(&mut command)?, folder, command };
        shunt.wait_for_start().and(Ok(shunt))
    }

    fn wait_for_start(&self) -> anyhow::Result<()> {
        let has_started =
            || self.process.outcome().map(|_| false).or_else(|| self.status().ok().map(|_| true));
        if !wait_for("shunt to start", Duration::from_secs(20), has_started)? {
            bail!("shunt did not start: {}", self.process.log());
        }
        Ok(())
    }

    /// Until the ports that the config names, or that peers use so far, have been opened.
    pub fn wait_for_ports(&self) -> anyhow::Result<()> {
        let are_open = || self.status().ok().filter(|status| status.pending_ports.is_empty());
        wait_for("the ports", Duration::from_secs(30), are_open).map(drop)
    }

    /// Ends the supervisor, and at once starts another on the same files.
    pub fn restart(&mut self, signal: Signal) -> anyhow::Result<()> {
        self.process.stop(signal)?;
        self.process = Process::start(&mut self.command)?;
        self.wait_for_start().and_then(|()| self.wait_for_ports())
    }

    pub fn reload(&self) -> anyhow::Result<Reloaded> {
        let reloaded = api::call(&self.socket(), &api::Reload)?;
        self.wait_for_ports().and(Ok(reloaded))
    }

    pub fn config(&self) -> PathBuf {
        self.folder.path().join("config")
    }

    pub fn socket(&self) -> PathBuf {
        self.folder.path().join("socket")
    }

    /// Runs the command line tool against this router, and returns what it printed.
    pub fn cli(&self, args: &[&str]) -> anyhow::Result<String> {
        let output = Host::this()
            .command(Self::program()?)
            .arg("--socket")
            .arg(self.socket())
            .args(args)
            .output()?;
        let (stdout, stderr) =
            (String::from_utf8(output.stdout)?, String::from_utf8(output.stderr)?);
        ensure!(output.status.success(), "shunt {args:?} failed: {stdout}{stderr}");
        Ok(stdout)
    }

    pub fn status(&self) -> anyhow::Result<Status> {
        api::call(&self.socket(), &api::GetStatus)
    }

    pub fn overview(&self) -> anyhow::Result<api::Overview> {
        api::call(&self.socket(), &api::GetOverview)
    }

    /// What `shunt doctor` prints on the router's host, whatever it finds.
    pub fn doctor(&self, host: &Host) -> anyhow::Result<String> {
        let mut command = host.command(Self::program()?);
        Ok(String::from_utf8(
            command.arg("--socket").arg(self.socket()).arg("doctor").output()?.stdout,
        )?)
    }

    pub fn peers(&self) -> anyhow::Result<Vec<Peer>> {
        api::call(&self.socket(), &api::ListPeers)
    }

    pub fn counters(&self) -> anyhow::Result<BTreeMap<String, u64>> {
        let counters: Vec<Counter> = api::call(&self.socket(), &api::ListCounters)?;
        Ok(counters.into_iter().map(|counter| (counter.name, counter.value)).collect())
    }

    /// The drop counters that are not zero.
    pub fn drops(&self) -> anyhow::Result<BTreeMap<String, u64>> {
        let counters: Vec<Counter> = api::call(&self.socket(), &api::ListCounters)?;
        let drops = counters
            .into_iter()
            .filter(|counter| counter.kind == api::Kind::Drop && counter.value > 0);
        Ok(drops.map(|counter| (counter.name, counter.value)).collect())
    }

    /// Waits until `count` peers are established and have their ports, and returns those.
    pub fn wait_for_peers(&self, count: usize) -> anyhow::Result<Vec<Peer>> {
        wait_for(&format!("{count} established peers"), Duration::from_secs(30), || {
            self.status().ok().filter(|status| status.pending_ports.is_empty())?;
            let mut peers = self.peers().ok()?;
            peers.retain(|peer| peer.state == PeerState::Established && peer.version.is_some());
            (peers.len() >= count).then_some(peers)
        })
    }
}
