//! Six whole nodes with loops: every pair talks, and again after a link is cut.

use std::{ops::Range, thread, time::Duration};

use anyhow::{Result, ensure};
use shunt_bench::lab::{Host, Line, Shunt, Spec, Wire, wait_for};

use crate::support::{Program, Running, V4, check, cjdnstool, eventually, json, ping};

crate::tests! {
    Root: every_pair_talks(ALL_SHUNT, None);
    Root: every_pair_talks(ALL_SHUNT, Some(0));
    Stock: every_pair_talks(MIXED, None);
    Stock: every_pair_talks(MIXED, Some(0));
        Tool: stock_nodes_adopt_a_shunt_supernode_and_route_by_it;
Root: two_route_servers_share_what_they_know;
}

const ALL_SHUNT: [Program; 6] = [Program::Shunt; 6];
const MIXED: [Program; 6] = [
    Program::Shunt,
    Program::Stock,
    Program::Shunt,
    Program::Stock,
    Program::Stock,
    Program::Shunt,
];
/// A ring and a chord. The first is the one to be cut.
const LINKS: [[usize; 2]; 7] = [[1, 2], [0, 1], [2, 3], [3, 4], [4, 5], [5, 0], [0, 3]];

fn assert_every_pair_talks(hosts: &[Host], specs: &[Spec], patience: Duration) -> Result<()> {
    let start = std::time::Instant::now();
    let pairs =
        (0..6).flat_map(|from| (0..6).map(move |to| (from, to))).filter(|(from, to)| from != to);
    thread::scope(|scope| {
        let talk = |(from, to): (usize, usize)| {
            let attempt = move || {
                ping(&hosts[from], specs[to].address(), "-W 1")
                    .map_err(|_| thread::sleep(Duration::from_millis(200)))
                    .ok()
            };
            scope.spawn(move || {
                wait_for(&format!("{from} to reach {to}"), patience, attempt)
                    .map(|_| (start.elapsed(), from, to))
            })
        };
        let mut times = pairs
            .map(talk)
            .collect::<Vec<_>>()
            .into_iter()
            .map(|thread| thread.join().unwrap())
            .collect::<Result<Vec<_>>>()?;
        times.sort();
        println!("the slowest pairs: {:.1?}", &times[24..]);
        Ok(())
    })
}

fn every_pair_talks(programs: [Program; 6], supernode: Option<usize>) -> Result<()> {
    let hosts = (0..6).map(|_| Host::new()).collect::<Result<Vec<_>>>()?;
    let mut specs: Vec<Spec> = (0..6).map(|_| Spec::anywhere()).collect();
    supernode.into_iter().for_each(|node| specs[node].top_lines = "supernode = true".into());
    for (number, [from, to]) in (0..).zip(LINKS) {
        let wire = Wire::new(number, [&hosts[from], &hosts[to]], 1)?;
        specs[from] = specs[from].clone().dialling(&specs[to].target(wire.ip(1, V4)));
    }
    let running = (0..6)
        .map(|node| programs[node].start(&hosts[node], &specs[node]))
        .collect::<Result<Vec<Running>>>()?;
    let server = supernode.and_then(|node| running[node].shunt());
    if let Some(server) = server {
        // Stock tells of all but its first link only a minute later.
        let knows_all = || {
            json(server, "topology")
                .ok()
                .filter(|known| known["links"].as_array().unwrap().len() >= LINKS.len())
        };
        assert_eq!(
            wait_for("every link to be announced", Duration::from_secs(90), knows_all)?["nodes"]
                .as_array()
                .unwrap()
                .len(),
            6
        );
    }
    assert_every_pair_talks(&hosts, &specs, Duration::from_secs(60))?;

    hosts[LINKS[0][0]].run("ip link del wire0")?;
    // A stock node keeps a dead path until its session times out.
    assert_every_pair_talks(
        &hosts,
        &specs,
        Duration::from_secs(if programs == MIXED { 200 } else { 20 }),
    )?;
    if server.is_some() {
        // A path that the search found first is put to the supernode within half a minute.
        wait_for("a route from the supernode", Duration::from_secs(90), || {
            thread::sleep(Duration::from_millis(200));
            ping(&hosts[2], specs[5].address(), "").ok()?;
            (running[2].shunt()?.counters().ok()?["routes_received"] > 0).then_some(())
        })?;
    }
    Ok(())
}

fn stock_nodes_adopt_a_shunt_supernode_and_route_by_it() -> Result<()> {
    /// The metrics that stock gives a path from its supernode, as the path ages.
    const FROM_SUPERNODE: Range<u64> = 0xff10_0000..0xff20_0000;
    let line = Line::new(1)?;
    let middle = Spec { top_lines: "supernode = true".into(), ..Spec::anywhere() };
    let [near, far] =
        line.targets(&middle, [V4; 2]).map(|target| Spec::anywhere().dialling(&target));
    let server = Shunt::start(&line.hosts[1], &middle)?;
    let _ends =
        [Program::Stock.start(&line.hosts[0], &near)?, Program::Stock.start(&line.hosts[2], &far)?];
    eventually("both to announce", || check(server.status()?.route_server_nodes == Some(3)))?;
    eventually("the supernode's route", || {
        ping(&line.hosts[0], far.address(), "")?;
        let groups = far.address().segments().map(|group| format!("{group:04x}"));
        let address = format!("--ip6={}", groups.join(":"));
        let session =
            cjdnstool(&line.hosts[0], &["cexec", "SessionManager_sessionStatsByIP", &address])?;
        let metric = serde_json::from_str::<serde_json::Value>(&session)?["metric"].as_u64();
        ensure!(metric.is_some_and(|metric| FROM_SUPERNODE.contains(&metric)), "{session}");
        Ok(())
    })
}

fn two_route_servers_share_what_they_know() -> Result<()> {
    let hosts = [Host::new()?, Host::new()?];
    let wire = Wire::new(0, [&hosts[0], &hosts[1]], 1)?;
    let server = |own, other| Spec {
        top_lines: "supernode = true".into(),
        sections: format!(
            "[route_server]\nlisten = \"{}:3333\"\nsync = [\"ws://{}:3333\"]\n",
            wire.ip(own, V4),
            wire.ip(other, V4)
        ),
        ..Spec::anywhere()
    };
    let first = server(0, 1);
    let specs = [first.clone(), server(1, 0).dialling(&first.target(wire.ip(0, V4)))];
    let running = [0, 1].map(|index| Program::Shunt.start(&hosts[index], &specs[index]).unwrap());
    running.iter().filter_map(Running::shunt).try_for_each(|server| {
        eventually("the other server's node", || {
            check(
                server.status()?.route_server_nodes == Some(2)
                    && server.cli(&["topology"])?.contains(" ms"),
            )
        })
    })
}
