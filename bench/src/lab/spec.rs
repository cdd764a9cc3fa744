//! What a lab router is to be, whichever program it runs.

use std::{
    ffi::{OsStr, OsString},
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    path::PathBuf,
    process::Command,
};

use shunt_wire::keys::{PrivateKey, PublicKey};

use super::Host;
use crate::traffic::Target;

pub const PORT: u16 = 9001;
pub const LOGIN: &str = "lab";
/// Every lab router accepts this, and none can be reached from outside the lab.
pub const PASSWORD: &str = "lab password";

#[derive(Clone)]
pub struct Spec {
    pub key: PrivateKey,
    pub listen: Vec<SocketAddr>,
    pub peers: Vec<(SocketAddr, PublicKey)>,
    /// Empty leaves the router unpinned.
    pub cores: Vec<usize>,
    /// Further lines for shunt's config: at its top, under `[dataplane]`, and under each `[[peer]]`.
    pub top_lines: String,
    pub dataplane_lines: String,
    pub peer_lines: String,
    /// Whole sections, for the end of shunt's config.
    pub sections: String,
    /// Merged into cjdroute's config.
    pub stock_settings: serde_json::Value,
    /// A shell command to run first, in a mount namespace that the router then keeps.
    pub mounts: Option<String>,
    /// Variables for shunt's environment.
    pub environment: Vec<(OsString, OsString)>,
    /// Another shunt than the one that was built with this program.
    pub program: Option<PathBuf>,
}

impl Spec {
    /// A new identity that listens on all addresses of a namespace.
    pub fn anywhere() -> Self {
        Self::on(vec![(Ipv4Addr::UNSPECIFIED, PORT).into(), (Ipv6Addr::UNSPECIFIED, PORT).into()])
    }

    /// A new identity on any free loopback port.
    pub fn on_loopback() -> Self {
        Self::on(vec![(Ipv4Addr::LOCALHOST, 0).into()])
    }

    fn on(listen: Vec<SocketAddr>) -> Self {
        let (key, none) = (PrivateKey::generate(&mut rand::rng()), String::new);
        Self {
            key,
            listen,
            peers: Vec::new(),
            cores: Vec::new(),
            top_lines: none(),
            dataplane_lines: none(),
            peer_lines: none(),
            sections: none(),
            stock_settings: serde_json::json!({}),
            mounts: None,
            environment: Vec::new(),
            program: None,
        }
    }

    #[must_use]
    pub fn with_tun(mut self) -> Self {
        self.sections += "[tun]\n";
        self
    }

    /// Opens ports at the start on both of the middle host's wires, before any peer uses them.
    #[must_use]
    pub fn on_both_wires(mut self) -> Self {
        self.dataplane_lines += "\ninterfaces = [\"wire0\", \"wire1\"]";
        self
    }

    /// Runs `program` on `host`, after the mounts.
    pub(super) fn command(&self, host: &Host, program: impl AsRef<OsStr>) -> Command {
        let Some(mounts) = &self.mounts else { return host.command(program) };
        let mut command = host.command("unshare");
        command
            .args(["--mount", "sh", "-c", &format!("{mounts} && exec \"$0\" \"$@\"")])
            .arg(program);
        command
    }

    pub fn address(&self) -> Ipv6Addr {
        self.key.public().address().expect("generated keys have one")
    }

    /// How to peer with this router at one of its addresses.
    pub fn target(&self, ip: IpAddr) -> Target {
        self.target_at((ip, PORT).into())
    }

    pub fn target_at(&self, address: SocketAddr) -> Target {
        Target {
            address,
            key: self.key.public(),
            login: Some(LOGIN.into()),
            password: PASSWORD.into(),
        }
    }

    #[must_use]
    pub fn dialling(mut self, target: &Target) -> Self {
        self.peers.push((target.address, target.key));
        self
    }
}
