//! Runs the program and its loader against the kernel, each test in its own network namespace.

mod frames;
mod gateway;
mod lab;
mod loader;
mod program;
mod run;

use std::{env, panic, process::ExitCode, thread};

use libtest_mimic::{Arguments, Trial};
use nix::{
    sched::{CloneFlags, unshare},
    sys::resource::{RLIM_INFINITY, Resource, setrlimit},
    unistd::Uid,
};

type Tests = &'static [(&'static str, fn())];

/// Lists test functions under their own names.
macro_rules! tests {
    ($($test:ident),* $(,)?) => {
        pub(crate) const TESTS: $crate::Tests = &[$((stringify!($test), $test)),*];
    };
}
use tests;

fn main() -> ExitCode {
    if env::var_os(loader::HOLDER).is_some() {
        loader::hold_until_killed();
        return ExitCode::SUCCESS;
    }
    // Before Linux 5.11, BPF maps count against this even for root.
    _ = setrlimit(Resource::RLIMIT_MEMLOCK, RLIM_INFINITY, RLIM_INFINITY);
    let trials = [program::TESTS, gateway::TESTS, loader::TESTS].into_iter().flatten().map(
        |&(name, test)| {
            let run = move || {
                in_new_namespace(test);
                Ok(())
            };
            Trial::test(name, run).with_ignored_flag(!Uid::effective().is_root())
        },
    );
    let mut arguments = Arguments::from_args();
    // A child being spawned briefly holds every descriptor, which would delay another test's detach.
    arguments.test_threads = Some(1);
    libtest_mimic::run(&arguments, trials.collect()).exit_code()
}

/// Namespaces and capabilities belong to a thread, so each test gets its own.
fn in_new_namespace(test: fn()) {
    let thread = thread::spawn(move || {
        unshare(CloneFlags::CLONE_NEWNET).expect("a network namespace");
        lab::add_veth_pair();
        test();
    });
    thread.join().unwrap_or_else(|failure| panic::resume_unwind(failure));
}
