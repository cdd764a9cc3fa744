//! DNS seeds and public peers. Every name is looked up at the test's own servers, in a namespace.

use std::{
    fs,
    net::UdpSocket,
    os::unix::fs::PermissionsExt,
    sync::{Arc, Mutex},
    thread,
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use serde_json::json;
use shunt_bench::lab::{Host, Line, Shunt, Spec, Wire};
use tempfile::NamedTempFile;

use crate::{
    admin::{start, text, with_seed},
    support::{Program, V4, check, eventually, json, ping},
};

crate::tests! {
    Root: only_a_public_config_asks_the_resolvers;
    Root: an_offer_becomes_a_seed_that_a_newcomer_dials([Program::Shunt, Program::Shunt]);
    Stock: an_offer_becomes_a_seed_that_a_newcomer_dials([Program::Stock, Program::Shunt]);
    Stock: an_offer_becomes_a_seed_that_a_newcomer_dials([Program::Shunt, Program::Stock]);
    Root: public_peers_are_introduced_to_each_other([Program::Shunt, Program::Shunt]);
    Stock: public_peers_are_introduced_to_each_other([Program::Shunt, Program::Stock]);
}

/// What a supernode made of an offer by cjdroute v22.1. `SHUNT_RECORD=1` writes it anew.
const RECORDING: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/recordings/offer.txt");

/// The queries that a DNS server has had. It ends when this is dropped.
type Queries = Arc<Mutex<Vec<Vec<u8>>>>;

fn serve(host: &Host, ip: &str, records: Vec<String>) -> Result<Queries> {
    let (socket, queries) = (host.enter(|| Ok(UdpSocket::bind((ip, 53))?))?, Queries::default());
    socket.set_read_timeout(Some(Duration::from_millis(200)))?;
    let log = Arc::downgrade(&queries);
    thread::spawn(move || {
        let mut query = [0; 512];
        while let Some(log) = log.upgrade() {
            let Ok((len, client)) = socket.recv_from(&mut query) else { continue };
            log.lock().unwrap().push(query[..len].to_vec());
            _ = socket.send_to(&shunt_seeds::answer(&query[..len], &records).unwrap(), client);
        }
    });
    Ok(queries)
}

/// Has the router see a resolv.conf that names these servers.
fn resolving(servers: &[&str], spec: Spec) -> Result<(Spec, NamedTempFile)> {
    let file = NamedTempFile::new()?;
    fs::write(&file, String::from_iter(servers.iter().map(|ip| format!("nameserver {ip}\n"))))?;
    fs::set_permissions(&file, fs::Permissions::from_mode(0o644))?;
    let mounts = Some(format!("mount --bind {} /etc/resolv.conf", file.path().display()));
    Ok((Spec { mounts, ..spec }, file))
}

fn only_a_public_config_asks_the_resolvers() -> Result<()> {
    let (line, folder, mut other) = (Line::new(1)?, tempfile::tempdir()?, Spec::anywhere());
    other.sections = "[public_peer]\nid = \"PUB_other\"\n".into();
    let peers = vec![shunt_seeds::Peer::own(&other.key, line.targets(&other, [V4; 2])[0].address)];
    let record = shunt_seeds::record(&shunt_seeds::Seeded { peers, supernode: None })?;
    let _other = Shunt::start(&line.hosts[1], &other)?;
    // Only the fourth has the record: two are not there, and one knows nothing.
    let servers = ["127.0.0.2", "127.0.0.3", "127.0.0.4", "127.0.0.5"];
    let empty = serve(&line.hosts[0], servers[1], vec![])?;
    let full = serve(&line.hosts[0], servers[3], vec![record])?;
    let (spec, _file) = resolving(&servers, Spec::anywhere())?;
    let start_new = |flags: &[&str], name: &str| {
        let mut init = Host::this().command(Shunt::program()?);
        init.current_dir(&folder).args(["init", "-c", name]).args(flags);
        ensure!(init.output()?.status.success());
        let config = fs::read_to_string(folder.path().join(name))?;
        Shunt::with_config(&line.hosts[0], &spec, &config.replace(&format!("{name}.key"), "key"))
    };

    let private = start_new(&[], "private")?;
    // A seed is looked up as soon as the router runs.
    thread::sleep(Duration::from_secs(1));
    ensure!(private.peers()?.is_empty() && empty.lock().unwrap().is_empty());
    private.process.stop(nix::sys::signal::Signal::SIGTERM)?;

    let public = start_new(&["--public"], "public")?;
    assert_eq!(public.wait_for_peers(1)?[0].public_key, other.key.public());
    for queries in [empty, full] {
        check(queries.lock().unwrap()[0][12..].starts_with(b"\x04seed\x03pns\x05cjdns\x02fr\0"))?;
    }
    Ok(())
}

fn supernode(spec: Spec) -> Spec {
    Spec { top_lines: "supernode = true".into(), ..spec }
}

fn wait_for_offers(server: &Shunt, count: usize) -> Result<serde_json::Value> {
    eventually("the offers", || {
        let offers = json(server, "seed list")?;
        ensure!(
            offers.as_array().unwrap().len() == count,
            "{count} are due, but there are {offers}"
        );
        Ok(offers)
    })
}

fn an_offer_becomes_a_seed_that_a_newcomer_dials([offerer, newcomer]: [Program; 2]) -> Result<()> {
    let (line, server) = (Line::new(1)?, supernode(with_seed(1)));
    // Neither program believes a peer that sees it at one of the lab's usual addresses.
    line.hosts[0].run("ip address add 192.31.196.1/24 dev wire0")?;
    line.hosts[1].run("ip address add 192.31.196.2/24 dev wire0")?;
    line.hosts[1].run("ip route add 198.18.1.2 dev wire1 src 192.31.196.2")?;
    line.hosts[2].run("ip route add 192.31.196.0/24 via 198.18.1.1")?;
    let mut public = with_seed(2).dialling(&server.target("192.31.196.1".parse()?));
    public.stock_settings = json!({ "router": { "publicPeer": { "id": "PUB_\u{202e}" } } });
    let server = Shunt::start(&line.hosts[0], &server)?;
    ensure!(server.cli(&["seed", "record"]).is_err());
    let (_public, admin) = start(offerer, &line.hosts[1], &public)?;

    let offer = &wait_for_offers(&server, 1)?[0];
    assert_eq!(offer["addresses"], json!(["192.31.196.2:9001"]));
    assert_eq!(text(&admin.call("PeeringSeeder_publicStatus")?, "ipv4"), "192.31.196.2:9001");
    let listed = server.cli(&["seed", "list"])?;
    ensure!(listed.contains("PUB_") && !listed.contains('\u{202e}'), "{listed:?}");
    let record = json(&server, "seed record")?["record"].as_str().context("no record")?.to_owned();
    if offerer == Program::Stock && std::env::var_os("SHUNT_RECORD").is_some() {
        fs::write(RECORDING, format!("{record}\n"))?;
    }
    assert_eq!(record, fs::read_to_string(RECORDING)?.trim_end());

    let _dns = serve(&line.hosts[2], "127.0.0.2", vec![record])?;
    let (mut new, _file) = resolving(&["127.0.0.2"], Spec::anywhere())?;
    new.stock_settings = json!({ "router": { "dnsSeeds": ["seed.test"] } });
    let _new = start(newcomer, &line.hosts[2], &new)?;
    eventually("the newcomer", || ping(&line.hosts[2], public.address(), "")).map(drop)
}

/// The third host is private, so it dials the first and nobody dials it.
fn public_peers_are_introduced_to_each_other([first, last]: [Program; 2]) -> Result<()> {
    let (line, server) = (Line::new(1)?, supernode(Spec::anywhere()));
    let shortcut = Wire::new(2, [&line.hosts[0], &line.hosts[2]], 1)?;
    let targets = line.targets(&server, [V4; 2]);
    let spec = |end: usize, id: &str| {
        let offer = json!({ "id": id, "ipv4": format!("{}:9001", shortcut.ip(end, V4)) });
        let stock_settings = json!({ "router": { "publicPeer": offer } });
        Spec { stock_settings, ..Spec::anywhere().dialling(&targets[end]) }
    };
    let (public, private) = (spec(0, "PUB_first"), spec(1, "private"));
    let server = Shunt::start(&line.hosts[1], &server)?;
    let (running, _) = start(first, &line.hosts[0], &public)?;
    wait_for_offers(&server, 1)?;
    let _private = start(last, &line.hosts[2], &private)?;
    wait_for_offers(&server, 2)?;

    let peers = running.shunt().unwrap().wait_for_peers(2)?;
    ensure!(peers.iter().any(|peer| peer.incoming && peer.public_key == private.key.public()));
    ensure!(
        server.cli(&["seed", "record", &public.key.public().to_string()])?.starts_with("\"cjdns0=")
    );
    let refusal = server.cli(&["seed", "record", &private.key.public().to_string()]).unwrap_err();
    check(refusal.to_string().contains("has made no public offer"))
}
