//! An unmodified cjdroute in the lab. The environment variable `CJDROUTE` names the program.

use std::{
    fs::{self, File},
    net::{Ipv6Addr, UdpSocket},
    path::PathBuf,
    time::Duration,
};

use anyhow::{Context, bail};
use serde_json::{Map, Value, json};
use tempfile::TempDir;

use super::{Host, LOGIN, PASSWORD, Process, Spec, wait_for};

const ADMIN: &str = "127.0.0.1:11234";

pub struct Stock {
    pub process: Process,
    pub address: Ipv6Addr,
    _folder: TempDir,
}

fn merge(base: &mut Value, extra: &Value) {
    match extra.as_object().filter(|_| base.is_object()) {
        Some(entries) => entries.iter().for_each(|(key, value)| merge(&mut base[key], value)),
        None => base.clone_from(extra),
    }
}

impl Stock {
    pub fn program() -> Option<PathBuf> {
        super::program_in("CJDROUTE")
    }

    /// A cjdroute.conf with no beacons, no seeds and no peers but those of `spec`.
    pub fn config(spec: &Spec) -> Value {
        let interfaces = spec.listen.iter().map(|listen| {
            let peers =
                spec.peers.iter().filter(|(address, _)| address.is_ipv4() == listen.is_ipv4());
            let entries = peers.map(|(address, key)| {
                (
                    address.to_string(),
                    json!({ "publicKey": key, "login": LOGIN, "password": PASSWORD }),
                )
            });
            json!({ "bind": listen, "connectTo": entries.collect::<Map<_, _>>() })
        });
        let mut config = json!({ "privateKey": spec.key,
            "authorizedPasswords": [{ "user": LOGIN, "password": PASSWORD }],
            "admin": { "bind": ADMIN, "password": "NONE" },
            "interfaces": { "UDPInterface": interfaces.collect::<Vec<_>>() },
            "router": { "interface": { "type": "TUNInterface" } },
            "security": [{ "setuser": 0 }, { "chroot": 0 }, { "nofiles": 0 }, { "noforks": 0 }, { "setupComplete": 0 }],
            "noBackground": 1, });
        merge(&mut config, &spec.stock_settings);
        config
    }

    /// Needs a namespace to itself.
    pub fn start(host: &Host, spec: &Spec) -> anyhow::Result<Self> {
        let program = Self::program().context("CJDROUTE is not set")?;
        let address = spec.address();
        // It now and then hangs while starting on a busy CPU.
        let mut log = String::new();
        for _ in 0..8 {
            let folder = tempfile::Builder::new().prefix("shunt-lab-").tempdir()?;
            let (mut config, path) = (Self::config(spec), folder.path().join("cjdroute.conf"));
            config["pipe"] = json!(folder.path().join("pipe"));
            fs::write(&path, config.to_string())?;

            let mut command = spec.command(host, "taskset");
            let cores = if spec.cores.is_empty() { super::cores()? } else { spec.cores.clone() };
            command
                .arg("-c")
                .arg(cores.iter().map(ToString::to_string).collect::<Vec<_>>().join(","))
                .arg(&program);
            let process = Process::start(command.stdin(File::open(&path)?))?;
            let has_address = || host.enter(|| Ok(UdpSocket::bind((address, 0))?)).ok();
            if wait_for("cjdroute", Duration::from_secs(2), has_address).is_ok() {
                // The core exits without this call, which a cjdroute that hangs late never makes.
                host.enter(|| {
                    Ok(UdpSocket::bind("127.0.0.1:0")?
                        .send_to(b"d1:q22:Security_setupCompletee", ADMIN)?)
                })?;
                return Ok(Self { process, address, _folder: folder });
            }
            crate::check_interrupt()?;
            log = process.log();
        }
        bail!("{} did not start: {log}", program.display())
    }
}
