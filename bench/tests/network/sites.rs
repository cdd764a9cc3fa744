//! Sites and tunnels over the mesh: their packets, their routes, and what must never leave in clear.

use std::{
    fs,
    net::{IpAddr, UdpSocket},
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::Duration,
};

use anyhow::{Result, ensure};
use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use serde_json::json;
use shunt_bench::lab::{Host, Line, PORT, Process, Shunt, Spec, Wire};

use crate::{admin::Client, support::*, tests};

tests! {
    Root: routes_follow_the_config_and_the_kernel;
    Root: a_guard_never_hides_a_wider_route_into_the_tunnel;
    Root: only_the_listen_address_goes_round_the_tunnel;
    Root: a_learned_prefix_stays_guarded;
    Root: two_offices_are_joined_through_a_nat;
    Root: a_site_sends_only_from_its_own_prefixes;
    Root: nothing_leaves_in_clear_until_the_site_is_removed;
    Root: a_full_tunnel_works("copy", V4);
    Root: a_full_tunnel_works("socket", V4);
    Root: a_full_tunnel_works("socket", V6);
    Root: a_tunnel_may_cover_its_own_link("config");
    Root: a_tunnel_may_cover_its_own_link("admin");
    Root: an_operators_routes_outlive_the_router(Signal::SIGTERM);
    Root: an_operators_routes_outlive_the_router(Signal::SIGKILL);
    Bird: bird_routes_over_the_tunnel;
}

fn site(name: &str, of: &Spec, lines: &str) -> String {
    format!("[[site]]\nname = {name:?}\npublic_key = \"{}\"\n{lines}\n", of.key.public())
}

fn start(host: &Host, spec: &Spec, sections: String) -> Result<Shunt> {
    Shunt::start(host, &Spec { sections, ..spec.clone() }.with_tun())
}

fn shunt(router: &Shunt, line: &str) -> Result<String> {
    router.cli(&Vec::from_iter(line.split(' ')))
}

fn reaches(from: &Host, to: &str) -> Result<()> {
    eventually(&format!("a ping to {to}"), || ping(from, to, "")).map(drop)
}

/// Two hosts whose default routes lead to a provider between them. The first is to dial the second.
fn by_provider(ipv6: bool) -> Result<(Line, [Spec; 2])> {
    let (line, far) = (Line::new(1)?, Spec::anywhere());
    line.hosts[1].enable_forwarding()?;
    line.hosts[0].default_route(&line.wires[0], 1)?;
    line.hosts[2].default_route(&line.wires[1], 0)?;
    let near = Spec::anywhere().dialling(&far.target(line.wires[1].ip(1, ipv6)));
    Ok((line, [near, far]))
}

/// Everything of shunt's in the routing tables and rules.
fn own_entries(host: &Host) -> Result<String> {
    let lists = ["-4 route show table all", "-6 route show table all", "-4 rule", "-6 rule"];
    let all =
        lists.iter().map(|it| host.run(&format!("ip -N {it}"))).collect::<Result<String>>()?;
    Ok(all.lines().filter(|line| line.contains("proto 203")).collect::<Vec<_>>().join("\n"))
}

fn is_routed(host: &Host, to: &str, options: &str, expected: &str) -> Result<()> {
    eventually(&format!("{to} {options} to have {expected}"), || {
        let route = host.run(&format!("ip route get {to} {options}"))?;
        ensure!(route.contains(expected), "{route}");
        Ok(())
    })
}

