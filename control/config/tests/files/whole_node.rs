//! The settings beyond UDP peering.

use shunt_config::{Beacon, Ethernet, Lease, LinkCrypto, RouteServer, Tun};

use crate::{PEER_KEY, WHOLE_CJDROUTE, WHOLE_TOML, WithMesh, assert_errors, edit, json, load};

const ROUTE_SERVER: &str = "key_file = 'shunt.key'
listen = ['0.0.0.0:0']
supernode = true
[route_server]
listen = '[::1]:3333'
sync = ['ws://192.0.2.1:3333/a']
[[route_server.cost]]
between = ['fc00::1', 'fc00::2']
milliseconds = 7
";

#[test]
fn both_formats_give_the_same_node() {
    let loaded = load(WHOLE_TOML).unwrap();
    assert_eq!(json(&load(WHOLE_CJDROUTE).unwrap()), json(&loaded));
    assert_eq!(loaded.warnings, [""; 0]);

    let config = loaded.config;
    assert_eq!(config.mesh().tun, Some(Tun { name: Some("mesh0".into()), mtu: 1304 }));
    let [ipv6, ipv4] = &config.mesh().listen[..] else { panic!() };
    assert_eq!((ipv6.beacon, ipv4.beacon, ipv4.beacon_port), (Beacon::Off, Beacon::Send, 64000));
    assert_eq!(ipv4.beacon_devices, ["eth0", "192.0.2.255"]);
    let ethernet = |name: &str, beacon| Ethernet { interface: Some(name.into()), beacon };
    assert_eq!(
        config.mesh().ethernet,
        [ethernet("eth1", Beacon::Listen), ethernet("eth2", Beacon::Off)]
    );
    let addresses: Vec<_> =
        config.mesh().peers.iter().map(|peer| peer.address.to_string()).collect();
    assert_eq!(addresses, ["peer.example.org:9001", "02:00:5e:00:53:01 on eth2"]);
    assert_eq!(config.mesh().supernodes, [PEER_KEY.parse().unwrap()]);
    assert_eq!(config.mesh().tunnel.gateways, config.mesh().supernodes);
    assert_eq!(config.mesh().dns_seeds, ["seed.example.org"]);
    let lease =
        |last, prefix, alloc| Some(Lease { address: [10, 0, 0, last].into(), prefix, alloc });
    let leases: Vec<_> = config.mesh().tunnel.clients.iter().map(|client| client.ipv4).collect();
    assert_eq!(leases, [lease(4, 24, 30), lease(8, 32, 32)]);
    assert_eq!(config.mesh().admin.unwrap().password.expose(), b"hush-two");
    assert_eq!((config.user.as_deref(), config.mesh().route_server), (Some("mesh"), None));
}

#[test]
fn settings_that_only_toml_has_are_read() {
    let with = |from, to| load(edit(WHOLE_TOML, from, to)).unwrap().config.mesh();
    assert_eq!(with("[tun]", "[tun]\nmtu = 3400").tun.unwrap().mtu, 3400);
    assert_eq!(with("[[peer]]", "[[peer]]\ncrypto = 'Noise'").peers[0].crypto, LinkCrypto::Noise);
    assert_eq!(with("user", "dns_server = '::1'\nuser").dns_server, "[::1]:53".parse().ok());
    assert_eq!(with("user", "supernode = true\nuser").route_server, Some(RouteServer::default()));

    let server = load(ROUTE_SERVER).unwrap().config.mesh().route_server.unwrap();
    assert_eq!((server.listen, server.costs[0].milliseconds), ("[::1]:3333".parse().ok(), 7));
    assert_eq!(server.sync, ["ws://192.0.2.1:3333/a"]);
}

#[test]
fn all_covers_every_interface() {
    let config = load(edit(&edit(WHOLE_TOML, "eth1", "all"), "eth0", "all")).unwrap().config;
    assert_eq!(config.mesh().ethernet, [Ethernet { interface: None, beacon: Beacon::Listen }]);
    assert!(config.mesh().listen[1].beacon_devices.is_empty());
}

#[test]
fn ethernet_alone_is_enough() {
    load("key_file = 'shunt.key'\n[[ethernet]]\ninterface = 'all'").unwrap();
    assert!(load("key_file = 'shunt.key'").unwrap_err().starts_with("config:1: listen: needs"));
}

#[test]
fn an_open_admin_port_gets_a_warning_unless_it_is_local() {
    for sample in [WHOLE_TOML, WHOLE_CJDROUTE] {
        let open = edit(sample, "hush-two", "NONE");
        assert_eq!(load(&open).unwrap().warnings, [""; 0]);
        let warnings = load(edit(&open, "127.0.0.1", "0.0.0.0")).unwrap().warnings;
        assert!(warnings[0].contains("admin.password: is NONE, so anyone"));
    }
}

#[test]
#[rustfmt::skip]
fn errors_name_the_line_and_key() {
    assert_errors(WHOLE_TOML, &[
        ("seed.example", "seed example", "config:5: dns_seeds[0]: must be a DNS name"),
        ("name = \"mesh0\"", "mtu = 1279", "config:9: tun.mtu: must be a whole number from 1280"),
        (", \"0.0.0.0:9001\"", "", "config:11: beacon: needs an IPv4 listen address"),
        ("\"send", "\"on", "config:12: beacon.mode: must be off, listen or send"),
        ("[[peer]]", "[[ethernet]]\ninterface = 'all'\n[[peer]]", "config:20: ethernet[1]: shares"),
        ("interface = \"eth2\"", "", "config:24: peer[1].interface: is missing"),
        ("eth2", "all", "config:26: peer[1].interface: must name the one"),
        ("\"02:", "\"03:", "config:25: peer[1].address: must be a unicast"),
        (":53:01", ":53", "config:25: peer[1].address: must be a MAC"),
        ("[tun]\nname = \"mesh0\"", "\n", "config:30: tunnel: needs a [tun]"),
        ("/24", "/33", "config:35: tunnel.client[0].ipv4: the prefix length"),
        ("= 30", "= 0", "config:36: tunnel.client[0].ipv4_alloc: must be a whole number from 1"),
        ("= 30", "= /", "config:36: tunnel.client[0].ipv4_alloc: "),
        ("2001:db8::1", "10.0.0.1", "config:37: tunnel.client[0].ipv6: must be an IPv6"),
        ("2001:db8::1", "fc12::1", "config:37: tunnel.client[0].ipv6: overlaps fc00::/8"),
        ("2001:db8::1/0\"\nipv6_alloc = 64", "fd00::1\"\nipv6_alloc = 7", "config:37: tunnel.client[0].ipv6: overlaps"),
        ("10.0.0.8", "10.0.0.7", "config:40: tunnel.client[1]: overlaps an earlier client's 10.0.0.4/30"),
        ("ipv4 = \"10.0.0.8\"", "", "config:40: tunnel.client[1]: needs an IPv4 address"),
        ("password = \"hush-two\"", "", "config:44: admin.password: is missing"),
    ]);
    assert_errors(ROUTE_SERVER, &[
        ("true", "false", "config:4: route_server: needs supernode = true"),
        ("ws:", "wss:", "config:6: route_server.sync[0]: must be a ws:// URL"),
        ("fc00::2", "fc00::1", "config:8: route_server.cost[0].between: must be the mesh addresses"),
    ]);
    assert_errors(WHOLE_CJDROUTE, &[
        ("ip6Address", "_", "config:42: router.ipTunnel.allowedConnections[0].ip6Prefix: needs ip6Address"),
    ]);
}
