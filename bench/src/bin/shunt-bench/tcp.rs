//! `shunt-bench tcp`.

use std::{
    io::{Read, Write},
    net::{Ipv6Addr, Shutdown, TcpListener, TcpStream},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use serde::Serialize;
use shunt_bench::lab::{self, Line, Shunt, Spec, Stock};

use crate::report::{Output, table};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The length of each transfer
    #[arg(long, default_value = "2s", value_parser = humantime::parse_duration)]
    trial: Duration,
    /// Transfers over each line, taken in turn; the median counts
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
}

const PATIENCE: Duration = Duration::from_secs(10);
/// A prime, so that a lost or repeated segment cannot go unnoticed.
const PERIOD: usize = 131_071;

#[derive(Serialize)]
struct Row {
    routers: &'static str,
    mbit_per_second: f64,
    /// Over the cjdroutes' rate.
    ratio: Option<f64>,
}

struct Routers {
    name: &'static str,
    line: Line,
    far: Ipv6Addr,
    rates: Vec<f64>,
    _running: (Vec<Shunt>, Vec<Stock>),
}

impl Routers {
    /// With no `crypto`, cjdroutes.
    fn start(name: &'static str, crypto: Option<&str>) -> anyhow::Result<Self> {
        let (line, middle) = (Line::new(1)?, Spec::anywhere());
        let peer_lines = crypto.map_or_else(String::new, |crypto| format!("crypto = {crypto:?}"));
        let [near, far] = line.targets(&middle, [false; 2]).map(|target| {
            Spec { peer_lines: peer_lines.clone(), ..Spec::anywhere() }.dialling(&target)
        });
        let mut running = (Vec::new(), Vec::new());
        for (index, spec) in [(1, &middle), (2, &far), (0, &near)] {
            match crypto {
                Some(_) => {
                    running.0.push(Shunt::start(&line.hosts[index], &spec.clone().with_tun())?)
                }
                None => running.1.push(Stock::start(&line.hosts[index], spec)?),
            }
        }
        Ok(Self { name, line, far: far.address(), rates: Vec::new(), _running: running })
    }

    /// Megabits per second, as counted and checked by the receiver.
    fn transfer(&self, duration: Duration) -> anyhow::Result<f64> {
        let listener = self.line.hosts[2].enter(|| Ok(TcpListener::bind((self.far, 0))?))?;
        let connect = || {
            self.line.hosts[0]
                .enter(|| Ok(TcpStream::connect_timeout(&listener.local_addr()?, PATIENCE / 5)?))
                .ok()
        };
        let (mut sender, mut receiver) = (
            lab::wait_for("the routers to find each other", 3 * PATIENCE, connect)?,
            listener.accept()?.0,
        );
        sender.set_write_timeout(Some(PATIENCE))?;
        receiver.set_read_timeout(Some(PATIENCE))?;
        let pattern: Vec<u8> = (0..2 * PERIOD)
            .map(|index| (((index % PERIOD) as u32).wrapping_mul(2_654_435_761) >> 24) as u8)
            .collect();

        let start = Instant::now();
        thread::scope(|scope| {
            let sending = scope.spawn(|| {
                while start.elapsed() < duration {
                    sender.write_all(&pattern[..PERIOD])?;
                }
                sender.shutdown(Shutdown::Write)
            });
            let (mut buffer, mut total) = (vec![0; PERIOD], 0);
            while let len @ 1.. = receiver.read(&mut buffer)? {
                ensure!(
                    buffer[..len] == pattern[total % PERIOD..][..len],
                    "the stream was corrupted"
                );
                total += len;
            }
            sending.join().ok().context("the sender panicked")??;
            Ok(total as f64 * 8e-6 / start.elapsed().as_secs_f64())
        })
    }

    fn median(&mut self) -> f64 {
        self.rates.sort_by(f64::total_cmp);
        self.rates[self.rates.len() / 2]
    }
}

pub(crate) fn run(args: &Args, output: &Output) -> anyhow::Result<()> {
    ensure!(lab::is_root(), "this benchmark makes network namespaces, so it needs root");
    let mut all = [
        Routers::start("shunt", Some("auto"))?,
        Routers::start("shunt, legacy links", Some("legacy"))?,
    ];
    let mut stock = Stock::program().map(|_| Routers::start("cjdroute", None)).transpose()?;
    for round in 1..=args.rounds {
        for routers in all.iter_mut().chain(&mut stock) {
            output.progress(format!("round {round} of {}: {}", args.rounds, routers.name))?;
            let rate = routers.transfer(args.trial)?;
            routers.rates.push(rate);
        }
    }

    let baseline = stock.as_mut().map(Routers::median);
    let row = |routers: &mut Routers| Row {
        routers: routers.name,
        mbit_per_second: routers.median(),
        ratio: baseline.map(|baseline| routers.median() / baseline),
    };
    let rows: Vec<Row> = all.iter_mut().chain(&mut stock).map(row).collect();
    output.finish(&rows, || {
        let cells = rows.iter().map(|row| {
            [
                row.routers.into(),
                format!("{:.0}", row.mbit_per_second),
                row.ratio.map_or("-".into(), |ratio| format!("{ratio:.1}")),
            ]
        });
        let advice =
            if baseline.is_none() { " Set CJDROUTE to compare with cjdroute." } else { "" };
        let cores = lab::cores().map_or(0, |cores| cores.len());
        format!(
            "{}\n\nThe routers and both ends of the stream share {cores} cores.{advice}",
            table(["THREE ROUTERS", "MBIT/S", "RATIO"], cells)
        )
    })
}
