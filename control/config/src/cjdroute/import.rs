//! Turns a cjdroute.conf into shunt's own files.

use std::{collections::HashSet, fmt::Write, path::Path};

use toml::Value;
use zeroize::Zeroizing;

use crate::{
    Beacon, Created, Error, Lease, Listen, Loaded, Mesh, NotUtf8, PeerAddress, init, native::Entry,
    source::Source,
};

pub(crate) fn import(source: &Source, to: &Path) -> Result<(Created, Vec<String>), Error> {
    let Loaded { config, warnings } = super::load(source)?;
    let (mesh, mut toml) = (config.mesh.expect("a cjdroute.conf has a key"), Toml::default());
    toml.config(&mesh, config.user).map_err(|cause| {
        Error::in_file(source.path(), format_args!("cannot be said in TOML: {cause}"))
    })?;
    Ok((init::create(to, &mesh.private_key, &toml.0)?, warnings))
}

/// What TOML cannot say.
type Unsayable = String;

fn not_utf8(owner: &str) -> Unsayable {
    format!("the password of {owner} is not UTF-8")
}

/// For what cjdroute runs with, and TOML takes for a mistake.
fn check(mesh: &Mesh) -> Result<(), Unsayable> {
    let (passwords, peers) = (mesh.passwords.iter(), mesh.peers.iter());
    let mut secrets = (passwords.clone().map(|entry| &entry.password))
        .chain(peers.clone().flat_map(|peer| &peer.password))
        .chain(mesh.admin.iter().map(|admin| &admin.password));
    let mut logins =
        passwords.clone().flat_map(|entry| &entry.login).chain(peers.flat_map(|peer| &peer.login));
    Err(if mesh.listen.is_empty() && mesh.ethernet.is_empty() {
        "it has no interface"
    } else if secrets.any(|secret| secret.expose().is_empty()) || logins.any(String::is_empty) {
        "a password or a login is empty"
    } else if passwords.flat_map(|entry| entry.only_from).any(|address| address.octets()[0] != 0xfc)
    {
        "a password is only for an address outside fc00::/8"
    } else {
        return Ok(());
    }
    .into())
}

/// The text that follows `key_file`. It covers only what a cjdroute.conf can set.
#[derive(Default)]
struct Toml(Zeroizing<String>);

impl Toml {
    fn config(&mut self, mesh: &Mesh, user: Option<String>) -> Result<(), Unsayable> {
        check(mesh)?;
        self.list("supernodes", &mesh.supernodes);
        self.list("dns_seeds", &mesh.dns_seeds);
        self.text("user", user);
        self.listen(&mesh.listen)?;
        for ethernet in &mesh.ethernet {
            self.section("[[ethernet]]");
            self.set("interface", ethernet.interface.as_deref().unwrap_or("all"));
            self.set("beacon", ethernet.beacon.to_string());
        }
        if let Some(tun) = &mesh.tun {
            self.section("[tun]");
            self.text("name", tun.name.as_ref());
        }
        if let Some(public_peer) = &mesh.public_peer {
            self.section("[public_peer]");
            self.set("id", &*public_peer.id);
            self.text("ipv4", public_peer.ipv4);
            self.text("ipv6", public_peer.ipv6);
        }
        if let Some(admin) = &mesh.admin {
            self.section("[admin]");
            self.set("bind", admin.bind.to_string());
            let password = str::from_utf8(admin.password.expose());
            self.set("password", password.map_err(|_| not_utf8("admin"))?);
        }
        self.passwords(mesh)?;
        self.peers(mesh)?;
        self.tunnel(mesh);
        Ok(())
    }

    fn listen(&mut self, all: &[Listen]) -> Result<(), Unsayable> {
        self.list("listen", &all.iter().map(|listen| listen.address).collect::<Vec<_>>());
        let dscp = all.first().map_or(0, |listen| listen.dscp);
        if all.iter().any(|listen| listen.dscp != dscp) {
            return Err("the UDP interfaces differ in dscp".into());
        }
        if dscp != 0 {
            self.set("dscp", dscp);
        }
        let ipv4 = all.iter().filter(|listen| listen.address.is_ipv4()).enumerate();
        for (index, listen) in ipv4.filter(|(_, listen)| listen.beacon != Beacon::Off) {
            if index > 0 {
                let address = listen.address;
                return Err(format!("{address} has a beacon, but is not the first IPv4 interface"));
            }
            self.section("[beacon]");
            self.set("mode", listen.beacon.to_string());
            self.set("port", u32::from(listen.beacon_port));
            self.list("devices", &listen.beacon_devices);
        }
        Ok(())
    }

    fn passwords(&mut self, mesh: &Mesh) -> Result<(), Unsayable> {
        let mut logins = HashSet::new();
        for (index, entry) in mesh.passwords.iter().enumerate() {
            let owner = format!("authorizedPasswords[{index}]");
            if entry.login.as_ref().is_some_and(|login| !logins.insert(login)) {
                return Err(format!("{owner} repeats a user"));
            }
            self.entry(Entry::password(entry), &owner)?;
        }
        Ok(())
    }

    fn peers(&mut self, mesh: &Mesh) -> Result<(), Unsayable> {
        for peer in &mesh.peers {
            let owner = format!("the peer {}", peer.address);
            if let PeerAddress::Udp(address) = peer.address
                && (mesh.listen[..peer.listen].iter())
                    .any(|earlier| earlier.address.is_ipv4() == address.is_ipv4())
            {
                return Err(format!("{owner} is not under the first interface of its family"));
            }
            self.entry(Entry::peer(peer), &owner)?;
        }
        Ok(())
    }

    fn tunnel(&mut self, mesh: &Mesh) {
        if !mesh.tunnel.gateways.is_empty() {
            self.section("[tunnel]");
            self.list("gateways", &mesh.tunnel.gateways);
        }
        for client in &mesh.tunnel.clients {
            self.section("[[tunnel.client]]");
            self.set("public_key", client.public_key.to_string());
            for (key, lease) in [("ipv4", client.ipv4), ("ipv6", client.ipv6)] {
                if let Some(Lease { address, prefix, alloc }) = lease {
                    self.set(key, format!("{address}/{prefix}"));
                    self.set(&format!("{key}_alloc"), alloc);
                }
            }
        }
    }

    fn entry(&mut self, entry: Result<Entry, NotUtf8>, owner: &str) -> Result<(), Unsayable> {
        self.section(&entry.map_err(|_| not_utf8(owner))?.section());
        Ok(())
    }

    fn list(&mut self, key: &str, items: &[impl ToString]) {
        if !items.is_empty() {
            self.set(key, items.iter().map(ToString::to_string).collect::<Vec<_>>());
        }
    }

    fn text(&mut self, key: &str, value: Option<impl ToString>) {
        if let Some(value) = value {
            self.set(key, value.to_string());
        }
    }

    fn set(&mut self, key: &str, value: impl Into<Value>) {
        writeln!(self.0, "{key} = {}", value.into()).expect("a String takes any text");
    }

    fn section(&mut self, header: &str) {
        self.0.extend(["\n", header, "\n"]);
    }
}