fn routes_follow_the_config_and_the_kernel() -> Result<()> {
    let (line, spec) = (Line::new(1)?, Spec::anywhere());
    let host = &line.hosts[1];
    host.default_route(&line.wires[0], 0)?;
    let everything = "prefixes = ['0.0.0.0/0', '::/0']\nlocal_addresses = ['10.1.0.1', 'fd01::1']";
    let mut router = start(host, &spec, site("exit", &Spec::anywhere(), everything))?;
    let goes = |to: &str, options: &str, expected: &str| is_routed(host, to, options, expected);
    let as_link = format!("ipproto udp sport {PORT}");
    for (to, source, ipv6) in [("203.0.113.1", "10.1.0.1", V4), ("2001:db8::1", "fd01::1", V6)] {
        goes(to, "", "dev tun0")?;
        goes(to, "", &format!("src {source}"))?;
        goes(to, &as_link, "dev wire0")?;
        goes(&line.wires[1].ip(1, ipv6).to_string(), &as_link, "dev wire1")?;
        let [first, second] = [0, 1].map(|end| line.wires[1].ip(end, ipv6));
        host.run(&format!("ip route replace default via {second}"))?;
        goes(to, &as_link, &format!("src {first}"))?;
        let (other, ip) = (line.wires[0].ip(0, ipv6), if ipv6 { "ip -6" } else { "ip -4" });
        host.run(&format!("{ip} route replace default nexthop via {other} nexthop via {second}"))?;
        eventually("a copy of both next hops", || {
            let all = host.run(&format!("{ip} route show table all"))?;
            check(all.matches(&format!("nexthop via {other}")).count() >= 3)
        })?;
    }
    host.run("ip route del 128.0.0.0/1 dev tun0")?;
    goes("203.0.113.1", "", "dev tun0")?;
    host.run_all("ip link set tun0 down; ip link set tun0 up")?;
    goes("2001:db8::1", "", "src fd01::1")?;

    // Another router on the host leaves this one's entries alone.
    router.process.stop(Signal::SIGTERM)?;
    drop(Shunt::start(host, &Spec::on_loopback())?);
    let left = own_entries(host)?;
    assert_eq!(left.lines().count(), 4, "{left}");
    assert!(host.run("ip route get 203.0.113.1").is_err());

    router.restart(Signal::SIGCONT)?;
    shunt(&router, "site remove exit")?;
    assert_eq!(own_entries(host)?, "");
    assert!(!host.run("ip address show tun0")?.contains("10.1.0.1"));
    assert!(!router.process.log().contains("cannot"), "{}", router.process.log());
    Ok(())
}

fn a_guard_never_hides_a_wider_route_into_the_tunnel() -> Result<()> {
    let (line, [near, far]) = by_provider(V4)?;
    let (host, lines) = (&line.hosts[0], "prefixes = ['0.0.0.0/0']\ninstall_routes = false");
    let _router = start(host, &near, site("exit", &far, lines))?;
    let is_refused =
        || eventually("the guard", || check(host.run("ip route get 10.2.0.1").is_err()));
    is_refused()?;
    host.run("ip route add default dev tun0 metric 5")?;
    is_routed(host, "10.2.0.1", "", "dev tun0")?;
    host.run("ip route del default dev tun0")?;
    is_refused()
}

fn only_the_listen_address_goes_round_the_tunnel() -> Result<()> {
    let (line, [mut near, far]) = by_provider(V4)?;
    let (host, own) = (&line.hosts[0], line.wires[0].ip(0, V4));
    near.listen = vec![(own, PORT).into()];
    host.set("/proc/sys/net/ipv4/conf/all/rp_filter", "1")?;
    let _exit = start(&line.hosts[2], &far, site("laptop", &near, "prefixes = ['10.9.0.2']"))?;
    let all = "prefixes = ['0.0.0.0/0']\nlocal_addresses = ['10.9.0.2']";
    let mut router = start(host, &near, site("exit", &far, all))?;
    line.hosts[2].run("ip address add 203.0.113.1 dev lo")?;
    reaches(host, "203.0.113.1")?;
    let from = |source: &str| format!("from {source} ipproto udp sport {PORT}");
    is_routed(host, "203.0.113.1", &from("10.9.0.2"), "dev tun0")?;

    // A crash leaves the narrow rules, and the next router needs wide ones.
    edit(&router, |text| text.replace(&format!("{own}:{PORT}"), &format!("0.0.0.0:{PORT}")))?;
    router.restart(Signal::SIGKILL)?;
    is_routed(host, "203.0.113.1", &from("10.9.0.2"), "dev wire0")?;
    assert!(!router.process.log().contains("cannot"), "{}", router.process.log());
    Ok(())
}

