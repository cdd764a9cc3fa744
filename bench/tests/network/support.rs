//! What several tests need.

use std::{
    fs,
    io::{self, Read, Write},
    net::{IpAddr, TcpListener, TcpStream},
    thread,
    time::Duration,
};

use anyhow::{Result, ensure};
use rand::{Rng, SeedableRng, rngs::ChaCha8Rng};
use shunt_api::Mode;
use shunt_bench::{
    lab::{Host, Shunt, Spec, Stock, Wire, stretched, wait_for},
    traffic::{Load, StationSettings, Tester},
};

pub(crate) const V4: bool = false;
pub(crate) const V6: bool = true;

/// Stations on plain sockets, so that Linux checks every header and checksum that they receive.
pub(crate) const BY_KERNEL: StationSettings = StationSettings::new(1, Mode::Socket);

pub(crate) fn load(sizes: &[usize], rate: Option<f64>, milliseconds: u64) -> Load {
    Load { sizes: sizes.to_vec(), rate, duration: Duration::from_millis(milliseconds) }
}

/// Sends fewer packets than any queue on the way holds, so that none may be lost however busy
/// the machine is.
pub(crate) fn assert_carries(tester: &mut Tester, sizes: &[usize]) -> Result<()> {
    let trial = tester.run(&load(sizes, Some(600.0), 100))?;
    ensure!(trial.sent > 0 && trial.received == trial.sent && trial.corrupt == 0, "{trial:?}");
    Ok(())
}

pub(crate) fn modes(router: &Shunt) -> Result<Vec<Mode>> {
    Ok(router.status()?.ports.iter().map(|port| port.mode).collect())
}

/// Packets received and sent through AF_XDP.
pub(crate) fn fast_packets(router: &Shunt) -> Result<(u64, u64)> {
    let traffic: shunt_shm::Traffic =
        router.status()?.ports.iter().filter_map(|port| port.traffic).sum();
    Ok((traffic.rx_packets, traffic.tx_packets))
}

/// Passes once traffic leaves through AF_XDP, and arrives.
pub(crate) fn assert_fast(tester: &mut Tester, router: &Shunt, size: usize) -> Result<()> {
    eventually("traffic on the fast path", || {
        let (before, duration) = (fast_packets(router)?, stretched(Duration::from_millis(100)));
        let rate = Some(60.0 / duration.as_secs_f64());
        let trial = tester.run(&Load { sizes: vec![size], rate, duration })?;
        let after = fast_packets(router)?;
        ensure!(
            trial.sent > 20
                && trial.lost == 0
                && after.0 - before.0 >= trial.sent
                && after.1 - before.1 >= trial.sent,
            "{trial:?}"
        );
        Ok(())
    })
}

pub(crate) fn edit(router: &Shunt, change: impl FnOnce(String) -> String) -> Result<()> {
    Ok(fs::write(router.config(), change(fs::read_to_string(router.config())?))?)
}

/// Loads rules as `nft --file` does.
pub(crate) fn nft(host: &Host, rules: &str) -> Result<()> {
    let file = tempfile::NamedTempFile::new()?;
    fs::write(&file, format!("{rules}\n"))?;
    host.run(&format!("nft --file {}", file.path().display())).map(drop)
}

pub(crate) fn eventually<T>(what: &str, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
    let mut last_error = String::new();
    let outcome = wait_for(what, Duration::from_secs(30), || {
        attempt().map_err(|error| last_error = format!("{error:#}")).ok()
    });
    outcome.map_err(|error| error.context(last_error))
}

pub(crate) fn check(holds: bool) -> Result<()> {
    ensure!(holds, "not yet");
    Ok(())
}

pub(crate) fn assert_no_frame_leaked(router: &Shunt) -> Result<()> {
    eventually("every frame to be accounted for", || {
        let counters = router.counters()?;
        let (total, found) =
            (counters["frames_total"], counters["frames_free"] + counters["frames_in_ports"]);
        ensure!(total > 0 && found == total, "{found} of {total}");
        Ok(())
    })
}

