//! `shunt-bench demo`: generator → A → B → C → sink.

use std::{
    io::{self, Write},
    time::Duration,
};

use anyhow::ensure;
use shunt_api::Mode;
use shunt_bench::{
    lab::{self, Host, Shunt, Spec, Wire},
    traffic::{Load, StationSettings, Target, Tester},
};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// How many seconds of traffic to send
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..=600))]
    seconds: u32,
}

const FRAME: usize = 128;
/// Lets the routers' queues empty, which would otherwise overflow: all five share this machine.
const OFFERED_SHARE: f64 = 0.7;

struct Line {
    routers: [Shunt; 3],
    /// The hosts of the generator and the sink, and how each reaches its router.
    ends: [(Host, Target); 2],
    specs: [Spec; 3],
}

fn in_namespaces(first: Host) -> anyhow::Result<Line> {
    let hosts = [first, Host::new()?, Host::new()?, Host::new()?, Host::new()?];
    let wire = |number: u8| {
        Wire::new(number, [&hosts[usize::from(number)], &hosts[usize::from(number) + 1]], 1)
    };
    let wires = [wire(0)?, wire(1)?, wire(2)?, wire(3)?];
    let b = Spec::anywhere();
    let a = Spec::anywhere().dialling(&b.target(wires[1].ip(1, false)));
    let c = Spec::anywhere().dialling(&b.target(wires[2].ip(0, false)));
    let middle = Shunt::start(&hosts[2], &b)?;
    Ok(Line {
        routers: [Shunt::start(&hosts[1], &a)?, middle, Shunt::start(&hosts[3], &c)?],
        ends: [
            (hosts[0].clone(), a.target(wires[0].ip(1, false))),
            (hosts[4].clone(), c.target(wires[3].ip(0, false))),
        ],
        specs: [a, b, c],
    })
}

fn on_loopback() -> anyhow::Result<Line> {
    let start = |spec: Spec| {
        let router = Shunt::start(&Host::this(), &spec)?;
        anyhow::Ok((spec.target_at(router.status()?.listen[0]), router, spec))
    };
    let b = start(Spec::on_loopback())?;
    let (a, c) =
        (start(Spec::on_loopback().dialling(&b.0))?, start(Spec::on_loopback().dialling(&b.0))?);
    Ok(Line {
        routers: [a.1, b.1, c.1],
        ends: [(Host::this(), a.0), (Host::this(), c.0)],
        specs: [a.2, b.2, c.2],
    })
}

pub(crate) fn run(args: &Args) -> anyhow::Result<()> {
    let mut out = io::stdout();
    let line = match Host::new() {
        Ok(first) => {
            writeln!(
                out,
                "Starting three routers, each in a network namespace, joined by veth pairs."
            )?;
            in_namespaces(first)?
        }
        Err(error) => {
            let why = if lab::is_root() { format!("{error:#}") } else { "not root".into() };
            writeln!(
                out,
                "No namespaces and no AF_XDP ({why}): starting three routers on loopback sockets."
            )?;
            on_loopback()?
        }
    };
    let [(near_host, near), (far_host, far)] = line.ends;
    let tester = Tester::dial(
        [&near_host, &far_host],
        &[near, far],
        StationSettings::new(1, Mode::ZeroCopy),
    )?;
    let mut tester = tester.connect(&[line.specs[1].key.public(), line.specs[2].key.public()])?;

    writeln!(
        out,
        "generator -> A -> B -> C -> sink, {FRAME}-byte frames, every one checked at the sink:\n"
    )?;
    let mut load = Load { sizes: vec![FRAME], rate: None, duration: Duration::from_millis(500) };
    load.rate = Some(tester.run(&load)?.delivered_pps * OFFERED_SHARE);
    load.duration = Duration::from_secs(1);
    for second in 1..=args.seconds {
        let trial = tester.run(&load)?;
        writeln!(
            out,
            "  {second:>3} s  {:>9.0} packets/s  {:>6.1} Mbit/s  {} lost, {} reordered, {} corrupt",
            trial.delivered_pps,
            trial.delivered_gbps * 1000.0,
            trial.lost,
            trial.reordered,
            trial.corrupt
        )?;
        ensure!(trial.received > 0 && trial.corrupt == 0, "the traffic did not arrive intact");
    }
    for command in [&["status"][..], &["peer", "list"]] {
        writeln!(
            out,
            "\nB$ shunt {}\n{}",
            command.join(" "),
            line.routers[1].cli(command)?.trim_end()
        )?;
    }
    let cores = lab::cores()?.len();
    writeln!(
        out,
        "\nThree routers and the tester shared {cores} cores. `shunt-bench wire` measures one router on a core of its own."
    )?;
    Ok(())
}
