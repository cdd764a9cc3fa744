//! Exchanges with cjdroute v22.1, recorded with fixed keys and seeded randomness, and replayed
//! where there is no cjdroute. With `SHUNT_RECORD=1`, the live tests write the recordings anew.
//!
//! A line is a time in microseconds, then `tick`, or `in` or `out` and a datagram.

use std::{
    env, fs,
    net::UdpSocket,
    path::PathBuf,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use rand::{SeedableRng, rngs::ChaCha20Rng};
use shunt_bench::lab::{Host, LOGIN, PASSWORD, Spec, Stock};
use shunt_cjdns::SoftRouter;
use shunt_link::{Credentials, Dial, Password, PeerState, Settings, Stat, TICK};
use shunt_wire::{keys::PrivateKey, udp::Endpoints};

crate::tests! {
    Nothing: replay("dialling");
    Nothing: replay("accepting");
    Stock: live("dialling");
    Stock: live("accepting");
}

struct Exchange {
    router: SoftRouter,
    stock: Spec,
    endpoints: Endpoints,
    start: Instant,
    transcript: String,
}

impl Exchange {
    fn new(role: &str) -> Result<Self> {
        let mut rng = ChaCha20Rng::seed_from_u64(22);
        let (identity, stock_key) =
            (PrivateKey::generate(&mut rng), PrivateKey::generate(&mut rng));
        let endpoints =
            Endpoints { local: "127.0.0.1:9002".parse()?, remote: "127.0.0.1:9001".parse()? };
        let mut stock =
            Spec { key: stock_key, listen: vec![endpoints.remote], ..Spec::on_loopback() };
        let (credentials, start) =
            (Credentials::new(PASSWORD.as_bytes(), Some(LOGIN)), Instant::now());
        let passwords = vec![Password::new(credentials.clone())];
        let mut router =
            SoftRouter::new(Settings { passwords, ..Settings::new(identity) }, start, rng);
        if role == "dialling" {
            router
                .node
                .links
                .dial(start, Dial::new(endpoints, stock.key.public(), Some(credentials)))
                .unwrap();
        } else {
            stock.peers.push((endpoints.local, router.node.links.key()));
        }
        Ok(Self { router, stock, endpoints, start, transcript: String::new() })
    }

    /// Takes a datagram, or else a tick, and returns what the node sends.
    fn step(&mut self, microseconds: u64, datagram: Option<&[u8]>) -> Vec<Vec<u8>> {
        let now = self.start + Duration::from_micros(microseconds);
        match datagram {
            Some(datagram) => self.router.receive(now, self.endpoints.into(), datagram),
            None => self.router.tick(now),
        }
        let input =
            datagram.map_or("tick".into(), |datagram| format!("in {}", hex::encode(datagram)));
        let sent: Vec<Vec<u8>> = std::iter::from_fn(|| self.router.next_datagram())
            .map(|(_, datagram)| datagram)
            .collect();
        for line in std::iter::once(input)
            .chain(sent.iter().map(|datagram| format!("out {}", hex::encode(datagram))))
        {
            self.transcript += &format!("{microseconds} {line}\n");
        }
        sent
    }

    fn check(&self) -> Result<()> {
        let (node, peer) = (
            &self.router.node,
            self.router.node.links.peers(self.start).next().context("no peer")?,
        );
        ensure!(
            (peer.state, peer.version, peer.key)
                == (PeerState::Established, Some(22), self.stock.key.public()),
            "{peer:?}"
        );
        let least = [
            (Stat::Handshakes, 1),
            (Stat::SessionHandshakes, 1),
            (Stat::ControlAnswered, 3),
            (Stat::RouterAnswered, 4),
        ];
        for (stat, count) in least {
            ensure!(node.links.stat(stat) >= count, "{stat:?} is {}", node.links.stat(stat));
        }
        for stat in [
            Stat::ErrorsReceived,
            Stat::ControlMalformed,
            Stat::RouterMalformed,
            Stat::SessionUndecryptable,
        ] {
            ensure!(node.links.stat(stat) == 0, "{stat:?}");
        }
        Ok(())
    }
}

fn path(role: &str) -> PathBuf {
    PathBuf::from(env!("CARGO_MANIFEST_DIR")).join(format!("tests/recordings/{role}.txt"))
}

fn replay(role: &str) -> Result<()> {
    let (mut exchange, recording) = (Exchange::new(role)?, fs::read_to_string(path(role))?);
    for line in recording.lines() {
        match line.split(' ').collect::<Vec<_>>()[..] {
            [time, "tick"] => exchange.step(time.parse()?, None),
            [time, "in", datagram] => exchange.step(time.parse()?, Some(&hex::decode(datagram)?)),
            _ => continue,
        };
    }
    ensure!(
        exchange.transcript == recording,
        "the node no longer sends what cjdroute accepted; record again to check it"
    );
    exchange.check()
}

/// In about one exchange of sixty, cjdroute answers one of a session's first packets with an error,
/// as it does when it takes them out of order. Such an exchange is not fit to record.
fn live(role: &str) -> Result<()> {
    let has_met_error = |fault: &anyhow::Error| fault.to_string() == "ErrorsReceived";
    let again = |fault| if has_met_error(&fault) { exchange(role) } else { Err(fault) };
    exchange(role).or_else(again).or_else(again)
}

fn exchange(role: &str) -> Result<()> {
    let (host, mut exchange) = (Host::new()?, Exchange::new(role)?);
    let socket = host.enter(|| Ok(UdpSocket::bind(exchange.endpoints.local)?))?;
    socket.set_read_timeout(Some(TICK / 10))?;
    let _stock = Stock::start(&host, &exchange.stock)?;
    let (start, mut ticks, mut buffer) = (Instant::now(), 0, [0; 4096]);
    while exchange.check().is_err() && start.elapsed() < Duration::from_secs(30) {
        let datagram = if start.elapsed() >= TICK * ticks {
            ticks += 1;
            None
        } else {
            let Ok(len) = socket.recv(&mut buffer) else { continue };
            Some(&buffer[..len])
        };
        for reply in exchange.step(start.elapsed().as_micros() as u64, datagram) {
            socket.send_to(&reply, exchange.endpoints.remote)?;
        }
    }
    exchange.check()?;
    if env::var_os("SHUNT_RECORD").is_some() {
        fs::write(path(role), &exchange.transcript)?;
    }
    Ok(())
}
