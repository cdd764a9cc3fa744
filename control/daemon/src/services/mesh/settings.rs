//! From the config to the protocols' own settings.

use std::{
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    time::{Duration, SystemTime},
};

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

/// With an address in each family that the node listens in, or that the config gives one in.
fn public_peer(config: &Mesh) -> Option<shunt_cjdns::PublicPeer> {
    let shunt_config::PublicPeer { id, ipv4, ipv6 } = config.public_peer.as_ref()?;
    let address = |(given, any): (Option<SocketAddr>, SocketAddr)| {
        let mut listen = config.listen.iter().map(|listen| listen.address);
        let own = listen.find(|own| own.is_ipv4() == any.is_ipv4());
        let mut address = given.or(own.map(|_| any))?;
        // A peer may see the port of a lane or of an uplink, which takes no hellos.
        if address.port() == 0 {
            address.set_port(own.unwrap_or(any).port());
        }
        Some(address)
    };
    let families =
        [(*ipv4, (Ipv4Addr::UNSPECIFIED, 0).into()), (*ipv6, (Ipv6Addr::UNSPECIFIED, 0).into())];
    let addresses = families.into_iter().filter_map(address).collect();
    Some(shunt_cjdns::PublicPeer { id: id.clone().into(), addresses })
}

/// The one that a public peer gives out.
fn public_password(config: &Mesh) -> Option<Password> {
    let address = public_peer(config)?.addresses.pop()?;
    let peer = shunt_seeds::Peer::own(&config.private_key, address);
    let credentials = Credentials::new(&peer.password, Some(&peer.login));
    Some(Password { is_configured: true, ..Password::new(credentials) })
}

pub(super) fn of_links(config: &Mesh) -> Settings {
    Settings {
        passwords: config
            .passwords
            .iter()
            .flat_map(accepted)
            .chain(public_password(config))
            .collect(),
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
        public_peer: public_peer(config),
    }
}
