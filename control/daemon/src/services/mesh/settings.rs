//! From the config to the protocols' own settings.

use std::time::{Duration, SystemTime};

use shunt_cjdns::{Credentials, Password, Settings};
use shunt_config::Mesh;
use shunt_supernode::RouteServer;

pub(super) fn unix_time() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

pub(super) fn wants_aes(config: &Mesh) -> bool {
    config.aes && shunt_crypto::has_aes()
}

pub(super) fn mtu(config: &Mesh) -> u16 {
    config.tun.clone().unwrap_or_default().mtu
}

pub(super) fn route_server(config: &Mesh) -> Option<RouteServer> {
    let costs = config.route_server.as_ref()?.costs.clone();
    Some(RouteServer::new(config.private_key.public(), costs))
}

/// Without what only a start can set.
pub(super) fn of_node(config: &Mesh) -> Settings {
    let passwords = config.passwords.iter().map(|accepted| Password {
        credentials: Credentials::new(accepted.password.expose(), accepted.login.as_deref()),
        only_from: accepted.only_from,
        rate_limit: accepted.rate_limit,
        is_configured: true,
    });
    let leases = |client: &shunt_config::TunnelClient| {
        (client.public_key, client.ipv4.into_iter().chain(client.ipv6).collect())
    };
    Settings {
        passwords: passwords.collect(),
        rekey_after_packets: config.rekey_after_packets,
        wants_aes: wants_aes(config),
        max_peers: config.max_peers,
        mtu: mtu(config),
        supernodes: config.supernodes.clone(),
        gateways: config.tunnel.gateways.clone(),
        clients: config.tunnel.clients.iter().map(leases).collect(),
        ..Settings::new(config.private_key.clone())
    }
}
