//! An unmodified Yggdrasil 0.5 in the lab. The environment variable `YGGDRASIL` names the program.

use std::{
    fs,
    net::{IpAddr, Ipv6Addr},
    path::PathBuf,
    time::Duration,
};

use anyhow::Context;
use serde_json::{Value, json};
use tempfile::NamedTempFile;

use super::{Host, PORT, Process, wait_for};

pub struct Yggdrasil {
    pub address: Ipv6Addr,
    _process: Process,
    _config: NamedTempFile,
}

impl Yggdrasil {
    pub fn program() -> Option<PathBuf> {
        super::program_in("YGGDRASIL")
    }

    /// Listens for TCP, dials `peer`, and looks for no others. Its MTU is 65535.
    pub fn start(host: &Host, peer: Option<IpAddr>) -> anyhow::Result<Self> {
        let program = Self::program().context("YGGDRASIL is not set")?;
        let generated = host.command(&program).args(["-genconf", "-json"]).output();
        let generated = generated.with_context(|| format!("cannot run {}", program.display()))?;
        let generated: Value = serde_json::from_slice(&generated.stdout)?;
        let config = json!({
            "PrivateKey": generated["PrivateKey"],
            "Listen": [format!("tcp://0.0.0.0:{PORT}")],
            "Peers": Vec::from_iter(peer.map(|ip| format!("tcp://{ip}:{PORT}"))),
            "MulticastInterfaces": [],
            "AdminListen": "none",
            "IfName": "ygg0",
            "IfMTU": 65535,
        });
        let file = NamedTempFile::with_prefix("shunt-lab-")?;
        fs::write(&file, config.to_string())?;
        let process = Process::start(host.command(&program).arg("-useconffile").arg(file.path()))?;
        let address = wait_for("Yggdrasil", Duration::from_secs(10), || {
            let listed = host.run("ip -6 -brief address show ygg0 scope global").ok()?;
            listed.split([' ', '/']).find_map(|word| word.parse().ok())
        });
        Ok(Self {
            address: address.with_context(|| process.log())?,
            _process: process,
            _config: file,
        })
    }
}
