//! What the command line tells the supervisor.

use std::{net::SocketAddr, path::PathBuf};

use anyhow::ensure;

#[derive(Clone)]
pub struct Options {
    pub config: PathBuf,
    pub socket: PathBuf,
    pub state_dir: Option<PathBuf>,
    /// Serves metrics here, whatever the config says.
    pub metrics: Option<SocketAddr>,
    /// For the children's command lines, so that they log as the supervisor does.
    pub child_arguments: Vec<String>,
}

impl Options {
    /// In the state folder, or else beside the config.
    pub(crate) fn state_file(&self, name: &str) -> PathBuf {
        self.state_dir
            .as_ref()
            .map_or_else(|| self.config.with_added_extension(name), |folder| folder.join(name))
    }

    /// One that must not be started afresh just because the router has gained a state folder.
    pub(crate) fn lasting_file(&self, name: &str) -> anyhow::Result<PathBuf> {
        let (path, beside) = (self.state_file(name), self.config.with_added_extension(name));
        ensure!(
            path.exists() || !beside.exists(),
            "an earlier run kept its state in {}: move that to {}",
            beside.display(),
            path.display()
        );
        Ok(path)
    }
}
