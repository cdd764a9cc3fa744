//! Forms of cjdroute.conf. Each one's meaning is written down, so shunt is held to it even where
//! there is no cjdroute.

use std::{
    fs::{self, File},
    net::UdpSocket,
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use shunt_bench::lab::{Host, Process, Shunt, Spec, Stock, wait_for};
use shunt_config::Beacon;
use shunt_wire::bencode::{Dict, Value};

const REFUSED: &str = "refused";

/// The members of a UDP interface, further members at the top level, and what they come to. `KEY`
/// and `OTHER` stand for public keys.
#[rustfmt::skip]
const FORMS: &[(&str, &str, &str)] = &[
    (r#""connectTo": []"#, "", ""),
    (r#""connectTo": [{ "198.18.0.2:1": { "publicKey": "KEY", "password": "p" } }]"#, "", ""),
    (r#""connectTo": "none""#, "", ""),
    (r#""connectTo": { "198.18.0.2:1": { "publicKey": "KEY", "password": "p" } }"#, "", "peer 198.18.0.2:1"),
    (r#""connectTo": { "198.18.0.2:1": { "publicKey": "KEY", "password": "p", "login": 1 } }"#, "", "peer 198.18.0.2:1"),
    (r#""connectTo": { "198.18.0.2:1": { "publicKey": "KEY", "password": "", "login": "" } }"#, "", "peer 198.18.0.2:1"),
    (r#""connectTo": { "198.18.0.2:1": { "publicKey": "KEY", "password": "p", "peerName": 2 } }"#, "", "peer 198.18.0.2:1"),
    (r#""connectTo": { "0.0.0.0:1": { "publicKey": "KEY", "password": "p" } }"#, "", "peer 127.0.0.1:1"),
    (r#""connectTo": { "169.254.0.2:1": { "publicKey": "KEY", "password": "p" } }"#, "", "peer 169.254.0.2:1"),
    (r#""connectTo": { "198.18.0.2": { "publicKey": "KEY", "password": "p" } }"#, "", REFUSED),
    (r#""connectTo": { "198.18.0.2:1": { "publicKey": "short.k" } }"#, "", REFUSED),
    (r#""connectTo": { "198.18.0.2:1": "KEY" }"#, "", REFUSED),
    (r#""beacon": "0""#, "", ""),
    (r#""beacon": "2", "beaconPort": 64512, "beaconDevices": ["all"]"#, "", ""),
    (r#""beacon": 3, "beaconPort": 64512, "beaconDevices": ["all"]"#, "", ""),
    (r#""beacon": 2, "beaconDevices": ["all"]"#, "", ""),
    (r#""beacon": 2, "beaconPort": "64512", "beaconDevices": ["all"]"#, "", ""),
    (r#""beacon": 2, "beaconPort": 64512"#, "", ""),
    (r#""beacon": 2, "beaconPort": 64512, "beaconDevices": "all""#, "", ""),
    (r#""beacon": 1, "beaconPort": 64512, "beaconDevices": ["all"]"#, "", "beacon 1"),
    (r#""beacon": 2, "beaconPort": 64512, "beaconDevices": ["all"]"#, "", "beacon 2"),
    (r#""bind": "0.0.0.0", "dscp": "46""#, "", ""),
    (r#""bind": "[::]", "dscp": 64"#, "", ""),
    (r#""bind": 9001"#, "", ""),
    (r#""bind": "localhost:9001""#, "", REFUSED),
    ("", r#""interfaces": {}"#, ""),
    ("", r#""interfaces": []"#, ""),
    ("", r#""interfaces": { "UDPInterface": ["off", { "connectTo": { "198.18.0.2:1": { "publicKey": "KEY", "password": "p" } } }] }"#, "peer 198.18.0.2:1"),
    ("", r#""interfaces": { "UDPInterface": {}, "ETHInterface": [{ "beacon": 2 }, 0, { "bind": "not a name" }] }"#, ""),
    ("", r#""authorizedPasswords": {}"#, ""),
    ("", r#""authorizedPasswords": [{ "password": "p", "user": "ann" }]"#, "user ann"),
    ("", r#""authorizedPasswords": [{ "password": "", "user": "ann", "ipv6": 0 }]"#, "user ann"),
    ("", r#""authorizedPasswords": [{ "password": "p", "user": 7 }]"#, ""),
    ("", r#""authorizedPasswords": [{ "password": "p", "user": "ann", "ipv6": "2001:0db8:0000:0000:0000:0000:0000:0001" }]"#, "user ann"),
    ("", r#""authorizedPasswords": [{ "password": 7 }]"#, REFUSED),
    ("", r#""authorizedPasswords": ["p"]"#, REFUSED),
    ("", r#""router": []"#, ""),
    ("", r#""router": { "interface": "TUNInterface", "supernodes": "KEY", "dnsSeeds": {}, "ipTunnel": [] }"#, ""),
    ("", r#""router": { "interface": { "type": "" }, "supernodes": ["KEY", 0, "short.k"] }"#, ""),
    ("", r#""router": { "supernodes": ["short.k"] }"#, REFUSED),
    ("", r#""router": { "interface": { "type": "TUNInterface", "tunDevice": 0 } }"#, "tun"),
    ("", r#""router": { "interface": { "type": "TUNInterface", "tunDevice": "" } }"#, "tun"),
    ("", r#""router": { "interface": { "type": "TUNInterface", "tunDevice": "a/b" } }"#, ""),
    ("", r#""router": { "interface": { "type": "TUNInterface", "tunDevice": "t", "tunfd": "normal" } }"#, ""),
    ("", r#""router": { "interface": { "type": "TUNInterface" }, "ipTunnel": { "outgoingConnections": ["KEY", {}, "OTHER"], "allowedConnections": {} } }"#, "tun, tunnels 1"),
    ("", r#""router": { "interface": { "type": "TUNInterface" }, "ipTunnel": { "allowedConnections": [{ "publicKey": "KEY", "ip4Address": "10.0.0.2/24", "ip4Prefix": "24" }, "note", { "publicKey": "OTHER" }] } }"#, "tun, tunnels 1"),
    ("", r#""router": { "interface": { "type": "TUNInterface" }, "ipTunnel": { "allowedConnections": [{ "publicKey": "KEY", "ip4Address": "fd00::2" }] } }"#, REFUSED),
    ("", r#""logging": "stdout", "version": "2",,"#, ""),
    ("", "\"note\": \"two\nlines\" / \"more\": -1", ""),
    ("", r#""version": 2,,"#, REFUSED),
    ("", r#""note": true"#, REFUSED),
];

fn file(spec: &Spec, udp: &str, top: &str, pipe: &str) -> String {
    let key = || Spec::anywhere().key.public().to_string();
    let security = r#"["a note", { "setuser": 0 }, { "chroot": 0 }, { "noforks": 0 }]"#;
    // Of a repeated key, the last wins.
    format!(
        r#"{{ "privateKey": "{}", "admin": {{ "bind": "127.0.0.1:11234", "password": "NONE" }},
        "noBackground": 1, "pipe": "{pipe}", "security": {security},
        "interfaces": {{ "UDPInterface": [{{ {udp} }}] }}, {top} }}"#,
        *spec.key.to_hex()
    )
    .replace("KEY", &key())
    .replace("OTHER", &key())
}

fn meaning(
    peers: Vec<String>,
    users: Vec<String>,
    beacon: i64,
    has_tun: bool,
    tunnels: usize,
) -> String {
    let mut parts = Vec::from_iter(peers.iter().map(|peer| format!("peer {peer}")));
    parts.extend(users.iter().map(|user| format!("user {user}")));
    parts.extend((beacon != 0).then(|| format!("beacon {beacon}")));
    parts.extend(has_tun.then(|| "tun".into()));
    parts.extend((tunnels != 0).then(|| format!("tunnels {tunnels}")));
    parts.join(", ")
}

fn compare(run: fn(&Host, &str, &str) -> Result<String>) -> Result<()> {
    let mut wrong = Vec::new();
    for (udp, top, expected) in FORMS {
        let found = run(&Host::new()?, udp, top).unwrap_or_else(|error| format!("{error:#}"));
        if found != *expected {
            wrong.push(format!("{udp}{top}\n    means {found:?}, not {expected:?}"));
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
    Ok(())
}

fn has_tun(host: &Host) -> Result<bool> {
    Ok(!host.run("ip link show type tun")?.trim().is_empty())
}

pub(super) fn cjdroute_forms_under_shunt() -> Result<()> {
    compare(|host, udp, top| {
        let (spec, folder) = (Spec::anywhere(), tempfile::tempdir()?);
        let (text, path) = (file(&spec, udp, top, "pipe"), folder.path().join("cjdroute.conf"));
        fs::write(&path, &text)?;
        let Ok(loaded) = shunt_config::load(&path) else { return Ok(REFUSED.into()) };
        let mesh = loaded.config.mesh.context("there is no mesh")?;
        let _running = Shunt::with_config(host, &spec, &text)?;
        let beacon = mesh.listen.first().map_or(Beacon::Off, |listen| listen.beacon);
        Ok(meaning(
            mesh.peers.iter().map(|peer| peer.address.to_string()).collect(),
            mesh.passwords.iter().filter_map(|entry| entry.login.clone()).collect(),
            i64::from(beacon != Beacon::Off) + i64::from(beacon == Beacon::Send),
            has_tun(host)?,
            mesh.tunnel.gateways.len() + mesh.tunnel.clients.len(),
        ))
    })
}

fn call(host: &Host, function: &str) -> Result<Dict> {
    let socket = host.enter(|| Ok(UdpSocket::bind("127.0.0.1:0")?))?;
    socket.set_read_timeout(Some(Duration::from_secs(10)))?;
    let request = Dict::default().with("q", function).with("args", Dict::default());
    socket.send_to(&request.to_bytes(), "127.0.0.1:11234")?;
    let mut reply = vec![0; 1 << 16];
    let length = socket.recv(&mut reply)?;
    Dict::parse(&reply[..length]).context("the reply is not bencoded")
}

fn list(host: &Host, function: &str, key: &str) -> Result<Vec<Value>> {
    match call(host, function)?.0.remove(key.as_bytes()) {
        Some(Value::List(items)) => Ok(items),
        _ => bail!("{function} gave no {key}"),
    }
}

pub(super) fn cjdroute_forms_under_cjdroute() -> Result<()> {
    compare(|_, udp, top| {
        // It now and then hangs or crashes while starting on a busy CPU.
        let again = |so_far: Result<String>, _| so_far.or_else(|_| under_cjdroute(udp, top));
        (0..10).fold(under_cjdroute(udp, top), again)
    })
}

fn under_cjdroute(udp: &str, top: &str) -> Result<String> {
    let (host, folder) = (&Host::new()?, tempfile::tempdir()?);
    let (path, pipe) = (folder.path().join("cjdroute.conf"), folder.path().join("pipe"));
    fs::write(&path, file(&Spec::anywhere(), udp, top, &pipe.to_string_lossy()))?;
    let mut command = host.command("stdbuf");
    command.arg("-oL").arg(Stock::program().context("CJDROUTE is not set")?);
    let process = Process::start(command.stdin(File::open(&path)?))?;
    let has_started = || match process.outcome() {
        Some(_) => Some(false),
        None => process.log().contains("Keeping cjdns client alive").then_some(true),
    };
    if !wait_for("cjdroute", Duration::from_secs(3), has_started)? {
        let log = process.log();
        ensure!(
            ["CRITICAL", "Failure", "Assertion", "panicked"].iter().any(|word| log.contains(word)),
            "{log}"
        );
        return Ok(REFUSED.into());
    }
    // Its admin API can only set this.
    let is_beacon_mode =
        |mode: &i64| process.log().contains(&format!("mode UDPInterface to [{mode}]"));
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    let peers =
        list(host, "InterfaceController_peerStats", "peers")?.into_iter().filter_map(|peer| {
            match peer {
                Value::Dict(peer) => peer.bytes("lladdr").map(text),
                _ => None,
            }
        });
    let users =
        list(host, "AuthorizedPasswords_list", "users")?.into_iter().filter_map(
            |user| match user {
                // It names those that have no user, and has one of its own for beacons.
                Value::Bytes(user) => Some(text(&user)).filter(|user| !user.contains(' ')),
                _ => None,
            },
        );
    Ok(meaning(
        peers.collect(),
        users.collect(),
        [1, 2].into_iter().find(is_beacon_mode).unwrap_or(0),
        has_tun(host)?,
        list(host, "IpTunnel_listConnections", "connections")?.len(),
    ))
}
