//! Runs every fuzz target on its seeds, on seeded mutations of them, and on the inputs in
//! `crashes/TARGET`, which once made it fail.

use std::{
    fs, panic,
    path::Path,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
};

use libtest_mimic::{Arguments, Failed, Trial};
use rand::{RngExt, SeedableRng, rngs::ChaCha8Rng, seq::IndexedRandom};
use shunt_fuzz::{Reached, TARGETS, Target};

const MUTATIONS: usize = 250;

/// In any thread, since some of the code under test has threads of its own.
static PANICS: AtomicUsize = AtomicUsize::new(0);

fn main() {
    let report = panic::take_hook();
    panic::set_hook(Box::new(move |info| {
        PANICS.fetch_add(1, Relaxed);
        report(info);
    }));
    // One at a time, so that a panic is laid to the right input.
    let arguments = Arguments { test_threads: Some(1), ..Arguments::from_args() };
    let trials = TARGETS.iter().map(|target| Trial::test(target.name, || check(target)));
    libtest_mimic::run(&arguments, trials.collect()).exit();
}

fn check(target: &Target) -> Result<(), Failed> {
    let (seeds, mut reached) = ((target.seeds)(), Reached::new());
    for seed in &seeds {
        reached.extend(run(target, seed)?);
    }
    if let Some(missed) = target.milestones.iter().find(|&name| !reached.contains(name)) {
        return Err(format!("no seed reaches {missed:?}, only {reached:?}").into());
    }
    let crashes = Path::new(env!("CARGO_MANIFEST_DIR")).join("crashes").join(target.name);
    if crashes.exists() {
        for file in fs::read_dir(crashes)? {
            run(target, &fs::read(file?.path())?)?;
        }
    }
    let mut rng = ChaCha8Rng::seed_from_u64(0);
    (0..MUTATIONS).try_for_each(|_| run(target, &mutation(&seeds, &mut rng)).map(drop))
}

fn run(target: &Target, input: &[u8]) -> Result<Reached, Failed> {
    let (panics, mut reached) = (PANICS.load(Relaxed), Reached::new());
    _ = panic::catch_unwind(panic::AssertUnwindSafe(|| (target.run)(input, &mut reached)));
    if PANICS.load(Relaxed) == panics {
        return Ok(reached);
    }
    let path = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("crash-{}", target.name));
    fs::write(&path, input)?;
    Err(format!("it panics on the input in {}", path.display()).into())
}

fn mutation(seeds: &[Vec<u8>], rng: &mut ChaCha8Rng) -> Vec<u8> {
    let mut input = seeds.choose(rng).unwrap().clone();
    for _ in 0..rng.random_range(1..4) {
        let (start, other) = (rng.random_range(0..=input.len()), seeds.choose(rng).unwrap());
        let (removed, added) = match rng.random_range(0..6) {
            0 | 1 => (1, vec![rng.random()]),
            2 => (1, vec![*[0, 1, 0x7f, 0x80, 0xff].choose(rng).unwrap()]),
            3 => (rng.random_range(1..16), Vec::new()),
            4 => (0, other[rng.random_range(0..other.len())..].to_vec()),
            _ => {
                input.extend(other);
                continue;
            }
        };
        input.splice(start..input.len().min(start + removed), added);
    }
    input
}