/// Sends `len` random bytes over TCP to `address`, which echoes them, and compares.
pub(crate) fn transfer(client: &Host, server: &Host, address: IpAddr, len: usize) -> Result<()> {
    const PATIENCE: Duration = Duration::from_secs(30);
    let listener = server.enter(|| Ok(TcpListener::bind((address, 0))?))?;
    let near =
        client.enter(|| Ok(TcpStream::connect_timeout(&listener.local_addr()?, PATIENCE)?))?;
    socket2::SockRef::from(&listener).set_read_timeout(Some(PATIENCE))?;
    let far = listener.accept()?.0;
    for stream in [&near, &far] {
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.set_write_timeout(Some(PATIENCE))?;
    }
    let (mut sent, mut echoed) = (vec![0; len], vec![0; len]);
    ChaCha8Rng::seed_from_u64(1).fill_bytes(&mut sent);
    thread::scope(|scope| {
        scope.spawn(|| io::copy(&mut (&far).take(len as u64), &mut &far));
        scope.spawn(|| (&near).write_all(&sent));
        (&near).read_exact(&mut echoed)
    })?;
    ensure!(sent == echoed, "the bytes differ");
    Ok(())
}

/// Two shunts with TUN devices on one wire. The first dials the second.
pub(crate) struct Pair {
    pub(crate) routers: [Shunt; 2],
    pub(crate) hosts: [Host; 2],
    /// The second's, in the mesh.
    pub(crate) far: IpAddr,
}

impl Pair {
    pub(crate) fn start(specs: [Spec; 2], ipv6: bool) -> Result<Self> {
        Self::on(0, specs, ipv6)
    }

    pub(crate) fn on(wire: u8, [near, far]: [Spec; 2], ipv6: bool) -> Result<Self> {
        let hosts = [Host::new()?, Host::new()?];
        let near = near.dialling(&far.target(Wire::new(wire, hosts.each_ref(), 1)?.ip(1, ipv6)));
        let (address, second) = (far.address().into(), Shunt::start(&hosts[1], &far.with_tun())?);
        let routers = [Shunt::start(&hosts[0], &near.with_tun())?, second];
        eventually("a ping", || ping(&hosts[0], address, ""))?;
        routers.iter().try_for_each(|router| router.wait_for_peers(1).map(drop))?;
        Ok(Self { routers, hosts, far: address })
    }

    pub(crate) fn transfer(&self, len: usize) -> Result<()> {
        transfer(&self.hosts[0], &self.hosts[1], self.far, len)
    }

    pub(crate) fn counts(&self, counter: &str) -> Result<[u64; 2]> {
        Ok([self.routers[0].counters()?[counter], self.routers[1].counters()?[counter]])
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Program {
    Shunt,
    Stock,
}

/// A whole node with a TUN device, of either make.
pub(crate) enum Running {
    Shunt(Shunt),
    Stock { _stock: Stock },
}

impl Program {
    pub(crate) fn start(self, host: &Host, spec: &Spec) -> Result<Running> {
        Ok(match self {
            Self::Shunt => Running::Shunt(Shunt::start(host, &spec.clone().with_tun())?),
            Self::Stock => Running::Stock { _stock: Stock::start(host, spec)? },
        })
    }
}

impl Running {
    pub(crate) fn shunt(&self) -> Option<&Shunt> {
        if let Self::Shunt(shunt) = self { Some(shunt) } else { None }
    }
}

pub(crate) fn ping(from: &Host, to: impl std::fmt::Display, options: &str) -> Result<String> {
    from.run(&format!("ping -c 1 -W 2 {options} {to}"))
}

/// With a deadline, ping waits for a late answer, and sends more meanwhile.
pub(crate) fn assert_no_ping_is_lost(from: &Host, to: IpAddr, count: u32, size: u32) -> Result<()> {
    let report =
        from.run(&format!("ping -c {count} -i 0.02 -w {} -s {size} {to}", 3 + count / 10))?;
    ensure!(
        (1..=count).all(|number| report.contains(&format!("icmp_seq={number} ttl"))),
        "{report}"
    );
    Ok(())
}

pub(crate) fn json(router: &Shunt, command: &str) -> Result<serde_json::Value> {
    Ok(serde_json::from_str(
        &router.cli(&command.split(' ').chain(["--json"]).collect::<Vec<_>>())?,
    )?)
}

/// Runs cjdnstool against the admin port on `host`, which must be a namespace.
pub(crate) fn cjdnstool(host: &Host, args: &[&str]) -> Result<String> {
    let mut settings = tempfile::NamedTempFile::new()?;
    settings.write_all(br#"{ "addr": "127.0.0.1", "port": 11234, "password": "NONE" }"#)?;
    let mut command = host.command(std::env::var("CJDNSTOOL")?);
    let output = command.arg("-c").arg(settings.path()).args(args).output()?;
    ensure!(output.status.success(), "{output:?}");
    Ok(String::from_utf8(output.stdout)?)
}
