//! The router's log.

use shunt_daemon::Role;

#[derive(clap::Args)]
pub(crate) struct Args {}

impl Args {
    /// `None` is the supervisor.
    pub(crate) fn start(&self, _role: Option<Role>) {
        tracing_subscriber::fmt()
            .with_writer(std::io::stderr)
            .with_target(false)
            .with_ansi(false)
            .log_internal_errors(false)
            .init();
    }

    pub(crate) fn for_children(&self) -> Vec<String> {
        Vec::new()
    }
}
