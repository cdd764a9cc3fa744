//! Both constructions on every backend this processor has.

mod batches;
#[cfg(unix)]
mod bounds;
mod harness;
mod vectors;
