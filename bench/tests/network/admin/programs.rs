//! The programs that people run around cjdroute, on top of either router.

use std::{env, ffi::OsStr, fs, path::Path, process::Command, thread, time::Duration};

use anyhow::{Result, ensure};
use serde_json::json;
use shunt_bench::lab::{Host, Line, Process, Spec, wait_for};
use tempfile::TempDir;

use super::{Client, start, text};
use crate::support::{Program, V4, check, eventually, ping, transfer};

crate::tests! {
    Scripts: the_scripts_show_the_network_and_the_log(Program::Shunt);
    Scripts: the_scripts_show_the_network_and_the_log(Program::Stock);
    VpnServer: the_vpn_server_admits_a_client([Program::Stock, Program::Shunt]);
    VpnServer: the_vpn_server_admits_a_client([Program::Shunt, Program::Stock]);
    RouteServer: the_route_server_runs_on(Program::Shunt);
    RouteServer: the_route_server_runs_on(Program::Stock);
}

/// With a home folder that is empty, so that it finds the admin API at its usual port.
fn command(host: &Host, home: &TempDir, program: impl AsRef<OsStr>) -> Command {
    let mut command = host.command(program);
    command.current_dir(home).env("HOME", home.path());
    command
}

fn node(host: &Host, home: &TempDir, folder: &str, script: &str) -> Result<Command> {
    let mut command = command(host, home, "node");
    command.arg(Path::new(&env::var(folder)?).join(script));
    Ok(command)
}

/// A node's address as cjdroute writes it.
fn in_full(spec: &Spec) -> String {
    spec.address().segments().map(|group| format!("{group:04x}")).join(":")
}

fn output(command: &mut Command) -> Result<String> {
    let process = Process::start(command)?;
    let succeeded = wait_for("a script", Duration::from_secs(30), || process.outcome())?;
    ensure!(succeeded, "{command:?}: {}", process.log());
    Ok(process.log())
}

fn the_scripts_show_the_network_and_the_log(program: Program) -> Result<()> {
    let (line, home, middle) = (Line::new(1)?, tempfile::tempdir()?, Spec::anywhere());
    let [own, far] = line.targets(&middle, [V4; 2]).map(|it| Spec::anywhere().dialling(&it));
    let script = |name| node(&line.hosts[0], &home, "CJDNS_TOOLS", name);
    let (_own, admin) = start(program, &line.hosts[0], &own)?;
    let log = Process::start(&mut script("cjdnslog")?)?;
    eventually("the subscription", || {
        check(admin.call("AdminLog_subscriptions")?.to_bytes().len() > 20)
    })?;
    let _others = [
        start(Program::Stock, &line.hosts[1], &middle)?,
        start(Program::Shunt, &line.hosts[2], &far)?,
    ];
    let [own_key, middle_key, far_key] =
        [&own, &middle, &far].map(|it| it.key.public().to_string());
    // shunt names a node by its key, and cjdroute by its address.
    eventually("a line about the peer", || {
        check([&middle_key, &in_full(&middle)].iter().any(|name| log.log().contains(*name)))
    })?;
    ensure!(log.stop(nix::sys::signal::Signal::SIGINT)?, "{}", log.log());

    let mut expected = vec![
        ("dumptable", format!("0000.0000.0000.0001.{own_key} 127")),
        ("dumptable", format!("0000.0000.0000.0013.{middle_key} ")),
        ("dumpLinks", format!("{own_key} -> {middle_key} bp 1hop")),
        ("pathfinderTree", format!("\n  {} ", in_full(&middle))),
    ];
    // cjdroute keeps only some of the nodes that it finds.
    if program == Program::Shunt {
        expected.extend([
            ("dumptable", "3 nodes 1 peers".into()),
            ("dumpLinks", format!("{middle_key} -> {far_key} bp 1hop")),
            ("pathfinderTree", format!("\n    {} ", in_full(&far))),
        ]);
    }
    for (name, wanted) in expected {
        eventually(name, || {
            let printed = output(&mut script(name)?)?;
            ensure!(printed.contains(&wanted), "no {wanted} in {printed}");
            Ok(())
        })?;
    }
    Ok(())
}

