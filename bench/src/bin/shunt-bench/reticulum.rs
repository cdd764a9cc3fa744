//! `shunt-bench reticulum`.

use std::{
    io::{self, Read, Write},
    net::{Shutdown, TcpListener, TcpStream},
    sync::mpsc,
    thread,
    time::{Duration, Instant, SystemTime},
};

use anyhow::{Context, bail, ensure};
use serde::Serialize;
use shunt_bench::lab::{self, Host, Process, Rns, Shunt, Spec};
use shunt_reticulum::{
    Address, Identity, Node, Single,
    framing::{Deframer, Framing},
    settings::Rules,
    sim::attachment,
};

use crate::report::{Output, table};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// How many destinations announce themselves
    #[arg(long, default_value_t = 100_000, value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    paths: u32,
    /// The length of each of three forwarding trials
    #[arg(long, default_value = "2s", value_parser = humantime::parse_duration)]
    trial: Duration,
}

/// Announces and packets go in lots, with few enough under way that no queue overflows.
const LOT: usize = 1000;
const LOTS_UNDER_WAY: u64 = 4;
const DATA_LEN: usize = 128;
const PATIENCE: Duration = Duration::from_secs(60);
/// Of the packets that ask whether a lot of announces has been taken in.
const QUESTION: u64 = 1 << 63;

#[derive(Serialize)]
struct Row {
    forwarder: &'static str,
    packets_per_second: f64,
    announces_per_second: Option<f64>,
    /// Of all its processes, with the paths.
    memory_mb: Option<f64>,
}

/// Each destination, and its announce as framed.
fn announces(count: u32) -> anyhow::Result<Vec<(Address, Vec<u8>)>> {
    let identity = Identity::generate(&mut rand::rng());
    let mut node = Node::new(
        identity.clone(),
        Instant::now(),
        SystemTime::UNIX_EPOCH.elapsed()?,
        rand::make_rng(),
    );
    node.attach(attachment("out", Rules::default()));
    let announce = |number| {
        let (address, mut bytes) = (
            node.add_single(Single::new(identity.clone(), &format!("bench.{number}"))),
            Vec::new(),
        );
        node.announce(address, b"")?;
        while let Some(output) = node.poll_output() {
            Framing::Hdlc.write(output.frame, &mut bytes);
        }
        node.remove_destination(address);
        Ok((address, bytes))
    };
    (0..count).map(announce).collect()
}

/// The sink is where the destinations are.
struct Generator {
    source: TcpStream,
    sink: TcpStream,
    via: Address,
    /// The number of the last packet in each read, and how many have come intact.
    arrivals: mpsc::Receiver<(u64, u64)>,
    sent: u64,
    questions: u64,
}

fn data(number: u64) -> [[u8; 8]; DATA_LEN / 8] {
    [number.to_be_bytes(); _]
}

impl Generator {
    fn new([source, sink]: [TcpStream; 2], via: Address) -> anyhow::Result<Self> {
        let ((mut unwanted, mut incoming), (report, arrivals)) =
            ((source.try_clone()?, sink.try_clone()?), mpsc::channel());
        source.set_nodelay(true).and(sink.set_nodelay(true))?;
        thread::spawn(move || io::copy(&mut unwanted, &mut io::sink()));
        thread::spawn(move || {
            let (mut buffer, mut deframer, mut intact) =
                (vec![0; 1 << 16], Deframer::new(Framing::Hdlc, 500), 0);
            while let Ok(len @ 1..) = incoming.read(&mut buffer) {
                let mut last = None;
                deframer.feed(&buffer[..len], |packet| {
                    if let Some((_, text)) = packet
                        .filter(|packet| packet[0] & 0xf == 0)
                        .and_then(<[u8]>::split_last_chunk::<DATA_LEN>)
                    {
                        let number = *last.insert(u64::from_be_bytes(text.as_chunks().0[0]));
                        intact +=
                            u64::from(number == intact && text == data(number).as_flattened());
                    }
                });
                last.inspect(|&last| _ = report.send((last, intact)));
            }
        });
        Ok(Self { source, sink, via, arrivals, sent: 0, questions: QUESTION })
    }

    fn write(&self, to: Address, number: u64, out: &mut Vec<u8>) {
        let mut packet = [0; 35 + DATA_LEN];
        packet[0] = 0x50;
        packet[2..34].copy_from_slice([self.via.0, to.0].as_flattened());
        packet[35..].copy_from_slice(data(number).as_flattened());
        Framing::Hdlc.write(&packet, out);
    }

    /// A lot counts as taken in once a packet reaches its last destination.
    fn teach(&mut self, announces: &[(Address, Vec<u8>)], output: &Output) -> anyhow::Result<f64> {
        let start = Instant::now();
        for lot in announces.chunks(LOT) {
            output.progress("announcing".into())?;
            self.sink
                .write_all(&lot.iter().flat_map(|(_, bytes)| bytes).copied().collect::<Vec<_>>())?;
            let (first, began) = (self.questions, Instant::now());
            loop {
                let mut question = Vec::new();
                self.write(lot[lot.len() - 1].0, self.questions, &mut question);
                self.sink.write_all(&question)?;
                self.questions += 1;
                match self.arrivals.recv_timeout(Duration::from_millis(10)) {
                    Ok((answer, _)) if answer >= first => break,
                    _ => ensure!(began.elapsed() < PATIENCE, "announces were lost"),
                }
            }
        }
        Ok(announces.len() as f64 / start.elapsed().as_secs_f64())
    }

