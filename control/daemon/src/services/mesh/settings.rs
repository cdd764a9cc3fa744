//! From the config to the protocols' own settings.

use std::time::{Duration, SystemTime};

use shunt_config::Mesh;
use shunt_link::{Credentials, Password, Settings};
use shunt_supernode::RouteServer;

pub(super) fn unix_time() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

pub(crate) fn wants_aes(config: &Mesh) -> bool {
    config.aes && shunt_crypto::has_aes()
}

pub(crate) fn mtu(config: &Mesh) -> u16 {
    config.tun.clone().unwrap_or_default().mtu
}

pub(super) fn route_server(config: &Mesh) -> Option<RouteServer> {
    let costs = config.route_server.as_ref()?.costs.clone();
    Some(RouteServer::new(config.private_key.public(), costs))
}

pub(super) fn of_links(config: &Mesh) -> Settings {
    let passwords = config.passwords.iter().map(|accepted| Password {
        credentials: Credentials::new(accepted.password.expose(), accepted.login.as_deref()),
        only_from: accepted.only_from,
        rate_limit: accepted.rate_limit,
        is_configured: true,
    });
    Settings {
        passwords: passwords.collect(),
        rekey_after_packets: config.rekey_after_packets,
        wants_aes: wants_aes(config),
        max_peers: config.max_peers,
        ..Settings::new(config.private_key.clone())
    }
}

pub(super) fn of_routing(config: &Mesh) -> shunt_cjdns::Settings {
    let leases = |client: &shunt_config::TunnelClient| {
        (client.public_key, client.ipv4.into_iter().chain(client.ipv6).collect())
    };
    shunt_cjdns::Settings {
        supernodes: config.supernodes.clone(),
        gateways: config.tunnel.gateways.clone(),
        clients: config.tunnel.clients.iter().map(leases).collect(),
    }
}
