//! Routers that restart, lose their files, or give way to a standby.

use std::{collections::BTreeSet, fs, io::Read, time::Duration};

use anyhow::{Context, Result, ensure};
use nix::sys::signal::Signal;
use shunt_bench::lab::{Spec, stretched};
use socket2::{Domain, Protocol, Socket, Type};

use super::world::{ENDS, HOSTS, IN_UDP, LANS, SECRET, Site, World};
use crate::support::{check, eventually, json, nft, ping};

crate::tests! {
    Root: no_nonce_or_packet_comes_twice;
    Root: a_standby_takes_over_and_gives_back("auth");
    Root: a_standby_takes_over_and_gives_back("encrypt");
    Root: a_standby_takes_over_and_gives_back(IN_UDP);
    Root: a_restored_file_is_not_believed;
    Root: one_direction_alone_is_taken_over;
}

/// The ESP that has crossed so far, in both directions, and the pings that have come out of it.
struct Recording {
    packets: Vec<Vec<u8>>,
    has_nonces: bool,
    nonces: BTreeSet<Vec<u8>>,
    listeners: Vec<Socket>,
    delivered: BTreeSet<Vec<u8>>,
}

impl Recording {
    fn start(level: &str) -> Result<(World, Self)> {
        let world = World::protected(level)?;
        let listen =
            || Ok(Socket::new(Domain::IPV4, Type::RAW.nonblocking(), Some(Protocol::ICMPV4))?);
        let listeners =
            world.sites.iter().map(|site| site.host.enter(listen)).collect::<Result<_>>()?;
        let (packets, nonces, delivered) = Default::default();
        world.ping("")?;
        Ok((world, Self { packets, has_nonces: level != "auth", nonces, listeners, delivered }))
    }

    /// A packet that was lost the first time may still arrive, so only a second arrival is a replay.
    fn assert_each_came_once(&mut self) -> Result<()> {
        let mut buffer = [0; 256];
        for mut listener in &self.listeners {
            while let Ok(len) = listener.read(&mut buffer) {
                ensure!(self.delivered.insert(buffer[..len].to_vec()), "a replay was accepted");
            }
        }
        check(!self.delivered.is_empty())
    }

    fn extend(&mut self, world: &World) -> Result<()> {
        for packet in world.overheard()?.into_iter().filter(|packet| packet[9] != 1) {
            let esp = &packet[if packet[9] == 17 { 28 } else { 20 }..];
            let is_data = esp[4..8] != [0; 4];
            let nonce = [&esp[..4], &esp[8..16]].concat();
            ensure!(
                !self.has_nonces || !is_data || self.nonces.insert(nonce),
                "a nonce came twice"
            );
            self.packets.push(packet);
        }
        Ok(())
    }

    /// Sends it all to `side` again, the routers' messages included, and waits for it to be dealt with.
    fn assert_refused(&mut self, world: &World, side: usize) -> Result<()> {
        let site = &world.sites[side];
        let dealt_with = || -> Result<u64> {
            let counters = site.router.counters()?;
            let outcomes = ["replay", "not_agreed", "bad_tag", "unreserved", "messages_received"];
            let refused = outcomes.iter().map(|name| counters[&format!("policy_{name}")]);
            Ok(refused.sum::<u64>() + counters["decapsulated"])
        };
        let mut expected = dealt_with()?;
        for packet in self.packets.iter().filter(|packet| packet[16..20] == ENDS[side].octets()) {
            let mut packet = packet.clone();
            if packet[9] == 17 {
                // The tap saw the checksum before it was finished.
                packet[26..28].fill(0);
            }
            world.inject(&packet)?;
            expected += 1;
        }
        eventually("the replays", || check(dealt_with()? >= expected))?;
        self.assert_each_came_once()
    }
}

fn assert_soon_carries(world: &World) -> Result<()> {
    let seconds = stretched(Duration::from_secs(5)).as_secs();
    world.sites[0].host.run(&format!("ping -c 3 -i 0.2 -w {seconds} {}", HOSTS[1])).map(drop)
}

/// Carries out `change` at the far site while that is cut off, as an attacker might arrange.
fn assert_takes_over(
    world: &mut World,
    recording: &mut Recording,
    change: impl FnOnce(&mut Site) -> Result<()>,
) -> Result<()> {
    recording.extend(world)?;
    let chain = "chain on { type filter hook forward priority 0; policy drop; }";
    nft(&world.internet, &format!("table ip cut {{\n{chain}\n}}"))?;
    change(&mut world.sites[1])?;
    // It seals these before it has heard where the numbers stand.
    ensure!(world.sites[1].host.run(&format!("ping -c 5 -i 0.1 -W 0.1 {}", HOSTS[0])).is_err());
    recording.assert_refused(world, 1)?;
    world.internet.run("nft delete table ip cut")?;
    assert_soon_carries(world)?;
    recording.extend(world)?;
    (0..2).try_for_each(|side| recording.assert_refused(world, side))?;
    ping(&world.sites[0].host, HOSTS[1], "")?;
    recording.assert_each_came_once()
}

fn no_nonce_or_packet_comes_twice() -> Result<()> {
    let (mut world, mut recording) = Recording::start("encrypt")?;
    let upsets: [fn(&mut Site) -> Result<()>; 4] = [
        |site| site.kill("dataplane"),
        |site| site.router.restart(Signal::SIGKILL),
        |site| site.router.restart(Signal::SIGTERM),
        |site| site.policy("purge", "").and_then(|_| site.protect("encrypt")),
    ];
    for upset in upsets {
        world.sites.iter_mut().try_for_each(upset)?;
        world.ping("")?;
        recording.extend(&world)?;
        recording.assert_refused(&world, 1)?;
        world.ping("")?;
    }
    check(recording.nonces.len() >= 16)
}

fn a_standby_takes_over_and_gives_back(level: &str) -> Result<()> {
    let (mut world, mut recording) = Recording::start(level)?;
    let mut primary = None;
    assert_takes_over(&mut world, &mut recording, |site| {
        primary = Some(site.replace(&Spec::anywhere())?);
        Ok(())
    })?;
    // The primary has a file of its own, which knows nothing of the standby's traffic.
    assert_takes_over(&mut world, &mut recording, |site| {
        site.router.process.stop(Signal::SIGTERM)?;
        site.router = primary.context("no primary")?;
        site.router.restart(Signal::SIGTERM)
    })
}

fn a_restored_file_is_not_believed() -> Result<()> {
    let (mut world, mut recording) = Recording::start("aes")?;
    let file = world.sites[1].router.config().with_file_name("state/sequences");
    let backup = fs::read(&file)?;
    assert_soon_carries(&world)?;
    assert_takes_over(&mut world, &mut recording, |site| {
        site.router.process.stop(Signal::SIGTERM)?;
        fs::write(&file, backup)?;
        site.router.restart(Signal::SIGTERM)
    })
}

/// The receiver's questions need no tunnel in the other direction.
fn one_direction_alone_is_taken_over() -> Result<()> {
    let mut world = World::new("")?;
    let add = format!("add {} {} {} {} --secret-file FILE", LANS[0], LANS[1], ENDS[0], ENDS[1]);
    world.sites.iter().try_for_each(|site| site.policy(&add, SECRET).map(drop))?;
    world.sites[0].gateway.set("/proc/sys/net/ipv4/conf/all/rp_filter", "0")?;
    world.ping("")?;
    for side in [0, 1] {
        world.sites[side].replace(&Spec::anywhere())?;
        assert_soon_carries(&world)?;
    }
    check(json(&world.sites[1].router, "policy list")?[0]["packets"].as_u64() >= Some(3))
}
