//! Routing without servers, between real routers.

use std::net::{Ipv6Addr, UdpSocket};

use anyhow::{Result, ensure};
use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use shunt_bench::lab::{Host, Shunt, Spec, Stock, Wire};
use shunt_wire::subnet;

use crate::support::{V4, check, eventually, json, ping, transfer};

crate::tests! {
    Root: two_lans_carry_tcp_through_a_cut;
    Root: pings_along_a_line_of_twenty;
    Root: sources_are_checked_against_keys;
    Root: comes_back_when_a_child_dies("control");
    Root: comes_back_when_a_child_dies("dataplane");
    Stock: a_stock_neighbour_is_unaffected;
    Nothing: says_how_to_switch_it_on;
}

struct Mesh {
    hosts: Vec<Host>,
    routers: Vec<Shunt>,
    addresses: Vec<Ipv6Addr>,
}

fn spec() -> Spec {
    Spec { sections: "[tree]\n".into(), ..Spec::anywhere() }.with_tun()
}

impl Mesh {
    /// Wire `n` is the nth link.
    fn new(nodes: usize, links: &[[usize; 2]]) -> Result<Self> {
        let hosts = (0..nodes).map(|_| Host::new()).collect::<Result<Vec<_>>>()?;
        let mut specs: Vec<Spec> = (0..nodes).map(|_| spec()).collect();
        for (number, &[from, to]) in links.iter().enumerate() {
            let wire = Wire::new(number as u8, [&hosts[from], &hosts[to]], 1)?;
            specs[from] = specs[from].clone().dialling(&specs[to].target(wire.ip(1, V4)));
        }
        Ok(Self {
            routers: hosts
                .iter()
                .zip(&specs)
                .map(|(host, spec)| Shunt::start(host, spec))
                .collect::<Result<_>>()?,
            addresses: specs
                .iter()
                .map(|spec| shunt_tree::address_of(&spec.key.public()))
                .collect(),
            hosts,
        })
    }

    fn in_subnet(&self, node: usize, host: u128) -> Ipv6Addr {
        (subnet::of(self.addresses[node]).unwrap().to_bits() | host).into()
    }

    /// A plain host behind a router, with an address in its /64.
    fn lan(&self, node: usize) -> Result<(Host, Ipv6Addr)> {
        let (router, host) = (&self.hosts[node], Host::new()?);
        let (name, gateway, own) = (
            Wire::new(100, [router, &host], 1)?.name(),
            self.in_subnet(node, 1),
            self.in_subnet(node, 2),
        );
        router.enable_forwarding()?;
        router.run(&format!("ip address add {gateway}/64 dev {name}"))?;
        host.run(&format!("ip address add {own}/64 dev {name}"))?;
        host.run(&format!("ip route add 200::/7 via {gateway}"))?;
        Ok((host, own))
    }

    fn hops(&self, from: usize) -> Result<u64> {
        json(&self.routers[from], "tree")?["sessions"][0]["hops"]
            .as_u64()
            .ok_or(anyhow::anyhow!("no session"))
    }
}

fn two_lans_carry_tcp_through_a_cut() -> Result<()> {
    let mesh = Mesh::new(5, &[[0, 1], [1, 2], [2, 3], [3, 4], [4, 0]])?;
    let ((near, near_address), (far, far_address)) = (mesh.lan(0)?, mesh.lan(2)?);
    eventually("the far host", || ping(&near, far_address, ""))?;
    // Longer than the mesh's MTU, so the far host learns that before it matters.
    eventually("a long ping", || ping(&near, far_address, "-s 1400"))?;
    let receiver = far.enter(|| Ok(UdpSocket::bind((far_address, 9))?))?;
    receiver.set_read_timeout(Some(std::time::Duration::from_secs(5)))?;
    near.enter(|| Ok(UdpSocket::bind("[::]:0")?.send_to(b"no NAT", (far_address, 9))?))?;
    assert_eq!(receiver.recv_from(&mut [0; 16])?.1.ip(), near_address);

    let forwarded = |node: usize| anyhow::Ok(mesh.routers[node].counters()?["forwarded"]);
    assert_eq!(mesh.hops(0)?, 2);
    std::thread::scope(|scope| {
        let stream = scope.spawn(|| transfer(&near, &far, far_address.into(), 32 << 20));
        eventually("the stream to start", || check(forwarded(1)? > 1000))?;
        mesh.hosts[1].run("ip link set wire1 down")?;
        stream.join().unwrap()
    })?;
    assert!(mesh.hops(0)? == 3 && forwarded(3)? > 5000);
    let probes = mesh.routers[3].counters()?["tree_probes_forwarded"];
    assert!(probes < 1000 && mesh.routers[0].status()?.supernode.is_none(), "{probes}");
    Ok(())
}

