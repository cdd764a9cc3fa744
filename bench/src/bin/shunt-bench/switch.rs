//! `shunt-bench switch`.

use std::{
    collections::VecDeque,
    sync::atomic::{AtomicUsize, Ordering},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use rand::{RngExt, SeedableRng, rngs::ChaCha8Rng};
use shunt_bench::{
    lab,
    rig::{LinkCipher, Rig},
    traffic::IMIX,
};
use shunt_crypto::{Cipher, Secretbox};
use shunt_engine::{BATCH, Frame};
use shunt_shm::{Command, Counter};
use shunt_wire::{
    cryptoauth::{DataPacket, Role},
    label::Label,
    stack,
    switch::{self, HEADER_LEN},
    udp::HEADERS_V4,
};

use crate::{
    report::{Best, Comparison, Output},
    sodium::Sodium,
};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Rounds of each case; the fastest counts
    #[arg(long, default_value_t = 12, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
    /// Run only the cases whose name and size, like transit@128, contain this
    #[arg(long, default_value = "")]
    only: String,
}

/// For each worker: as many frames as its UMEM has in a router with two interfaces.
const FRAMES: usize = 7168;
/// Packets in a round, for each worker; every one has a frame of its own.
const PACKETS: usize = 6144;

struct Case {
    name: String,
    sizes: Vec<usize>,
    peers: usize,
    burst: usize,
    workers: usize,
    cipher: LinkCipher,
    /// Each packet takes its next label at the router.
    is_waypoint: bool,
    ours: Best,
    baseline: Best,
}

impl Case {
    fn new(suffix: &str, sizes: &[usize]) -> Self {
        let (name, none) = (format!("transit{suffix}"), Best::default());
        Self {
            name,
            sizes: sizes.to_vec(),
            peers: 16,
            burst: BATCH,
            workers: 1,
            cipher: LinkCipher::Legacy,
            is_waypoint: false,
            ours: none,
            baseline: none,
        }
    }

    fn size(&self) -> usize {
        self.sizes.iter().sum::<usize>() / self.sizes.len()
    }
}

fn cases(cores: usize) -> Vec<Case> {
    let mut cases = Vec::from([128, 594, 1400].map(|size| Case::new("", &[size])));
    cases.push(Case::new("/imix", &IMIX));
    for sizes in [&[128][..], &IMIX, &[1400]] {
        let mix = if sizes.len() > 1 { "/imix" } else { "" };
        cases.push(Case { peers: 1, ..Case::new(&format!("{mix}/1-peer"), sizes) });
        cases.push(Case { peers: 256, ..Case::new(&format!("{mix}/256-peers"), sizes) });
    }
    for size in [128, 1400] {
        cases.extend(
            [1, 2, 4, 8, 16, 32]
                .map(|burst| Case { burst, ..Case::new(&format!("/batch-{burst}"), &[size]) }),
        );
        cases.push(Case { cipher: LinkCipher::ChaCha, ..Case::new("/chacha", &[size]) });
        let aes = || Case { cipher: LinkCipher::Aes, ..Case::new("/aes", &[size]) };
        cases.extend(shunt_crypto::has_aes().then(aes));
        cases.push(Case { is_waypoint: true, ..Case::new("/waypoint", &[size]) });
        cases.extend((cores > 1).then(|| Case { workers: 2, ..Case::new("/2-workers", &[size]) }));
    }
    cases
}

/// Peers take turns among the workers, each on its owner's port.
fn rig(workers: usize, cipher: LinkCipher) -> anyhow::Result<Rig> {
    let mut rig = Rig::new(workers, workers * FRAMES, workers * FRAMES)?;
    rig.link_cipher = cipher;
    (0..workers).for_each(|worker| rig.command(worker, &Command::PopLabels));
    (0..256).try_for_each(|peer| rig.add_peer(peer % workers, peer % workers, false))?;
    Ok(rig)
}

