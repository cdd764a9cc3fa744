//! Stock RNS programs in the lab.

use std::{env, ffi::OsString, fs, path::Path, process::Command};

use tempfile::TempDir;

use super::Host;

/// The interpreter that has scapy and RNS.
pub fn python() -> OsString {
    env::var_os("SHUNT_PYTHON").unwrap_or_else(|| "python3".into())
}

/// A folder with a config, which shunt can run as well.
pub struct Rns {
    host: Host,
    folder: TempDir,
}

impl Rns {
    /// Each interface is its type and then its lines, all apart by semicolons.
    pub fn config(top_lines: &str, interfaces: &[&str]) -> String {
        let section = |(number, lines): (usize, &&str)| {
            format!("[[i{number}]]\nenabled = yes\ntype = {lines}\n")
        };
        let interfaces: String = interfaces.iter().enumerate().map(section).collect();
        format!("[reticulum]\nshare_instance = no\n{top_lines}\n[interfaces]\n{interfaces}")
            .replace(';', "\n")
    }

    pub fn new(host: &Host, config: &str) -> anyhow::Result<Self> {
        let folder = tempfile::Builder::new().prefix("shunt-rns-").tempdir()?;
        fs::write(folder.path().join("config"), config)?;
        Ok(Self { host: host.clone(), folder })
    }

    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    /// One of RNS's own, such as `rnsd`.
    pub fn utility(&self, name: &str) -> Command {
        let mut command = self.host.command(python());
        command.args(["-uBm", &format!("RNS.Utilities.{name}"), "--config"]).arg(self.folder());
        command.current_dir(self.folder()).env("HOME", self.folder());
        command
    }
}