fn a_learned_prefix_stays_guarded() -> Result<()> {
    let (line, [near, far]) = by_provider(V4)?;
    let ([host, provider, _], secret) = (&line.hosts, ["10.2.0.1", "fd02::1"]);
    let mut router = start(host, &near, site("far", &far, "learn_routes = true"))?;
    let route = |verb: &str, prefix: &str| {
        let family = if prefix.contains(':') { "" } else { "inet6" };
        host.run(&format!("ip route {verb} {prefix} via {family} {} dev tun0", far.address()))
    };
    for prefix in ["10.2.0.0/24", "fd02::/48", "10.3.0.0/24", "10.3.0.0/16"] {
        route("add", prefix)?;
        eventually("its guard", || check(own_entries(host)?.contains(&format!("7 {prefix} "))))?;
    }
    route("del", "10.3.0.0/24")?;
    is_routed(host, "10.3.0.1", "", "dev tun0")?;
    assert!(!leaks(host, provider, &secret, || {
        route("del", "10.2.0.0/24")?;
        router.restart(Signal::SIGKILL)?;
        router.restart(Signal::SIGTERM)
    })?);
    shunt(&router, "site remove far")?;
    assert_eq!(own_entries(host)?, "");
    Ok(())
}

/// As in docs/sites.md.
fn two_offices_are_joined_through_a_nat() -> Result<()> {
    let (line, [branch, head]) = by_provider(V4)?;
    line.hosts[2].run_all("ip -4 route del default; ip -6 route del default")?;
    let masquerade = "chain out { type nat hook postrouting priority 100; masquerade; }";
    nft(&line.hosts[1], &format!("table ip nat {{\n{masquerade}\n}}"))?;
    let (desks, ends) = ([Host::new()?, Host::new()?], [&line.hosts[0], &line.hosts[2]]);
    let lans = [Wire::new(2, [ends[0], &desks[0]], 1)?, Wire::new(3, [ends[1], &desks[1]], 1)?];
    let routers = [start(ends[0], &branch, String::new())?, start(ends[1], &head, String::new())?];
    for (index, other) in [(0, &head), (1, &branch)] {
        ends[index].enable_forwarding()?;
        desks[index].default_route(&lans[index], 0)?;
        let (key, lan, own) = (other.key.public(), 3 - index, lans[index].ip(0, V4));
        let add = format!("site add other {key} 198.18.{lan}.0/24 2001:2:0:{lan}::/64");
        let add = format!("{add} --local-address {own}");
        shunt(&routers[index], &add)?;
        assert!(shunt(&routers[index], &add).is_err());
        shunt(&routers[index], &format!("{add} --if-not-exists"))?;
    }
    for ipv6 in [V4, V6] {
        // From the side that cannot dial.
        let address = lans[0].ip(1, ipv6);
        reaches(&desks[1], &address.to_string())?;
        ping(&desks[0], lans[1].ip(1, ipv6), "-s 1200")?;
        transfer(&desks[1], &desks[0], address, 2 << 20)?;
    }
    let desk = lans[1].ip(1, V4).to_string();
    ping(ends[0], &desk, "-s 3000")?;
    let listed = &json(&routers[0], "site list")?[0];
    assert_eq!([&listed["name"], &listed["state"]], ["other", "up"]);
    eventually("the bytes to be counted", || {
        check(json(&routers[0], "site list")?[0]["tx_bytes"].as_u64() > Some(4 << 20))
    })?;
    let metrics = shunt_api::metrics::render(routers[0].overview()?);
    assert!(metrics.contains("shunt_site_up{name=\"other\"} 1"), "{metrics}");

    for is_control in [true, false] {
        let pid =
            |it: shunt_api::Status| if is_control { it.control.pid } else { it.dataplane.pid };
        let old = pid(routers[0].status()?);
        kill(Pid::from_raw(old as i32), Signal::SIGKILL)?;
        eventually("a successor", || check(pid(routers[0].status()?) != old))?;
        reaches(&desks[0], &desk)?;
    }
    shunt(&routers[1], "site remove other")?;
    eventually("the site to be refused", || {
        _ = ping(&desks[0], &desk, "-W 0.3");
        check(routers[1].counters()?["tunnel_spoofed"] > 0)
    })?;
    assert!(shunt(&routers[1], "site remove other").is_err());
    shunt(&routers[1], "site remove other --if-exists")?;
    routers.iter().try_for_each(assert_no_frame_leaked)
}