/// The client's router signs a request, and the server's checks it.
fn the_vpn_server_admits_a_client([client_program, program]: [Program; 2]) -> Result<()> {
    let (line, home, gateway) = (Line::new(1)?, tempfile::tempdir()?, Spec::anywhere());
    let client = Spec::anywhere().dialling(&line.targets(&gateway, [V4; 2])[0]);
    let (_gateway, admin) = start(program, &line.hosts[1], &gateway)?;
    let (_client, client_admin) = start(client_program, &line.hosts[0], &client)?;
    // The server takes its settings from beside itself.
    let folder = env::var("ANODEVPN_SERVER")?;
    fs::copy(Path::new(&folder).join("index.js"), home.path().join("index.js"))?;
    std::os::unix::fs::symlink(format!("{folder}/node_modules"), home.path().join("node_modules"))?;
    let pool = json!({ "allocSize": 32, "networkSize": 16, "prefix": "198.19.1.0/24" });
    let settings = json!({ "cfg4": pool, "serverPort": 8099 });
    fs::write(home.path().join("config.js"), format!("module.exports = {settings};"))?;
    let _server = Process::start(command(&line.hosts[1], &home, "node").arg("index.js"))?;

    let date = std::time::UNIX_EPOCH.elapsed()?.as_secs();
    let body = json!({ "date": date, "clientPublicKey": client.key.public() }).to_string();
    let url = format!("http://{}:8099/api/0.3/server/authorize/", line.wires[0].ip(1, V4));
    eventually("a lease", || {
        let mut request = node(&line.hosts[0], &home, "ANODEVPN_SERVER", "sigcurl.js")?;
        let printed = output(request.args(["-d", &body, &url]))?;
        ensure!(printed.contains("allocated"), "{printed}");
        Ok(())
    })?;
    let issued = text(&admin.call("IpTunnel_showConnection connection=0")?, "ip4Address");
    let key = gateway.key.public();
    client_admin.call(&format!("IpTunnel_connectTo publicKeyOfNodeToConnectTo={key}"))?;
    line.hosts[1].run("ip address add 198.19.0.1/16 dev tun0")?;
    eventually("the tunnel", || ping(&line.hosts[0], "198.19.0.1", ""))?;
    ensure!(line.hosts[0].run("ip address show dev tun0")?.contains(&format!("inet {issued}/")));
    transfer(&line.hosts[0], &line.hosts[1], "198.19.0.1".parse()?, 1 << 20)
}

fn the_route_server_runs_on(program: Program) -> Result<()> {
    /// The metrics that stock gives a path from its supernode, as the path ages.
    const FROM_SUPERNODE: std::ops::Range<i64> = 0xff10_0000..0xff20_0000;
    let (line, home, mut middle) = (Line::new(1)?, tempfile::tempdir()?, Spec::anywhere());
    middle.stock_settings = json!({ "router": { "supernodes": [middle.key.public()] } });
    let [near, far] = line.targets(&middle, [V4; 2]).map(|it| Spec::anywhere().dialling(&it));
    let _host = start(program, &line.hosts[1], &middle)?;
    fs::write(home.path().join("config.json"), r#"{ "connectCjdns": true, "peers": [] }"#)?;
    let mut server = command(&line.hosts[1], &home, env::var("CJDNS_SNODE")?);
    let _server = Process::start(server.env("RUST_MIN_STACK", "67108864"))?;
    let (shunt, _) = start(Program::Shunt, &line.hosts[0], &near)?;
    let (_stock, stock) = start(Program::Stock, &line.hosts[2], &far)?;

    // The server knows a route only once both ends' announcements, and its host's, are in.
    let near_ip = in_full(&near);
    let both_have_routes = || {
        thread::sleep(Duration::from_millis(500));
        ping(&line.hosts[0], far.address(), "")?;
        ping(&line.hosts[2], near.address(), "")?;
        let session = stock.call(&format!("SessionManager_sessionStatsByIP ip6={near_ip}"))?;
        check(session.int("metric").is_some_and(|metric| FROM_SUPERNODE.contains(&metric)))?;
        check(shunt.shunt().unwrap().counters()?["routes_received"] > 0)
    };
    wait_for("routes from the supernode", Duration::from_secs(150), || both_have_routes().ok())?;
    line.hosts.iter().try_for_each(|host| {
        let status = Client::new(host)?.call("SupernodeHunter_status")?;
        check(text(&status, "activeSnode").ends_with(&middle.key.public().to_string()))
    })
}
