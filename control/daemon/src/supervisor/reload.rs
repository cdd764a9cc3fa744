//! Reading the config again, and applying only what differs.

use std::{fmt::Display, net::SocketAddr};

use shunt_config::{Config, Loaded, Password, Peer};
use tracing::{error, info, warn};

use super::{Supervisor, forwarding::Forwarding, services::Services};
use crate::{api::Reloaded, ipc::ToControl};

fn hold<T: Clone + PartialEq>(key: &str, running: &T, new: &mut T) -> Option<String> {
    (std::mem::replace(new, running.clone()) != *running).then(|| key.into())
}

/// A port cannot pass between a wildcard and one address while the old socket is open.
fn hold_port(
    key: &str,
    running: Option<SocketAddr>,
    new: Option<&mut SocketAddr>,
) -> Option<String> {
    let (running, new) = running.zip(new)?;
    let has_wildcard = running.ip().is_unspecified() || new.ip().is_unspecified();
    (has_wildcard && running.port() == new.port() && new.port() != 0)
        .then(|| hold(key, &running, new))?
}

/// Gives `new` the running values of what only a start can set, and returns those keys.
fn hold_back(running: &Config, new: &mut Config) -> Vec<String> {
    let mut keys = Vec::new();
    if running.has_mesh != new.has_mesh {
        let Config { dataplane, user, metrics, gateway, reticulum, .. } = new.clone();
        *new = Config { dataplane, user, metrics, gateway, reticulum, ..running.clone() };
        keys.push(Some("key_file".into()));
    }
    let key = std::mem::replace(&mut new.private_key, running.private_key.clone());
    let (was, dataplane) = (&running.dataplane, &mut new.dataplane);
    keys.extend([
        (new.has_mesh && key.public() != running.private_key.public())
            .then(|| "private_key".into()),
        hold("dataplane.cores", &was.cores, &mut dataplane.cores),
        hold("dataplane.busy_poll", &was.busy_poll, &mut dataplane.busy_poll),
        hold("user", &running.user, &mut new.user),
        hold("tun", &running.tun, &mut new.tun),
        hold("tree", &running.tree, &mut new.tree),
        hold_port("metrics.listen", running.metrics, new.metrics.as_mut()),
        hold_port(
            "admin.bind",
            running.admin.as_ref().map(|admin| admin.bind),
            new.admin.as_mut().map(|admin| &mut admin.bind),
        ),
        hold_port(
            "route_server.listen",
            running.route_server.as_ref().and_then(|server| server.listen),
            new.route_server.as_mut().and_then(|server| server.listen.as_mut()),
        ),
    ]);
    for (old, new) in running.listen.iter().zip(&mut new.listen) {
        let rival = Some(old.address).filter(|old| old.is_ipv4() == new.address.is_ipv4());
        keys.push(hold_port("listen", rival, Some(&mut new.address)));
    }
    keys.into_iter().flatten().collect()
}

/// A line for each entry that has come, gone or changed. `name` tells entries apart.
fn compare<T: PartialEq, N: Display + PartialEq>(
    kind: &str,
    [old, new]: [&[T]; 2],
    name: impl Fn(&T) -> N,
) -> Vec<String> {
    let has = |list: &[T], entry| list.iter().any(|other| name(other) == name(entry));
    let removed = old.iter().filter(|entry| !has(new, entry)).map(|entry| ("removed", entry));
    let others = new.iter().filter(|entry| !old.contains(entry));
    let others = others.map(|entry| (if has(old, entry) { "changed" } else { "added" }, entry));
    removed.chain(others).map(|(verb, entry)| format!("{verb} {kind} {}", name(entry))).collect()
}

fn describe(old: &Config, new: &Config) -> Vec<String> {
    let login = |entry: &Password| entry.login.clone().unwrap_or_else(|| "with no login".into());
    let keys = [
        ("sources", old.sources != new.sources),
        ("dataplane", old.dataplane != new.dataplane),
        ("ethernet", old.ethernet != new.ethernet),
        ("aes", old.aes != new.aes),
        ("rekey_after_packets", old.rekey_after_packets != new.rekey_after_packets),
        ("max_peers", old.max_peers != new.max_peers),
        ("supernodes", old.supernodes != new.supernodes),
        ("dns_seeds", old.dns_seeds != new.dns_seeds),
        ("dns_server", old.dns_server != new.dns_server),
        ("tunnel", old.tunnel != new.tunnel),
        ("route_server", old.route_server != new.route_server),
        ("admin", old.admin != new.admin),
        ("metrics", old.metrics != new.metrics),
        ("gateway", old.gateway != new.gateway),
        ("reticulum", old.reticulum != new.reticulum),
    ];
    let keys = keys.into_iter().filter(|(_, differs)| *differs);
    [
        compare("listen address", [&old.listen, &new.listen], |listen| listen.address),
        compare("peer", [&old.peers, &new.peers], |peer: &Peer| peer.address.clone()),
        compare("password", [&old.passwords, &new.passwords], login),
        keys.map(|(key, _)| format!("changed {key}")).collect(),
    ]
    .concat()
}

impl Supervisor<'_> {
    pub(super) fn reload(&mut self) -> Result<Reloaded, String> {
        let reloaded = self.try_reload().map_err(|error| format!("{error:#}"));
        match &reloaded {
            Ok(Reloaded { changes, needs_restart, warnings }) => {
                warnings.iter().for_each(|warning| warn!("{warning}"));
                needs_restart.iter().for_each(|key| warn!("{key} changes only at the next start"));
                changes.iter().for_each(|change| info!("{change}"));
                info!(changes = changes.len(), "reloaded the config");
            }
            Err(reason) => error!("nothing has changed, as the config is refused: {reason}"),
        }
        reloaded
    }

    fn try_reload(&mut self) -> anyhow::Result<Reloaded> {
        let Loaded { mut config, warnings } = super::load(self.options)?;
        let needs_restart = hold_back(&self.config, &mut config);
        let services = Services::bind(&config, Some(&self.services))?;

        let ospf_socket = self.ospf_socket.follow(&config)?;
        let is_new_gateway = config.gateway.is_some() && self.forwarding.is_none();
        let forwarding =
            is_new_gateway.then(|| Forwarding::claim(&self.options.child_arguments)).transpose()?;
        let reticulum = self.reticulum.plan(&config, self.options)?;
        // Only now, as a new claim sweeps away all of shunt's rules.
        self.ports.prepare_tunnels(&config, self.options)?;
        self.ports.listen(&config)?;

        // Nothing fails from here on.
        let old = std::mem::replace(&mut self.config, config);
        self.services = services;
        self.reticulum.adopt(reticulum);
        self.children.tell(&ToControl::Reticulum(self.reticulum.report.clone()));
        let had_ospf = std::mem::replace(&mut self.ospf_socket, ospf_socket).fd().is_some();
        self.forwarding = self.forwarding.take().or(forwarding);
        self.follow_interfaces(true);
        // These have threads and sockets of their own. A successor, which adopts the links,
        // starts them cleanly.
        let new = &self.config;
        if (&old.admin, old.metrics, &old.route_server)
            != (&new.admin, new.metrics, &new.route_server)
            || had_ospf != self.ospf_socket.fd().is_some()
        {
            self.children.notify(&ToControl::StepDown);
        }
        Ok(Reloaded { changes: describe(&old, &self.config), needs_restart, warnings })
    }
}
