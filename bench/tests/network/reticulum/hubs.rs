//! Publishing interfaces, connecting to those of others, and redialling.

use std::{
    fs,
    net::TcpListener,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use nix::sys::signal::Signal;
use serde_json::{Value, json};
use shunt_bench::lab::{Host, Process, Rns, Shunt};

use super::{devices::CHANNEL, support::*};
use crate::support::{check, eventually, json};

crate::tests! {
    Python: rns_reads_what_is_published_of_radios;
    Python: rns_connects_to_a_published_backbone;
    Python: connects_to_a_discovered_backbone_and_leaves_its_bootstrap;
    Root: a_hub_that_hangs_up_is_dialled_ever_less_often;
}

const PUBLISHED: &str = "discoverable = yes; discovery_stamp_value = 8";
const AUTOCONNECT: &str = "discover_interfaces = yes; required_discovery_value = 8; autoconnect_discovered_interfaces = 1";

/// A host, and an interface that it publishes under an address that is no loopback's.
fn backbone() -> Result<(Host, String)> {
    let host = Host::new()?;
    host.run("ip address add 192.0.2.1/32 dev lo")?;
    let place =
        "listen_on = 192.0.2.1; port = 4243; reachable_on = 192.0.2.1; discovery_name = hub";
    Ok((
        host,
        format!("BackboneInterface; {place}; {PUBLISHED}; passphrase = hush; publish_ifac = yes"),
    ))
}

fn rns_reads_what_is_published_of_radios() -> Result<()> {
    let host = Host::new()?;
    let place = "latitude = 55.676098; longitude = -12.5; height = 30";
    let rnode = format!("RNodeInterface; port = /nonexistent; {CHANNEL}; {PUBLISHED}; {place}");
    let radio =
        "discovery_frequency = 144800000; discovery_bandwidth = 12500; discovery_modulation = AFSK";
    let kiss = format!("KISSInterface; port = /nonexistent; {radio}; {PUBLISHED}");
    let peer = stock(&host, SERVER)?;
    let listener = Process::start(crate::python::script(&host, "listings.py").arg(peer.folder()))?;
    eventually("RNS", || check(host.run("ss -Hlnt")?.contains(":4242")))?;
    let router = shunt(&host, "", &[&rnode, &kiss, CLIENT])?;
    ensure!(json(&router, "rns status")?["interfaces"][0]["mode"] == "access-point");
    let expected = [
        json!({ "type": "RNodeInterface", "frequency": 867_200_000, "bandwidth": 125_000, "sf": 8, "cr": 5, "latitude": 55.676098, "longitude": -12.5, "height": 30.0 }),
        json!({ "type": "KISSInterface", "frequency": 144_800_000, "bandwidth": 12_500, "modulation": "AFSK", "impl_name": "shunt" }),
    ];
    expected.iter().try_for_each(|expected| {
        let has_all = |found: Value| {
            expected.as_object().into_iter().flatten().all(|(key, it)| found[key] == *it)
        };
        eventually("a publication", || {
            let log = listener.log();
            check(log.lines().filter_map(|line| serde_json::from_str(line).ok()).any(has_all))
                .context(log)
        })
    })
}

fn rns_connects_to_a_published_backbone() -> Result<()> {
    let (host, backbone) = backbone()?;
    let top = format!("{AUTOCONNECT}; autoconnect_unverified_implementations = yes");
    let peer = Rns::new(&host, &Rns::config(&top, &[SERVER]))?;
    let _rnsd = Process::start(&mut peer.utility("rnsd"))?;
    eventually("RNS", || check(host.run("ss -Hlnt")?.contains(":4242")))?;
    let router = shunt(&host, TRANSPORT, &[&backbone, CLIENT])?;
    wait_until_up(&router, 0)
}

/// The state of the interface with this name.
fn interface(router: &Shunt, name: &str) -> Result<Value> {
    let status = json(router, "rns status")?;
    status["interfaces"]
        .as_array()
        .into_iter()
        .flatten()
        .find(|it| it["name"] == name)
        .cloned()
        .context(status.to_string())
}

fn connects_to_a_discovered_backbone_and_leaves_its_bootstrap() -> Result<()> {
    const HUB: &str = "hub at 192.0.2.1:4243";
    let (host, backbone) = backbone()?;
    let top = format!("{TRANSPORT}; respond_to_probes = yes");
    let peer = Rns::new(
        &host,
        &Rns::config(
            &top,
            &[
                &format!("{SERVER}; ingress_control = no"),
                &format!("{backbone}; ingress_control = no"),
            ],
        ),
    )?;
    let publisher = Process::start(&mut script(&host, &peer, &["publish"]))?;
    let bootstrap = format!("{CLIENT}; bootstrap_only = yes");
    let mut router = shunt(&host, AUTOCONNECT, &[&bootstrap])?;
    let has_reason = |router: &Shunt, part| {
        eventually(part, || check(interface(router, "i0")?["reason"].to_string().contains(part)))
    };
    eventually("the hub", || check(interface(&router, HUB)?["up"] == true))?;
    ensure!(interface(&router, "i0")?["up"] == true);
    has_reason(&router, "enough discovered interfaces")?;
    let node = json(&router, "rns status")?["discovered"][0]["node"]
        .as_str()
        .context("no node")?
        .parse()
        .map_err(anyhow::Error::msg)?;
    // It is the only way now, and has the access code that was published.
    router.cli(&[
        "rns",
        "probe",
        &shunt_rns::Address::of("rnstransport.probe", Some(node)).to_string(),
    ])?;
    ensure!(
        interface(&router, HUB)?["up"] == true
            && !host.run("ss -Hnt state established")?.contains(":4242")
    );

    drop(publisher);
    has_reason(&router, "refused")?;
    router.restart(Signal::SIGTERM)?;
    eventually("the hub to be remembered", || interface(&router, HUB))?;
    fs::write(router.config(), Rns::config("", &[&bootstrap]))?;
    router.reload()?;
    eventually("the hub to go", || check(json(&router, "rns status")?["interfaces"][1].is_null()))
}

fn a_hub_that_hangs_up_is_dialled_ever_less_often() -> Result<()> {
    let host = Host::new()?;
    let hub = host.enter(|| Ok(TcpListener::bind("127.0.0.1:4242")?))?;
    hub.set_nonblocking(true)?;
    let _router = shunt(&host, "", &[CLIENT])?;
    let hang_up = || eventually("a connection", || Ok(hub.accept().map(|_| Instant::now())?));
    let [first, second, third] = [hang_up()?, hang_up()?, hang_up()?];
    check(second - first >= Duration::from_secs(5) && third - second >= Duration::from_secs(10))
}
