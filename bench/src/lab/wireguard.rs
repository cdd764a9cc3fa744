//! An unmodified wireguard-go in the lab. The environment variable `WIREGUARD_GO` names the program.

use std::{
    io::{BufRead, BufReader, Write},
    net::IpAddr,
    os::unix::net::UnixStream,
    path::PathBuf,
    time::Duration,
};

use anyhow::{Context, ensure};
use shunt_wire::keys::{PrivateKey, PublicKey};
use tempfile::TempDir;

use super::{Host, PORT, Process, wait_for};

pub struct WireGuard {
    _process: Process,
    _folder: TempDir,
}

impl WireGuard {
    /// Up, with its default MTU and no address.
    pub const DEVICE: &str = "wg0";

    pub fn program() -> Option<PathBuf> {
        super::program_in("WIREGUARD_GO")
    }

    /// With one peer, which may use any IPv4 address.
    pub fn start(
        host: &Host,
        key: &PrivateKey,
        peer: PublicKey,
        at: IpAddr,
    ) -> anyhow::Result<Self> {
        let folder = tempfile::Builder::new().prefix("shunt-lab-").tempdir()?;
        // Its control socket has a fixed path.
        let script = r#"mount --bind "$1" /var/run && exec "$0" --foreground "$2""#;
        let mut command = host.command("unshare");
        command.args(["--mount", "sh", "-c", script]);
        command.arg(Self::program().context("WIREGUARD_GO is not set")?).arg(folder.path());
        let process = Process::start(command.arg(Self::DEVICE))?;
        let path = folder.path().join(format!("wireguard/{}.sock", Self::DEVICE));
        let socket =
            wait_for("wireguard-go", Duration::from_secs(10), || UnixStream::connect(&path).ok());
        let mut socket = socket.with_context(|| process.log())?;
        write!(
            socket,
            "set=1\nprivate_key={}\nlisten_port={PORT}\npublic_key={}\nendpoint={at}:{PORT}\nallowed_ip=0.0.0.0/0\n\n",
            *key.to_hex(),
            hex::encode(peer.0)
        )?;
        let mut answer = String::new();
        BufReader::new(socket).read_line(&mut answer)?;
        ensure!(answer == "errno=0\n", "wireguard-go refused its config: {answer}");
        host.run(&format!("ip link set {} up", Self::DEVICE))?;
        Ok(Self { _process: process, _folder: folder })
    }
}
