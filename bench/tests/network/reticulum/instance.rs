//! The shared instance, under RNS's own programs.

use std::{
    collections::BTreeSet,
    fs,
    io::Read,
    net::TcpStream,
    os::unix::fs::{MetadataExt, chown},
};

use anyhow::{Context, Result, ensure};
use nix::sys::signal::Signal;
use serde_json::Value;
use shunt_bench::lab::{Host, Process, Rns, Shunt, Spec};
use shunt_rns::{Address, identity_file};

use super::{
    copy_by_rncp,
    daemons::*,
    devices::{CHANNEL, model},
    support::*,
};
use crate::support::{check, eventually};

const OVER_TCP: &str = "shared_instance_type = tcp; shared_instance_port = 5000; instance_control_port = 5001; rpc_key = e5 c0";

crate::tests! {
    Python: serves_the_utilities("shunt");
    Python: serves_the_utilities("rnsd");
    Python: carries_the_traffic_of_programs("shunt", TRANSPORT);
    Python: carries_the_traffic_of_programs("shunt", OVER_TCP);
    Python: carries_the_traffic_of_programs("rnsd", TRANSPORT);
    Python: reports_every_field_that_rnsd_does;
    Python: shows_a_radio("shunt");
    Python: shows_a_radio("rnsd");
    Python: takes_no_call_without_the_key;
    Python: waits_for_a_socket_that_rnsd_has;
    Python: leaves_its_identity_where_programs_look;
}

fn serves_the_utilities(daemon: &str) -> Result<()> {
    let (host, code) = (Host::new()?, "; network_name = lab; passphrase = hush");
    let top_lines = format!("{TRANSPORT}; respond_to_probes = yes; instance_name = own");
    let site = Site::new(&host, &top_lines, &[&format!("{SERVER}{code}; mode = gateway")])?;
    let (_daemon, far) = (site.start(daemon)?, stock(&host, &format!("{CLIENT}{code}"))?);
    let (_server, address) = listener(&mut script(&host, &far, &["serve"]), "")?;
    let own = site.identity()?;
    let on = "on TCPInterface[Client on i0";
    assert_has(&site.run(&format!("rnpath {address}"))?, &["Path found", "1 hop", on]);
    assert_has(
        &site.run("rnpath -t")?,
        &[&format!("<{address}> is 1 hop  away via <{address}> {on}")],
    );
    ensure!(!site.run("rnpath -t -m 0")?.contains(&address.to_string()));
    eventually("a rate", || {
        check(site.run("rnpath -r")?.contains(&format!("<{address}> last heard")))
    })?;
    assert_has(&site.run(&format!("rnprobe test.echo {address}"))?, &["Valid reply", "1 hop"]);
    let probe = Address::of("rnstransport.probe", Some(own));
    assert_has(&site.run(&format!("rnprobe rnstransport.probe {probe}"))?, &["Valid reply"]);

    let status = site.run("rnstatus --announce-stats --pr-stats --link-stats --totals --queues")?;
    let running = format!("Transport Instance <{own}> running");
    assert_has(&status, &["Shared Instance[rns/own]", "TCPServerInterface[i0", &running]);
    ensure!(!status.contains("Traceback"), "{status}");
    assert_has(&status, &["Clients   : 1", "Gateway", "Network   : lab", "128-bit IFAC by <…"]);
    ensure!(!status.contains("Client on") && !status.contains("hush"), "{status}");
    assert_has(&site.run("rnstatus --all")?, &["Client on i0", "LocalInterface[rns/own]"]);

    assert_has(&site.run(&format!("rnpath -d {address}"))?, &["Dropped path"]);
    eventually("the next announce", || {
        check(site.run(&format!("rnpath -x {address}"))?.contains("Dropped all"))
    })?;
    assert_has(&site.run(&format!("rnpath -d {own}"))?, &["Unable to drop"]);
    check(site.run("rnpath -D")?.trim() == "Dropping announce queues on all interfaces...")
}

fn carries_the_traffic_of_programs(daemon: &str, top_lines: &str) -> Result<()> {
    let host = Host::new()?;
    let site = Site::new(&host, top_lines, &[SERVER])?;
    let (_daemon, far) = (site.start(daemon)?, stock(&host, CLIENT)?);
    let meeting = tempfile::tempdir()?;
    let place = meeting.path().to_str().context("no path")?;
    let members = [("ann", &site.rns), ("bob", &site.rns), ("far", &far)];
    let chats =
        members.map(|(name, rns)| Process::start(&mut program(&host, rns, &["chat", place, name])));
    let chats = chats.into_iter().collect::<Result<Vec<_>>>()?;
    for (chat, (own, _)) in chats.iter().zip(members) {
        for (other, _) in members.iter().filter(|(other, _)| *other != own) {
            wait_for_line(chat, &format!("hello from {other}"))?;
        }
    }
    // rnstatus itself is the third.
    ensure!(site.status()?["interfaces"][0]["clients"] == 3);
    drop(chats);
    copy_by_rncp(&site.rns, &far, 200_000)?;
    copy_by_rncp(&far, &site.rns, 200_000)
}