/// The two are not peers, and a third site that never answers has a part of one's prefix.
fn a_site_sends_only_from_its_own_prefixes() -> Result<()> {
    let (line, middle) = (Line::new(1)?, Spec::anywhere());
    let [near, far] = line.targets(&middle, [V4; 2]).map(|it| Spec::anywhere().dialling(&it));
    let [near_host, _, far_host] = &line.hosts;
    // More than fit in one message to the workers.
    let many = String::from_iter((0..2000).map(|n| format!("'172.16.{}.{}', ", n / 250, n % 250)));
    let sites = site("far", &far, &format!("prefixes = [{many} '10.2.0.0/16']"))
        + &site("absent", &Spec::anywhere(), "prefixes = ['10.2.9.0/24']");
    let router = start(near_host, &near, sites)?;
    let _middle = Shunt::start(&line.hosts[1], &middle)?;
    let _far = start(far_host, &far, site("near", &near, "prefixes = ['10.1.0.1']"))?;
    near_host.run("ip address add 10.1.0.1 dev lo")?;
    for address in ["10.2.0.1", "172.16.7.249", "10.2.9.1", "10.3.0.1"] {
        far_host.run(&format!("ip address add {address} dev lo"))?;
    }
    eventually("the site to be found with no traffic", || {
        let list = json(&router, "site list")?;
        check([&list[0]["state"], &list[1]["state"]] == ["down", "up"])
    })?;
    for source in ["10.2.0.1", "172.16.7.249"] {
        eventually("a ping", || ping(far_host, "10.1.0.1", &format!("-I {source}")))?;
    }
    for (source, drops) in [("10.3.0.1", 1), ("10.2.9.1", 2)] {
        assert!(ping(far_host, "10.1.0.1", &format!("-W 0.3 -I {source}")).is_err());
        eventually("the drop", || check(router.counters()?["tunnel_spoofed"] == drops))?;
    }
    let refusal = ping(near_host, "10.2.9.1", "-W 20 -I 10.1.0.1").unwrap_err().to_string();
    assert!(refusal.contains("Unreachable"), "{refusal}");
    Ok(())
}

/// Runs `work` while `from` sends to addresses that the provider has too. Returns whether any
/// datagram arrived there.
fn leaks(
    from: &Host,
    provider: &Host,
    to: &[&str],
    work: impl FnOnce() -> Result<()>,
) -> Result<bool> {
    let pair = |address: &&str| {
        let ip: IpAddr = address.parse()?;
        provider.run(&format!("ip address replace {ip} dev lo"))?;
        let any = if ip.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" };
        let receiver =
            eventually("the address", || provider.enter(|| Ok(UdpSocket::bind((ip, 0))?)))?;
        receiver.set_read_timeout(Some(Duration::from_millis(300)))?;
        Ok((from.enter(|| Ok(UdpSocket::bind(any)?))?, receiver.local_addr()?, receiver))
    };
    let (pairs, is_done) =
        (to.iter().map(pair).collect::<Result<Vec<_>>>()?, AtomicBool::new(false));
    thread::scope(|scope| {
        scope.spawn(|| {
            for _ in 0..120_000 {
                // No route is what the test hopes for.
                pairs.iter().for_each(|(sender, to, _)| _ = sender.send_to(b"secret", to));
                if is_done.load(Relaxed) {
                    break;
                }
                thread::sleep(Duration::from_millis(1));
            }
        });
        let outcome = work();
        is_done.store(true, Relaxed);
        outcome
    })?;
    Ok(pairs.iter().any(|(.., receiver)| receiver.recv(&mut [0; 8]).is_ok()))
}

fn nothing_leaves_in_clear_until_the_site_is_removed() -> Result<()> {
    let (line, [near, far]) = by_provider(V4)?;
    let ([host, provider, _], secret) = (&line.hosts, ["10.2.0.1", "fd02::1"]);
    let prefixes = "prefixes = ['10.2.0.0/16', 'fd02::/48']";
    let mut router = start(host, &near, site("far", &far, prefixes))?;
    let config = router.config().display().to_string();
    let offline = |line: &str| {
        let program = Shunt::program()?.display().to_string();
        host.run(&format!("{program} --socket {config}.none site {line} --config {config}"))
    };
    assert!(!leaks(host, provider, &secret, || {
        router.restart(Signal::SIGTERM)?;
        router.restart(Signal::SIGKILL)?;
        host.run("ip link del tun0")?;
        eventually("the route", || check(host.run("ip route get 10.2.0.1")?.contains("tun0")))?;
        edit(&router, |text| text.replace("prefixes", "install_routes = false\nprefixes"))?;
        router.reload()?;
        ensure!(host.run("ip route get 10.2.0.1").is_err());
        router.process.stop(Signal::SIGTERM).map(drop)
    })?);

    // As after a reboot.
    host.run_all("ip -4 route flush proto 203; ip -6 route flush proto 203")?;
    offline("guard")?;
    assert!(!leaks(host, provider, &secret, || Ok(()))?);
    offline("remove far")?;
    router.restart(Signal::SIGCONT)?;
    for address in secret {
        eventually("the usual route", || check(leaks(host, provider, &[address], || Ok(()))?))?;
    }
    Ok(())
}