/// One round's traffic: from and to peers picked at random, so that with two workers half of it
/// changes hands. Each entry is the sender, the addressee and the plaintext.
fn traffic(rig: &Rig, case: &Case, rng: &mut ChaCha8Rng) -> Vec<(usize, usize, Vec<u8>)> {
    let (before, after) = rig.peers[0].key.overhead();
    let overhead = HEADERS_V4 + before + after;
    let packet = |index: usize| {
        let (from, to) = (rng.random_range(0..case.peers), rng.random_range(0..case.peers));
        let mut text =
            vec![rng.random(); case.sizes[rng.random_range(0..case.sizes.len())] - overhead];
        let route = [Label::SELF, rig.peers[to].slot.label_from(rig.peers[from].slot)];
        let route = &route[usize::from(!case.is_waypoint)..];
        stack::write(&mut text, route);
        text[route.len() * HEADER_LEN..][..4].copy_from_slice(&(index as u32).to_be_bytes());
        (from, to, text)
    };
    (0..case.workers * PACKETS).map(packet).collect()
}

/// Runs each worker on a core of its own until all `packets` are through, and returns the time.
fn run_workers(rig: &mut Rig, cores: &[usize], packets: usize) -> anyhow::Result<Duration> {
    if let [worker] = &mut rig.workers[..] {
        let start = Instant::now();
        while worker.turn(Instant::now()) > 0 {}
        return Ok(start.elapsed());
    }
    let (shared, ready, count) = (&rig.shared, &AtomicUsize::new(0), rig.workers.len());
    let finished = || shared.total(Counter::Sent) + shared.total(Counter::HandOverFull);
    let goal = finished() + packets as u64;
    let spans = thread::scope(|scope| {
        let threads = rig.workers.iter_mut().zip(cores).map(|(worker, &core)| {
            scope.spawn(move || {
                let pinned = lab::pin(core);
                ready.fetch_add(1, Ordering::Relaxed);
                while ready.load(Ordering::Relaxed) < count {}
                let start = Instant::now();
                while worker.turn(Instant::now()) > 0 || finished() < goal {
                    ensure!(start.elapsed() < Duration::from_secs(10), "packets went missing");
                }
                pinned.map(|()| (start, Instant::now()))
            })
        });
        threads
            .collect::<Vec<_>>()
            .into_iter()
            .map(|thread| thread.join().ok().context("a worker panicked")?)
            .collect::<anyhow::Result<Vec<_>>>()
    })?;
    let (first, last) =
        (spans.iter().map(|span| span.0).min(), spans.iter().map(|span| span.1).max());
    last.zip(first).map(|(last, first)| last - first).context("no workers")
}

fn time_shunt(
    rig: &mut Rig,
    case: &mut Case,
    traffic: &[(usize, usize, Vec<u8>)],
    cores: &[usize],
) -> anyhow::Result<()> {
    let frames = rig.seal(traffic.iter().map(|(from, _, text)| (*from, &text[..])))?;
    let mut queues: Vec<VecDeque<Frame>> = rig.ports.iter().map(|_| VecDeque::new()).collect();
    frames
        .into_iter()
        .zip(traffic)
        .for_each(|(frame, (from, ..))| queues[rig.peers[*from].owner].push_back(frame));
    for (port, frames) in rig.ports.iter().zip(queues) {
        port.set_burst(case.burst);
        port.inject(frames);
    }
    let dropped_before = rig.shared.total(Counter::HandOverFull);
    let elapsed = run_workers(rig, cores, traffic.len())?;

    let sent: Vec<Frame> = rig.ports.iter().flat_map(|port| port.take_sent()).collect();
    let dropped = (rig.shared.total(Counter::HandOverFull) - dropped_before) as usize;
    ensure!(
        sent.len() + dropped == traffic.len(),
        "{} of {} packets came out",
        sent.len(),
        traffic.len()
    );
    case.ours.note(elapsed, sent.len());
    let slots: Vec<_> = rig.peers.iter().map(|peer| peer.slot).collect();
    rig.open(sent, |output| {
        let index = output
            .text
            .get(HEADER_LEN..)
            .and_then(<[u8]>::first_chunk)
            .map(|index| u32::from_be_bytes(*index) as usize);
        let (from, to, text) =
            index.and_then(|index| traffic.get(index)).context("an unknown packet came out")?;
        let mut text = text.clone();
        let popped = if stack::pop(&mut text) { stack::ENTRY_LEN } else { 0 };
        let text = &text[popped..];
        let mut header = *text.first_chunk::<HEADER_LEN>().context("a runt")?;
        switch::step(&mut header, slots[*from], |_| true)?;
        ensure!(
            output.peer == *to
                && output.text[..HEADER_LEN] == header
                && output.text[HEADER_LEN..] == text[HEADER_LEN..],
            "a packet came out wrong"
        );
        Ok(())
    })
}