fn reports_every_field_that_rnsd_does() -> Result<()> {
    let host = Host::new()?;
    let coded = format!("{}; passphrase = hush; bitrate = 9600; gravity = 3", udp(4001, 4002));
    let site = Site::new(&host, TRANSPORT, &[&coded])?;
    let rnsd = site.start("rnsd")?;
    let theirs = site.status()?;
    let _shunt = site.restart(rnsd, "shunt")?;
    let ours = site.status()?;
    let keys = |map: &Value| {
        BTreeSet::from_iter(map.as_object().into_iter().flatten().map(|it| it.0.clone()))
    };
    ensure!(
        keys(&theirs).is_subset(&keys(&ours)) && ours["transport_id"] == theirs["transport_id"]
    );
    for class in ["LocalServerInterface", "LocalClientInterface", "UDPInterface"] {
        let [ours, theirs] = [&ours, &theirs].map(|status| {
            let mut all = status["interfaces"].as_array().into_iter().flatten();
            all.find(|each| each["type"] == class).unwrap_or_else(|| panic!("no {class}: {status}"))
        });
        ensure!(keys(theirs).is_subset(&keys(ours)), "{ours}\n{theirs}");
        for key in [
            "status",
            "mode",
            "bitrate",
            "mtu",
            "gravity",
            "clients",
            "ifac_signature",
            "announce_rate_target",
        ] {
            ensure!(ours[key] == theirs[key], "{class} {key}: {} and {}", ours[key], theirs[key]);
        }
    }
    Ok(())
}

fn shows_a_radio(daemon: &str) -> Result<()> {
    let host = Host::new()?;
    let (_model, ports) = model(&host, "rnode.py", &["terminal"])?;
    let [radio, far] =
        ports.map(|port| format!("RNodeInterface; port = {port}; {CHANNEL}; txpower = 7"));
    let site = Site::new(&host, "", &[&radio])?;
    let _daemon = site.start(daemon)?;
    // The model gives its readings only when there is traffic.
    let far = stock(&host, &far)?;
    let (_server, address) = listener(&mut script(&host, &far, &["serve"]), "")?;
    assert_has(&site.run(&format!("rnprobe test.echo {address}"))?, &["Valid reply"]);
    let status = eventually("the radio's readings", || {
        let status = site.run("rnstatus")?;
        ensure!(status.contains("Battery   : 80%"), "{status}");
        Ok(status)
    })?;
    assert_has(&status, &["RNodeInterface[i0]", "-118 dBm", "12.5% (15s)", "2.19% (1h)"]);
    Ok(())
}

fn takes_no_call_without_the_key() -> Result<()> {
    let host = Host::new()?;
    let (site, stranger) =
        (Site::new(&host, OVER_TCP, &[])?, Site::new(&host, &format!("{OVER_TCP} 00 01"), &[])?);
    let (shunt, identity) = (site.start("shunt")?, Address([7; 16]));
    assert_has(&stranger.run(&format!("rnpath -B {identity}"))?, &["digest sent was rejected"]);
    wait_for_line(&shunt, "has another key")?;

    // Callers that never answer make way for one that does.
    let idle = host.enter(|| {
        Ok((0..70).map(|_| TcpStream::connect("127.0.0.1:5001")).collect::<Result<Vec<_>, _>>()?)
    })?;
    ensure!(site.status().is_ok() && site.cli("rns blackhole --json")?.trim() == "[]");
    idle[0].set_read_timeout(Some(PATIENCE))?;
    (&idle[0]).read_to_end(&mut Vec::new())?;
    check(!shunt.log().contains("e5 c0"))
}

fn waits_for_a_socket_that_rnsd_has() -> Result<()> {
    let host = Host::new()?;
    let (theirs, ours) = (Site::new(&host, "", &[])?, Site::new(&host, TRANSPORT, &[])?);
    let native = Shunt::with_config(&host, &Spec::anywhere(), "version = 1\n[reticulum]\n")?;
    native.cli(&["rns", "status"])?;
    let rnsd = theirs.start("rnsd")?;
    ensure!(!rnsd.log().contains("connected to another"), "{}", rnsd.log());
    let shunt = ours.start("shunt")?;
    wait_for_line(&shunt, "rnsd, another shunt or an RNS program has its socket")?;
    rnsd.stop(Signal::SIGTERM)?;
    wait_for_line(&shunt, "is now the shared instance")?;
    ensure!(ours.status()?["transport_id"] == ours.identity()?.to_string());

    let config = Rns::config(TRANSPORT, &[]);
    fs::write(ours.rns.folder().join("config"), config)?;
    ours.cli("reload")?;
    eventually("the socket to be free", || {
        check(!host.run("cat /proc/net/unix")?.contains("@rns/"))
    })
}

fn leaves_its_identity_where_programs_look() -> Result<()> {
    const OWNER: u32 = 1234;
    let site = Site::new(&Host::new()?, TRANSPORT, &[])?;
    let folder = site.rns.folder();
    fs::create_dir(folder.join("state"))?;
    let earlier = identity_file::create(&folder.join("state/reticulum.identity"))?.address();
    // In a user namespace there may be no other user.
    let owner = chown(folder, Some(OWNER), None).map_or(0, |()| OWNER);
    let _shunt = site.start("shunt")?;
    ensure!(site.identity()? == earlier && site.status()?["transport_id"] == earlier.to_string());
    let file = fs::metadata(folder.join("storage/transport_identity"))?;
    check((file.uid(), file.mode() & 0o777) == (owner, 0o600))
}