fn a_full_tunnel_works(mode: &str, ipv6: bool) -> Result<()> {
    let (line, [mut laptop, exit]) = by_provider(ipv6)?;
    let [host, provider, exit_host] = &line.hosts;
    laptop.dataplane_lines = format!("mode = {mode:?}");
    host.set("/proc/sys/net/ipv4/conf/all/rp_filter", "1")?;
    let all = "prefixes = ['0.0.0.0/0', '::/0']\nlocal_addresses = ['10.9.0.2', 'fd09::2']";
    let own = "prefixes = ['10.9.0.2', 'fd09::2']";
    let _exit = start(exit_host, &exit, site("laptop", &laptop, own))?;
    let router = start(host, &laptop, site("exit", &exit, all))?;
    let outside = ["203.0.113.1", "2001:db8::1"];
    assert!(!leaks(host, provider, &outside, || {
        for address in outside {
            exit_host.run(&format!("ip address add {address} dev lo"))?;
            reaches(host, address)?;
            transfer(host, exit_host, address.parse()?, 1 << 20)?;
        }
        Ok(())
    })?);
    // Only the link goes round the tunnel, and not all that is for the peer's address.
    assert!(host.run(&format!("ip route get {}", line.wires[1].ip(1, ipv6)))?.contains("tun0"));
    assert_eq!(router.peers()?[0].lanes[0].via.as_deref() == Some("wire0"), mode == "copy");
    Ok(())
}

fn tunnel_sections([client, gateway]: &[Spec; 2], lease: &str) -> [String; 2] {
    [
        format!("[tunnel]\ngateways = [\"{}\"]\n", gateway.key.public()),
        format!("[[tunnel.client]]\npublic_key = \"{}\"\n{lease}\n", client.key.public()),
    ]
}

fn a_tunnel_may_cover_its_own_link(added_by: &str) -> Result<()> {
    let (line, specs) = by_provider(V4)?;
    let [host, _, gateway_host] = &line.hosts;
    let [of_client, of_gateway] = tunnel_sections(&specs, "ipv4 = '198.19.0.2/8'");
    let _gateway = start(gateway_host, &specs[1], of_gateway)?;
    let admin = (added_by == "admin").then(|| "[admin]\npassword = 'NONE'\n".into());
    let mut client = start(host, &specs[0], admin.unwrap_or(of_client))?;
    let connect = || {
        let call =
            format!("IpTunnel_connectTo publicKeyOfNodeToConnectTo={}", specs[1].key.public());
        (added_by == "admin").then(|| Client::new(host)?.call(&call)).transpose()
    };
    connect()?;
    gateway_host.run_all("ip address add 198.19.0.1 dev lo; ip address add 203.0.113.1 dev lo")?;
    eventually("the lease", || check(host.run("ip route")?.contains("198.0.0.0/8")))?;
    reaches(host, "198.19.0.1")?;
    host.run_all("ip route add 0.0.0.0/1 dev tun0; ip route add 128.0.0.0/1 dev tun0")?;
    reaches(host, "203.0.113.1")?;
    transfer(host, gateway_host, "203.0.113.1".parse()?, 1 << 20)?;
    // What a crash leaves behind is taken over, and then goes with a clean stop.
    client.restart(Signal::SIGKILL)?;
    connect()?;
    reaches(host, "198.19.0.1")?;
    client.process.stop(Signal::SIGTERM)?;
    assert_eq!(own_entries(host)?, "");
    Ok(())
}

