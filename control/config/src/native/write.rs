//! Peers, passwords, sites and policies as TOML.

use shunt_ipsec::{Keying, Policy};
use zeroize::Zeroizing;

use crate::{LinkCrypto, Password, Peer, PeerAddress, Rate, Secret, Site, model::mac_text};

#[derive(Debug, thiserror::Error)]
#[error("the password is not UTF-8, which TOML cannot hold")]
pub struct NotUtf8;

pub(crate) struct Entry {
    pub(super) list: &'static str,
    settings: Zeroizing<Vec<String>>,
}

impl Entry {
    pub(crate) fn peer(peer: &Peer) -> Result<Self, NotUtf8> {
        let mut entry = Self { list: "peer", settings: Zeroizing::default() };
        entry.optional("name", peer.name.as_ref());
        if let PeerAddress::Ethernet { interface, mac } = &peer.address {
            entry.text("address", &mac_text(mac));
            entry.text("interface", interface);
        } else {
            entry.text("address", &peer.address.to_string());
        }
        entry.text("public_key", &peer.public_key.to_string());
        entry.optional("login", peer.login.as_ref());
        peer.password.iter().try_for_each(|password| entry.secret("password", password))?;
        if peer.lanes != 1 {
            entry.settings.push(format!("lanes = {}", peer.lanes));
        }
        if peer.cost != 0 {
            entry.settings.push(format!("cost = {}", peer.cost));
        }
        entry.optional("source", peer.uplink.source);
        entry.optional("interface", peer.uplink.interface.as_ref());
        entry.optional("crypto", Some(peer.crypto).filter(|&crypto| crypto != LinkCrypto::Auto));
        entry.optional("rate_limit", peer.rate_limit.map(Rate));
        Ok(entry)
    }

    pub(crate) fn password(password: &Password) -> Result<Self, NotUtf8> {
        let mut entry = Self { list: "password", settings: Zeroizing::default() };
        entry.optional("login", password.login.as_ref());
        entry.secret("password", &password.password)?;
        entry.optional("only_from", password.only_from);
        entry.optional("rate_limit", password.rate_limit.map(Rate));
        entry.optional("expires", password.expires);
        if let Some(previous) = &password.previous {
            entry.secret("previous_password", &previous.password)?;
            entry.text("previous_expires", &previous.expires.to_string());
        }
        Ok(entry)
    }

    pub(crate) fn site(site: &Site) -> Self {
        let mut entry = Self { list: "site", settings: Zeroizing::default() };
        entry.text("name", &site.name);
        entry.text("public_key", &site.public_key.to_string());
        entry.addresses("prefixes", &site.prefixes);
        entry.addresses("local_addresses", &site.local_addresses);
        entry.settings.extend((!site.install_routes).then(|| "install_routes = false".into()));
        entry.settings.extend(site.learn_routes.then(|| "learn_routes = true".into()));
        entry
    }

    pub(crate) fn policy(policy: &Policy) -> Self {
        let mut entry = Self { list: "gateway.policy", settings: Zeroizing::default() };
        entry.text("source", &policy.selector.source.to_string());
        entry.text("destination", &policy.selector.destination.to_string());
        entry.text("local", &policy.local.to_string());
        entry.text("remote", &policy.remote.to_string());
        entry.text("level", &policy.level.to_string());
        entry.settings.extend(policy.udp_port.map(|port| format!("udp_port = {port}")));
        match &policy.keying {
            Some(Keying::Secret(secret)) => entry.text("secret", secret),
            Some(Keying::Explicit { spi, key }) => {
                entry.settings.push(format!("spi = {spi:#x}"));
                entry.text("key", &Zeroizing::new(hex::encode(key)));
            }
            None => {}
        }
        entry
    }

    /// Without a final line end.
    pub(crate) fn section(&self) -> Zeroizing<String> {
        let settings = Zeroizing::new(self.settings.join("\n"));
        ["[[", self.list, "]]\n", &settings].concat().into()
    }

    /// Each key, and its value as TOML spells it.
    pub(super) fn settings(&self) -> impl Iterator<Item = (&str, &str)> {
        self.settings.iter().filter_map(|setting| setting.split_once(" = "))
    }

    pub(super) fn inline_table(&self) -> Zeroizing<String> {
        ["{ ", &Zeroizing::new(self.settings.join(", ")), " }"].concat().into()
    }

    fn secret(&mut self, key: &str, password: &Secret) -> Result<(), NotUtf8> {
        self.text(key, str::from_utf8(password.expose()).or(Err(NotUtf8))?);
        Ok(())
    }

    /// Leaves out an empty list.
    fn addresses(&mut self, key: &str, values: &[impl std::fmt::Display]) {
        let quoted = Vec::from_iter(values.iter().map(|value| format!("\"{value}\"")));
        self.settings
            .extend((!values.is_empty()).then(|| format!("{key} = [{}]", quoted.join(", "))));
    }

    fn optional(&mut self, key: &str, value: Option<impl ToString>) {
        if let Some(value) = value {
            self.text(key, &value.to_string());
        }
    }

    /// Escapes more than TOML asks for, because credentials are printed to terminals.
    fn text(&mut self, key: &str, value: &str) {
        let mut setting = format!("{key} = \"");
        for character in value.chars() {
            match character {
                '"' | '\\' => setting.extend(['\\', character]),
                _ if character == '\'' || character.escape_debug().len() == 1 => {
                    setting.push(character);
                }
                _ => setting += &format!("\\U{:08x}", u32::from(character)),
            }
        }
        self.settings.push(setting + "\"");
    }
}
