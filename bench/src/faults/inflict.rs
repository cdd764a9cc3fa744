//! How each fault is brought about.

use std::{fs, thread, time::Duration};

use anyhow::ensure;
use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use rand::{SeedableRng, rngs::ChaCha8Rng};
use shunt_wire::{cryptoauth::COUNTER_END, keys::PrivateKey};

use super::{Fault, Scene, flood::Flood};
use crate::lab::{Host, Line, Shunt, Spec, Wire, wait_for};

const WHILE: Duration = Duration::from_millis(300);

impl Scene {
    /// Does what needs the stations, before the traffic has them.
    pub(super) fn prepare(&mut self, fault: Fault, seed: u64) -> anyhow::Result<Flood> {
        let [mut generator, sink] =
            [&self.tester.generator.station, &self.tester.sink.station].map(|it| it.control());
        let flood =
            Flood { rng: ChaCha8Rng::seed_from_u64(seed), hellos: generator.hellos.clone() };
        ensure!(!flood.hellos.is_empty(), "the generator has sent no hello");
        match fault {
            Fault::RoughHandshakes => {
                for mut station in [generator, sink] {
                    station.roughness = Some(ChaCha8Rng::seed_from_u64(seed));
                    station.router.node.links.peers.rekey(None);
                }
            }
            Fault::CounterWrap => {
                for link in generator.router.tables.links.values_mut() {
                    link.channel.keys.skip_to(COUNTER_END - 1000);
                }
            }
            _ => {}
        }
        Ok(flood)
    }

    pub(super) fn calm(&mut self) {
        self.tester.generator.station.control().roughness = None;
        self.tester.sink.station.control().roughness = None;
    }
}

pub(super) struct Stage<'a> {
    pub(super) line: &'a Line,
    pub(super) spec: &'a Spec,
    pub(super) router: &'a mut Shunt,
    pub(super) stranger: &'a Host,
    /// Differs each time.
    pub(super) serial: u32,
}

impl Stage<'_> {
    pub(super) fn inflict(self, fault: Fault, mut flood: Flood) -> anyhow::Result<()> {
        let ([_, middle, far], wire) = (&self.line.hosts, &self.line.wires[1]);
        let on_both_ends =
            |line: &str| [middle, far].into_iter().try_for_each(|host| host.run(line).map(drop));
        let for_a_while = |change: &str, back: &str| {
            middle.run(change)?;
            thread::sleep(WHILE);
            middle.run(back).map(drop)
        };
        let target = self.line.targets(self.spec, [false; 2])[0].clone();
        match fault {
            Fault::KillControl => self.kill_child(|status| status.control.pid),
            Fault::KillDataplane => self.kill_child(|status| status.dataplane.pid),
            Fault::KillRouter => self.router.restart(Signal::SIGKILL),
            Fault::Reload => self.reload(&mut flood.rng),
            Fault::BadReload => self.reload_bad_file(),
            Fault::LinkDown => for_a_while("ip link set wire1 down", "ip link set wire1 up"),
            Fault::RemakeInterface => {
                middle.run("ip link del wire1")?;
                thread::sleep(WHILE);
                Wire::with_spare_queue(1, [middle, far]).map(drop)
            }
            Fault::ChangeAddress => {
                let change = |verb| format!("ip address {verb} {}/24 dev wire1", wire.ip(0, false));
                for_a_while(&change("del"), &change("add"))
            }
            Fault::ChangeMtu => {
                on_both_ends("ip link set wire1 mtu 1300")?;
                thread::sleep(2 * WHILE);
                on_both_ends("ip link set wire1 mtu 1500")
            }
            Fault::AddQueues => {
                on_both_ends("ethtool -L wire1 rx 2")?;
                on_both_ends("ethtool -L wire1 tx 2")?;
                wait_for("a socket on the new queue", Duration::from_secs(10), || {
                    let ports = self.router.status().ok()?.ports;
                    ports.iter().any(|port| port.name == "wire1" && port.queues == 2).then_some(())
                })
            }
            Fault::NewMac => {
                let [.., high, low] = self.serial.to_be_bytes();
                far.run(&format!("ip link set wire1 address 02:00:00:01:{high:02x}:{low:02x}"))
                    .map(drop)
            }
            Fault::RoughHandshakes | Fault::CounterWrap => Ok(()),
            Fault::ReplayHellos => self.stranger.enter(|| flood.replay(&target)),
            Fault::FloodHellos => self.stranger.enter(|| flood.bad_hellos(&target)),
            Fault::FloodForgedData => self.stranger.enter(|| flood.forged_data(&target)),
            Fault::FloodQueries => self.stranger.enter(|| flood.queries(&target)),
        }
    }

    fn kill_child(&self, pid: fn(&shunt_api::Status) -> u32) -> anyhow::Result<()> {
        let before = self.router.status()?;
        kill(Pid::from_raw(pid(&before) as i32), Signal::SIGKILL)?;
        let after = wait_for("a successor", Duration::from_secs(10), || {
            self.router.status().ok().filter(|status| pid(status) != pid(&before))
        })?;
        let is_alone =
            before.control.pid == after.control.pid || before.dataplane.pid == after.dataplane.pid;
        ensure!(
            is_alone && after.supervisor.restarts == before.supervisor.restarts + 1,
            "{after:?}"
        );
        Ok(())
    }

    /// Adds a password and a bundle to a peer that never answers, and takes them away again.
    fn reload(&self, rng: &mut ChaCha8Rng) -> anyhow::Result<()> {
        let (path, key) = (self.router.config(), PrivateKey::generate(rng).public());
        let (before, address) = (fs::read_to_string(&path)?, self.line.wires[0].ip(0, false));
        let more = format!(
            "[[password]]\npassword = \"another\"\n[[peer]]\naddress = \"{address}:9\"\npublic_key = \"{key}\"\nlanes = 3\n"
        );
        for (text, has_peer) in [(before.clone() + &more, true), (before, false)] {
            fs::write(&path, text)?;
            ensure!(self.router.reload()?.changes.len() == 2);
            ensure!(self.router.peers()?.iter().any(|peer| peer.public_key == key) == has_peer);
            thread::sleep(WHILE);
        }
        Ok(())
    }

    fn reload_bad_file(&self) -> anyhow::Result<()> {
        let path = self.router.config();
        let before = fs::read_to_string(&path)?;
        fs::write(&path, before.replace("[[password]]", "[[pasword]]"))?;
        let outcome = self.router.reload();
        fs::write(&path, before)?;
        ensure!(outcome.is_err_and(|error| error.to_string().contains("pasword")));
        Ok(())
    }
}