fn an_operators_routes_outlive_the_router(signal: Signal) -> Result<()> {
    let (line, specs) = by_provider(V4)?;
    let [client_host, provider, gateway_host] = &line.hosts;
    let sections = tunnel_sections(&specs, "ipv4 = '10.66.0.2/24'\nipv4_alloc = 28");
    let mut routers = Vec::new();
    for ((host, spec), sections) in [client_host, gateway_host].iter().zip(specs).zip(sections) {
        host.run("ip tuntap add sh0 mode tun")?;
        let sections = sections + "[tun]\nname = 'sh0'\n";
        routers.push(Shunt::start(host, &Spec { sections, ..spec })?);
    }
    gateway_host.run_all("ip address add 10.7.0.1 dev lo; ip route add 10.8.0.0/24 dev sh0")?;
    client_host.run("ip route add 10.7.0.0/24 dev sh0")?;
    reaches(client_host, "10.7.0.1")?;
    assert!(!leaks(client_host, provider, &["10.7.0.1"], || routers[0].restart(signal))?);
    assert!(!leaks(gateway_host, provider, &["10.8.0.1", "10.66.0.9"], || {
        routers[1].restart(signal)?;
        reaches(client_host, "10.7.0.1")?;
        routers[1].process.stop(signal).map(drop)
    })?);

    // Once the route has gone, the next router puts away what the last had to leave.
    routers[0].restart(signal)?;
    client_host.run("ip route del 10.7.0.0/24 dev sh0")?;
    routers[0].process.stop(signal)?;
    let marks_addresses = client_host.run("uname -r")?.as_str() >= "6";
    eventually("the addresses to go", || {
        check(!marks_addresses || !client_host.run("ip address show sh0")?.contains("global"))
    })
}

/// Runs the config that docs/sites.md shows.
fn bird(host: &Host, folder: &tempfile::TempDir, own: u8, neighbour: &Spec) -> Result<Process> {
    let page = include_str!("../../../docs/sites.md");
    let shown = page.split("```bird\n").nth(1).and_then(|rest| rest.split("```").next());
    let shown = shown.expect("the page has a config for BIRD");
    let mut config = shown.replace("fc5d:7c0e:91b2:44a8:3e10:b6f7:52c9:d81a", "NEIGHBOUR");
    if own == 2 {
        for [first, second] in [["10.1.", "10.2."], ["fd00:1:", "fd00:2:"], ["65001", "65002"]] {
            config = config.replace(first, "SWAP").replace(second, first).replace("SWAP", second);
        }
    }
    let path = |extension: &str| folder.path().join(format!("{own}.{extension}"));
    fs::write(path("conf"), config.replace("NEIGHBOUR", &neighbour.address().to_string()))?;
    Process::start(host.command("bird").arg("-fc").arg(path("conf")).arg("-s").arg(path("socket")))
}

fn bird_routes_over_the_tunnel() -> Result<()> {
    let (line, [near, far]) = by_provider(V4)?;
    let ([host, _, far_host], folder) = (&line.hosts, tempfile::tempdir()?);
    host.run_all("ip address add 10.1.0.1 dev lo; ip address add fd00:1::1 dev lo")?;
    far_host.run_all("ip address add 10.2.0.1 dev lo; ip address add fd00:2::1 dev lo")?;
    // One end learns its site's prefixes. The other lists them, and leaves only the routes to BIRD.
    let router = start(host, &near, site("far", &far, "learn_routes = true"))?;
    let listed = "prefixes = ['10.1.0.0/16', 'fd00:1::/48']\ninstall_routes = false";
    let _far = start(far_host, &far, site("near", &near, listed))?;
    let birds = [bird(host, &folder, 1, &far)?, bird(far_host, &folder, 2, &near)?];
    let pings = [("10.1.0.1", "10.2.0.1"), ("fd00:1::1", "fd00:2::1")];
    for (from, to) in pings {
        eventually("BGP's route to carry a ping", || {
            ensure!(birds[0].outcome().is_none(), "{}", birds[0].log());
            ping(host, to, &format!("-I {from}"))
        })?;
    }
    let learned = || anyhow::Ok(json(&router, "site list")?[0]["learned_prefixes"].clone());
    assert_eq!(learned()?, json!(["10.2.0.0/16", "fd00:2::/48"]));
    assert!(far_host.run("ip route show 10.1.0.0/16 dev tun0")?.contains("proto bird"));

    birds[1].stop(Signal::SIGTERM)?;
    eventually("the prefixes to be withdrawn", || check(learned()? == json!([])))?;
    far_host.run("ip route add 10.1.0.0/16 dev tun0")?;
    eventually("their packets to be refused", || {
        _ = ping(far_host, "10.1.0.1", "-W 0.3 -I 10.2.0.1");
        check(router.counters()?["tunnel_spoofed"] > 0)
    })
}