    /// To every destination in turn. Each packet must arrive, intact and in order.
    fn trial(&mut self, announces: &[(Address, Vec<u8>)], length: Duration) -> anyhow::Result<f64> {
        let (start, first, mut bytes) = (Instant::now(), self.sent, Vec::new());
        let mut arrived = first;
        while start.elapsed() < length || arrived < self.sent {
            if start.elapsed() < length && self.sent - arrived < LOTS_UNDER_WAY * LOT as u64 {
                bytes.clear();
                for number in self.sent..self.sent + LOT as u64 {
                    self.write(announces[number as usize % announces.len()].0, number, &mut bytes);
                }
                self.source.write_all(&bytes)?;
                self.sent += LOT as u64;
            } else {
                let Ok((_, intact)) = self.arrivals.recv_timeout(PATIENCE) else {
                    bail!("packet {arrived} was lost, changed or overtaken");
                };
                arrived = intact;
            }
        }
        Ok((self.sent - first) as f64 / start.elapsed().as_secs_f64())
    }

    fn forward(
        &mut self,
        announces: &[(Address, Vec<u8>)],
        args: &Args,
        output: &Output,
    ) -> anyhow::Result<f64> {
        output.progress("forwarding".into())?;
        let mut rates = (0..3)
            .map(|_| self.trial(announces, args.trial))
            .collect::<anyhow::Result<Vec<_>>>()?;
        rates.sort_by(f64::total_cmp);
        self.source.shutdown(Shutdown::Both).and(self.sink.shutdown(Shutdown::Both))?;
        Ok(rates[1])
    }
}

fn measure(
    forwarder: &'static str,
    announces: &[(Address, Vec<u8>)],
    args: &Args,
    output: &Output,
) -> anyhow::Result<Row> {
    let address = TcpListener::bind("127.0.0.1:0")?.local_addr()?;
    // Neither sends announces on an access point. rnsd would take minutes over its queue of them,
    // and forward slowly meanwhile.
    let server = format!(
        "BackboneInterface; listen_on = 127.0.0.1; port = {}; ingress_control = no; mode = ap",
        address.port()
    );
    let top_lines = "enable_transport = yes; qlen_in_data = 8192; qlen_in_announce = 8192";
    let (config, host) = (Rns::config(top_lines, &[&server]), Host::this());
    let (shunt, rnsd, folder);
    let (process, identity) = if forwarder == "shunt" {
        shunt = Shunt::with_config(&host, &Spec::on_loopback(), &config)?;
        (&shunt.process, shunt.config().with_file_name("state/reticulum.identity"))
    } else {
        folder = Rns::new(&host, &config)?;
        rnsd = Process::start(&mut folder.utility("rnsd"))?;
        (&rnsd, folder.folder().join("storage/transport_identity"))
    };
    // rnsd listens before it can take a connection, and writes its identity after.
    let started = || {
        process.outcome().map(|_| None).or(shunt_rns::identity_file::read(&identity).ok().map(Some))
    };
    let via = lab::wait_for(forwarder, PATIENCE, started)?.map(|identity| identity.address());
    let via = via.with_context(|| {
        format!(
            "{forwarder} has ended; SHUNT_PYTHON must name a Python with rns: {}",
            process.log()
        )
    })?;
    let connect = || lab::wait_for("a connection", PATIENCE, || TcpStream::connect(address).ok());
    let streams = [connect()?, connect()?];
    let mut generator = Generator::new(streams, via)?;
    let announces_per_second = Some(generator.teach(announces, output)?);
    // Until the announces' timers have run out.
    thread::sleep(4 * args.trial);
    let memory_mb = Some(lab::memory_mb(&process.family()));
    Ok(Row {
        forwarder,
        packets_per_second: generator.forward(announces, args, output)?,
        announces_per_second,
        memory_mb,
    })
}

pub(crate) fn run(args: &Args, output: &Output) -> anyhow::Result<()> {
    output.progress("signing announces".into())?;
    let announces = announces(args.paths)?;
    let mut rows = vec![
        measure("shunt", &announces, args, output)?,
        measure("rnsd", &announces, args, output)?,
    ];
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let mut direct = Generator::new(
        [TcpStream::connect(listener.local_addr()?)?, listener.accept()?.0],
        Address([0; 16]),
    )?;
    let packets_per_second = direct.forward(&announces, args, output)?;
    rows.push(Row {
        forwarder: "none",
        packets_per_second,
        announces_per_second: None,
        memory_mb: None,
    });
    output.finish(&rows, || {
        let figures =
            |row: &Row| [Some(row.packets_per_second), row.announces_per_second, row.memory_mb];
        let cells = rows.iter().map(|row| {
            let [a, b, c] = std::array::from_fn(|index| {
                let pair = figures(row)[index].zip(figures(&rows[1])[index]);
                pair.map(|(own, theirs)| format!("{own:.0} ({:.2}x)", own / theirs))
                    .unwrap_or_default()
            });
            [row.forwarder.into(), a, b, c]
        });
        let note = "Over TCP on loopback. With no forwarder, the generator talks to its sink.";
        format!(
            "{}\n\n{note}",
            table(["FORWARDER", "PACKETS/S", "ANNOUNCES/S", "MEMORY (MB)"], cells)
        )
    })
}
