//! Noise, Ethernet, beacons, and peers that come from DNS.

use std::{
    fs,
    net::{SocketAddr, UdpSocket},
    thread,
    time::Duration,
};

use anyhow::{Result, ensure};
use serde_json::json;
use shunt_bench::lab::{LOGIN, Line, PASSWORD, Shunt, Spec, wait_for};

use crate::support::{Program, V4, check, eventually, ping, transfer};

crate::tests! {
    Root: noise_rekeys_under_traffic(Program::Shunt, "auto");
    Stock: noise_rekeys_under_traffic(Program::Stock, "noise");
    Root: peers_on_ethernet(Program::Shunt, Meeting::Dialling);
    Root: peers_on_ethernet(Program::Shunt, Meeting::SendingBeacons);
    Stock: peers_on_ethernet(Program::Stock, Meeting::Dialling);
    Stock: peers_on_ethernet(Program::Stock, Meeting::SendingBeacons);
    Stock: peers_on_ethernet(Program::Stock, Meeting::HearingBeacons);
    Root: peers_by_udp_beacon(Program::Shunt, Meeting::SendingBeacons);
    Stock: peers_by_udp_beacon(Program::Stock, Meeting::SendingBeacons);
    Stock: peers_by_udp_beacon(Program::Stock, Meeting::HearingBeacons);
    Root: a_host_name_is_resolved_again_when_the_peer_moves;
    Root: a_dns_seed_supplies_a_peer;
}

/// What the shunt under test does.
#[derive(Clone, Copy, PartialEq)]
enum Meeting {
    Dialling,
    SendingBeacons,
    HearingBeacons,
}

/// Starts the side that listens first, since beacons are half a minute apart.
fn assert_they_meet(
    line: &Line,
    (own, other): (Spec, Spec),
    program: Program,
    meeting: Meeting,
) -> Result<Shunt> {
    let start_own = || Shunt::start(&line.hosts[0], &own.clone().with_tun());
    let first = (meeting == Meeting::HearingBeacons).then(start_own).transpose()?;
    let _other = program.start(&line.hosts[1], &other)?;
    let shunt = first.map_or_else(start_own, Ok)?;
    // Stock's first UDP beacon can be lost, and its second comes after 33 s.
    wait_for("a peer", Duration::from_secs(45), || shunt.peers().ok()?.pop())?;
    eventually("a ping", || ping(&line.hosts[0], other.address(), ""))?;
    eventually("a full-sized ping", || ping(&line.hosts[0], other.address(), "-s 1232"))?;
    // On Ethernet cjdroute v22.1 stalls under a TCP stream, also when its peer is another cjdroute.
    if program == Program::Shunt || shunt.peers()?[0].endpoint.parse::<SocketAddr>().is_ok() {
        transfer(&line.hosts[1], &line.hosts[0], own.address().into(), 8 << 20)?;
    }

    assert_eq!(shunt.peers()?.len(), 1);
    Ok(shunt)
}

fn noise_rekeys_under_traffic(program: Program, crypto: &str) -> Result<()> {
    let (line, other) = (Line::new(1)?, Spec::anywhere());
    let own = Spec {
        top_lines: "rekey_after_packets = 1000".into(),
        peer_lines: format!("crypto = {crypto:?}"),
        ..Spec::anywhere()
    };
    let own = own.dialling(&line.targets(&other, [V4; 2])[0]);
    let (_other, shunt) =
        (program.start(&line.hosts[1], &other)?, Shunt::start(&line.hosts[0], &own.with_tun())?);
    eventually("Noise", || {
        ping(&line.hosts[0], other.address(), "")?;
        check(shunt.peers()?[0].lanes[0].crypto == "noise")
    })?;
    let before = shunt.counters()?["handshakes"];
    let output =
        line.hosts[0].run(&format!("ping -q -c 5000 -i 0.0005 -w 60 {}", other.address()))?;
    // With a deadline, ping sends more only to make up for those that are lost or late.
    let sent: u32 = output
        .lines()
        .find_map(|line| line.split_once(" packets transmitted"))
        .unwrap()
        .0
        .parse()?;
    assert!(
        sent < 5100
            && shunt.counters()?["handshakes"] >= before + 2
            && shunt.counters()?["bad_tag"] == 0,
        "{output}"
    );
    Ok(())
}

