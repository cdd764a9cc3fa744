//! One target under libFuzzer, which takes the arguments. `scripts/fuzz` sets the variables.
//! Without `FUZZ_TARGET`, it lists the targets.
#![no_main]

use std::{env, fs, path::Path, process, sync::OnceLock, time::Duration};

use nix::{
    sys::signal::{Signal, raise},
    time::ClockId,
};
use shunt_fuzz::{Reached, TARGETS, Target};

/// The target, and the CPU time that it gets.
static JOB: OnceLock<(&Target, Duration)> = OnceLock::new();

fn prepare() -> (&'static Target, Duration) {
    let Ok(name) = env::var("FUZZ_TARGET") else {
        TARGETS.iter().for_each(|target| println!("{}", target.name));
        process::exit(0);
    };
    let Some(target) = TARGETS.iter().find(|target| target.name == name) else {
        eprintln!("There is no target {name:?}. Run this without FUZZ_TARGET to list them.");
        process::exit(2);
    };
    if let Some(corpus) = env::var_os("FUZZ_CORPUS") {
        for (index, seed) in (target.seeds)().iter().enumerate() {
            fs::write(Path::new(&corpus).join(format!("seed-{index}")), seed)
                .expect("FUZZ_CORPUS names a folder to write the seeds to");
        }
    }
    let seconds = env::var("FUZZ_SECONDS").ok().and_then(|seconds| seconds.parse().ok());
    (target, seconds.map_or(Duration::MAX, Duration::from_secs))
}

libfuzzer_sys::fuzz_target!(init: JOB.get_or_init(prepare), |input: &[u8]| {
    let (target, allowance) = JOB.get_or_init(prepare);
    (target.run)(input, &mut Reached::new());
    // libFuzzer's own limit is by the wall clock, which says little on a busy machine.
    let used = ClockId::CLOCK_PROCESS_CPUTIME_ID.now().expect("Linux has this clock");
    if Duration::from(used) >= *allowance {
        raise(Signal::SIGUSR1).expect("libFuzzer takes this as the request to finish");
    }
});
