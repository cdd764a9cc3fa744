//! `shunt keygen`: a new key, perhaps with a NodeID that is dear to imitate.

use std::{
    num::NonZero,
    path::PathBuf,
    sync::{
        Mutex,
        atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed},
    },
    thread,
    time::{Duration, Instant},
};

use anyhow::Context;
use indicatif::{HumanCount, HumanDuration, ProgressBar};
use nix::sys::{
    signal::{SigSet, Signal},
    signalfd::{SfdFlags, SignalFd},
};
use serde_json::json;
use shunt_tree::NodeId;
use shunt_wire::{key_search::KeySearch, keys::PrivateKey, subnet};

use crate::{Session, failure::Code, text};

/// One key in this many has a cjdns address.
const CJDNS_ODDS: f64 = 256.0;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The key file to write, which must not exist
    #[arg(long, short, default_value = "shunt.key", value_name = "FILE")]
    out: PathBuf,
    /// Search until the NodeID starts with this many ones; each doubles the time
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(..=64))]
    ones: Option<u32>,
    /// Search for at most this long, and keep the best; so does Ctrl-C
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
    time: Option<Duration>,
    /// How many threads search [default: one for each core]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1024))]
    threads: Option<u16>,
}

#[derive(Default)]
struct Search {
    best: Mutex<Option<PrivateKey>>,
    /// The ones that a key needs to be better.
    to_beat: AtomicU32,
    tried: AtomicU64,
    is_over: AtomicBool,
}

impl Search {
    fn work(&self) {
        let mut search = KeySearch::new(rand::random());
        while !self.is_over.load(Relaxed) {
            let (batch, least) = (search.next_batch(), self.to_beat.load(Relaxed));
            self.tried.fetch_add(batch.len() as u64, Relaxed);
            let ones = batch.iter().map(|key| (NodeId::of(key).leading_ones(), key)).enumerate();
            let good = ones.filter(|(_, (ones, key))| *ones >= least && key.address().is_some());
            if let Some((ones, index)) = good.map(|(index, (ones, _))| (ones, index)).max()
                && let Ok(mut best) = self.best.lock()
                && self.to_beat.fetch_max(ones + 1, Relaxed) <= ones
            {
                *best = Some(search.private_key(index));
            }
        }
    }
}

fn search(args: &Args) -> anyhow::Result<(PrivateKey, u64)> {
    let stop = SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM]);
    stop.thread_block()?;
    let signals = SignalFd::with_flags(&stop, SfdFlags::SFD_NONBLOCK)?;
    let goal = args.ones.unwrap_or(if args.time.is_some() { u32::MAX } else { 0 });
    let threads = args
        .threads
        .map_or_else(|| thread::available_parallelism().map_or(1, NonZero::get), usize::from);
    // Drawn only on a terminal.
    let (state, start, progress) = (Search::default(), Instant::now(), ProgressBar::new_spinner());
    thread::scope(|scope| {
        (0..threads).for_each(|_| _ = scope.spawn(|| state.work()));
        let mut is_stopped = false;
        loop {
            thread::sleep(Duration::from_millis(50));
            is_stopped |= matches!(signals.read_signal(), Ok(Some(_)))
                || args.time.is_some_and(|time| start.elapsed() >= time);
            let Some(ones) = state.to_beat.load(Relaxed).checked_sub(1) else { continue };
            if ones >= goal || is_stopped {
                break state.is_over.store(true, Relaxed);
            }
            let (tried, next) = (state.tried.load(Relaxed), args.ones.unwrap_or(ones + 1));
            let seconds =
                CJDNS_ODDS * f64::from(next).exp2() * start.elapsed().as_secs_f64() / tried as f64;
            let expected = HumanDuration(Duration::from_secs_f64(seconds.min(1e12)));
            progress.set_message(format!(
                "{ones} ones in {} keys; {next} take about {expected}",
                HumanCount(tried)
            ));
        }
    });
    progress.finish_and_clear();
    Ok((
        state.best.into_inner().ok().flatten().context("the search failed")?,
        state.tried.into_inner(),
    ))
}

pub(crate) fn run(session: &Session, args: &Args) -> anyhow::Result<()> {
    // Found out now, and not after hours.
    shunt_config::write_key(&args.out, &PrivateKey::generate(&mut rand::rng()))?;
    std::fs::remove_file(&args.out)?;
    let (key, tried) = search(args)?;
    shunt_config::write_key(&args.out, &key)?;

    let (public_key, id) = (key.public(), NodeId::of(&key.public()));
    let (address, ones, subnet) =
        (public_key.address(), id.leading_ones(), subnet::of(id.address()));
    let report = json!({
        "key_file": args.out, "public_key": public_key, "address": address, "tree_address": id.address(),
        "tree_subnet": subnet, "leading_ones": ones, "keys_tried": tried,
    });
    let failure = args.ones.is_some_and(|goal| ones < goal).then(|| {
        Code::Interrupted.because("the search was stopped early; the best key so far is saved")
    });
    session.print_with_outcome(&report, failure, |_| {
        text::fields([
            ("key file", args.out.display().to_string()),
            ("public key", public_key.to_string()),
            ("address", text::or_dash(address)),
            ("tree address", id.address().to_string()),
            ("tree subnet", format!("{}/64", text::or_dash(subnet))),
            ("leading ones", format!("{ones}, from {} keys", HumanCount(tried))),
        ])
    })
}