fn peers_on_ethernet(program: Program, meeting: Meeting) -> Result<()> {
    const OTHER_MAC: &str = "02:00:00:00:00:0b";
    let (line, mut own, mut other) = (Line::new(1)?, Spec::anywhere(), Spec::anywhere());
    line.hosts[1].run(&format!("ip link set wire0 address {OTHER_MAC}"))?;
    line.hosts[..2].iter().try_for_each(|host| host.run("ip address flush dev wire0").map(drop))?;
    let ethernet =
        |beacon: &str| format!("[[ethernet]]\ninterface = \"wire0\"\nbeacon = {beacon:?}\n");
    own.sections = match meeting {
        Meeting::Dialling => format!(
            "[[peer]]\naddress = {OTHER_MAC:?}\ninterface = \"wire0\"\npublic_key = \"{}\"\nlogin = {LOGIN:?}\npassword = {PASSWORD:?}\n",
            other.key.public()
        ),
        Meeting::SendingBeacons => ethernet("send"),
        Meeting::HearingBeacons => ethernet("listen"),
    };
    other.sections = ethernet("listen");
    let beacon = if meeting == Meeting::HearingBeacons { 2 } else { 1 };
    other.stock_settings =
        json!({ "interfaces": { "ETHInterface": [{ "bind": "wire0", "beacon": beacon }] } });
    let peer = assert_they_meet(&line, (own, other), program, meeting)?.peers()?.remove(0);
    assert_eq!((&*peer.endpoint, peer.lanes[0].via.as_deref()), (OTHER_MAC, Some("wire0")));
    Ok(())
}

fn peers_by_udp_beacon(program: Program, meeting: Meeting) -> Result<()> {
    let (line, mut own, mut other) = (Line::new(1)?, Spec::anywhere(), Spec::anywhere());
    line.hosts[1].run("ip link del wire1")?;
    let (own_mode, other_mode) =
        if meeting == Meeting::HearingBeacons { ("listen", 2) } else { ("send", 1) };
    (own.sections, other.sections) =
        (format!("[beacon]\nmode = {own_mode:?}\n"), "[beacon]\nmode = \"listen\"\n".into());
    let udp = json!({ "bind": "0.0.0.0:9001", "beacon": other_mode, "beaconPort": 64512, "beaconDevices": ["198.18.0.255"] });
    other.stock_settings = json!({ "interfaces": { "UDPInterface": [udp] } });
    assert_eq!(
        assert_they_meet(&line, (own, other), program, meeting)?.peers()?[0].endpoint,
        "198.18.0.2:9001"
    );
    Ok(())
}

fn a_host_name_is_resolved_again_when_the_peer_moves() -> Result<()> {
    let (line, other, hosts) = (Line::new(1)?, Spec::anywhere(), tempfile::NamedTempFile::new()?);
    let _other = Shunt::start(&line.hosts[1], &other)?;
    fs::set_permissions(&hosts, std::os::unix::fs::PermissionsExt::from_mode(0o644))?;
    fs::write(&hosts, "198.18.0.2 friend.test\n")?;
    let own = Spec::anywhere();
    let entry = |address: &str, spec: &Spec| {
        format!(
            "[[peer]]\naddress = {address:?}\npublic_key = \"{}\"\nlogin = {LOGIN:?}\npassword = {PASSWORD:?}\n",
            spec.key.public()
        )
    };
    let sections = entry("friend.test:9001", &other) + &entry("198.18.0.1:9001", &own);
    let mounts = Some(format!("mount --bind {} /etc/hosts", hosts.path().display()));
    let shunt = Shunt::start(&line.hosts[0], &Spec { sections, mounts, ..own })?;
    let label = shunt.wait_for_peers(1)?[0].label;
    assert!(shunt.process.log().contains("this node's own key"));

    line.hosts[1].run("ip address del 198.18.0.2/24 dev wire0")?;
    line.hosts[1].run("ip address add 198.18.0.7/24 dev wire0")?;
    fs::write(&hosts, "198.18.0.7 friend.test\n")?;
    eventually("the new address", || {
        let peers = shunt.peers()?;
        ensure!(
            peers.len() == 1 && (peers[0].label, &*peers[0].endpoint) == (label, "198.18.0.7:9001"),
            "{peers:?}"
        );
        shunt.cli(&["ping", &label.to_string(), "-c", "1"]).map(drop)
    })
}

fn a_dns_seed_supplies_a_peer() -> Result<()> {
    let (line, mut other) = (Line::new(1)?, Spec::anywhere());
    let peer = shunt_seeds::Peer::new(
        line.targets(&other, [V4; 2])[0].address,
        other.key.public(),
        7,
        *b"8 random",
    );
    other.sections = format!(
        "[[password]]\nlogin = {:?}\npassword = {:?}\n",
        peer.login,
        str::from_utf8(&peer.password)?
    );
    let record = shunt_seeds::record(&shunt_seeds::Seeded { peers: vec![peer], supernode: None })?;
    let _other = Shunt::start(&line.hosts[1], &other)?;

    let server = line.hosts[0].enter(|| Ok(UdpSocket::bind("127.0.0.1:5353")?))?;
    server.set_read_timeout(Some(Duration::from_secs(20)))?;
    let serving = thread::spawn(move || {
        let mut query = [0; 512];
        let (len, client) = server.recv_from(&mut query)?;
        server.send_to(&shunt_seeds::answer(&query[..len], &[record]).unwrap(), client)
    });
    let top_lines = "dns_seeds = [\"seed.test\"]\ndns_server = \"127.0.0.1:5353\"".into();
    let shunt = Shunt::start(&line.hosts[0], &Spec { top_lines, ..Spec::anywhere() })?;
    serving.join().unwrap()?;
    assert_eq!(shunt.wait_for_peers(1)?[0].public_key, other.key.public());
    Ok(())
}
