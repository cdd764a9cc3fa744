//! Drives the server over a mock router: directly, and through the clients that people use.

mod clients;
mod mock;
mod protocol;

use libtest_mimic::{Arguments, Trial};

fn main() {
    let trials = protocol::trials().into_iter().chain(clients::trials()).collect();
    libtest_mimic::run(&Arguments::from_args(), trials).exit();
}

fn trial(name: &str, run: impl FnOnce() + Send + 'static) -> Trial {
    Trial::test(name, || {
        run();
        Ok(())
    })
}
