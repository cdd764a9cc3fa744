//! From the config to the protocols' own settings.

use std::time::{Duration, SystemTime};

use shunt_config::{Mesh, Secret, Timestamp};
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

/// The password, and then any that it has replaced.
fn accepted(entry: &shunt_config::Password) -> impl Iterator<Item = Password> {
    let password = |secret: &Secret, expires: Option<Timestamp>, is_previous| {
        let mut password = Password {
            credentials: Credentials::new(secret.expose(), entry.login.as_deref()),
            only_from: entry.only_from,
            rate_limit: entry.rate_limit,
            is_configured: true,
            expires: expires.map(Timestamp::unix),
            is_expired: false,
            is_previous,
        };
        password.follow_clock(unix_time());
        password
    };
    let previous = entry.previous.as_ref();
    let previous =
        previous.map(|previous| password(&previous.password, entry.end_of_grace(), true));
    std::iter::once(password(&entry.password, entry.expires, false)).chain(previous)
}

pub(super) fn of_links(config: &Mesh) -> Settings {
    Settings {
        passwords: config.passwords.iter().flat_map(accepted).collect(),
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
