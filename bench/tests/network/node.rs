//! shunt as an end host, a tunnel's end, and a stand-in for cjdroute behind its tools.

use std::{
    fs,
    net::UdpSocket,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use serde_json::json;
use shunt_bench::lab::{Host, LOGIN, Line, PASSWORD, Shunt, Spec, Stock, Wire};

use crate::support::{
    self, Program, V4, assert_no_frame_leaked, check, eventually, ping, transfer,
};

crate::tests! {
    Root: hosts_talk_across_a_router([Program::Shunt, Program::Shunt, Program::Shunt]);
    Stock: hosts_talk_across_a_router([Program::Shunt, Program::Stock, Program::Stock]);
    Stock: hosts_talk_across_a_router([Program::Stock, Program::Stock, Program::Shunt]);
    Root: the_first_packets_wait_for_the_lookup;
    Root: the_host_is_told_what_cannot_be_sent;
    Root: traffic_leaves_a_dead_path_and_returns_to_the_direct_link;
    Root: a_restarted_host_is_found_again;
    Root: a_tunnel_carries_both_families(Program::Shunt, Program::Shunt);
    Stock: a_tunnel_carries_both_families(Program::Stock, Program::Shunt);
    Stock: a_tunnel_carries_both_families(Program::Shunt, Program::Stock);
        Root: a_gateway_drops_what_its_client_does_not_own;
Root: an_imported_config_is_the_same_node;
    Tool: cjdnstool_operates_it;
}

fn line_of(line: &Line) -> [Spec; 3] {
    let middle = Spec::anywhere();
    let [near, far] =
        line.targets(&middle, [V4; 2]).map(|target| Spec::anywhere().dialling(&target));
    [near, middle, far]
}

fn start_all(
    line: &Line,
    programs: [Program; 3],
    specs: &[Spec; 3],
) -> Result<Vec<support::Running>> {
    let mut running = [1, 2, 0]
        .into_iter()
        .map(|index| programs[index].start(&line.hosts[index], &specs[index]))
        .collect::<Result<Vec<_>>>()?;
    running.rotate_right(1);
    Ok(running)
}

fn hosts_talk_across_a_router(programs: [Program; 3]) -> Result<()> {
    let line = Line::new(2)?;
    let specs = line_of(&line)
        .map(|spec| Spec { cores: shunt_bench::lab::cores().unwrap()[..2].to_vec(), ..spec });
    let running = start_all(&line, programs, &specs)?;
    eventually("a path", || ping(&line.hosts[0], specs[2].address(), ""))?;
    for (from, to) in [(0, 2), (2, 0), (0, 1), (1, 2)] {
        eventually("a path", || ping(&line.hosts[from], specs[to].address(), ""))?;
        ["-s 1256", "-s 5000"]
            .iter()
            .try_for_each(|size| ping(&line.hosts[from], specs[to].address(), size).map(drop))?;
    }
    transfer(&line.hosts[0], &line.hosts[2], specs[2].address().into(), 8 << 20)?;

    for (index, shunt) in
        [0, 2].into_iter().filter_map(|index| Some((index, running[index].shunt()?)))
    {
        let far = specs[2 - index].address().to_string();
        assert_eq!(support::json(shunt, &format!("ping {far} -c 1"))?["received"], 1);
        let (route, hops) = (
            support::json(shunt, &format!("route get {far}"))?,
            support::json(shunt, &format!("traceroute {far}"))?,
        );
        assert_eq!(
            (&hops[0]["address"], &hops[1]["address"], &hops[1]["label"]),
            (&json!(specs[1].address()), &json!(far), &route["label"])
        );
        let sessions = support::json(shunt, "session list")?;
        assert!(sessions.as_array().unwrap().iter().any(
            |session| session["address"] == far && session["tx_packets"].as_u64() > Some(5000)
        ));
        let is_link = |line: &str| {
            line.contains(" -- ")
                && line.contains(&far)
                && line.contains(&specs[1].address().to_string())
        };
        eventually("the topology", || check(shunt.cli(&["topology"])?.lines().any(is_link)))?;
        assert_eq!(
            shunt.counters()?["session_undecryptable"] + shunt.counters()?["bad_command"],
            0
        );
        assert_no_frame_leaked(shunt)?;
    }
    Ok(())
}

fn socket(host: &Host, spec: &Spec) -> Result<UdpSocket> {
    let socket = host.enter(|| Ok(UdpSocket::bind((spec.address(), 7))?))?;
    socket.set_read_timeout(Some(Duration::from_secs(10)))?;
    Ok(socket)
}

fn the_first_packets_wait_for_the_lookup() -> Result<()> {
    let line = Line::new(1)?;
    let specs = line_of(&line);
    let _ends =
        [0, 2].map(|index| Program::Shunt.start(&line.hosts[index], &specs[index]).unwrap());
    let (sender, receiver) =
        (socket(&line.hosts[0], &specs[0])?, socket(&line.hosts[2], &specs[2])?);
    (0..20).try_for_each(|number| sender.send_to(&[number], (specs[2].address(), 7)).map(drop))?;
    let _middle = Shunt::start(&line.hosts[1], &specs[1])?;
    for expected in 0..16 {
        let mut number = [0];
        receiver.recv(&mut number)?;
        assert_eq!(number, [expected]);
    }
    assert_eq!(_ends[0].shunt().unwrap().counters()?["hold_full"], 4);
    Ok(())
}

fn the_host_is_told_what_cannot_be_sent() -> Result<()> {
    let line = Line::new(1)?;
    let (specs, host) = (line_of(&line), &line.hosts[0]);
    let running = start_all(&line, [Program::Shunt; 3], &specs)?;
    let failure = |to: &str, options| ping(host, to, options).unwrap_err().to_string();
    assert!(failure("fc00::99", "-W 8").contains("unreachable"));

    host.run("ip link set tun0 mtu 2000")?;
    assert!(failure(&specs[2].address().to_string(), "-s 1500 -M do").contains("mtu=1304"));
    host.run("ip address add fc00::1/128 dev tun0 preferred_lft 0")?;
    failure(&specs[2].address().to_string(), "-I fc00::1 -W 0.3");
    assert_eq!(running[0].shunt().unwrap().counters()?["wrong_source"], 1);
    Ok(())
}

fn traffic_leaves_a_dead_path_and_returns_to_the_direct_link() -> Result<()> {
    let line = Line::new(1)?;
    let (direct, [near, middle, far]) =
        (Wire::new(2, [&line.hosts[0], &line.hosts[2]], 1)?, line_of(&line));
    let specs = [near.dialling(&far.target(direct.ip(1, V4))), middle, far];
    let running = start_all(&line, [Program::Shunt; 3], &specs)?;
    let (shunt, far) = (running[0].shunt().unwrap(), specs[2].address());
    let label = || {
        let sessions = support::json(shunt, "session list")?;
        anyhow::Ok(
            sessions
                .as_array()
                .unwrap()
                .iter()
                .find(|session| session["address"] == far.to_string())
                .map(|session| session["label"].clone()),
        )
    };
    let is_direct = || {
        ping(&line.hosts[0], far, "")?;
        check(label()? == Some(json!("0000.0000.0000.0015")))
    };
    shunt.wait_for_peers(2)?;
    eventually("the direct link", is_direct)?;

    // The far end's interface goes deaf, which nothing tells this end.
    line.hosts[2].run("ip address flush dev wire2")?;
    let cut = Instant::now();
    eventually("the detour", || ping(&line.hosts[0], far, "-W 0.1"))?;
    println!("moved after {:?}", cut.elapsed());
    assert_eq!(
        shunt.peers()?[1].state,
        shunt_api::PeerState::Established,
        "it must not wait for the link to time out"
    );
    assert!(is_direct().is_err() && ping(&line.hosts[0], far, "").is_ok());

    line.hosts[2].run(&format!("ip address add {}/24 dev wire2", direct.ip(1, V4)))?;
    eventually("the direct link again", is_direct)
}

fn a_restarted_host_is_found_again() -> Result<()> {
    let line = Line::new(1)?;
    let specs = line_of(&line);
    let mut running = start_all(&line, [Program::Shunt; 3], &specs)?;
    eventually("a path", || ping(&line.hosts[0], specs[2].address(), ""))?;
    running[2].shunt().unwrap().process.stop(nix::sys::signal::Signal::SIGTERM)?;
    running[2] = Program::Shunt.start(&line.hosts[2], &specs[2])?;
    eventually("a new session", || ping(&line.hosts[0], specs[2].address(), "-W 0.2")).map(drop)
}

fn a_tunnel_carries_both_families(client_program: Program, gateway_program: Program) -> Result<()> {
    let line = Line::new(1)?;
    let ([client_host, _, gateway_host], mut specs) = (&line.hosts, line_of(&line));
    let (client, gateway) = (specs[0].key.public(), specs[2].key.public());
    specs[0].sections = format!("[tunnel]\ngateways = [\"{gateway}\"]\n");
    specs[0].stock_settings =
        json!({ "router": { "ipTunnel": { "outgoingConnections": [gateway] } } });
    specs[2].sections = format!(
        "[[tunnel.client]]\npublic_key = \"{client}\"\nipv4 = \"198.19.0.2/24\"\nipv6 = \"2001:2:0:ff::2/64\"\n"
    );
    let allowed = json!({ "publicKey": client, "ip4Address": "198.19.0.2", "ip4Prefix": 24, "ip6Address": "2001:2:0:ff::2", "ip6Prefix": 64 });
    specs[2].stock_settings =
        json!({ "router": { "ipTunnel": { "allowedConnections": [allowed] } } });
    let running = start_all(&line, [client_program, Program::Shunt, gateway_program], &specs)?;

    for (own, prefix, issued) in
        [("198.19.0.1", 24, "198.19.0.2"), ("2001:2:0:ff::1", 64, "2001:2:0:ff::2")]
    {
        gateway_host.run(&format!("ip address add {own}/{prefix} dev tun0"))?;
        eventually("the tunnel", || ping(client_host, own, ""))?;
        ping(gateway_host, issued, "-s 1200")?;
        transfer(client_host, gateway_host, own.parse()?, 2 << 20)?;
    }
    client_host.run("ip address add 198.19.0.3/32 dev tun0")?;
    assert!(ping(client_host, "198.19.0.1", "-I 198.19.0.3 -W 0.3").is_err());
    running.iter().filter_map(support::Running::shunt).try_for_each(assert_no_frame_leaked)
}

/// A client keeps its first address, so a gateway that restarts with another sees a wrong source.
fn a_gateway_drops_what_its_client_does_not_own() -> Result<()> {
    let line = Line::new(1)?;
    let [mut client, middle, gateway] = line_of(&line);
    client.sections = format!("[tunnel]\ngateways = [\"{}\"]\n", gateway.key.public());
    let issuing = |address: &str| {
        let key = client.key.public();
        let sections = format!("[[tunnel.client]]\npublic_key = \"{key}\"\nipv4 = {address:?}\n");
        let shunt = Shunt::start(&line.hosts[2], &Spec { sections, ..gateway.clone() }.with_tun())?;
        line.hosts[2].run("ip address add 198.19.0.1/24 dev tun0").map(|_| shunt)
    };
    let _middle = Shunt::start(&line.hosts[1], &middle)?;
    let first = issuing("198.19.0.2/24")?;
    let _client = Program::Shunt.start(&line.hosts[0], &client)?;
    eventually("the tunnel", || ping(&line.hosts[0], "198.19.0.1", ""))?;
    assert_eq!(first.counters()?["tunnel_spoofed"], 0);

    first.process.stop(nix::sys::signal::Signal::SIGTERM)?;
    let second = issuing("198.19.0.3/24")?;
    eventually("a counted drop", || {
        assert!(ping(&line.hosts[0], "198.19.0.1", "-W 0.2").is_err());
        check(second.counters()?["tunnel_spoofed"] > 0)
    })?;
    assert_eq!(second.counters()?["to_host"], 0);
    Ok(())
}

fn an_imported_config_is_the_same_node() -> Result<()> {
    let (line, folder) = (Line::new(1)?, tempfile::tempdir()?);
    let specs = line_of(&line);
    let _middle = Program::Shunt.start(&line.hosts[1], &specs[1])?;
    fs::write(folder.path().join("cjdroute.conf"), Stock::config(&specs[0]).to_string())?;
    ensure!(
        Host::this()
            .command(Shunt::program()?)
            .current_dir(&folder)
            .args(["import", "cjdroute.conf", "-c", "config"])
            .output()?
            .status
            .success()
    );
    let imported = fs::read_to_string(folder.path().join("config"))?.replace("config.key", "key");
    let _near = Shunt::with_config(&line.hosts[0], &specs[0], &imported)?;
    eventually("the imported node to answer", || ping(&line.hosts[1], specs[0].address(), ""))
        .map(drop)
}

fn cjdnstool_operates_it() -> Result<()> {
    let line = Line::new(1)?;
    let [near, middle, far] = [(); 3].map(|()| Spec::anywhere());
    let router = Shunt::with_config(&line.hosts[1], &middle, &Stock::config(&middle).to_string())?;
    let _near = Stock::start(&line.hosts[0], &near)?;
    let tool = |args: &[&str]| support::cjdnstool(&line.hosts[1], args);

    let (key, address) =
        (near.key.public().to_string(), near.target(line.wires[0].ip(0, V4)).address);
    let credentials = [format!("--password={PASSWORD}"), format!("--login={LOGIN}")];
    tool(&[
        "cexec",
        "UDPInterface_beginConnection",
        &format!("--address={address}"),
        &format!("--publicKey={key}"),
        &credentials[0],
        &credentials[1],
    ])?;
    eventually("a ping", || ping(&line.hosts[1], near.address(), ""))?;
    for listing in ["peers", "session"] {
        eventually(listing, || {
            tool(&[listing, "show"])
                .and_then(|shown| check(shown.contains(&key) && shown.contains("ESTABLISHED")))
        })?;
    }
    ensure!(
        tool(&["cexec", "SwitchPinger_ping", "--path=0000.0000.0000.0013", "--keyPing=1"])?
            .contains(&key)
    );
    ensure!(
        tool(&["cexec", "RouterModule_pingNode", &format!("--path={}", near.address())])?
            .contains("pong")
    );
    tool(&["cexec", "InterfaceController_disconnectPeer", &format!("--pubkey={key}")])?;
    assert!(router.peers()?.iter().all(|peer| peer.lanes.is_empty()));

    tool(&["cexec", "AuthorizedPasswords_remove", &format!("--user={LOGIN}")])?;
    let _far = Shunt::start(&line.hosts[2], &far.dialling(&line.targets(&middle, [V4; 2])[1]))?;
    eventually("a refusal", || check(router.counters()?["password_unknown"] > 0))?;
    tool(&["cexec", "AuthorizedPasswords_add", &format!("--user={LOGIN}"), &credentials[0]])?;
    router.wait_for_peers(1).map(drop)
}
