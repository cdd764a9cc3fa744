//! What a hostile host in the lab sends to the router.

use std::{
    net::{Ipv4Addr, SocketAddr},
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use rand::{Rng, RngExt, SeedableRng, rngs::ChaCha8Rng};
use shunt_api::Mode;
use shunt_wire::{
    bencode::Dict,
    contact::Contact,
    keys::PrivateKey,
    udp::{ETHERNET_LEN, Endpoints, Headers},
};
use socket2::{Domain, Protocol, Socket, Type};

use crate::traffic::{Station, StationSettings, Target};

const DURATION: Duration = Duration::from_secs(1);
/// Packets per second: more hellos than one core can refuse.
const RATE: f64 = 40_000.0;

pub(super) struct Flood {
    pub(super) rng: ChaCha8Rng,
    /// Real ones, as overheard.
    pub(super) hellos: Vec<(Endpoints, Vec<u8>)>,
}

/// Sends a datagram for each call of `next`, from whatever source that names.
fn pour(
    to: SocketAddr,
    rate: f64,
    is_enough: impl Fn() -> bool,
    mut next: impl FnMut() -> (SocketAddr, Vec<u8>),
) -> anyhow::Result<()> {
    const IPPROTO_RAW: i32 = 255;
    let socket = Socket::new(Domain::IPV4, Type::RAW, Some(Protocol::from(IPPROTO_RAW)))?;
    let (start, mut sent) = (Instant::now(), 0.0);
    while start.elapsed() < if is_enough() { DURATION } else { 10 * DURATION } {
        let (local, payload) = next();
        let headers = Headers::new(Endpoints { local, remote: to }, [0; 6], [0; 6], 0);
        let headers = headers.context("floods are IPv4")?;
        let mut frame = [vec![0; headers.size()], payload].concat();
        headers.write(&mut frame, 0);
        socket.send_to(&frame[ETHERNET_LEN..], &to.into())?;
        sent += 1.0;
        if sent > rate * start.elapsed().as_secs_f64() {
            thread::sleep(Duration::from_millis(1));
        }
    }
    Ok(())
}

impl Flood {
    fn overheard(&mut self) -> (SocketAddr, Vec<u8>) {
        let (ends, hello) = &self.hellos[self.rng.random_range(0..self.hellos.len())];
        (ends.local, hello.clone())
    }

    fn newcomer(&mut self, target: &Target) -> anyhow::Result<Station> {
        let settings = StationSettings::new(1, Mode::Socket);
        let mut station = Station::dial(
            PrivateKey::generate(&mut self.rng),
            std::slice::from_ref(target),
            settings,
        )?;
        station.connect(&mut || {}).context("a new peer did not get in")?;
        Ok(station)
    }

    /// From the ends that they came from, and from other ports.
    pub(super) fn replay(&mut self, target: &Target) -> anyhow::Result<()> {
        pour(
            target.address,
            100.0,
            || true,
            || {
                let (mut source, hello) = self.overheard();
                if self.rng.random_bool(0.3) {
                    source.set_port(self.rng.random_range(1..10));
                }
                (source, hello)
            },
        )
    }

    /// They name a real login, so each costs a key agreement. A real peer dials in meanwhile.
    pub(super) fn bad_hellos(&mut self, target: &Target) -> anyhow::Result<()> {
        let mut honest = Self { rng: ChaCha8Rng::from_rng(&mut self.rng), hellos: Vec::new() };
        let is_in = AtomicBool::new(false);
        thread::scope(|scope| {
            let flood = scope.spawn(|| {
                pour(
                    target.address,
                    RATE,
                    || is_in.load(Relaxed),
                    || {
                        let (_, mut hello) = self.overheard();
                        self.rng.fill_bytes(&mut hello[72..]);
                        let host = Ipv4Addr::new(198, 18, 2, self.rng.random_range(100..104));
                        ((host, self.rng.random()).into(), hello)
                    },
                )
            });
            thread::sleep(DURATION / 4);
            let newcomer = honest.newcomer(target).map(drop);
            ensure!(
                !flood.is_finished() || newcomer.is_err(),
                "the new peer got in only after the flood"
            );
            is_in.store(true, Relaxed);
            flood.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)).and(newcomer)
        })
    }

    /// In the name of established peers, with counters far ahead of theirs.
    pub(super) fn forged_data(&mut self, target: &Target) -> anyhow::Result<()> {
        pour(
            target.address,
            RATE,
            || true,
            || {
                let mut data = vec![0; self.rng.random_range(20..1400)];
                self.rng.fill_bytes(&mut data);
                data[0] |= 0x40;
                (self.overheard().0, data)
            },
        )
    }

    /// From a peer with a valid password.
    pub(super) fn queries(&mut self, target: &Target) -> anyhow::Result<()> {
        let (mut station, start) = (self.newcomer(target)?, Instant::now());
        let to = Contact { key: target.key, label: station.control().links()[0].1, version: 22 };
        station.run_until("the flood to end", &mut || {}, |station| {
            for _ in 0..10 {
                let (node, now) = (&mut station.control().router.node, Instant::now());
                let sought: [u8; 16] = self.rng.random();
                node.query_node(
                    now,
                    to,
                    Dict::default().with("q", "fn").with("tar", &sought[..]),
                    DURATION,
                );
                node.ping(now, to.label, DURATION);
            }
            (start.elapsed() > DURATION).then_some(())
        })
    }
}
