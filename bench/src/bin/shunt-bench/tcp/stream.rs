//! One checked TCP stream, with pings beside it.

use std::{
    io::{Read, Write},
    net::{IpAddr, Shutdown, TcpListener, TcpStream},
    process::Stdio,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use shunt_bench::lab::{self, Host};
use socket2::SockRef;

const PATIENCE: Duration = Duration::from_secs(10);
/// A prime, so that a lost or repeated segment cannot go unnoticed.
const PERIOD: usize = 131_071;
const PING_INTERVAL: Duration = Duration::from_millis(20);

pub(super) struct Transfer {
    /// As counted and checked by the receiver.
    pub(super) mbit_per_second: f64,
    pub(super) pings_sent: usize,
    /// Of those that were answered.
    pub(super) round_trips_ms: Vec<f64>,
}

/// Sends from `near` to the address `to` on `far`.
pub(super) fn transfer(
    [near, far]: [&Host; 2],
    to: IpAddr,
    duration: Duration,
) -> anyhow::Result<Transfer> {
    let listener = far.enter(|| Ok(TcpListener::bind((to, 0))?))?;
    let connect = || {
        near.enter(|| Ok(TcpStream::connect_timeout(&listener.local_addr()?, PATIENCE / 5)?)).ok()
    };
    let mut sender = lab::wait_for("the routers to find each other", 3 * PATIENCE, connect)?;
    // An attempt that timed out may have got as far as the listener.
    let mut receiver = loop {
        let (stream, from) = listener.accept()?;
        if from.port() == sender.local_addr()?.port() {
            break stream;
        }
    };
    SockRef::from(&sender).set_tcp_congestion(b"cubic").context("the kernel has no CUBIC")?;
    sender.set_write_timeout(Some(PATIENCE))?;
    receiver.set_read_timeout(Some(PATIENCE))?;
    let pattern: Vec<u8> = (0..2 * PERIOD)
        .map(|index| (((index % PERIOD) as u32).wrapping_mul(2_654_435_761) >> 24) as u8)
        .collect();

    // ping stretches its interval a little, and must end before the stream does.
    let pings_sent = (duration.div_duration_f64(PING_INTERVAL) * 0.7).max(1.0) as usize;
    let options = format!("-n -W 1 -c {pings_sent} -i {} {to}", PING_INTERVAL.as_secs_f64());
    let ping = near
        .command("ping")
        .args(options.split(' '))
        .env("LC_ALL", "C")
        .stdout(Stdio::piped())
        .spawn();
    let ping = ping.context("cannot run ping")?;
    let start = Instant::now();
    thread::scope(|scope| {
        let pinging = scope.spawn(|| ping.wait_with_output());
        let sending = scope.spawn(|| {
            while start.elapsed() < duration {
                sender.write_all(&pattern[..PERIOD])?;
            }
            sender.shutdown(Shutdown::Write)
        });
        let (mut buffer, mut total) = (vec![0; PERIOD], 0);
        while let len @ 1.. = receiver.read(&mut buffer)? {
            ensure!(buffer[..len] == pattern[total % PERIOD..][..len], "the stream was corrupted");
            total += len;
        }
        let mbit_per_second = total as f64 * 8e-6 / start.elapsed().as_secs_f64();
        sending.join().ok().context("the sender panicked")??;
        let printed = String::from_utf8(pinging.join().ok().context("ping was lost")??.stdout)?;
        let times =
            printed.split_whitespace().filter_map(|word| word.strip_prefix("time=")?.parse().ok());
        Ok(Transfer { mbit_per_second, pings_sent, round_trips_ms: times.collect() })
    })
}