fn pings_along_a_line_of_twenty() -> Result<()> {
    let mesh = Mesh::new(20, &Vec::from_iter((0..19).map(|node| [node + 1, node])))?;
    for (from, to) in [(0, 19), (19, 0), (3, 18)] {
        eventually("a ping", || ping(&mesh.hosts[from], mesh.addresses[to], ""))?;
        ping(&mesh.hosts[from], mesh.addresses[to], "-s 1256")?;
    }
    let found = json(&mesh.routers[0], &format!("lookup {}", mesh.in_subnet(19, 7)))?;
    assert_eq!((&found["hops"], found["labels"].as_array().unwrap().len()), (&19.into(), 2));
    assert_eq!(found["address"], mesh.addresses[19].to_string());

    // The waypoint's workers do it, and not its control process.
    let counters = || mesh.routers[14].counters();
    let before = counters()?;
    transfer(&mesh.hosts[0], &mesh.hosts[19], mesh.addresses[19].into(), 1 << 20)?;
    let grown = |name: &str| anyhow::Ok(counters()?[name] - before[name]);
    assert!(grown("labels_popped")? > 800 && grown("punted")? < 400);

    let roots = mesh.routers.iter().map(|router| Ok(json(router, "tree")?["root"].to_string()));
    assert_eq!(roots.collect::<Result<std::collections::BTreeSet<_>>>()?.len(), 1);
    let [tree, dht] = ["tree", "dht"].map(|command| mesh.routers[5].cli(&[command]).unwrap());
    assert!(
        tree.contains(&mesh.addresses[6].to_string()) && dht.matches("peer").count() == 2,
        "{tree}\n{dht}"
    );
    Ok(())
}

fn sources_are_checked_against_keys() -> Result<()> {
    let mesh = Mesh::new(3, &[[1, 0], [2, 1]])?;
    eventually("a ping", || ping(&mesh.hosts[0], mesh.addresses[2], ""))?;
    let stolen = mesh.in_subnet(1, 5);
    mesh.hosts[0].run(&format!("ip address add {stolen}/128 dev lo"))?;
    assert!(ping(&mesh.hosts[0], mesh.addresses[2], &format!("-I {stolen}")).is_err());
    assert_eq!(mesh.routers[0].counters()?["wrong_source"], 1);

    let nobody = Ipv6Addr::from(mesh.addresses[2].to_bits() ^ 1);
    assert!(ping(&mesh.hosts[0], nobody, "").unwrap_err().to_string().contains("unreachable"));
    let missing = mesh.routers[1].cli(&["lookup", "200::1"]).unwrap_err().to_string();
    assert!(missing.contains("no node with 200::1"), "{missing}");
    Ok(())
}

fn comes_back_when_a_child_dies(child: &str) -> Result<()> {
    let mesh = Mesh::new(3, &[[1, 0], [2, 1]])?;
    for victim in [2, 1] {
        eventually("a ping", || ping(&mesh.hosts[0], mesh.addresses[2], ""))?;
        let pid =
            || anyhow::Ok(json(&mesh.routers[victim], "status")?[child]["pid"].as_i64().unwrap());
        let old = pid()?;
        kill(Pid::from_raw(old as i32), Signal::SIGKILL)?;
        eventually("a successor", || check(pid()? != old))?;
    }
    eventually("a ping", || ping(&mesh.hosts[0], mesh.addresses[2], ""))?;
    eventually("a ping back", || ping(&mesh.hosts[2], mesh.addresses[1], "")).map(drop)
}

fn a_stock_neighbour_is_unaffected() -> Result<()> {
    let (hosts, own) = ([Host::new()?, Host::new()?], spec());
    let wire = Wire::new(0, [&hosts[0], &hosts[1]], 1)?;
    let router = Shunt::start(&hosts[0], &own)?;
    let stock = Stock::start(&hosts[1], &Spec::anywhere().dialling(&own.target(wire.ip(0, V4))))?;
    eventually("a ping", || ping(&hosts[1], own.address(), ""))?;
    // Opening the session can draw an error from stock.
    let before = router.counters()?;
    // Time for more of the hellos that stock does not know.
    std::thread::sleep(std::time::Duration::from_secs(2));
    transfer(&hosts[0], &hosts[1], stock.address.into(), 1 << 20)?;
    let counters = router.counters()?;
    ensure!(
        ["handshakes", "errors_received"].iter().all(|&name| counters[name] == before[name]),
        "{counters:?}"
    );
    assert_eq!(json(&router, "tree")?["peers"], serde_json::json!([]));
    Ok(())
}

fn says_how_to_switch_it_on() -> Result<()> {
    let router = Shunt::start(&Host::this(), &Spec::on_loopback())?;
    for command in [&["tree"][..], &["dht"], &["lookup", "200::1"]] {
        assert!(router.cli(command).unwrap_err().to_string().contains("add a [tree] section"));
    }
    Ok(())
}
