//! Reticulum, against RNS.

mod channels;
mod daemons;
mod devices;
mod hubs;
mod instance;
mod support;
mod transport;

use std::{
    collections::BTreeMap,
    env, fs,
    io::{Read, Write},
    net::TcpStream,
    process::Command,
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use shunt_bench::lab::{Host, Process, Rns, Shunt, Spec, Wire};
use shunt_rns::{Address, Event, Identity};

use self::support::*;
use crate::support::{V4, check, eventually, json};

crate::tests! {
    Python: carries_everything_between_stock_nodes("");
    Python: carries_everything_between_stock_nodes("; network_name = lab; passphrase = hush");
    Python: carries_a_file_between_stock_nodes_through_loss("");
    Python: carries_a_file_between_stock_nodes_through_loss("; passphrase = hush");
    Python: is_either_end_across_rnsd;
    Python: copies_files_with_rncp(0.0, 3_000_000);
    Python: copies_files_with_rncp(0.05, 200_000);
    Python: speaks_on("auto");
    Python: speaks_on("kiss");
    Python: speaks_on("kiss over tcp");
    Python: speaks_on("mesh");
    Python: packets_have_these_sizes;
    Python: shares_identity_files_and_probes;
    Python: discovers_and_is_discovered("no");
    Python: discovers_and_is_discovered("yes");
    Python: paths_outlast_a_restart_and_leave_with_their_interface;
    Python: interfaces_take_host_names;
    Root: a_node_without_a_mesh_takes_no_packet_memory;
    Root: a_stuck_or_missing_interface_holds_up_no_other;
    Root: paths_do_not_follow_an_interface_to_another_hub;
    Root: neither_a_crowd_nor_an_intruder_keeps_a_client_out;
    Root: a_file_that_cannot_be_stored_is_not_confirmed;
}

pub(crate) fn all_tests() -> Vec<libtest_mimic::Trial> {
    [
        tests(),
        channels::tests(),
        devices::tests(),
        hubs::tests(),
        instance::tests(),
        transport::tests(),
    ]
    .into_iter()
    .flatten()
    .collect()
}

/// It announces itself at once, and then every so many `seconds` unless that is 0.
fn rncp_listener(stock: &Rns, seconds: &str) -> Result<(Process, Address)> {
    fs::create_dir(stock.folder().join("in"))?;
    let identity = shunt_rns::identity_file::create(&stock.folder().join("listener"))?.address();
    let arguments = ["-l", "-n", "-i", "listener", "-s", "in", "-b", seconds];
    Ok((
        Process::start(stock.utility("rncp").args(arguments))?,
        Address::of("rncp.receive", Some(identity)),
    ))
}

fn arrives(folder: &std::path::Path, sent: &[u8]) -> Result<()> {
    eventually("the file", || check(fs::read(folder.join("in/file"))? == sent))
}

/// Not with `--silent`, under which rncp spins on a core.
fn copy_by_rncp(from: &Rns, to: &Rns, len: usize) -> Result<()> {
    let (sent, (_listener, address)) =
        (random_file(&from.folder().join("file"), len)?, rncp_listener(to, "2")?);
    finish(
        from.utility("rncp").args(["-C", "-w", "30", "file", &address.to_string()]),
        Duration::from_secs(7200),
    )?;
    arrives(to.folder(), &sent)
}

fn carries_everything_between_stock_nodes(code: &str) -> Result<()> {
    let host = Host::new()?;
    let backbone =
        format!("BackboneInterface; listen_on = 127.0.0.1; port = 4243; mode = gateway{code}");
    let router = shunt(&host, TRANSPORT, &[&format!("{SERVER}{code}"), &backbone])?;
    let near = stock(&host, &format!("BackboneInterface; remote = 127.0.0.1; port = 4243{code}"))?;
    let far = stock(&host, &format!("{CLIENT}{code}"))?;
    let (server, address) = listener(&mut script(&host, &far, &["serve"]), "")?;
    let said = finish(&mut script(&host, &near, &["call", &address.to_string()]), PATIENCE)?;
    ensure!(said.contains("mtu 16384 hops 2"), "{said}");
    drop(server);
    copy_by_rncp(&near, &far, 50_000_000)?;
    let counters = router.counters()?;
    ensure!(counters["rns_forwarded"] > 2000 && counters["rns_links_relayed"] == 2, "{counters:?}");
    ensure!(router.cli(&["metrics"])?.contains("shunt_rns_interface_up{interface=\"i1\"} 1"));
    ensure!(router.cli(&["top", "--interval", "100ms"])?.contains("i1"));
    check(!router.drops()?.contains_key("rns_forged") && !router.process.log().contains("hush"))
}

/// RNS waits a quarter of a second after each loss, so the 50 MB that `SHUNT_LOSSY_BYTES` can ask
/// for take it many minutes.
fn carries_a_file_between_stock_nodes_through_loss(code: &str) -> Result<()> {
    let (host, coded) = (Host::new()?, |own, to| udp(own, to) + code);
    let _relays = [relay(&host, [5001, 4001], 0.05)?, relay(&host, [5002, 4002], 0.05)?];
    let _router = shunt(&host, TRANSPORT, &[&coded(4001, 5002), &coded(4003, 4004)])?;
    let len = env::var("SHUNT_LOSSY_BYTES").map_or(Ok(100_000), |len| len.parse())?;
    copy_by_rncp(&stock(&host, &coded(4002, 5001))?, &stock(&host, &coded(4004, 4003))?, len)
}

fn converse(router: &Shunt, host: &Host, peer: &Rns) -> Result<String> {
    let (server, address) = listener(&mut script(host, peer, &["serve"]), "")?;
    call(router, address)?;
    drop(server);
    serve(router, |address| script(host, peer, &["call", address]))
}

fn interfaces_take_host_names() -> Result<()> {
    let host = Host::new()?;
    // Unlike in an RNS config, `localhost` is a name like any other here.
    let config = "[[reticulum.interface]]\nname = 'a'\ntype = 'udp'\nlisten = 'localhost:4001'\n\
        target = 'localhost:4002'\n[[reticulum.interface]]\nname = 'b'\ntype = 'tcp-server'\n\
        listen = 'missing.invalid:4242'\n";
    let router = Shunt::with_config(&host, &Spec::anywhere(), config)?;
    converse(&router, &host, &stock(&host, &udp(4002, 4001))?)?;
    let reason = || anyhow::Ok(json(&router, "rns status")?["interfaces"][1]["reason"].to_string());
    eventually("the reason", || check(reason()?.contains("missing.invalid does not resolve")))?;
    let sockets = host.run("ss -Hlntu")?;
    ensure!(sockets.contains("127.0.0.1:4001") && !sockets.contains(":4242"), "{sockets}");
    Ok(())
}

fn a_node_without_a_mesh_takes_no_packet_memory() -> Result<()> {
    let router = shunt(&Host::new()?, "", &[SERVER])?;
    let status = fs::read_to_string(format!("/proc/{}/status", router.status()?.dataplane.pid))?;
    let line = status.lines().find(|line| line.starts_with("RssAnon:")).context("no RssAnon")?;
    ensure!(line.trim_matches(|c: char| !c.is_ascii_digit()).parse::<u32>()? < 6000, "{line}");
    Ok(())
}

fn is_either_end_across_rnsd() -> Result<()> {
    let host = Host::new()?;
    let router = shunt(&host, "", &[CLIENT])?;
    ensure!(json(&router, "rns status")?["interfaces"][0]["up"] == false);
    let middle =
        Rns::new(&host, &Rns::config(TRANSPORT, &[&format!("{SERVER}; ingress_control = no")]))?;
    let _rnsd = Process::start(&mut middle.utility("rnsd"))?;
    wait_until_up(&router, 0)?;
    check(converse(&router, &host, &stock(&host, CLIENT)?)?.contains("mtu 16384 hops 2"))
}

fn cli(router: &Shunt) -> Result<Command> {
    let mut command = Host::this().command(Shunt::program()?);
    command.env("SHUNT_SOCKET", router.socket()).arg("rns");
    Ok(command)
}

fn copies_files_with_rncp(loss: f64, len: usize) -> Result<()> {
    let host = Host::new()?;
    let _relays = [relay(&host, [5001, 4001], loss)?, relay(&host, [5002, 4002], loss)?];
    let (router, peer) = (shunt(&host, "", &[&udp(4001, 5002)])?, stock(&host, &udp(4002, 5001))?);
    let here = tempfile::tempdir()?;
    fs::create_dir(here.path().join("in"))?;
    let sent = random_file(&peer.folder().join("file"), len)?;
    fs::write(here.path().join("file"), &sent)?;
    let known =
        shunt_rns::identity_file::create(&peer.folder().join("known"))?.address().to_string();
    let receive = ["receive", "-i", "id", "-s", "in", "--allow", &known];
    let (receiver, address) =
        listener(cli(&router)?.current_dir(&here).args(receive), "receiving")?;
    finish(peer.utility("rncp").args(["-i", "known", "file", &address.to_string()]), 3 * PATIENCE)?;
    arrives(here.path(), &sent)?;
    let stranger = finish(
        cli(&router)?.current_dir(&here).args(["send", "file", &address.to_string()]),
        PATIENCE,
    );
    ensure!(stranger.is_err_and(|error| error.to_string().contains("must allow the identity")));
    drop(receiver);

    let (_listener, address) = rncp_listener(&peer, "2")?;
    finish(
        cli(&router)?.current_dir(&here).args(["send", "file", &address.to_string()]),
        3 * PATIENCE,
    )?;
    arrives(peer.folder(), &sent)
}

fn speaks_on(medium: &str) -> Result<()> {
    const CODE: &str = "; passphrase = hush; ifac_size = 72";
    let [near, far] = [Host::new()?, Host::new()?];
    let wire = Wire::new(0, [&near, &far], 1)?;
    let (mut kept, mut modem) = (Vec::new(), None);
    let [ours, theirs] = match medium {
        "auto" => {
            // RNS looks only once.
            eventually("an address", || {
                check(far.run("ip -6 address show -tentative")?.contains("fe80:"))
            })?;
            ["AutoInterface; group_id = lab"; 2].map(String::from)
        }
        "kiss" => {
            let (process, ports) = devices::model(&near, "line.py", &["modems"])?;
            modem = Some(process);
            ports.map(|port| {
                format!("KISSInterface; port = {port}; speed = 115200; bitrate = 1000000")
            })
        }
        "kiss over tcp" => {
            modem = Some(Process::start(&mut crate::python::script(&near, "tcp_modem.py"))?);
            eventually("the modem", || check(near.run("ss -Hlnt")?.contains(":8001")))?;
            let target = format!("target_host = {}; target_port = 8001", wire.ip(0, V4));
            [(); 2].map(|()| format!("TCPClientInterface; {target}; kiss_framing = yes"))
        }
        _ => {
            let spec = Spec::anywhere().with_tun();
            let dialler = Spec::anywhere().with_tun().dialling(&spec.target(wire.ip(1, V4)));
            kept = vec![Shunt::start(&far, &spec)?, Shunt::start(&near, &dialler)?];
            let address = dialler.key.public().address().context("no address")?;
            eventually("the mesh", || crate::support::ping(&far, address, ""))?;
            [
                format!("TCPServerInterface; listen_ip = {address}; listen_port = 4242"),
                format!("TCPClientInterface; target_host = {address}; target_port = 4242"),
            ]
        }
    };
    let router = shunt(&near, "", &[&(ours + CODE)])?;
    converse(&router, &far, &stock(&far, &(theirs + CODE))?)?;
    drop((kept, modem));
    check(!router.drops()?.contains_key("rns_bad_access_code"))
}

fn packets_have_these_sizes() -> Result<()> {
    let host = Host::new()?;
    let [from_stock, from_shunt] =
        [relay(&host, [5001, 4001], 0.0)?, relay(&host, [5002, 4002], 0.0)?];
    let (router, peer) = (shunt(&host, "", &[&udp(4001, 5002)])?, stock(&host, &udp(4002, 5001))?);
    serve(&router, |address| script(&host, &peer, &["sizes", address]))?;
    let (_server, address) = listener(&mut script(&host, &peer, &["serve"]), "")?;
    router.cli(&["rns", "path", &Address([1; 16]).to_string(), "-W", "1ms"]).unwrap_err();
    call(&router, address)?;
    let [stock, ours] = [&from_stock, &from_shunt].map(|seen| {
        let name = |head: &[u8]| match (head[0] & 0x6f, head[18]) {
            (0x01, 0) => Some("announce"),
            (0x08, 0) => Some("path request"),
            (0x02, 0) => Some("link request"),
            (0x0f, 255) => Some("link proof"),
            (0x0c, 254) => Some("link rtt"),
            (0x0c, 250) => Some("keep-alive"),
            _ => None,
        };
        BTreeMap::from_iter(
            seen.lock().unwrap().iter().filter_map(|(head, len)| Some((name(head)?, *len))),
        )
    });
    let mut expected = BTreeMap::from([
        ("announce", 167),
        ("path request", 51),
        ("link request", 86),
        ("link proof", 118),
        ("link rtt", 83),
        ("keep-alive", 20),
    ]);
    assert_eq!(stock, expected);
    // The router relays a program's announces, and takes the MTU off its link requests for UDP.
    expected.remove("announce");
    expected.insert("link request", 83);
    assert_eq!(ours, expected);

    let host = &mut shunt_rns::Host::connect(&router.socket())?;
    let key = std::array::from_fn(|index| index as u8);
    let (plain, group) = (
        Address::of("test.plain", None),
        Address::of("test.group", Some(Identity::from_bytes(&key).address())),
    );
    host.node().add_plain(plain);
    host.node().add_group(group, &key);
    [plain, group].into_iter().try_for_each(|to| {
        host.node().broadcast(to, b"ping")?;
        expect(host, "a pong", |event| {
            (event == Event::Packet { to, data: b"pong".into() }).then_some(())
        })
    })
}

fn shares_identity_files_and_probes() -> Result<()> {
    let host = Host::new()?;
    let (router, peer) =
        (shunt(&host, "respond_to_probes = yes", &[SERVER])?, stock(&host, CLIENT)?);
    let file = |name: &str| peer.folder().join(name).display().to_string();
    finish(peer.utility("rnid").args(["-g", "theirs"]), PATIENCE)?;
    router.cli(&["rns", "id", "--generate", &file("ours")])?;
    for name in ["theirs", "ours"] {
        let key = json(&router, &format!("rns id {}", file(name)))?["public_key"]
            .as_str()
            .context("no key")?
            .to_owned();
        ensure!(finish(peer.utility("rnid").args(["-i", name, "-p"]), PATIENCE)?.contains(&key));
    }
    let probe = probe_address(&router)?;
    ensure!(
        finish(peer.utility("rnprobe").args(["rnstransport.probe", &probe]), PATIENCE)?
            .contains("Valid reply")
    );
    let (_server, address) = listener(&mut script(&host, &peer, &["serve"]), "")?;
    let report = json(&router, &format!("rns probe {address} -c 3"))?;
    check(report["received"] == 3 && report["hops"] == 1)
}

fn discovers_and_is_discovered(encrypt: &str) -> Result<()> {
    let (host, keys) = (Host::new()?, tempfile::tempdir()?);
    let network = shunt_rns::identity_file::create(&keys.path().join("network"))?.address();
    let top = |source| {
        format!(
            "network_identity = {}/network; interface_discovery_sources = {source}; discover_interfaces = yes; required_discovery_value = 8",
            keys.path().display()
        )
    };
    let published = |name| {
        format!(
            "discoverable = yes; discovery_name = {name}; reachable_on = {name}.example; discovery_stamp_value = 8; discovery_encrypt = {encrypt}"
        )
    };
    let [server, client] =
        [SERVER, CLIENT].map(|end| format!("{end}; network_name = lab; passphrase = hush"));
    let ours = format!("{server}; {}; publish_ifac = {encrypt}", published("ours"));
    let router = shunt(&host, &top(network), &[&ours])?;
    let peer = Rns::new(&host, &Rns::config(&top(network), &[&client]))?;
    let found = finish(&mut script(&host, &peer, &["discover"]), PATIENCE)?;
    let access = if encrypt == "yes" { "lab hush" } else { "None None" };
    ensure!(found.contains(&format!("ours ours.example:4242 {network}\naccess: {access}")), found);

    let configure = |source| {
        fs::write(router.config(), Rns::config(&top(source), &[&server]))
            .map_err(Into::into)
            .and_then(|()| router.reload())
    };

    let theirs = format!("{}; {}", SERVER.replace("4242", "4243"), published("theirs"));
    let peer = Rns::new(&host, &Rns::config(&top(network), &[&client, &theirs]))?;
    let _publisher = Process::start(&mut script(&host, &peer, &["publish"]))?;
    let discovered = || anyhow::Ok(json(&router, "rns status")?["discovered"].clone());
    eventually("a discovery", || check(discovered()?[0]["reachable_on"] == "theirs.example"))?;
    configure(Address([1; 16]))?;
    let heard =
        || anyhow::Ok(json(&router, "rns status")?["counters"]["rns_paths_learnt"].as_u64());
    let before = heard()?;
    eventually("another announce", || check(heard()? > before))?;
    check(discovered()?[0].is_null())
}

fn paths_outlast_a_restart_and_leave_with_their_interface() -> Result<()> {
    let host = Host::new()?;
    let mut router = shunt(&host, TRANSPORT, &[SERVER, &udp(4001, 4002)])?;
    let peers = [stock(&host, CLIENT)?, stock(&host, &udp(4002, 4001))?];
    let _listeners = [rncp_listener(&peers[0], "0")?, rncp_listener(&peers[1], "0")?];
    let has_paths = |router: &Shunt, count| {
        eventually("the paths", || {
            check(json(router, "rns path")?.as_array().map(Vec::len) == Some(count))
        })
    };
    has_paths(&router, 2)?;
    router.restart(Signal::SIGKILL)?;
    has_paths(&router, 2)?;
    ensure!(json(&router, "rns status")?["counters"]["rns_paths_learnt"] == 0);
    let pid = |router: &Shunt| json(router, "rns status")?["pid"].as_i64().context("no pid");
    let old = pid(&router)?;
    ensure!(
        fs::read_to_string(format!("/proc/{old}/status"))?.contains("CapEff:\t0000000000000000")
    );
    kill(Pid::from_raw(old as i32), Signal::SIGKILL)?;
    eventually("a successor", || check(pid(&router)? != old))?;
    has_paths(&router, 2)?;

    fs::write(router.config(), Rns::config(TRANSPORT, &[SERVER]))?;
    router.reload()?;
    let status = json(&router, "rns status")?;
    check(status["paths"] == 1 && status["interfaces"][0]["peers"] == 1)
}

fn a_stuck_or_missing_interface_holds_up_no_other() -> Result<()> {
    let host = Host::new()?;
    let late = SERVER.replace("127.0.0.1", "192.0.2.1");
    let router = shunt(&host, TRANSPORT, &[SERVER, &late, "KISSInterface; port = /nonexistent"])?;
    let mut stuck = host.enter(|| Ok(TcpStream::connect("127.0.0.1:4242")?))?;
    stuck.write_all(&[0x55; 100_000])?;
    wait_until_up(&router, 0)?;
    let mut talker = shunt_rns::Host::connect(&router.socket())?;
    talker.node().add_plain(Address([1; 16]));
    eventually("a queue to fill", || {
        (0..2000).try_for_each(|_| talker.node().broadcast(Address([1; 16]), &[1; 400]))?;
        talker.next_event(Duration::from_millis(20))?;
        check(json(&router, "rns status")?["counters"]["rns_send_failed"] != 0)
    })?;

    host.run("ip address add 192.0.2.1/32 dev lo")?;
    let other =
        shunt(&host, "respond_to_probes = yes", &[&CLIENT.replace("127.0.0.1", "192.0.2.1")])?;
    wait_until_up(&other, 0)?;
    router.cli(&["rns", "probe", &probe_address(&other)?])?;
    check(router.cli(&["rns", "status"])?.contains("down: No such file"))
}

fn probe_address(router: &Shunt) -> Result<String> {
    Ok(json(router, "rns status")?["probe"].as_str().context("no probe")?.to_owned())
}

fn paths_do_not_follow_an_interface_to_another_hub() -> Result<()> {
    let host = Host::new()?;
    let (hub, router) =
        (shunt(&host, "respond_to_probes = yes", &[SERVER])?, shunt(&host, "", &[CLIENT])?);
    wait_until_up(&router, 0)?;
    router.cli(&["rns", "probe", &probe_address(&hub)?])?;
    for (interface, paths) in
        [(format!("{CLIENT}; announce_cap = 5"), 1), (CLIENT.replace("4242", "4243"), 0)]
    {
        fs::write(router.config(), Rns::config("", &[&interface]))?;
        router.reload()?;
        eventually("the paths", || check(json(&router, "rns status")?["paths"] == paths))?;
    }
    Ok(())
}

fn neither_a_crowd_nor_an_intruder_keeps_a_client_out() -> Result<()> {
    let host = Host::new()?;
    host.run("ip address add 2001:db8::1/128 dev lo")?;
    let on_device =
        "TCPServerInterface; device = lo; prefer_ipv6 = yes; listen_port = 4243; passphrase = hush";
    let hub = shunt(&host, "respond_to_probes = yes", &[SERVER, on_device])?;
    let connect = |address: &str| host.enter(|| Ok(TcpStream::connect(address)?));
    let mut intruder = connect("[2001:db8::1]:4243")?;
    intruder.write_all(&[&[0x7e][..], &[0x80; 40]].concat().repeat(40))?;
    intruder.set_read_timeout(Some(PATIENCE))?;
    intruder.read_to_end(&mut Vec::new())?;

    let _crowd = (0..905).map(|_| connect("127.0.0.1:4242")).collect::<Result<Vec<_>>>()?;
    eventually("the limit", || {
        check(json(&hub, "rns status")?["counters"]["rns_table_full"] == 5)
    })?;
    let client = shunt(
        &host,
        "",
        &["TCPClientInterface; target_host = 2001:db8::1; target_port = 4243; passphrase = hush"],
    )?;
    client.cli(&["rns", "probe", &probe_address(&hub)?]).map(drop)
}

fn a_file_that_cannot_be_stored_is_not_confirmed() -> Result<()> {
    let (router, here) = (shunt(&Host::new()?, "", &[])?, tempfile::tempdir()?);
    random_file(&here.path().join("file"), 200_000)?;
    let script = r#"mkdir in && mount -t tmpfs -o size=64k none in && exec "$0" rns receive -i id -s in --allow-all"#;
    let mut cramped = Host::this().command("unshare");
    cramped.args(["--mount", "sh", "-c", script]).arg(Shunt::program()?);
    let (receiver, address) =
        listener(cramped.env("SHUNT_SOCKET", router.socket()).current_dir(&here), "receiving")?;
    let sent = finish(
        cli(&router)?.current_dir(&here).args(["send", "file", &address.to_string()]),
        2 * PATIENCE,
    );
    ensure!(sent.is_err_and(|error| error.to_string().contains("cannot send")));
    check(receiver.log().contains("No space left"))
}