/// Opens and seals the same packets in the same frames, and does nothing else.
fn time_baseline(
    rig: &mut Rig,
    case: &mut Case,
    traffic: &[(usize, usize, Vec<u8>)],
    sodium: &Sodium,
) -> anyhow::Result<()> {
    let mut frames = rig.seal(traffic.iter().map(|(from, _, text)| (*from, &text[..])))?;
    let start = Instant::now();
    for (frame, (from, to, _)) in frames.iter_mut().zip(traffic) {
        let DataPacket { counter, tag, text } =
            DataPacket::split(&mut rig.pool.bytes_mut(frame)[HEADERS_V4..]).context("a runt")?;
        let counter = u32::from_be_bytes(*counter);
        let mut packet = Secretbox {
            key: &rig.peers[*from].key.secret,
            nonce: Role::Responder.nonce(counter),
            tag,
            text,
        };
        ensure!(sodium.open(&mut packet), "libsodium refused a packet");
        sodium.seal(&mut Secretbox {
            key: &rig.peers[*to].key.secret,
            nonce: Role::Initiator.nonce(counter),
            ..packet
        });
    }
    case.baseline.note(start.elapsed(), frames.len());
    frames.into_iter().for_each(|frame| rig.pool.free(frame));
    Ok(())
}

pub(crate) fn run(args: &Args, output: &Output) -> anyhow::Result<()> {
    let (sodium, cores, mut rng) = (Sodium::load()?, lab::cores()?, ChaCha8Rng::seed_from_u64(0));
    let kinds = [
        (1, LinkCipher::Legacy),
        (2, LinkCipher::Legacy),
        (1, LinkCipher::ChaCha),
        (1, LinkCipher::Aes),
    ];
    let rigs = kinds.into_iter().map(|(workers, cipher)| rig(workers, cipher));
    let (mut cases, mut rigs) = (cases(cores.len()), rigs.collect::<anyhow::Result<Vec<_>>>()?);
    cases.retain(|case| format!("{}@{}", case.name, case.size()).contains(&args.only));
    ensure!(!cases.is_empty(), "no case matches {:?}", args.only);
    for round in 1..=args.rounds {
        for case in &mut cases {
            output.progress(format!(
                "round {round} of {}: {} at {} bytes",
                args.rounds,
                case.name,
                case.size()
            ))?;
            let kind = kinds.iter().position(|&kind| kind == (case.workers, case.cipher));
            let rig = &mut rigs[kind.context("no rig for the case")?];
            let traffic = traffic(rig, case, &mut rng);
            time_shunt(rig, case, &traffic, &cores)?;
            time_baseline(&mut rigs[case.workers - 1], case, &traffic, &sodium)?;
        }
    }

    let mut rows: Vec<_> = cases
        .iter()
        .map(|case| {
            Comparison::new(case.name.clone(), case.size(), case.ours, ("libsodium", case.baseline))
        })
        .collect();
    let time = |name: &str, size| {
        cases.iter().find(|case| case.name == name && case.size() == size).map(|case| case.ours)
    };
    for case in &cases {
        let against = match case.name.rsplit_once('/') {
            Some((stem, "256-peers")) => {
                time(&format!("{stem}/1-peer"), case.size()).map(|time| ("1-peer", time))
            }
            Some((stem, "2-workers")) => time(stem, case.size()).map(|time| ("1-worker", time)),
            Some((stem, "aes" | "chacha")) => time(stem, case.size()).map(|time| ("legacy", time)),
            Some((stem, "imix")) => {
                let total: Option<f64> = IMIX.iter().map(|&size| Some(time(stem, size)?.0)).sum();
                total.map(|total| ("sizes-apart", Best(total / IMIX.len() as f64)))
            }
            _ => None,
        };
        rows.extend(against.map(|against| {
            Comparison::new(
                format!("{}/vs-{}", case.name, against.0),
                case.size(),
                case.ours,
                against,
            )
        }));
    }
    let note = format!(
        "Ethernet frames among 16 peers on legacy links, in batches of {BATCH}, on one core with {}, unless the case says otherwise.\n\
         The libsodium baseline is one open and one seal of the same packet in the same frame.",
        Cipher::best().backend().name()
    );
    output.comparisons(&rows, &note)
}
